"""The population by age, and the band in which each case began."""

from typing import Any

import numpy as np
import pandas as pd

from jaxinc.arguments import as_increasing, as_number
from jaxinc.designs.axes import calendar_years
from jaxinc.designs.prevalent_cohort.follow_up import FollowUp
from jaxinc.errors import InputError, column_option, option, some, warn
from jaxinc.tables.matching import matching_rows, refuse_overlaps
from jaxinc.tables.read import Source, as_table
from jaxinc.tables.table import Table

CENSUS_ROLES = ("age", "population", "year")
# An age at the survey above this can only come from times that are not in years.
_OLDEST = 160


class Census:
    """Bands of age, their share of the population, and the cases' places in them.

    Attributes:
        edges, labels: Of the bands.
        share: Each band's share of the population at the survey.
        lags, sizes: As in `History`.
        onset_band: Each case's band at onset.
        current_band: Its band at the survey, or None if ages at onset are known only by band.
    """

    def __init__(
        self, source: Source, cuts: Any, year: Any, cases: Table, follow_up: FollowUp
    ) -> None:
        table = _own_rows(as_table(source, "the census", None, CENSUS_ROLES), cases)
        self.edges, years, counts = _counts(table, cuts)
        self.labels = [
            f"{lower:g}+" if np.isinf(upper) else f"[{lower:g}, {upper:g})"
            for lower, upper in zip(self.edges, self.edges[1:], strict=False)
        ]
        now = years[0] if years.size == 1 else _survey_year(year, follow_up, years)
        self.lags = np.append(0.0, np.sort(now - years[years < now]))
        people = np.stack([np.interp(now - self.lags, years, row) for row in counts])
        self.share, self.sizes = people[:, 0] / people[:, 0].sum(), people / people[:, :1]
        early = np.mean(follow_up.backward > self.lags[-1])
        if years.size > 1 and early > 0.1:
            warn(
                f"{early:.0%} of the cases began before the first census, when the population is "
                "taken to have been the same as at that census."
            )
        self.onset_band, self.current_band = self._place(cases, follow_up)

    def keys(self) -> pd.DataFrame:
        return pd.DataFrame({"age": self.edges[:-1], "age_end": self.edges[1:]})

    def _place(self, cases: Table, follow_up: FollowUp) -> tuple[np.ndarray, np.ndarray | None]:
        lower, upper = _onset_ages(cases, follow_up)
        band = np.searchsorted(self.edges, lower, side="right") - 1
        ages = f"{self.edges[0]:g} to {self.edges[-1]:g}"
        cases.reject(
            (band < 0) | (band == len(self.labels)),
            lambda k: (
                f"the age at onset ({lower[k]:g}) is outside the census's ages, {ages}. Count only "
                "those as cases whose onset was at these ages."
            ),
        )
        cases.reject(
            upper > self.edges[band + 1],
            lambda k: (
                f"onset_age ({cases.cell('onset_age', k)}) spans more than one band of the census. "
                f"Merge those with {option('cuts')}."
            ),
        )
        for what, among in (("cases", band), ("deaths", band[follow_up.event])):
            if empty := [self.labels[z] for z in np.setdiff1d(range(len(self.labels)), among)]:
                raise InputError(
                    f"{cases.name} has no {what} with onset at ages {some(empty)}, so the duration "
                    f"there cannot be estimated. Choose wider bands with {option('cuts')}, and "
                    "leave out ages that were not screened."
                )
        if np.any(upper > lower):
            return band, None
        # A whole number is a completed year of age, so on average half a year more had passed.
        now = lower + 0.5 * np.all(lower % 1 == 0) + follow_up.backward
        cases.reject(
            now > _OLDEST,
            lambda k: f"the age at recruitment is {now[k]:g}. With a census, give times in years.",
        )
        cases.reject(
            lower + follow_up.backward >= self.edges[-1],
            f"the age at recruitment is above the census's ages, {ages}. The bands must cover "
            "everyone screened; the last is usually open, such as 85+.",
        )
        return band, np.searchsorted(self.edges[:-1], now, side="right") - 1


def _own_rows(census: Table, cases: Table) -> Table:
    """The census rows that match the cohort in any column where it has one value, such as sex."""
    group = {}
    for name in census.other_columns(CENSUS_ROLES):
        if cases.find(name) and len(labels := cases.codes(name, missing=True)[1]) == 1:
            group[name] = labels[0]
    return census.take(matching_rows(census, group))


def _counts(table: Table, cuts: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The edges of the bands, the times of the censuses, and the people as [band, census]."""
    ages, people = table.bands("age"), table.numbers("population", negative=False)
    if ages.exact:
        raise InputError(f"{table.name}: age must hold bands, such as 65-74, 75-84 and 85+.")
    when = calendar_years(table) if table.has("year") else np.zeros(len(table))
    years, census = np.unique(when, return_inverse=True)
    refuse_overlaps(table, ages, census, CENSUS_ROLES, "sum over it, or analyse each {} apart.")
    edges = np.union1d(ages.lower, ages.upper)
    if cuts is not None:
        edges = as_increasing("cuts", cuts, infinite=True)
        if edges.size < 2:
            raise InputError("cuts must hold the outer limits too, such as 65, 75, 85, inf.")
    inside = (ages.upper > edges[0]) & (ages.lower < edges[-1])
    band = np.clip(np.searchsorted(edges, ages.lower, side="right") - 1, 0, edges.size - 2)
    table.reject(
        inside & ((ages.lower < edges[band]) | (ages.upper > edges[band + 1])),
        lambda k: (
            f"age {table.cell('age', k)} is split by the limits {some([f'{e:g}' for e in edges])}. "
            f"Pass {option('cuts')} that are limits of bands in every census."
        ),
    )
    if not inside.all():
        warn(f"{table.name}: the ages in {table.rows(~inside)} are outside the cuts and left out.")
    counts, covered = np.zeros((2, edges.size - 1, years.size))
    np.add.at(counts, (band[inside], census[inside]), people[inside])
    top = max(ages.lower.max(), edges[-2]) + 1
    np.add.at(
        covered, (band[inside], census[inside]), (ages.upper.clip(max=top) - ages.lower)[inside]
    )
    wanted = np.diff(edges.clip(max=top))[:, None]
    for z, k in np.argwhere((covered < wanted - 1e-9) | (counts == 0)):
        at = f" in {years[k]:g}" if table.has("year") else ""
        raise InputError(
            f"{table.name} does not give a positive population for all ages from {edges[z]:g} to "
            f"{edges[z + 1]:g}{at}. Add the missing rows, or change {option('cuts')}."
        )
    totals = counts.sum(axis=0)
    if totals.max() > 50 * totals.min():
        raise InputError(
            f"{table.name}: the population is {totals.min():g} in one year and {totals.max():g} in "
            "another. Give counts for every year, or shares for every year."
        )
    return edges, years, counts


def _survey_year(year: Any, follow_up: FollowUp, years: np.ndarray) -> float:
    if year is not None:
        now = as_number("year", year)
        now += 0.5 * (now % 1 == 0)
    elif follow_up.year is not None:
        now = follow_up.year
    else:
        raise InputError(
            f"The census has several years, so give the year of the survey with {option('year')}."
        )
    if not years[0] < now < years[-1] + 5:
        warn(
            f"The survey ({now:g}) is outside the years of the census, {years[0]:g} to "
            f"{years[-1]:g}. The population is taken to be constant outside them."
        )
    return now


def _onset_ages(cases: Table, follow_up: FollowUp) -> tuple[np.ndarray, np.ndarray]:
    """The limits of each age at onset. They are equal unless it is given as a band."""
    if cases.has("onset_age"):
        if isinstance(cases.values("onset_age").dtype, pd.CategoricalDtype):
            bands = cases.bands("onset_age")
            return bands.lower, bands.upper
        age = cases.numbers("onset_age")
    elif follow_up.onset is not None and cases.has("birth"):
        age = np.round(follow_up.onset.since(cases.times("birth")), 9)
    else:
        raise InputError(
            f"With a census, {cases.name} needs a column onset_age, or the dates birth and onset. "
            f"To use another, pass {column_option('onset_age')}."
        )
    return age, age
