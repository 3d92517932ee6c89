"""People by age: the one way in which a summary over ages is weighted."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from jaxinc.arguments import as_number
from jaxinc.arrays import unit_rule
from jaxinc.errors import InputError, option, some, warn
from jaxinc.process.grid import runs
from jaxinc.tables.ages import Bands
from jaxinc.tables.axes import OLDEST_AGE, calendar_years
from jaxinc.tables.matching import matching_rows, refuse_overlaps, without_margins
from jaxinc.tables.table import Table

POPULATION_ROLES = ("age", "year", "population")
_OLD_AGE = 65


@dataclass(frozen=True, eq=False)
class AgeDistribution:
    """The number of people, or of person-years, in bands of age [lower, upper). Bands add up."""

    lower: np.ndarray
    upper: np.ndarray
    people: np.ndarray

    @classmethod
    def read(
        cls,
        table: Table,
        group: Mapping[str, str],
        year: float | None = None,
        open_age: float | None = None,
        *,
        below: float = -np.inf,
        open_option: str = "open_age",
    ) -> "AgeDistribution":
        """A group's people, from a table with `age`, `population` and perhaps `year`.

        Groups that the table has besides, such as both sexes, are added. Between the table's years
        the people are interpolated to `year`. An open band is closed if it starts `below` that age;
        `open_option` is what the user calls its mean age.
        """
        table = without_margins(table.take(matching_rows(table, group)), POPULATION_ROLES)
        bands, people = table.bands("age"), table.numbers("population", negative=False)
        table.reject(
            bands.lower == bands.upper,
            lambda k: f"age ({table.cell('age', k)}) must be a band, such as 50-54.",
        )
        times = calendar_years(table) if table.has("year") else np.zeros(len(table))
        years, place = np.unique(times, return_inverse=True)
        series = series_of(table) * years.size + place
        refuse_overlaps(table, bands, series, POPULATION_ROLES, "add them up.")
        if years.size > 1:
            if year is None:
                first = table.reading.where_option(table.column("year"), table.cell("year", 0))
                labels = some(list(table.codes("year")[1]))
                raise InputError(
                    f"{table.name} has the years {labels}. Choose one, as with {first}."
                )
            if not years[0] - 1 <= year <= years[-1] + 1:
                warn(f"{table.name} has no people for {year:g}, so its nearest year is used.")
            share = [np.interp(year, years, np.arange(years.size) == k) for k in range(years.size)]
            people = people * np.array(share)[place]
        if np.any(np.isinf(bands.upper) & (bands.lower < below)):
            bands = closed(table, bands, open_age, people, open_option)
        return cls(bands.lower, bands.upper, people)

    def between(self, edges: np.ndarray, exposure: np.ndarray | None = None) -> np.ndarray:
        """The people in each interval between finite edges.

        A band that reaches beyond the edges counts in proportion, and an open one whole. Within a
        band, people are spread evenly, or as the intervals' `exposure` is.
        """
        first = (np.searchsorted(edges, self.lower, "right") - 1).clip(0)
        last = np.searchsorted(edges, self.upper).clip(max=edges.size - 1)
        band, step = runs((last - first).clip(0))
        interval, size = first[band] + step, self.people.size
        shared = np.minimum(self.upper[band], edges[interval + 1]) - np.maximum(
            self.lower[band], edges[interval]
        )
        inside = np.bincount(band, shared, size) / (self.upper - self.lower)
        people = self.people * np.where(np.isinf(self.upper), 1.0, inside)
        if exposure is not None:
            shared = shared * (exposure / np.maximum(np.diff(edges), 1e-300))[interval]
        total = np.bincount(band, shared, size)
        shares = shared / np.where(total > 0, total, 1)[band]
        return np.bincount(interval, people[band] * shares, edges.size - 1).astype(float)

    def gap(self, youngest: float, oldest: float) -> tuple[float, float] | None:
        """The first ages between these two that no band covers, if there are any."""
        order = np.argsort(self.lower)
        starts = np.maximum.accumulate(np.append(youngest, self.upper[order]))
        ends = np.minimum(np.append(self.lower[order], np.inf), oldest)
        gaps = np.flatnonzero(starts < ends)
        return (starts[gaps[0]], ends[gaps[0]]) if gaps.size else None

    def quantiles(self, youngest: float, oldest: float, shares: np.ndarray) -> np.ndarray:
        """The ages below which these shares of the people between two ages lie."""
        edges = self._edges(np.array([youngest, oldest]))
        people = self.between(edges)
        below = np.append(0, np.cumsum(people if people.any() else np.diff(edges)))
        return np.interp(shares * below[-1], below, edges)

    def quadrature(self, breaks: np.ndarray, nodes: int = 5) -> tuple[np.ndarray, np.ndarray]:
        """Ages from the first to the last of `breaks`, and the people that each stands for.

        No step straddles a break or the end of a band. A band that is reached must be closed.
        """
        edges = self._edges(breaks)
        points, weights = unit_rule(nodes)
        ages = edges[:-1, None] + np.diff(edges)[:, None] * points
        return ages.ravel(), np.outer(self.between(edges), weights).ravel()

    def _edges(self, breaks: np.ndarray) -> np.ndarray:
        ends = np.concatenate([breaks, self.lower, self.upper])
        return np.unique(ends[(ends >= breaks.min()) & (ends <= breaks.max())])


def series_of(table: Table) -> np.ndarray:
    """The number of each row's group in a population. A column without repeats is a measurement."""
    others = table.other_columns(POPULATION_ROLES)
    keys = [name for name in others if len(table) == 2 or not table.frame[name].is_unique]
    if not keys:
        return np.zeros(len(table), dtype=int)
    return table.frame.groupby(keys, observed=True, dropna=False).ngroup().to_numpy()


def closed(
    table: Table,
    bands: Bands,
    open_age: float | None,
    people: np.ndarray | None = None,
    open_option: str = "open_age",
) -> Bands:
    """Give an open band such as 85+ the end that puts its middle at its mean age.

    Unless that is stated, it is a general population's if the band starts in old age, or holds
    more `people` than the one before. Otherwise the band is as wide as that one.
    """
    is_open = np.isinf(bands.upper)
    if not is_open.any():
        return bands
    starts = bands.lower[is_open]
    if open_age is not None:
        upper = 2 * as_number(open_option, open_age, above=starts.max()) - starts
    elif is_open.all():
        raise InputError(
            f"{table.name} has only an open band. Pass its mean age as {option(open_option)}."
        )
    else:
        last = np.argmax(np.where(is_open, -np.inf, bands.lower))
        before = bands.lower == bands.lower[last]
        fuller = people is not None and people[is_open].sum() > people[before].sum()
        general = (starts < OLDEST_AGE) & ((starts >= _OLD_AGE) | fuller)
        width = bands.upper[last] - bands.lower[last]
        upper = starts + np.where(general, 2 * _mean_years_above(starts), width)
        row = int(np.argmax(is_open))
        basis = "as old as in a general population" if general[0] else "as wide as the one before"
        warn(
            f"{table.name}, row {table.row(row)}: the open band {table.cell('age', row)} is "
            f"taken to be {basis}, with a mean age of {(starts[0] + upper[0]) / 2:g}. "
            f"Pass {option(open_option)} to set that age."
        )
    ends = bands.upper.copy()
    ends[is_open] = upper
    return Bands(bands.lower, ends)


def _mean_years_above(ages: np.ndarray) -> np.ndarray:
    """By how much the people above each age exceed it on average, to half a year.

    This is a stable population that grows by 1% a year, with the Gompertz mortality of a life
    expectancy of about 80.
    """
    starts, place = np.unique(np.minimum(ages, OLDEST_AGE), return_inverse=True)
    years = np.arange(0.05, OLDEST_AGE, 0.1)
    cumulative_hazard = np.exp(-10.9 + 0.1 * starts[:, None]) * np.expm1(0.1 * years) / 0.1
    people = np.exp(-0.01 * years - cumulative_hazard)
    return np.maximum(np.round(2 * (people @ years) / people.sum(axis=1)) / 2, 0.5)[place]
