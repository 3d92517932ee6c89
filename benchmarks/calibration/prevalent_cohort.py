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


SIZES = ("80 cases of 1,000", 1000), ("820 of 10,263", 10_263)
SCENARIOS = [
    Scenario("cohort-vardi", "Vardi, Weibull durations of shape 2", partial(vardi, 2), *SIZES),
    Scenario("cohort-others", "The same", other_intervals, *SIZES),
    Scenario("cohort-exponential", "Vardi, exponential durations", partial(vardi, 1), *SIZES),
    Scenario("cohort-early", "Vardi, shape 0.6", early_deaths, *SIZES, judged=False),
    Scenario("cohort-ages", "Vardi, incidence by age at onset", by_age, *SIZES),
    Scenario("cohort-weibull", "Weibull, with growing incidence", parametric, *SIZES),
    Scenario("cohort-product-limit", "Product limit, shape 2", product_limit, *SIZES),
    Scenario("cohort-limit", "Product limit, exponential", exponential_product_limit, *SIZES),
]
