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
POPULATION = 200_000


def weibull(shape: float) -> Any:
    return stats.weibull_min(shape, scale=MEAN / special.gamma(1 + 1 / shape))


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
    model = cohorts(run.size, shape)
    yield from run.simulated(lambda seed: model(seed).fit(), {"adjusted": main}, truth(shape))
    yield from run.simulated(
        lambda seed: model(seed).fit().bootstrap(999, seed=seed),
        {"percentile": main},
        truth(shape),
        400,
    )


def other_intervals(run: Run) -> Iterator[Line]:
    model, true = cohorts(run.size, 2), truth(2)
    band = {"simultaneous": lambda fit: survival(fit, interval="simultaneous")}
    yield from run.simulated(lambda seed: model(seed).fit(), band, true[2:])
    yield from run.sampled(model, main, true, 400)


def parametric(run: Run) -> Iterator[Line]:
    fit, scale = cohorts(POPULATION, 2, "weibull", growth=0.05)(0).fit(), run.size / POPULATION
    yield run.drawn(fit, scale, joined(main, lambda f, **how: f.growth(**how)))
    yield run.drawn(fit, scale, lambda f, **how: f.incidence(**how), "profile")


def product_limit(run: Run) -> Iterator[Line]:
    yield run.drawn(cohorts(POPULATION, 2)(0).product_limit(1), run.size / POPULATION, survival)


SIZES = ("80 cases of 1,000", 1000), ("820 of 10,263", 10_263)
SCENARIOS = [
    Scenario("cohort-vardi", "Vardi, Weibull durations of shape 2", partial(vardi, 2), *SIZES),
    Scenario("cohort-others", "The same", other_intervals, *SIZES),
    Scenario("cohort-exponential", "Vardi, exponential durations", partial(vardi, 1), *SIZES),
    Scenario("cohort-weibull", "Weibull, with growing incidence", parametric, *SIZES),
    Scenario("cohort-product-limit", "Product limit", product_limit, *SIZES),
]
