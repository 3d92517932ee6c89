"""Registers of cases drawn from known rates."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxinc.arguments import as_number, as_seed
from jaxinc.arrays import float64
from jaxinc.designs.cases.births import births_for
from jaxinc.designs.cases.data import as_window
from jaxinc.designs.known import KnownRate, known_rate
from jaxinc.errors import InputError
from jaxinc.process.births import Births

# Rates are taken at the middle of steps this long, in years.
_STEP = 0.1
# No duration is longer than this, in years.
_LONGEST = 300.0
_MOST_LIVES = 200_000_000


@float64
def simulate_cases(
    window: Any,
    births: Any,
    incidence: Any,
    mortality: Any = 0.0,
    *,
    diseased_mortality: Any = None,
    duration: Any = None,
    trend: float = 0.0,
    reference_birth: float | None = None,
    oldest: float = 110.0,
    seed: int = 0,
) -> pd.DataFrame:
    """Draw a register that `CasesModel`, or with deaths `DurationModel`, reads as it is.

    Births are a Poisson process. Each rate is a number, a function of (age) or (age, year), or a
    table.

    Args:
        window: The start and the end of the register.
        births: A number a year, or a table that reaches back `oldest` years before the window.
        incidence, mortality: The rates at which the healthy fall ill and die.
        diseased_mortality: The rate at which the diseased die, by age.
        duration: Or that rate by time since onset: a number or a function.
        trend: The change in the log risk at every age for each later year of birth.
        reference_birth: The time of birth at which the trend's factor is 1; by default 50 years
            before the window.
        oldest: The last age of onset, and with `diseased_mortality` of life.

    Returns:
        birth and onset, in decimal years. With `diseased_mortality` or `duration`, also exit and
        dead, and those prevalent when the window opens, whose onset is empty.
    """
    start, end = as_window(window)
    oldest, trend = as_number("oldest", oldest, above=0.0), as_number("trend", trend)
    reference = as_number(
        "reference_birth", start - 50 if reference_birth is None else reference_birth
    )
    if diseased_mortality is not None and duration is not None:
        raise InputError("Give diseased_mortality or duration, not both.")
    with_deaths = diseased_mortality is not None or duration is not None
    series = _births(births, start - oldest, end)
    ages = np.linspace(0, oldest, int(np.ceil(oldest / _STEP)) + 1)
    first = np.floor(max(start - oldest - _LONGEST * (duration is not None), series.start))
    cohorts = np.arange(first, end)
    onset_rate = _per_step(known_rate("incidence", incidence), ages, cohorts)
    leaving = onset_rate + _per_step(known_rate("healthy", mortality), ages, cohorts)
    healthy = np.exp(-_summed(leaving))
    risk = _summed(-np.diff(healthy) * onset_rate / np.where(leaving > 0, leaving, 1))
    if diseased_mortality is not None:
        dying = _summed(_per_step(known_rate("diseased", diseased_mortality), ages, cohorts))
    elif duration is not None:
        times = _LONGEST * np.linspace(0, 1, 20_001) ** 3
        lasting = _summed(_per_step(known_rate("diseased", duration), times, cohorts[:1]))[0]

    # Each cohort is drawn at its highest intensity, and then thinned.
    within = cohorts[:, None] + (np.arange(12) + 0.5) / 12
    most_born = series.rate(within).max(axis=1)
    highest = np.exp(trend * (cohorts + (trend > 0) - reference))
    if np.any(highest * risk[:, -1] > 1):
        raise InputError("The trend takes the lifetime risk of some cohorts above 1.")
    if most_born @ (highest * risk[:, -1]) > _MOST_LIVES:
        raise InputError(f"That is more than {_MOST_LIVES:,} cases to draw. Give fewer births.")
    random, parts = np.random.default_rng(as_seed(seed)), []
    for k, cohort in enumerate(cohorts):
        reach = [0 if with_deaths else start - cohort - 1, end - cohort]
        low, high = np.interp(reach, ages, risk[k])
        size = random.poisson(most_born[k] * highest[k] * (high - low))
        birth = cohort + random.random(size)
        chance = series.rate(birth) * np.exp(trend * (birth - reference))
        birth = birth[random.random(size) * most_born[k] * highest[k] < chance]
        age = np.interp(random.uniform(low, high, birth.size), risk[k], ages)
        death = birth + age
        if diseased_mortality is not None:
            hazard = np.interp(age, ages, dying[k]) + random.exponential(size=age.size)
            death = birth + np.interp(hazard, dying[k], ages)
        elif duration is not None:
            death = death + np.interp(random.exponential(size=age.size), lasting, times)
        parts.append(
            np.stack([birth, birth + age, death])[:, (death >= start) & (birth + age < end)]
        )
    birth, onset, death = np.concatenate(parts, axis=1)
    frame = pd.DataFrame({"birth": birth, "onset": np.where(onset >= start, onset, np.nan)})
    if with_deaths:
        frame = frame.assign(exit=np.minimum(death, end), dead=(death < end).astype(int))
    return frame


def _births(source: Any, first: float, last: float) -> Births:
    if isinstance(source, Real):
        return Births.constant(as_number("births", source, above=0.0), first)
    births = births_for(source, None)
    if births.start > first or births.stop < last:
        raise InputError(
            f"The births run from {births.start:g} to {births.stop:g}, and must cover {first:g} to "
            f"{last:g}. Use extend_births, or lower oldest."
        )
    return births


def _per_step(rate: KnownRate, ages: np.ndarray, cohorts: np.ndarray) -> np.ndarray:
    """[cohort, step]: the rate's integral over each step of age."""
    rate.require({}, ages[0], ages[-1])
    born = cohorts[:, None] + 0.5 if rate.uses_year else cohorts[:1, None]
    age, year = np.broadcast_arrays((ages[:-1] + ages[1:]) / 2, born)
    values = rate.sample({}, age, year + age).values * np.diff(ages)
    return np.broadcast_to(values, (cohorts.size, ages.size - 1))


def _summed(steps: np.ndarray) -> np.ndarray:
    return np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0)))
