"""People screened for a disease that lasts 4.75 years, whose cases are followed for five."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import jaxinc as ji
from benchmarks.calibration.scenario import Line, Run, Scenario, joined

MEAN, INCIDENCE, TIMES = 4.75, 0.0168, [3, 6, 9]
POPULATION = 50_000


def weibull(shape: float, mean: float = MEAN) -> Any:
    return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))


def cohorts(screened: int, shape: float, *duration: str, growth: float = 0) -> Callable[[int], Any]:
    def model(seed: int) -> ji.PrevalentCohortModel:
        people = ji.simulate_prevalent_cohort(
            screened, INCIDENCE, weibull(shape), follow_up=5, loss=0.02, growth=growth, seed=seed
        )
        options = {"growth": True} if growth else {}
        return ji.PrevalentCohortModel(people.dropna(), *duration, screened=screened, **options)

    return model


def main(result: Any, **how: Any) -> pd.DataFrame:
    return pd.concat(
        [result.incidence(**how), result.mean_duration(**how), survival(result, **how)]
    )


def survival(result: Any, **how: Any) -> pd.DataFrame:
    return result.survival(TIMES, **how)


def truth(shape: float) -> np.ndarray:
    return np.array([INCIDENCE, MEAN, *weibull(shape).sf(TIMES)])


def vardi(shape: float, run: Run) -> Iterator[Line]:
    """By the simulator, since a finite population lacks the shortest durations."""
    model, true = cohorts(run.size, shape), truth(shape)
    yield from run.simulated(lambda seed: model(seed).fit(), {"adjusted": main}, true)
    yield from run.simulated(
        lambda seed: model(seed).fit().bootstrap(999, seed=seed),
        {"adjusted bootstrap": main},
        true,
        300,
    )


def by_age(run: Run) -> Iterator[Line]:
    """The rates, durations and shares of the Canadian study of dementia."""
    shares, rates = np.array([0.598, 0.313, 0.089]), np.array([3.35, 22.99, 86.33]) / 1000
    census = {"age": ["65-74", "75-84", "85+"], "population": shares}
    laws = [weibull(2, mean) for mean in (7.97, 5.16, 3.50)]
    bands = {"cuts": [65, 75, 85, np.inf], "shares": shares}
    people = ji.simulate_prevalent_cohort(POPULATION, rates, laws, follow_up=5, loss=0.02, **bands)
    fit = ji.PrevalentCohortModel(people.dropna(), screened=POPULATION, census=census).fit()
    yield run.drawn(fit, run.size / POPULATION, lambda f, **how: f.incidence(by_age=True, **how))


def other_intervals(run: Run) -> Iterator[Line]:
    model, true = cohorts(run.size, 2), truth(2)
    band = {"simultaneous": lambda fit: survival(fit, interval="simultaneous")}
    yield from run.simulated(lambda seed: model(seed).fit(), band, true[2:])
    yield from run.sampled(model, main, true, 1000)


def parametric(run: Run) -> Iterator[Line]:
    fit, scale = cohorts(POPULATION, 2, "weibull", growth=0.05)(0).fit(), run.size / POPULATION
    yield run.drawn(fit, scale, joined(main, lambda f, **how: f.growth(**how)))
    yield run.drawn(fit, scale, lambda f, **how: f.incidence(**how), "profile")


def product_limit(run: Run) -> Iterator[Line]:
    yield run.drawn(cohorts(POPULATION, 2)(0).product_limit(), run.size / POPULATION, survival)


def exponential_product_limit(run: Run) -> Iterator[Line]:
    model, true = cohorts(run.size, 1), truth(1)[2:]
    yield from run.simulated(lambda seed: model(seed).product_limit(), {"adjusted": survival}, true)


def early_deaths(run: Run) -> Iterator[Line]:
    """The death rate has no bound at onset."""
    model = cohorts(run.size, 0.6)
    yield from run.simulated(lambda seed: model(seed).fit(), {"adjusted": main}, truth(0.6))


def months(years: np.ndarray) -> np.ndarray:
    return (12 * (years - 1970)).astype(int).astype("datetime64[M]").astype(str)


def over_65(run: Run) -> Iterator[Line]:
    """Person by person. Onsets begin at 50, and the disease does not shorten life."""
    incidence, mortality = 0.012, 0.1

    def study(seed: int) -> Any:
        random = np.random.default_rng(seed)
        age = 65 + random.exponential(1 / mortality, run.size).clip(max=60)
        left = random.exponential(1 / mortality, run.size)
        now, onset = (
            1991 + random.random(run.size),
            50 + random.exponential(1 / incidence, run.size),
        )
        ill = onset < age
        cases = {
            "onset_age": np.floor(onset),
            "onset": np.floor(now - age + onset),
            "recruitment": months(now),
            "exit": months(now + np.minimum(left, 5)),
            "event": left < 5,
        }
        census = {"age": ["65+"], "population": [1]}
        rows = pd.DataFrame(cases)[ill]
        return ji.PrevalentCohortModel(rows, "exponential", screened=run.size, census=census).fit()

    def asked(fit: Any) -> pd.DataFrame:
        return pd.concat([fit.incidence(per="disease_free"), fit.mean_duration()])

    yield from run.simulated(study, {"delta": asked}, [incidence, 1 / mortality])


def recalled(run: Run) -> Iterator[Line]:
    """Onsets to the year, and recruitment and exit to the month."""

    def study(seed: int) -> Any:
        cases = ji.simulate_prevalent_cohort(
            run.size, INCIDENCE, weibull(2), follow_up=5, loss=0.02, seed=seed
        ).dropna()
        now = 1991 + np.random.default_rng([1, seed]).random(len(cases))
        times = {"recruitment": months(now), "exit": months(now + cases.forward.to_numpy())}
        rows = cases[["event"]].assign(onset=np.floor(now - cases.backward), **times)
        return ji.PrevalentCohortModel(rows, screened=run.size).fit()

    yield from run.simulated(study, {"adjusted": main}, truth(2))


SIZES = ("80 cases of 1,000", 1000), ("820 of 10,263", 10_263)
SCENARIOS = [
    Scenario("cohort-vardi", "Vardi, Weibull durations of shape 2", partial(vardi, 2), *SIZES),
    Scenario("cohort-others", "The same", other_intervals, *SIZES),
    Scenario("cohort-exponential", "Vardi, exponential durations", partial(vardi, 1), *SIZES),
    Scenario("cohort-early", "Vardi, shape 0.6", early_deaths, *SIZES, judged=False),
    Scenario("cohort-ages", "Vardi, incidence by age at onset", by_age, *SIZES),
    Scenario(
        "cohort-recalled", "Vardi, onsets to the year and exits to the month", recalled, *SIZES
    ),
    Scenario(
        "cohort-over-65",
        "Exponential, so rounded, in a survey of 65+ with earlier onsets",
        over_65,
        ("1,000 screened", 1000),
        ("10,263", 10_263),
    ),
    Scenario("cohort-weibull", "Weibull, with growing incidence", parametric, *SIZES),
    Scenario("cohort-product-limit", "Product limit, shape 2", product_limit, *SIZES),
    Scenario("cohort-limit", "Product limit, exponential", exponential_product_limit, *SIZES),
]
