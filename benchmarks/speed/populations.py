"""The simulated data that the tasks and the scaling share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import jaxinc as ji
from benchmarks.cases_common import WINDOW, baby_boom, incidence, mortality

CUTS = list(range(50, 115, 5))
# Each transition's rate at age 80, and the slope of its log.
_CLAIMS = {
    "healthy->stroke": (0.017, 0.05),
    "healthy->dementia": (0.03, 0.08),
    "healthy->dead": (0.033, 0.08),
    "stroke->dementia": (0.08, 0.06),
    "stroke->dead": (0.08, 0.07),
    "dementia->dead": (0.16, 0.05),
}
MOVES = list(_CLAIMS)
# Those screened for each case in the Canadian Study of Health and Aging.
SCREENED_A_CASE = 10_263 / 821


def gompertz(at_80: float, slope: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda age: at_80 * np.exp(slope * (age - 80))


def claims(people: int) -> pd.DataFrame:
    """Episodes in four states, with a continuous covariate."""
    rates = {move: gompertz(*shape) for move, shape in _CLAIMS.items()}
    bmi = {"bmi": np.random.default_rng(0).normal(size=people)}
    ratios = {"healthy->stroke": {"bmi": 1.2}}
    episodes = ji.simulate_multistate(people, rates, covariates=bmi, ratios=ratios, seed=1)
    return episodes.drop(columns=["birth", "entered"])


def write_claims(folder: Path, given: Any) -> None:
    claims(given.people).to_csv(folder / "episodes.csv", index=False)


def read_claims() -> pd.DataFrame:
    return pd.read_csv("episodes.csv", dtype={"from": "category", "to": "category"})


def by_move(table: pd.DataFrame) -> pd.DataFrame:
    """A table of results, in the order of `MOVES`."""
    return pd.concat([table[table["from"] + "->" + table["to"] == move] for move in MOVES])


def register(cases: int, **options: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """That many rows of a register in a population with a baby boom, and its births."""
    births = baby_boom(max(cases, 4000) / 2.5)
    drawn = ji.simulate_cases(WINDOW, births, incidence, mortality, seed=1, **options)
    share = cases / len(drawn)
    return drawn.sample(cases, random_state=1), births.assign(births=share * births.births)


def prevalent_cases(cases: int) -> pd.DataFrame:
    """A study like the Canadian one: its three mean durations, and five years of follow-up."""
    from scipy import stats

    means, shares = np.array([7.97, 5.16, 3.50]), np.array([0.598, 0.313, 0.089])
    people = ji.simulate_prevalent_cohort(
        round(2 * cases * SCREENED_A_CASE),
        np.array([164, 381, 276]) / 10_263 / means / shares,
        [stats.weibull_min(1.5, scale=mean / special.gamma(1 + 1 / 1.5)) for mean in means],
        follow_up=5,
        cuts=[65, 75, 85, np.inf],
        shares=shares,
    )
    return people.dropna().head(cases)[["backward", "forward", "event"]].astype({"event": int})


def write_prevalent_cases(folder: Path, given: Any) -> None:
    prevalent_cases(given.cases).to_csv(folder / "cases.csv", index=False)
