"""People by age: the one way in which a summary over ages is weighted."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from jaxinc.arguments import as_number
from jaxinc.designs.axes import calendar_years
from jaxinc.errors import InputError, option, some, warn
from jaxinc.rates.quadrature import unit_rule
from jaxinc.tables.ages import Bands
from jaxinc.tables.matching import matching_rows, refuse_overlaps, without_margins
from jaxinc.tables.table import Table

POPULATION_ROLES = ("age", "year", "population")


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
    ) -> "AgeDistribution":
        """A group's people, from a table with `age`, `population` and perhaps `year`.

        Groups that the table has besides, such as both sexes, are added. Between the table's years
        the people are interpolated to `year`. An open band is closed if it starts `below` that age.
        """
        table = without_margins(table.take(matching_rows(table, group)), POPULATION_ROLES)
        bands, people = table.bands("age"), table.numbers("population", negative=False)
        table.reject(bands.lower == bands.upper, "age must be a band, such as 50-54.")
        times = calendar_years(table) if table.has("year") else np.zeros(len(table))
        years, place = np.unique(times, return_inverse=True)
        series = table.frame.groupby(
            [place, *map(table.frame.get, _keys(table))], observed=True, dropna=False
        )
        refuse_overlaps(table, bands, series.ngroup().to_numpy(), POPULATION_ROLES, "add them up.")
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
            bands = closed(table, bands, open_age)
        return cls(bands.lower, bands.upper, people)

    def between(self, edges: np.ndarray, exposure: np.ndarray | None = None) -> np.ndarray:
        """The people in each interval between finite edges.

        A band that reaches beyond the edges counts in proportion, and an open one whole. Within a
        band, people are spread evenly, or as the intervals' `exposure` is.
        """
        shared = np.minimum(self.upper[:, None], edges[1:]) - np.maximum(
            self.lower[:, None], edges[:-1]
        )
        shared = shared.clip(0)
        covered = np.where(
            np.isinf(self.upper), 1.0, shared.sum(axis=1) / (self.upper - self.lower)
        )
        if exposure is not None:
            shared = shared * exposure / np.maximum(np.diff(edges), 1e-300)
        total = shared.sum(axis=1)
        return (self.people * covered / np.where(total > 0, total, 1)) @ shared

    def quadrature(self, breaks: np.ndarray, nodes: int = 5) -> tuple[np.ndarray, np.ndarray]:
        """Ages from the first to the last of `breaks`, and the people that each stands for.

        No step straddles a break or the end of a band. A band that is reached must be closed.
        """
        ends = np.concatenate([breaks, self.lower, self.upper])
        edges = np.unique(ends[(ends >= breaks.min()) & (ends <= breaks.max())])
        points, weights = unit_rule(nodes)
        ages = edges[:-1, None] + np.diff(edges)[:, None] * points
        return ages.ravel(), np.outer(self.between(edges), weights).ravel()


def _keys(table: Table) -> list[str]:
    """The columns that may name groups. One that differs in every row is a measurement."""
    others = table.other_columns(POPULATION_ROLES)
    return [name for name in others if len(table) == 2 or not table.frame[name].is_unique]


def closed(table: Table, bands: Bands, open_age: float | None) -> Bands:
    """Give an open band such as 85+ the end that puts its middle at its mean age."""
    is_open = np.isinf(bands.upper)
    if not is_open.any():
        return bands
    if open_age is not None:
        upper = 2 * as_number("open_age", open_age, above=bands.lower[is_open].max()) - bands.lower
    elif is_open.all():
        raise InputError(
            f"{table.name} has only an open band. Pass its mean age as {option('open_age')}."
        )
    else:
        last = np.argmax(np.where(is_open, -np.inf, bands.lower))
        upper = bands.lower + bands.upper[last] - bands.lower[last]
        row = int(np.argmax(is_open))
        warn(
            f"{table.name}, row {table.row(row)}: the open band {table.cell('age', row)} is "
            "taken to be "
            "as wide as the one before, with a mean age of "
            f"{(bands.lower[row] + upper[row]) / 2:g}. "
            f"Pass {option('open_age')} to set that age."
        )
    return Bands(bands.lower, np.where(is_open, upper, bands.upper))
