"""Ten years of a register after a baby boom. The size is the number of births in a usual year."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import jaxinc as ji
from benchmarks import cases_population as people
from benchmarks.calibration.scenario import Line, Run, Scenario, joined
from benchmarks.cases_common import (
    OLDEST,
    WINDOW,
    baby_boom,
    density,
    incidence,
    mortality,
    over_ages,
)

AGES = [40, 60, 80]
RISKS = [over_ages(density, age) for age in (*AGES, OLDEST)]
POPULATION = 10_000
WEIBULL = stats.weibull_min(1.2, scale=12)


def register(yearly: float, seed: int = 0, **options: Any) -> pd.DataFrame:
    births = baby_boom(yearly)
    return ji.simulate_cases(
        WINDOW, births, incidence, mortality, oldest=OLDEST, seed=seed, **options
    )


def registers(yearly: float) -> Callable[[int], ji.CasesModel]:
    return lambda seed: ji.CasesModel(register(yearly, seed), WINDOW, baby_boom(yearly))


def risks(result: Any, **how: Any) -> pd.DataFrame:
    return result.cumulative_risk([*AGES, OLDEST], **how)


def lifetime(result: Any, **how: Any) -> pd.DataFrame:
    return result.lifetime_risk(**how)


def known_births(run: Run) -> Iterator[Line]:
    model = registers(run.size)
    question = joined(
        risks, lambda f, **how: f.mean_age(**how), lambda f, **how: f.project(2030, **how)
    )
    yield run.drawn(registers(POPULATION)(0).fit(), run.size / POPULATION, question)
    band = {"simultaneous": lambda fit: risks(fit, interval="simultaneous")}
    yield from run.simulated(lambda seed: model(seed).fit(), band, RISKS)
    yield from run.bootstrapped(lambda seed: model(seed).fit(), risks, RISKS)
    yield from run.sampled(model, risks, RISKS)


def fixed_total(run: Run) -> Iterator[Line]:
    def study(seed: int) -> Any:
        return registers(run.size)(seed).fit().bootstrap(999, seed=seed, total="fixed")

    yield from run.simulated(study, {"percentile": lifetime}, RISKS[-1], 200)


def smooth(run: Run) -> Iterator[Line]:
    """A table by five years of age and of onset, from a register twenty times the realistic one."""
    yearly = 5 * POPULATION
    cases, scale = register(yearly, trend=0.005), run.size / yearly
    edges = [*range(0, 100, 5), OLDEST], np.arange(WINDOW[0], WINDOW[1] + 1, 5)
    count = np.histogram2d(cases.onset - cases.birth, cases.onset, edges)[0]
    labels = [[f"[{lower}, {upper})" for lower, upper in pairwise(each)] for each in edges]
    table = pd.MultiIndex.from_product(labels).to_frame(False, ["age", "onset"])
    table = table.assign(count=count.ravel())
    fit = ji.CasesModel(table, WINDOW, baby_boom(yearly), ji.Spline(trend=True)).fit()
    yield run.drawn(fit, scale, joined(risks, lambda f, **how: f.cohort_trend(**how)))
    fit = ji.CasesModel(table, WINDOW, baby_boom(yearly), ji.Spline(df=4, trend=True)).fit()
    yield run.drawn(fit, scale, lambda f, **how: f.cohort_trend(**how), "profile")


def share_of_deaths(run: Run) -> Iterator[Line]:
    cases = register(40)

    def study(seed: int) -> Any:
        diseased = int(np.random.default_rng(seed).binomial(run.size, RISKS[-1]))
        return ji.CasesModel(cases, WINDOW, deaths=(diseased, run.size)).fit()

    yield from run.simulated(study, {"exact": lifetime}, RISKS[-1])


def unknown_births(run: Run) -> Iterator[Line]:
    """Ages of onset from 0 to 15, each seen only within a span of five years."""
    random, size = np.random.default_rng(0), 4000
    age, lower = 15 * random.beta(2, 2, 5 * size), random.uniform(-5, 15, 5 * size)
    seen = pd.DataFrame({"age": age, "lower": lower, "upper": lower + 5})
    fit = ji.CasesModel(seen.query("lower <= age <= upper").head(size)).fit()
    question = joined(
        lambda f, **how: f.age_at_onset([4, 7, 10], **how), lambda f, **how: f.mean_age(**how)
    )
    yield run.drawn(fit, run.size / size, question)


def durations(result: Any, **how: Any) -> pd.DataFrame:
    return pd.concat([result.mean_duration(**how), result.prevalent_cases(2030, **how)])


def weibull_duration(run: Run) -> Iterator[Line]:
    patients = register(POPULATION / 2, duration=lambda d: WEIBULL.pdf(d) / WEIBULL.sf(d))
    fit = ji.DurationModel(patients, WINDOW, baby_boom(POPULATION / 2)).fit()
    yield run.drawn(fit, 2 * run.size / POPULATION, durations)


def any_duration(run: Run) -> Iterator[Line]:
    patients = register(POPULATION, diseased_mortality=lambda age: 2 * mortality(age))
    fit = ji.DurationModel(patients, WINDOW, baby_boom(POPULATION)).nonparametric()
    yield run.drawn(fit, run.size / POPULATION, durations)


def rounded_onsets(
    roundings: list[Callable[[pd.DataFrame], pd.DataFrame]], onset: Any, studies: int, run: Run
) -> Iterator[Line]:
    """One register, written down in each of these ways. Age 65 lies inside any wide band."""
    births, ages = baby_boom(run.size), [40, 65, OLDEST]
    mean_age = over_ages(lambda age: age * density(age)) / RISKS[-1]
    truth = [*(over_ages(density, age) for age in ages), mean_age] * len(roundings)

    def study(seed: int) -> list[Any]:
        cases = people.onsets(run.size, seed)
        return [ji.CasesModel(each(cases), WINDOW, births, onset).fit() for each in roundings]

    def question(fits: list[Any]) -> pd.DataFrame:
        return pd.concat([x for f in fits for x in (f.cumulative_risk(ages), f.mean_age())])

    yield from run.simulated(study, {"delta": question}, truth, studies)


def rounded_patients(
    roundings: list[Callable[[pd.DataFrame], pd.DataFrame]], kind: str, studies: int, run: Run
) -> Iterator[Line]:
    """The diseased die at twice the rate of the healthy of their age."""
    births, truth = baby_boom(run.size), people.true_durations(run.size, 5, 2030) * len(roundings)
    family = None if kind == "weibull" else ji.Gompertz()

    def study(seed: int) -> list[Any]:
        rows = people.patients(run.size, seed)
        models = (ji.DurationModel(x(rows), WINDOW, births, mortality=family) for x in roundings)
        return [each.nonparametric() if kind == "nonparametric" else each.fit() for each in models]

    def question(fits: list[Any]) -> pd.DataFrame:
        tables = ((f.mean_duration(), f.survival([5]), f.prevalent_cases(2030)) for f in fits)
        return pd.concat([table for each in tables for table in each])

    yield from run.simulated(study, {"delta": question}, truth, studies)


ONSETS = [people.in_months, people.in_years, people.completed_ages, people.in_bands]
DECADES = [partial(people.born_in_periods, width=10)]
PATIENTS = [people.in_months, people.in_years, partial(people.born_in_periods, width=5)]
SIZES = ("130 cases", 50), ("6,500 cases", 2500)
SCENARIOS = [
    Scenario("cases-births", "Risks, mean age and projected onsets", known_births, *SIZES),
    Scenario(
        "cases-fixed",
        "Lifetime risk with the papers' fixed total",
        fixed_total,
        *SIZES,
        judged=False,
    ),
    Scenario("cases-spline", "Spline with a cohort trend", smooth, *SIZES),
    Scenario(
        "cases-deaths",
        "The diseased share of deaths",
        share_of_deaths,
        ("100 deaths", 100),
        ("30,000 deaths", 30_000),
    ),
    Scenario(
        "cases-unknown",
        "Efron-Petrosian",
        unknown_births,
        ("100 cases", 100),
        ("1,000 cases", 1000),
    ),
    Scenario("cases-weibull", "Weibull duration and prevalent cases", weibull_duration, *SIZES),
    Scenario("cases-duration", "Nonparametric duration and prevalent cases", any_duration, *SIZES),
    Scenario(
        "cases-rounded-onsets",
        "Risks and mean age, from months, years, completed ages and ten-year bands",
        partial(rounded_onsets, ONSETS, None, 200),
        *SIZES,
    ),
    Scenario(
        "cases-rounded-decades",
        "A spline, from decades of birth and years of onset",
        partial(rounded_onsets, DECADES, ji.Spline(), 60),
        *SIZES,
    ),
    Scenario(
        "cases-rounded-mortality",
        "Duration from mortality by age, in months, years and five-year periods of birth",
        partial(rounded_patients, PATIENTS, "by age", 400),
        *SIZES,
    ),
    Scenario(
        "cases-rounded-duration",
        "Nonparametric duration, from the same tables",
        partial(rounded_patients, PATIENTS, "nonparametric", 400),
        *SIZES,
    ),
    Scenario(
        "cases-rounded-weibull",
        "One Weibull duration, where mortality rises with age",
        partial(rounded_patients, PATIENTS[:1], "weibull", 30),
        *SIZES,
        judged=False,
    ),
]
