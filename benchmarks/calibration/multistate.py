"""People who enter between 50 and 90 and are followed for ten years, as healthy, ill or dead."""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import quad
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


# A register. Each rate is a Gompertz one: its value at 70, and the slope of its log.
ONSET, HEALTHY_DEATH, ILL_DEATH = (0.02, 0.06), (0.02, 0.09), (0.06, 0.07)
WIDE = [50, 60, 70, 80, np.inf]
# The European Standard Population of 2013, from 50-54 to 90-94.
EUROPE = np.array([70, 65, 60, 55, 50, 40, 25, 15, 8])


def gompertz(rate: tuple[float, float], age: Any) -> Any:
    return rate[0] * np.exp(rate[1] * (age - 70))


def lives(n: int, seed: int) -> tuple[np.ndarray, ...]:
    """The ages at the start of 2000, at onset and at death of people who were then healthy."""
    random = np.random.default_rng(seed)

    def next_event(rate: tuple[float, float], age: np.ndarray) -> np.ndarray:
        return age + np.log1p(rate[1] * random.exponential(size=n) / gompertz(rate, age)) / rate[1]

    entry = random.uniform(50, 85, n)
    onset, death = next_event(ONSET, entry), next_event(HEALTHY_DEATH, entry)
    ill = onset < death
    return entry, np.where(ill, onset, np.inf), np.where(ill, next_event(ILL_DEATH, onset), death)


def register(n: int, seed: int) -> pd.DataFrame:
    """Persons with the year of birth, and the month of onset and of death until 2009."""
    entry, onset, death = lives(n, seed)
    months = np.append(np.arange("2000-01", "2010-01", dtype="datetime64[M]").astype(str), "")
    ill, dead = (months[np.minimum(12 * (age - entry), 120).astype(int)] for age in (onset, death))
    dates = {"entry": "2000-01-01", "exit": "2010-01-01", "ill": ill, "death": dead}
    return pd.DataFrame({"birth": np.floor(2000 - entry).astype(int), **dates})


def published(n: int, seed: int) -> pd.DataFrame:
    """Onsets and whole person-years by completed age, in bands of ten years and then 80+."""
    entry, onset, death = lives(n, seed)
    stop = np.minimum(np.minimum(onset, death), entry + 10)
    table = {
        "age": ["50-59", "60-69", "70-79", "80+"],
        "events": np.histogram(np.floor(stop[stop == onset]), WIDE)[0],
        "exposure": [
            round(np.sum(stop.clip(*band) - entry.clip(*band))) for band in pairwise(WIDE)
        ],
    }
    return pd.DataFrame({**table, "from": "healthy", "to": "ill"})


@cache
def expected_time() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Ages in steps of 0.01, and in proportion the time spent at each healthy, and alive."""
    age, (healthy, alive) = np.arange(50.005, 95, 0.01), np.zeros((2, 4500))
    well, ill = np.ones(3500), np.zeros(3500)
    for step in range(1000):
        now = slice(step, step + 3500)
        healthy[now] += well
        alive[now] += well + ill
        onset, m0, m1 = (
            0.01 * gompertz(r, age[now] + 0.005) for r in (ONSET, HEALTHY_DEATH, ILL_DEATH)
        )
        ill = ill * np.exp(-m1) + well * onset * np.exp(-(onset + m0 + m1) / 2)
        well = well * np.exp(-onset - m0)
    return age, healthy, alive


def true_means(edges: Any, time: np.ndarray) -> np.ndarray:
    """The rate of onset in each band, weighted by `time`."""
    age = expected_time()[0]
    onsets, exposure = (
        np.histogram(age, edges, weights=w)[0] for w in (time * gompertz(ONSET, age), time)
    )
    return onsets / exposure


def rounded_dates(run: Run) -> Iterator[Line]:
    def study(seed: int) -> Any:
        rows = ji.episodes_from_dates(register(run.size, seed), "ill")
        return ji.MultistateModel(rows, ji.Gompertz(), cuts=WIDE).fit()

    def question(fit: Any) -> pd.DataFrame:
        rates = pd.concat([fit.rate(), fit.standardised_rate("europe")])
        by_age = fit.rate(70).sort_values(["to", "from"], ascending=[False, True])
        risk = fit.cumulative_risk("ill", 80, start_age=55)
        return pd.concat([rates[rates.to == "ill"], by_age, risk])

    def first_onset(age: float) -> float:
        left = sum((gompertz(r, age) - gompertz(r, 55)) / r[1] for r in (ONSET, HEALTHY_DEATH))
        return gompertz(ONSET, age) * np.exp(-left)

    _, healthy, alive = expected_time()
    standardised = EUROPE @ true_means(range(50, 100, 5), alive) / EUROPE.sum()
    truth = [*true_means(WIDE, healthy), standardised, ONSET[0], HEALTHY_DEATH[0], ILL_DEATH[0]]
    yield from run.simulated(
        study, {"delta": question}, [*truth, quad(first_onset, 55, 80)[0]], 400
    )


def wide_bands(run: Run) -> Iterator[Line]:
    yield from run.simulated(
        lambda seed: ji.MultistateModel(published(run.size, seed)).fit(),
        {"delta": onset_rates},
        true_means(WIDE, expected_time()[1]),
        400,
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
    Scenario(
        "multistate-register",
        "Births to the year and events to the month: Gompertz rates, their means, a risk",
        rounded_dates,
        *SIZES,
    ),
    Scenario("multistate-wide-bands", "Counts by completed age in wide bands", wide_bands, *SIZES),
]
