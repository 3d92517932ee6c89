"""Each design at any size, for the scaling."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import jaxinc as ji
from benchmarks import joint_population
from benchmarks.cases_common import WINDOW, incidence, mortality
from benchmarks.speed import populations

Fitting = Callable[[], Any]


@dataclass(frozen=True)
class Design:
    """A design, whose `title` says what its `size` counts.

    Attributes:
        prepare: Simulates data of a size, and gives what takes them from the table to a fit.
        ask: Gets a quantity with its interval from a fit or a bootstrap.
        replicates: Whole batches at either size, so that no idle replicate is timed.
        most_megabytes: A target for the whole process at the larger size.
    """

    title: str
    size: int
    prepare: Callable[[int], Fitting]
    ask: Callable[[Any], Any]
    replicates: int
    most_megabytes: int | None = None


def _prevalence(rows: int) -> Fitting:
    """Two surveys, whose bands get narrower."""
    deaths = {"healthy": mortality, "ratio": 2}
    cuts = np.linspace(0, 100, rows // 2 + 1)
    survey = ji.simulate_prevalence(cuts, 30_000, incidence, deaths, years=[2004, 2009])
    return lambda: ji.PrevalenceModel(survey, mortality=deaths).fit()


def _multistate(**options: Any) -> Callable[[int], Fitting]:
    def prepare(people: int) -> Fitting:
        episodes = populations.claims(people)
        return lambda: ji.MultistateModel(episodes, cuts=populations.CUTS, **options).fit()

    return prepare


def _aalen_johansen(people: int) -> Fitting:
    episodes = populations.claims(people)
    return lambda: ji.MultistateModel(episodes).nonparametric()


def _cases(size: int) -> Fitting:
    cases, births = populations.register(size)
    return lambda: ji.CasesModel(cases, WINDOW, births).fit()


def _efron_petrosian(size: int) -> Fitting:
    cases = populations.register(size)[0]
    return lambda: ji.CasesModel(cases, WINDOW).fit()


def _duration(size: int) -> Fitting:
    patients, births = populations.register(size, diseased_mortality=lambda age: 2 * mortality(age))
    return lambda: ji.DurationModel(patients, WINDOW, births).fit()


def _cohort(size: int) -> Fitting:
    cases, screened = populations.prevalent_cases(size), round(size * populations.SCREENED_A_CASE)
    return lambda: ji.PrevalentCohortModel(cases, screened=screened).fit()


def _joint(people: int) -> Fitting:
    """Every kind of source. Those with a row for each person grow."""
    tables = joint_population.observe(seed=1, scale=max(1, round(people / 265_000)))
    cases, births = tables.pop("cases")
    deaths = {"healthy": ji.Gompertz(), "ratio": ji.Gompertz()}

    def fit() -> Any:
        register = ji.CasesModel(cases, WINDOW, births)
        return ji.JointModel(ji.Gompertz(trend=True), deaths, cases=register, **tables).fit()

    return fit


_AGES = [60, 70, 80]

DESIGNS = {
    "prevalence": Design(
        "Prevalence, rows", 200, _prevalence, lambda result: result.incidence(_AGES), 128
    ),
    "multistate": Design(
        "Multistate, people", 236_000, _multistate(), lambda result: result.rate(), 256
    ),
    "covariate": Design(
        "Multistate with a covariate, people",
        23_600,
        _multistate(covariates="bmi"),
        lambda result: result.rate_ratio(),
        16,
    ),
    "aalen_johansen": Design(
        "Aalen-Johansen, people",
        20_000,
        _aalen_johansen,
        lambda result: result.probabilities(_AGES, start_age=55),
        16,
    ),
    "cases": Design(
        "Cases with births", 100_000, _cases, lambda result: result.cumulative_risk(_AGES), 2048
    ),
    "efron_petrosian": Design(
        "Efron-Petrosian, cases", 4000, _efron_petrosian, lambda fit: fit.age_at_onset(_AGES), 64
    ),
    "million": Design(
        "Efron-Petrosian, cases",
        100_000,
        _efron_petrosian,
        lambda fit: fit.age_at_onset(_AGES),
        replicates=0,
        most_megabytes=2000,
    ),
    "duration": Design(
        "Weibull duration, cases", 10_000, _duration, lambda result: result.mean_duration(), 64
    ),
    "cohort": Design(
        "Prevalent cohort, cases", 821, _cohort, lambda result: result.incidence(), 1024
    ),
    "joint": Design(
        "Joint model, people", 265_000, _joint, lambda result: result.incidence(_AGES, 2005), 16
    ),
}
