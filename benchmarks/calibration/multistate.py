"""People who enter between 50 and 90 and are followed for ten years, as healthy, ill or dead."""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import expm

import jaxinc as ji
from benchmarks.calibration.scenario import Line, Run, Scenario, joined

CUTS = np.array([50, 65, 80, 100])
RATES = {
    "healthy->ill": np.array([0.008, 0.02, 0.05]),
    "healthy->dead": np.array([0.008, 0.025, 0.1]),
    "ill->dead": np.array([0.05, 0.09, 0.2]),
}
POPULATION = 50_000


def episodes(n: int, seed: int, **options: Any) -> pd.DataFrame:
    steps = {
        name: lambda age, rates=rates: rates[np.searchsorted(CUTS[1:-1], age)]
        for name, rates in RATES.items()
    }
    return ji.simulate_multistate(n, steps, entry=(50, 90), seed=seed, **options)


def studies(n: int) -> Callable[[int], ji.MultistateModel]:
    return lambda seed: ji.MultistateModel(episodes(n, seed), cuts=CUTS)


def onset_rates(result: Any, **how: Any) -> pd.DataFrame:
    table = result.rate(**how)
    return table[table.to == "ill"]


def all_rates(result: Any, **how: Any) -> pd.DataFrame:
    return result.rate(**how).sort_values(["to", "from", "age"], ascending=[False, True, True])


def risk(result: Any, **how: Any) -> pd.DataFrame:
    return result.cumulative_risk("ill", [65, 80, 90], start_age=55, **how)


def true_risk() -> list[float]:
    """By matrix exponentials, with the ill never leaving."""
    state, found = np.array([1.0, 0, 0]), []
    for band, (start, stop) in enumerate(pairwise([55, 65, 80, 90])):
        onset, death = RATES["healthy->ill"][band], RATES["healthy->dead"][band]
        state = state @ expm((stop - start) * np.outer([1, 0, 0], [-onset - death, onset, death]))
        found.append(state[1])
    return found


TRUE_RATES = np.concatenate(list(RATES.values()))


@cache
def everyone() -> pd.DataFrame:
    return episodes(POPULATION, 0)


def piecewise(run: Run) -> Iterator[Line]:
    fit, scale = ji.MultistateModel(everyone(), cuts=CUTS).fit(), run.size / POPULATION
    years = joined(all_rates, risk, lambda f, **how: f.expected_years(100, start_age=55, **how))
    yield run.drawn(fit, scale, years)
    yield run.drawn(fit, scale, all_rates, "simultaneous")
    yield run.drawn(
        fit, scale, lambda f, **how: f.cumulative_risk("ill", 80, start_age=55, **how), "profile"
    )


def resampled(run: Run) -> Iterator[Line]:
    model = studies(run.size)
    exact = {"exact": lambda each: all_rates(each.fit(), interval="exact")}
    yield from run.simulated(model, exact, TRUE_RATES)
    yield from run.bootstrapped(lambda seed: model(seed).fit(), all_rates, TRUE_RATES)
    yield from run.sampled(model, all_rates, TRUE_RATES)


def smooth(run: Run) -> Iterator[Line]:
    rates = {"healthy->ill": lambda age: 0.003 + 0.03 * np.exp(-(((age - 80) / 18) ** 2))}
    people = ji.simulate_multistate(
        POPULATION,
        rates,
        entry=(50, 90),
        covariates={"smokes": [0, 0, 1]},
        ratios={"healthy->ill": {"smokes": 1.8}},
    )
    fit = ji.MultistateModel(people, ji.Spline(), covariates="smokes").fit()
    question = joined(
        lambda f, **how: f.rate([55, 65, 75, 85, 95], covariates={"smokes": 0}, **how),
        lambda f, **how: f.rate_ratio(**how),
    )
    yield run.drawn(fit, run.size / POPULATION, question)


def clustered(run: Run) -> Iterator[Line]:
    """Each practice has a rate of its own. The truth is events over exposure among all of them."""
    rate, years, shape = 0.03, 5, 8

    def study(seed: int) -> Any:
        random = np.random.default_rng(seed)
        practice = np.repeat(np.arange(run.size), 50)
        own = random.gamma(shape, rate / shape, run.size)[practice]
        wait = random.exponential(1 / own)
        people = pd.DataFrame({"practice": practice, "start": 0, "stop": np.minimum(wait, years)})
        people = people.assign(id=people.index, to=np.where(wait < years, "ill", None))
        return ji.MultistateModel(people.assign(**{"from": "healthy"}), cluster="practice").fit()

    left = 1 + rate * years / shape
    truth = (1 - left**-shape) / (shape / rate / (shape - 1) * (1 - left ** (1 - shape)))
    yield from run.simulated(study, {"sandwich": lambda fit: fit.rate()}, truth)


def nonparametric(run: Run) -> Iterator[Line]:
    def study(seed: int) -> Any:
        return ji.MultistateModel(episodes(run.size, seed)).nonparametric()

    yield run.drawn(
        ji.MultistateModel(episodes(12_000, 0)).nonparametric(), run.size / 12_000, risk
    )
    yield from run.simulated(
        lambda seed: study(seed).bootstrap(255, seed=seed), {"percentile": risk}, true_risk(), 200
    )


SIZES = ("500 people", 500), ("10,000 people", 10_000)
SCENARIOS = [
    Scenario("multistate-bands", "Rates in bands, risks and expected years", piecewise, *SIZES),
    Scenario("multistate-rates", "Rates in bands", resampled, *SIZES),
    Scenario("multistate-spline", "Spline of a hump, and a rate ratio", smooth, *SIZES),
    Scenario(
        "multistate-clustered",
        "A rate that varies by practice",
        clustered,
        ("8 of 50 people", 8),
        ("100 of 50", 100),
    ),
    Scenario(
        "multistate-nonparametric",
        "Aalen-Johansen risk",
        nonparametric,
        SIZES[0],
        ("3,000 people", 3000),
    ),
]
