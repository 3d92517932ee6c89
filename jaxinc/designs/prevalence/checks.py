"""Warnings about a survey that are due before any model is fitted to it."""

import numpy as np
from scipy import special

from jaxinc.designs.known import KnownTable
from jaxinc.designs.prevalence.inputs import KnownInputs
from jaxinc.designs.prevalence.survey import Survey
from jaxinc.errors import option, warn
from jaxinc.process.mortality import drains, loss


def _rows(survey: Survey, group: int, year: float) -> np.ndarray:
    """One cross-section's rows that hold anybody, by age."""
    rows = np.flatnonzero((survey.cells.group == group) & (survey.year == year) & (survey.n > 0))
    return rows[np.argsort(survey.age[rows])]


def _earlier(survey: Survey) -> np.ndarray:
    """For each row, what came before it along its cohort: the age, H and its variance; or NaN.

    In a steady state that is the band before. Otherwise it lies in the previous survey.
    """
    load, variance = survey.observed_load()
    known = np.stack([survey.age, load, variance])
    earlier = np.full(known.shape, np.nan)
    for group in range(len(survey.groups.labels)):
        if survey.years.size == 1:
            rows = _rows(survey, group, survey.years[0])
            earlier[:, rows[1:]] = known[:, rows[:-1]]
        for then, now in zip(survey.years, survey.years[1:], strict=False):
            before, rows = _rows(survey, group, then), _rows(survey, group, now)
            if before.size:
                age = survey.age[rows] - (now - then)
                earlier[:, rows] = [
                    np.interp(age, survey.age[before], values[before], np.nan, np.nan)
                    for values in known
                ]
    return earlier


def warn_of_conflict(survey: Survey, inputs: KnownInputs) -> None:
    """Report prevalence that falls along a cohort faster than deaths and remission allow."""
    age, before, before_variance = _earlier(survey)
    rows = np.flatnonzero(~np.isnan(age))
    if not rows.size:
        return
    after, variance = (values[rows] for values in survey.observed_load())
    age, before, elapsed = age[rows], before[rows], survey.age[rows] - age[rows]
    known = inputs.at(survey.groups, survey.cells.group[rows], age + elapsed / 2, survey.year[rows])
    lost = loss((before + after) / 2, drains({k: rate.values for k, rate in known.items()}), np)
    z = (after - before + lost * elapsed) / np.sqrt(variance + before_variance[rows])
    worst = int(np.argmin(z))
    if z[worst] < special.ndtri(0.1 / rows.size):
        row, table = int(rows[worst]), survey.table
        warn(
            f"{table.name}, row {table.row(row)}: prevalence goes from "
            f"{-np.expm1(-before[worst]):.3g} "
            f"at age {age[worst]:g} to {survey.cases[row] / survey.n[row]:.3g} at age "
            f"{survey.age[row]:g}, which is in conflict with the mortality and remission given: it "
            "would take a negative incidence. Excess mortality, remission, migration or a "
            "difference between cohorts may be missing from the model."
        )


def warn_of_late_start(survey: Survey) -> None:
    """Report a default start age at which, it seems, many are ill already."""
    if survey.start_is_stated or survey.start_age == 0:
        return
    load, variance = survey.observed_load()
    for group in range(len(survey.groups.labels)):
        rows = _rows(survey, group, survey.years[0])[:2]
        if rows.size < 2:
            continue
        lead, gap = np.diff(survey.age[rows], prepend=survey.start_age)
        # The rise up to the first band, less the rise from there to the second.
        contrast = np.array([1 / lead + 1 / gap, -1 / gap])
        if contrast @ load[rows] > 2 * np.sqrt(contrast**2 @ variance[rows]):
            warn(
                f"Prevalence is taken to be 0 at age {survey.start_age:g}, but the first two bands "
                "suggest that it is not. The earliest incidence is then too high. Pass "
                f"{option('start_age')} with an age at which nobody is ill yet."
            )
            return


def warn_of_other_years(years: np.ndarray, inputs: KnownInputs) -> None:
    """Report tables of rates whose years stop short of the years in question."""
    for rate in inputs.rates.values():
        if isinstance(rate, KnownTable) and rate.uses_year:
            first, last = np.floor(rate.years.min()), np.floor(rate.years.max())
            if years.min() < first or years.max() > last + 1:
                warn(
                    f"{rate.table.name} covers {first:g} to {last:g}, and rates are needed from "
                    f"{np.floor(years.min()):g} to {np.floor(years.max()):g}. "
                    "The nearest year's are used."
                )
