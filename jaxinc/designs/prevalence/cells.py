"""The ages, years and groups of the rows of a survey, or of the census that weights them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from jaxinc.arrays import unit_rule
from jaxinc.designs.population import AgeDistribution, closed
from jaxinc.errors import InputError
from jaxinc.inference.padding import shared_capacity
from jaxinc.tables.axes import calendar_years
from jaxinc.tables.covariates import distinct_rows
from jaxinc.tables.matching import refuse_overlaps
from jaxinc.tables.read import Source, as_table
from jaxinc.tables.table import Table, as_text

Band: TypeAlias = Literal["midpoint", "average"]


class AgeStructure:
    """`open_option` is what the user calls `open_age`."""

    def __init__(self, source: Source, open_age: float | None, open_option: str) -> None:
        self.table = as_table(source, "the population")
        self.table.column("population")
        self._open_age, self._open_option = open_age, open_option
        self._open_from = self.table.bands("age").lower[np.isinf(self.table.bands("age").upper)]
        self._read: dict[object, AgeDistribution] = {}

    def covering(
        self, group: Mapping[str, str], year: float | None, youngest: float, oldest: float
    ) -> AgeDistribution:
        """The people, who must be known between these ages. ∞ stands for the oldest of them."""
        closing = bool(np.any(self._open_from < oldest))
        key = (tuple(group.items()), year, closing)
        if key not in self._read:
            self._read[key] = AgeDistribution.read(
                self.table,
                group,
                year,
                self._open_age,
                below=np.inf if closing else -np.inf,
                open_option=self._open_option,
            )
        people = self._read[key]
        # Nobody is older than an open band, wherever it was closed.
        if np.isinf(oldest) or people.lower.max() in self._open_from:
            oldest = min(oldest, people.upper.max())
        if (gap := people.gap(youngest, oldest)) is not None:
            raise InputError(
                f"{self.table.name} has no people for ages {gap[0]:g} to {gap[1]:g}. Add those "
                "rows, or leave out those ages."
            )
        return people


@dataclass(frozen=True, eq=False)
class Groups:
    """Groups of people: the labels that match each to a table of rates, and its covariate terms."""

    labels: Sequence[Mapping[str, str]]
    x: np.ndarray


@dataclass(frozen=True, eq=False)
class Points:
    """Where prevalence is wanted. `weights` average each run of that many points into a band."""

    groups: Groups
    group: np.ndarray
    age: np.ndarray
    year: np.ndarray
    weights: np.ndarray | None = None
    purpose: str | None = None

    @property
    def count(self) -> int:
        """How many bands, or else points."""
        return self.age.size if self.weights is None else self.age.size // self.weights.size

    def padded(self, purpose: str) -> "Points":
        """With the last repeated, so that they are as many as earlier tables had for this purpose.

        The solver's grid for such points is padded likewise.
        """
        room = shared_capacity(f"points of {purpose}", self.count, self.count // 8)
        rows = np.minimum(np.arange(room), self.count - 1)
        group, age, year = (
            each.reshape(self.count, -1)[rows].ravel() for each in (self.group, self.age, self.year)
        )
        return Points(self.groups, group, age, year, self.weights, purpose)


def labels_of(frame: pd.DataFrame, common: Mapping[str, str]) -> list[dict[str, str]]:
    """Each row of `frame` as text labels, added to those that all groups share."""
    rows = frame.to_dict("records") if len(frame.columns) else [{}] * len(frame)
    return [{**common, **{name: as_text(value) for name, value in row.items()}} for row in rows]


class Cells:
    """A table's rows as cells of age, year and group, which must not overlap.

    Attributes:
        bands: With any open band closed.
        is_open: Which bands were open.
        age: The middle of each band.
        year: As a point in time; None if the table has no year.
        group: Each row's place in `profiles`, which holds the distinct rows of `keys`.
    """

    def __init__(
        self,
        table: Table,
        keys: pd.DataFrame,
        roles: Sequence[str],
        open_age: float | None,
        remedy: str,
        people: np.ndarray | None = None,
    ) -> None:
        self.table = table
        self.year = calendar_years(table) if table.has("year") else None
        self.group, self.profiles = distinct_rows(keys)
        period = 0 if self.year is None else np.unique(self.year, return_inverse=True)[1]
        bands = table.bands("age")
        refuse_overlaps(table, bands, self.group + len(self.profiles) * period, roles, remedy)
        self.is_open = np.isinf(bands.upper)
        self.bands = closed(table, bands, open_age, people)
        self.age = (self.bands.lower + self.bands.upper) / 2

    def points(
        self, groups: Groups, averaged: bool | np.ndarray, people: AgeStructure | None = None
    ) -> Points:
        """The middle of each band, or for those that are `averaged` a quadrature over it.

        Within a closed band people are spread as `people` are, and otherwise evenly.
        """
        year = np.zeros(self.age.size) if self.year is None else self.year
        width = (self.bands.upper - self.bands.lower) * averaged
        if not width.any():
            return Points(groups, self.group, self.age, year)
        nodes, weights = unit_rule(5)
        age = self.age[:, None] + width[:, None] * (nodes - 0.5)
        if people is not None:
            for row in np.flatnonzero((width > 0) & ~self.is_open):
                ends = self.bands.lower[row], self.bands.upper[row]
                when = None if self.year is None else year[row]
                own = people.covering(groups.labels[self.group[row]], when, *ends)
                age[row] = own.quantiles(*ends, nodes)
        return Points(
            groups, self.group.repeat(nodes.size), age.ravel(), year.repeat(nodes.size), weights
        )

    def keys(self) -> pd.DataFrame:
        """The group, age and year of each row, as results show them."""
        keys = self.profiles.iloc[self.group].reset_index(drop=True).assign(age=self.age)
        return keys if self.year is None else keys.assign(year=self.shown_years())

    def shown_years(self) -> np.ndarray:
        """Whole years as the table wrote them: 2004, and not the 2004.5 that it stands for.

        Dates, months and periods are shown as decimal years.
        """
        times = self.table.times("year")
        whole = np.all((times.lower % 1 == 0) & np.isin(times.upper - times.lower, (0, 1)))
        return times.lower.astype(int) if whole else times.years
