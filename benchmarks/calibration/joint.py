"""Joint models.

A survey, onsets and deaths in one steady population, all in five-year bands; and splines with
trends, on a population that is generated person by person and rounded as registers are.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import jaxinc as ji
from benchmarks import joint_registers
from benchmarks.calibration.scenario import Line, Run, Scenario
from benchmarks.joint_population import rate

MIDDLES, AGES = np.arange(32.5, 90, 5), np.array([50.0, 70.0])
TRUTH = np.concatenate([rate(role, AGES, 2005) for role in ("incidence", "ratio")])
POPULATION = 10**8


def true_rates(age: Any) -> list[Any]:
    return [rate(role, age, 2005) for role in ("incidence", "healthy", "diseased")]


@cache
def prevalence() -> np.ndarray:
    """At the middle of each band, by an ODE solver that is not the product's."""

    def slope(age: float, p: np.ndarray) -> np.ndarray:
        onset, well, ill = true_rates(age)
        return (1 - p) * (onset - p * (ill - well))

    return solve_ivp(slope, (0, 90), [0], t_eval=MIDDLES, rtol=1e-10, atol=1e-13).y[0]


def model(n: int, seed: int) -> ji.JointModel:
    """The survey has n people in a band, and the population ten times the person-years."""
    random, p, (onset, well, ill) = np.random.default_rng(seed), prevalence(), true_rates(MIDDLES)
    bands = pd.DataFrame({"age": [f"{age - 2.5:.0f}-{age + 1.5:.0f}" for age in MIDDLES]})
    whole = bands.assign(exposure=10 * n)
    return ji.JointModel(
        ji.Gompertz(),
        {"healthy": ji.Gompertz(), "ratio": ji.Gompertz()},
        survey=bands.assign(n=n, cases=random.binomial(n, p)),
        onsets=whole.assign(onsets=random.poisson(10 * n * (1 - p) * onset)),
        deaths=whole.assign(deaths=random.poisson(10 * n * (p * ill + (1 - p) * well))),
    )


def rates(result: Any, **how: Any) -> pd.DataFrame:
    return pd.concat([incidence(result, **how), result.mortality_ratio(AGES, **how)])


def incidence(result: Any, **how: Any) -> pd.DataFrame:
    return result.incidence(AGES, **how)


def from_the_fit(run: Run) -> Iterator[Line]:
    fit, scale = model(POPULATION, 0).fit(), run.size / POPULATION
    yield run.drawn(fit, scale, rates, truth=TRUTH)
    yield run.drawn(fit, scale, incidence, "simultaneous", truth=TRUTH[:2])
    yield run.drawn(
        fit, scale, lambda f, **how: f.mortality_ratio(70, **how), "profile", truth=TRUTH[3]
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


def registers(size: int, seed: int) -> ji.JointModel:
    tables = joint_registers.observe(seed, size)
    cases, births = tables.pop("cases")
    return ji.JointModel(
        ji.Spline(trend=True),
        {"healthy": ji.Spline(trend=True), "ratio": ji.Gompertz()},
        cases=ji.CasesModel(cases, joint_registers.WINDOW, births),
        **tables,
    )


def rounded(run: Run) -> Iterator[Line]:
    ages, years = np.array([50.0, 65.0, 80.0]), np.array([2001, 2008])

    def question(fit: Any) -> pd.DataFrame:
        healthy, ratio = fit.mortality(ages, years, of="healthy"), fit.mortality_ratio(ages, years)
        return pd.concat([fit.incidence(ages, years), healthy, ratio[: ages.size]])

    points = np.tile(ages, years.size), years.repeat(ages.size) + 0.5
    truth = [joint_registers.rate(role, *points) for role in ("incidence", "healthy", "ratio")]
    yield from run.simulated(
        lambda seed: registers(run.size, seed).fit(),
        {"delta": question},
        np.concatenate(truth)[: -ages.size],
        35,
    )


SIZES = ("12 bands of 1,000", 1000), ("12 bands of 30,000", 30_000)
SCENARIOS = [
    Scenario("joint-fit", "Incidence and the mortality ratio", from_the_fit, *SIZES),
    Scenario("joint-resampled", "The same", resampled, *SIZES),
    Scenario(
        "joint-registers",
        "Splines with trends, from seven rounded sources",
        rounded,
        ("30,000 births a source", 30_000),
        ("200,000 births a source", 200_000),
    ),
]
