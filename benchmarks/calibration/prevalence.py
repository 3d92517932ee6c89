"""Surveys from age 20 to 90, with a mortality ratio of 2, asked for incidence at five ages."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import jaxinc as ji
from benchmarks.calibration.scenario import Line, Run, Scenario

AGES = np.array([35, 45, 55, 65, 75])
BANDS = range(20, 91, 5)
MORTALITY = {"general": lambda age: np.exp(-10 + 0.09 * age), "ratio": 2}
POPULATION = 10**8
# Studies, where coverage is too near a limit for 2,000 to tell.
MANY = 10_000
Curve = Callable[[np.ndarray], np.ndarray]


def gompertz(age: np.ndarray) -> np.ndarray:
    return np.exp(-8 + 0.06 * age)


def hump(age: np.ndarray) -> np.ndarray:
    return 0.0003 + 0.011 * np.exp(-(((age - 70) / 22) ** 2))


def waves(age: np.ndarray) -> np.ndarray:
    return np.exp(-8 + 0.05 * age + 0.3 * np.sin(age / 6))


def incidence(result: Any, **how: Any) -> pd.DataFrame:
    return result.incidence(AGES, **how)


def at_55(result: Any, **how: Any) -> pd.DataFrame:
    return result.incidence(55, **how)


def population(truth: Curve, cuts: range = BANDS, years: Any = None) -> pd.DataFrame:
    """Everyone, with exactly the expected number of cases."""
    survey = ji.simulate_prevalence(cuts, POPULATION, truth, MORTALITY, years=years)
    return survey.assign(cases=survey.true_prevalence * POPULATION)


def surveys(truth: Curve, family: Any, n: int, dispersion: float = 1) -> Callable[[int], Any]:
    everyone = population(truth)

    def model(seed: int) -> ji.PrevalenceModel:
        random, p = np.random.default_rng(seed), everyone.true_prevalence
        if dispersion > 1:
            spread = (n - dispersion) / (dispersion - 1)
            p = random.beta(p * spread, (1 - p) * spread)
        return ji.PrevalenceModel(
            everyone.assign(cases=random.binomial(n, p), n=n), family, MORTALITY
        )

    return model


def from_the_fit(
    truth: Curve, family: Any, run: Run, studies: int = 2000, **design: Any
) -> Iterator[Line]:
    fit = ji.PrevalenceModel(population(truth, **design), family, MORTALITY).fit()
    yield run.drawn(fit, run.size / POPULATION, incidence, None, studies, truth(AGES))


def every_interval(run: Run) -> Iterator[Line]:
    truth, family = gompertz, ji.Gompertz()
    fit = ji.PrevalenceModel(population(truth), family, MORTALITY).fit()
    scale, model = run.size / POPULATION, surveys(truth, family, run.size)
    for interval in ("delta", "simultaneous"):
        yield run.drawn(fit, scale, incidence, interval, truth=truth(AGES))
    yield run.drawn(fit, scale, at_55, "profile", truth=truth(np.array(55)))
    yield from run.bootstrapped(lambda seed: model(seed).fit(), incidence, truth(AGES))
    yield from run.sampled(model, incidence, truth(AGES))


def smoothed(run: Run) -> Iterator[Line]:
    fit = ji.PrevalenceModel(population(hump), ji.Spline(), MORTALITY).fit()
    for interval, studies in (("delta", MANY), ("simultaneous", 2000)):
        yield run.drawn(fit, run.size / POPULATION, incidence, interval, studies, hump(AGES))


def smoothed_and_resampled(run: Run) -> Iterator[Line]:
    model = surveys(hump, ji.Spline(), run.size)

    def study(seed: int) -> Any:
        return model(seed).fit().bootstrap(255, seed=seed)

    yield from run.simulated(study, {"percentile": incidence}, hump(AGES), 200)


def clustered(run: Run) -> Iterator[Line]:
    model = surveys(gompertz, ji.Gompertz(), run.size, dispersion=2)
    questions = {
        errors: lambda each, errors=errors: incidence(each.fit(errors=errors))
        for errors in ("overdispersed", "sandwich")
    }
    yield from run.simulated(model, questions, gompertz(AGES))


def uncertain_ratio(run: Run) -> Iterator[Line]:
    model = ji.PrevalenceModel(
        population(gompertz), ji.Gompertz(), MORTALITY, uncertainty={"ratio": 0.1}
    )
    yield run.drawn(model.fit(), run.size / POPULATION, incidence, truth=gompertz(AGES))


def plug_in(run: Run) -> Iterator[Line]:
    fit = ji.PrevalenceModel(population(hump), ji.Spline(), MORTALITY).plug_in()
    yield run.drawn(fit, run.size / POPULATION, incidence, truth=hump(AGES))


def event_age(random: Any, start: Any, intercept: Any, slope: float) -> np.ndarray:
    """The first event after the age `start`, at the rate exp(intercept + slope × age)."""
    waited = random.exponential(size=np.shape(start))
    return np.log(np.exp(slope * start) + slope * waited * np.exp(-intercept)) / slope


def lives(random: Any, birth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ages at onset (∞ for none) and death, from 20. Incidence was 30% lower before 1995."""
    start, change = np.full(birth.size, 20.0), np.maximum(1995 - birth, 20)
    onset = event_age(random, start, -8 + np.log(0.7), 0.06)
    onset = np.where(onset < change, onset, event_age(random, change, -8, 0.06))
    death = event_age(random, start, -10, 0.09)
    ill = onset < death
    death_if_ill = event_age(random, onset, -10 + np.log(2), 0.09)
    return np.where(ill, onset, np.inf), np.where(ill, death_if_ill, death)


def labels(width: int) -> list[str]:
    return [f"{start}-{start + width - 1}" for start in range(20, 90, width)]


@cache
def official_statistics() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Mortality in five-year bands, and the people by completed age, from 2000 to 2010."""
    random = np.random.default_rng(0)
    birth = random.uniform(1910, 1991, 2_000_000)
    death = lives(random, birth)[1]
    entry, stop = 2000 - birth, np.minimum(2011 - birth, death)
    time = np.array(
        [np.sum((np.minimum(stop, a + 1) - np.maximum(entry, a)).clip(0)) for a in range(20, 90)]
    )
    deaths = np.histogram(death[(entry < death) & (stop == death)], BANDS)[0]
    general = deaths / time.reshape(-1, 5).sum(axis=1)
    return (
        pd.DataFrame({"age": labels(5), "general": general, "ratio": 2}),
        pd.DataFrame({"age": range(20, 90), "population": time / 11}),
    )


def examined(seed: int, size: int) -> pd.DataFrame:
    """Of `size` lives for each survey, those alive on their day in its year, in ten-year bands."""
    random, tables, cuts = np.random.default_rng([1, seed]), [], range(20, 91, 10)
    for year in (2000, 2010):
        age = random.uniform(20, 90, size)
        onset, death = lives(random, year + random.uniform(size=size) - age)
        n, cases = (
            np.histogram(np.floor(age[(age < death) & counted]), cuts)[0]
            for counted in (True, onset < age)
        )
        tables.append(pd.DataFrame({"year": year, "age": labels(10), "cases": cases, "n": n}))
    return pd.concat(tables, ignore_index=True)


def person_by_person(band: str, run: Run) -> Iterator[Line]:
    mortality, people = official_statistics()

    def study(seed: int) -> Any:
        survey = examined(seed, run.size)
        return ji.PrevalenceModel(
            survey, ji.Gompertz(), mortality, start_age=20, band=band, population=people
        ).fit()

    yield from run.simulated(study, {"delta": incidence}, gompertz(AGES), 400)


LIVES = ("2 surveys of 3,000 lives", 3000), ("2 surveys of 30,000 lives", 30_000)
SIZES = ("14 bands of 100", 100), ("14 bands of 2,000", 2000)
spline = partial(from_the_fit, hump, ji.Spline())
SCENARIOS = [
    Scenario("prevalence-gompertz", "Gompertz", every_interval, *SIZES),
    Scenario("prevalence-clustered", "Gompertz, twice the binomial variance", clustered, *SIZES),
    Scenario("prevalence-uncertain", "Gompertz, the ratio known to 10%", uncertain_ratio, *SIZES),
    Scenario("prevalence-spline", "Spline of a hump", smoothed, *SIZES),
    Scenario("prevalence-resampled", "The same", smoothed_and_resampled, *SIZES),
    Scenario(
        "prevalence-line",
        "Spline of a Gompertz",
        partial(from_the_fit, gompertz, ji.Spline()),
        *SIZES,
    ),
    Scenario(
        "prevalence-register",
        "Spline of a hump, single years of age",
        partial(spline, studies=MANY, cuts=range(20, 91)),
        ("70 of 20", 20),
        ("70 of 30,000", 30_000),
    ),
    Scenario(
        "prevalence-two",
        "Spline of a hump, two surveys",
        partial(spline, years=[2000, 2005]),
        ("14 bands of 500", 500),
        ("14 bands of 20,000", 20_000),
    ),
    Scenario(
        "prevalence-people",
        "Gompertz, person by person, ten-year bands averaged over the population",
        partial(person_by_person, "average"),
        *LIVES,
    ),
    Scenario(
        "prevalence-midpoints",
        "The same at the bands' midpoints, which is warned of",
        partial(person_by_person, "midpoint"),
        *LIVES,
        judged=False,
    ),
    Scenario("prevalence-plug-in", "Plug-in estimate of a hump", plug_in, *SIZES),
    Scenario(
        "prevalence-waves",
        "Spline of waves of ±30% every 38 years",
        partial(from_the_fit, waves, ji.Spline()),
        *SIZES,
        judged=False,
    ),
]
