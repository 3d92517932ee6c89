"""The population by age at and between censuses, and the band in which each case began.

Where birth cohorts differ in size, a large one passes through a band between two censuses, which a
straight line misses. Within a wide band it also moves to ages of higher
incidence.
"""

import functools
from typing import Any

import numpy as np
import pandas as pd

from jaxinc.arguments import as_increasing, as_number
from jaxinc.designs.prevalent_cohort.times import CaseTimes, ages_at_onset
from jaxinc.errors import InputError, column_option, option, some, warn
from jaxinc.tables.axes import calendar_years
from jaxinc.tables.matching import constant_labels, matching_rows, refuse_overlaps
from jaxinc.tables.read import Source, as_table
from jaxinc.tables.table import Table

# Wider bands do not show the cohorts.
_WIDEST = 5.0
# The years of an open band that hold most of its people.
_OPEN_WIDTH = 10.0
# The weight of the second differences of the cohort effects. It settles only what the censuses
# leave open, such as a wave as long as the time between them.
_ROUGHNESS = 0.3
CENSUS_ROLES = ("age", "population", "year")
# An age at the survey above this can only come from times that are not in years.
_OLDEST = 160
_LAG_STEP = 2.0


def shows_cohorts(edges: np.ndarray, years: np.ndarray) -> bool:
    """Whether the bands are fine enough, and the censuses far enough apart, to follow cohorts."""
    return bool(np.count_nonzero(np.diff(edges) <= _WIDEST) > 2 and np.any(np.diff(years) > 1.5))


def intercensal(
    edges: np.ndarray, years: np.ndarray, counts: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """The people as [band, time], from `counts[band, census]`; constant outside the censuses.

    If the bands allow it, an age-cohort model of the log counts gives each cohort's size, and what
    it leaves is interpolated linearly.
    """
    times = times.clip(years[0], years[-1])
    then, now = np.ones(counts.shape), 1.0
    if shows_cohorts(edges, years):
        effects = _cohort_effects(edges, years, counts)
        then, now = (np.exp(_births(edges, years, each) @ effects) for each in (years, times))
    return now * np.stack([np.interp(times, years, row) for row in counts / then])


def _births(edges: np.ndarray, years: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The share of each band that was born in each year, as [band, time, year of birth]."""
    ages = np.where(np.isinf(edges), edges[-2] + _OPEN_WIDTH, edges)
    born = np.arange(np.floor(years[0] - ages[-1]), years[-1] - ages[0] + 1)
    limits = (times - ages[:, None])[..., None]
    return np.diff(born.clip(limits[1:], limits[:-1])) / np.diff(ages)[:, None, None]


def _cohort_effects(edges: np.ndarray, years: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Penalised least squares. Centring each band takes out the age effects."""
    used = (np.diff(edges) <= _WIDEST) & counts.all(axis=1)
    design, logs = _births(edges, years, years)[used], np.log(counts[used])
    design, logs = (each - each.mean(axis=1, keepdims=True) for each in (design, logs))
    penalty = _ROUGHNESS * np.diff(np.eye(design.shape[-1]), 2, axis=0)
    rows = np.vstack([design.reshape(logs.size, -1), penalty])
    return np.linalg.lstsq(rows, np.append(logs, np.zeros(len(penalty))), rcond=1e-10)[0]


def relative_rates(
    lags: np.ndarray, people: np.ndarray, band: np.ndarray, total: np.ndarray
) -> np.ndarray:
    """Each fine band's incidence, up to a constant, from its cases' `total` times since onset.

    A case that lasts y is caught if it began in the last y years, so the cases in a band are its
    rate times the mean of its person-years over those times.
    """
    steps = np.diff(lags) * (people[:, 1:] + people[:, :-1]) / 2
    years = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0)))
    rates = np.zeros(len(people))
    for z in np.unique(band):
        own = total[band == z]
        reach = np.interp(own, lags, years[z]) + people[z, -1] * np.maximum(own - lags[-1], 0)
        rates[z] = own.size / reach.mean() if reach.any() else 0.0
    return rates


def curvature_error(years: np.ndarray, counts: np.ndarray) -> float:
    """The largest relative error of a straight line between censuses, judged by their curvature."""
    if years.size < 3:
        return 0.0
    gaps = np.diff(years)
    second = np.diff(np.diff(counts) / gaps) / ((gaps[1:] + gaps[:-1]) / 2)
    return float(
        np.max(np.abs(second) * np.maximum(gaps[1:], gaps[:-1]) ** 2 / 8 / counts[:, 1:-1])
    )


class Census:
    """Bands of age, their share of the population, and the cases' places in them.

    Attributes:
        edges, labels: Of the bands.
        share: Each band's share of the population at the survey.
        lags, sizes: As in `History`.
        onset_band: Each case's band at onset, or −1 if that was before the first.
        current_band: Its band at the survey, or None if ages at onset are known only by band.
    """

    def __init__(
        self, source: Source, cuts: Any, year: Any, cases: Table, follow_up: CaseTimes
    ) -> None:
        table = as_table(source, "the census", None, CENSUS_ROLES)
        table = table.take(matching_rows(table, constant_labels(cases, ("age", "year"))))
        self.edges, fine, years, counts = _counts(table, cuts)
        self.labels = [
            f"{lower:g}+" if np.isinf(upper) else f"[{lower:g}, {upper:g})"
            for lower, upper in zip(self.edges, self.edges[1:], strict=False)
        ]
        lower, upper, mean = _onset_ages(cases, follow_up)
        self.onset_band, self.current_band = self._place(cases, follow_up, lower, upper, mean)
        now = years[0] if years.size == 1 else _survey_year(year, follow_up, years)
        self.lags = np.append(0.0, np.sort(now - years[years < now]))
        within = (fine[:-1] >= self.edges[:-1, None]) & (fine[1:] <= self.edges[1:, None])
        if shows_cohorts(fine, years):
            self.lags = np.union1d(self.lags, np.arange(0, self.lags[-1], _LAG_STEP))
        elif (error := curvature_error(years, within @ counts)) > 0.03:
            warn(
                f"The bands of {table.name} change so unevenly that a straight line between its "
                f"years may be {error:.0%} off, and incidence by age with it. Give it in bands of "
                f"5 years or less, with {option('cuts')} for the results, or give more years."
            )
        people = intercensal(fine, years, counts, now - self.lags)
        self.share = within @ people[:, 0] / people[:, 0].sum()
        own = np.searchsorted(fine, lower, side="right") - 1
        if years.size > 1 and fine.size > self.edges.size and np.all(upper <= fine[own + 1]):
            rates = relative_rates(self.lags, people, own[own >= 0], follow_up.total[own >= 0])
            people = rates[:, None] * people
        self.sizes = within @ people / (within @ people[:, :1])
        early = np.mean(follow_up.backward[self.onset_band >= 0] > self.lags[-1])
        if years.size > 1 and early > 0.1:
            warn(
                f"{early:.0%} of the cases began before the first census, when the population is "
                "taken to have been the same as at that census."
            )

    def keys(self) -> pd.DataFrame:
        return pd.DataFrame({"age": self.edges[:-1], "age_end": self.edges[1:]})

    def _place(
        self,
        cases: Table,
        follow_up: CaseTimes,
        lower: np.ndarray,
        upper: np.ndarray,
        mean: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray | None]:
        band = np.searchsorted(self.edges, lower, side="right") - 1
        ages = f"{self.edges[0]:g} to {self.edges[-1]:g}"
        cover = "The bands must cover everyone screened; the last is usually open, such as 85+."
        cases.reject(lower < 0, lambda k: f"the age at onset ({lower[k]:g}) is negative.")
        cases.reject(
            band == len(self.labels),
            lambda k: (
                f"the age at onset ({lower[k]:g}) is outside the census's ages, {ages}. {cover}"
            ),
        )
        cases.reject(
            upper > self.edges[band + 1],
            lambda k: (
                f"onset_age ({cases.cell('onset_age', k)}) spans more than one band of the census. "
                + (f"Merge those with {option('cuts')}." if band[k] >= 0 else "Give it as an age.")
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
        now = mean + follow_up.backward
        cases.reject(
            now > _OLDEST,
            lambda k: f"the age at recruitment is {now[k]:g}. With a census, give times in years.",
        )
        cases.reject(
            lower + follow_up.backward >= self.edges[-1],
            f"the age at recruitment is above the census's ages, {ages}. {cover}",
        )
        cases.reject(
            now + 1 < self.edges[0],
            lambda k: (
                f"the age at recruitment ({now[k]:.3g}) is outside the census's ages, {ages}. The "
                "census and the cohort must be of the same ages: add the younger ones to the "
                "census, or leave out everyone screened at those ages."
            ),
        )
        return band, np.maximum(np.searchsorted(self.edges[:-1], now, side="right") - 1, 0)


def _counts(table: Table, cuts: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The edges of the bands, those of the finest bands that all censuses have, the times of the
    censuses, and the people as [fine band, census]."""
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
    starts = (ages.lower[inside & (census == k)] for k in range(years.size))
    fine = np.union1d(edges, functools.reduce(np.intersect1d, starts))
    counts, band = np.zeros((fine.size - 1, years.size)), np.searchsorted(fine, ages.lower, "right")
    np.add.at(counts, (band[inside] - 1, census[inside]), people[inside])
    return edges, fine, years, counts


def _survey_year(year: Any, follow_up: CaseTimes, years: np.ndarray) -> float:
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


def _onset_ages(cases: Table, follow_up: CaseTimes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The limits of each age at onset, which are equal unless it is a band, and its mean."""
    if cases.has("onset_age"):
        if isinstance(cases.values("onset_age").dtype, pd.CategoricalDtype):
            bands = cases.bands("onset_age")
            return bands.lower, bands.upper, (bands.lower + bands.upper) / 2
        age = cases.numbers("onset_age")
        # A whole number is a completed year of age, so on average half a year more had passed.
        return age, age, age + 0.5 * np.all(age % 1 == 0)
    dated = ages_at_onset(cases, follow_up)
    if dated is None:
        raise InputError(
            f"With a census, {cases.name} needs a column onset_age, or the dates birth and onset. "
            f"To use another, pass {column_option('onset_age')}."
        )
    assert follow_up.onset is not None
    if not follow_up.onset.exact:
        # The difference of two years, 75, is as often an age of 74: take such cases in turn.
        tied = np.flatnonzero((dated % 1 == 0) & (dated > 0))
        tied = tied[
            np.lexsort(
                [x[tied] for x in (follow_up.event, follow_up.backward, follow_up.total, dated)]
            )
        ]
        dated[tied] += np.resize([-1 / 3, 1 / 3], tied.size)
    return dated, dated, dated
