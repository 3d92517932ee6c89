"""Warnings about a survey that are due before any model is fitted to it."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import special

from jaxinc.designs.known import KnownTable
from jaxinc.designs.prevalence.inputs import KnownInputs
from jaxinc.designs.prevalence.survey import Survey
from jaxinc.errors import warn
from jaxinc.process.mortality import drains, loss


def _rows(survey: Survey, group: int, year: float) -> np.ndarray:
    """One cross-section's rows that hold anybody, by age."""
    rows = np.flatnonzero((survey.cells.group == group) & (survey.year == year) & (survey.n > 0))
    return rows[np.argsort(survey.age[rows])]


@dataclass(frozen=True, eq=False)
class _Pairs:
    """Rows, each with an earlier point on its cohort and the incidence that the two imply."""

    row: np.ndarray
    age: np.ndarray
    load: np.ndarray
    z: np.ndarray


def _implied(
    survey: Survey, inputs: KnownInputs, rows: np.ndarray, age: np.ndarray, before: np.ndarray
) -> np.ndarray:
    """∫ incidence from an earlier `age`, where H was `before`, up to each row."""
    after, elapsed = survey.observed_load()[0][rows], survey.age[rows] - age
    known = inputs.at(survey.groups, survey.cells.group[rows], age + elapsed / 2, survey.year[rows])
    drain = drains({role: rate.values for role, rate in known.items()})
    return after - before + elapsed * np.asarray(loss((before + after) / 2, drain, np))


def _lags(rows: int) -> Iterator[int]:
    """How far apart to compare rows: every distance up to 128, and then ever fewer of them."""
    lag = 1
    while lag < rows:
        yield lag
        lag += 1 if lag < 128 else lag // 8


def _pairs(survey: Survey, inputs: KnownInputs, group: int) -> Iterator[_Pairs]:
    """In a steady state every younger band came before a row; otherwise the previous survey did."""
    load, variance = survey.observed_load()
    if survey.years.size == 1:
        rows = _rows(survey, group, survey.years[0])
        steps = _implied(survey, inputs, rows[1:], survey.age[rows[:-1]], load[rows[:-1]])
        total = np.append(0, np.cumsum(steps))
        for lag in _lags(rows.size):
            young, old = rows[:-lag], rows[lag:]
            z = (total[lag:] - total[:-lag]) / np.sqrt(variance[young] + variance[old])
            yield _Pairs(old, survey.age[young], load[young], z)
    for then, now in pairwise(survey.years):
        first, rows = _rows(survey, group, then), _rows(survey, group, now)
        ages, age = survey.age[first], survey.age[rows] - (now - then)
        seen = (age >= ages.min(initial=np.inf)) & (age <= ages.max(initial=-np.inf))
        if seen.any():
            rows, age = rows[seen], age[seen]
            before, spread = (np.interp(age, ages, values[first]) for values in (load, variance))
            z = _implied(survey, inputs, rows, age, before) / np.sqrt(spread + variance[rows])
            yield _Pairs(rows, age, before, z)


def warn_of_conflict(survey: Survey, inputs: KnownInputs) -> None:
    """Report prevalence that falls along a cohort faster than deaths and remission allow.

    The fall must be beyond chance at a one-sided 10%, after Bonferroni's correction.
    """
    found = [p for group in range(len(survey.groups.labels)) for p in _pairs(survey, inputs, group)]
    if not found:
        return
    pairs = min(found, key=lambda pairs: pairs.z.min())
    worst = int(np.argmin(pairs.z))
    if pairs.z[worst] < special.ndtri(0.1 / sum(each.z.size for each in found)):
        row, table = int(pairs.row[worst]), survey.table
        warn(
            f"{table.name}, row {table.row(row)}: prevalence goes from "
            f"{-np.expm1(-pairs.load[worst]):.3g} at age {pairs.age[worst]:g} to "
            f"{survey.cases[row] / survey.n[row]:.3g} at age {survey.age[row]:g}, which is in "
            "conflict with the mortality and remission given: it would take a negative incidence. "
            "Excess mortality, remission, migration or a difference between cohorts may be "
            "missing from the model."
        )


def warn_of_too_many_deaths(survey: Survey, inputs: KnownInputs) -> None:
    """Report rows in which the diseased alone would die more than the whole population does."""
    if not {"general", "diseased"} <= set(inputs.rates):
        return
    known = inputs.at(survey.groups, survey.cells.group, survey.age, survey.year)
    fewest = np.maximum(survey.cases - 2 * np.sqrt(survey.cases), 0)
    rows = np.flatnonzero(fewest * known["diseased"].values > survey.n * known["general"].values)
    if rows.size:
        warn(
            f"{survey.table.name}, row {survey.table.row(rows[0])}: "
            "at this prevalence the diseased "
            "alone would die more often than general mortality allows, so the mortality of the "
            "healthy would be negative. Check that both rates describe the surveyed population."
        )


def warn_of_other_years(years: np.ndarray, inputs: KnownInputs) -> None:
    """Report tables of rates whose years stop short of the years in question."""
    for rate in inputs.rates.values():
        if isinstance(rate, KnownTable) and rate.uses_year:
            times = rate.table.times("year")
            first = np.floor(times.lower.min())
            last = max(np.ceil(times.upper.max()) - 1, np.floor(times.years.max()))
            if years.min() < first or years.max() > last + 1:
                warn(
                    f"{rate.table.name} covers {first:g} to {last:g}, and rates are needed from "
                    f"{np.floor(years.min()):g} to {np.floor(years.max()):g}. "
                    "The nearest year's are used."
                )
