"""Two surveys, a year's onsets and a year's deaths in one population, all in five-year bands."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import jaxinc as ji
from benchmarks.calibration.scenario import Line, Run, Scenario
from benchmarks.joint_population import rate

MIDDLES, AGES = np.arange(32.5, 90, 5), np.array([50.0, 70.0])
TRUTH = np.concatenate([rate(role, AGES, 2005.5) for role in ("incidence", "ratio")])
POPULATION = 10**8


@cache
def prevalence(year: int) -> np.ndarray:
    """At the middle of the year and of each band, by an ODE solver that is not the product's."""

    def slope(share: float, p: np.ndarray) -> np.ndarray:
        age = share * MIDDLES
        onset, well, ill = (
            rate(role, age, year + 0.5 - MIDDLES + age)
            for role in ("incidence", "healthy", "diseased")
        )
        return MIDDLES * (1 - p) * (onset - p * (ill - well))

    return solve_ivp(slope, (0, 1), 0 * MIDDLES, rtol=1e-10, atol=1e-13).y[:, -1]


def model(n: int, seed: int) -> ji.JointModel:
    """Each survey has n people in a band, and the population ten times the person-years."""
    random = np.random.default_rng(seed)
    bands = pd.DataFrame({"age": [f"{age - 2.5:.0f}-{age + 1.5:.0f}" for age in MIDDLES]})
    surveys = [
        bands.assign(year=y, n=n, cases=random.binomial(n, prevalence(y))) for y in (2000, 2010)
    ]
    p, whole = prevalence(2005), bands.assign(year=2005, exposure=10 * n)
    onset, well, ill = (
        rate(role, MIDDLES, 2005.5) for role in ("incidence", "healthy", "diseased")
    )
    return ji.JointModel(
        ji.Gompertz(trend=True),
        {"healthy": ji.Gompertz(), "ratio": ji.Gompertz()},
        survey=pd.concat(surveys),
        onsets=whole.assign(onsets=random.poisson(10 * n * (1 - p) * onset)),
        deaths=whole.assign(deaths=random.poisson(10 * n * (p * ill + (1 - p) * well))),
    )


def rates(result: Any, **how: Any) -> pd.DataFrame:
    return pd.concat(
        [result.incidence(AGES, 2005, **how), result.mortality_ratio(AGES, 2005, **how)]
    )


def incidence(result: Any, **how: Any) -> pd.DataFrame:
    return result.incidence(AGES, 2005, **how)


def from_the_fit(run: Run) -> Iterator[Line]:
    fit, scale = model(POPULATION, 0).fit(), run.size / POPULATION
    yield run.drawn(fit, scale, rates, truth=TRUTH)
    yield run.drawn(fit, scale, incidence, "simultaneous", truth=TRUTH[:2])
    yield run.drawn(
        fit, scale, lambda f, **how: f.mortality_ratio(70, 2005, **how), "profile", truth=TRUTH[3]
    )


def resampled(run: Run) -> Iterator[Line]:
    def study(seed: int) -> Any:
        return model(run.size, seed).fit().bootstrap(255, seed=seed)

    yield from run.simulated(study, {"percentile": rates}, TRUTH, 100)
    yield from run.simulated(
        lambda seed: model(run.size, seed).sample(seed=seed, method="laplace"),
        {"Laplace posterior": rates},
        TRUTH,
        100,
    )


SIZES = ("12 bands of 1,000", 1000), ("12 bands of 30,000", 30_000)
SCENARIOS = [
    Scenario("joint-fit", "Incidence and the mortality ratio", from_the_fit, *SIZES),
    Scenario("joint-resampled", "The same", resampled, *SIZES),
]
