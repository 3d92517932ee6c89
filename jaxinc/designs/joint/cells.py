"""What every source becomes: cells, each with an observation and the ages that its mean is over."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import interpolate

from jaxinc.arrays import unit_rule
from jaxinc.errors import InputError, check_choice, column_option, option, warn
from jaxinc.likelihoods.joint import POISSON
from jaxinc.process.grid import runs
from jaxinc.tables.axes import OLDEST_AGE
from jaxinc.tables.table import Table

# In years. Up to the first width a band is taken at its midpoint by default. Beyond the second, a
# mean over the band depends too much on how old its people are to guess that.
_NARROW, _WIDE = 5.0, 20.0
_LONGEST_LIFE = 120.0
# Of the graduation: its rounds, and how far its log density may leave the range of the bands' own.
_ROUNDS, _LOG_RANGE = 20, 10.0


def terms(
    cell: Any,
    measure: Any,
    age: Any,
    year: Any,
    weight: Any = 1.0,
    given: Any = np.nan,
    population: Any = 0,
) -> pd.DataFrame:
    """Terms weight × measure(age, year), which add up to the mean of their `cell`.

    A measure is a rate or one of `MEASURES`. With `given`, a term is divided by the same measure
    in the same cohort at that age. An unknown year is NaN.
    """
    columns = {"cell": cell, "measure": measure, "age": age, "year": year}
    return pd.DataFrame({**columns, "weight": weight, "given": given, "population": population})


@dataclass(frozen=True, eq=False)
class Observations:
    """One source, or one part of it.

    Attributes:
        cells: `measure`, `age`, `year`, `observed`, and the `size` that the law takes. Cells of
            one `group` from 0 up have a fixed total, and each has a `duration`.
        ages: The youngest and the oldest age that it covers.
        tabulated: Whether the cells were made here, and may be very sparse.
    """

    table: Table
    cells: pd.DataFrame
    terms: pd.DataFrame
    ages: tuple[float, float]
    law: int = POISSON
    tabulated: bool = False


@dataclass(frozen=True)
class Setting:
    """What the readers need to know of the model.

    Attributes:
        dated: Whether calendar time matters.
        jumps: The ages at which a piecewise rate changes.
        stepwise: The rates that are constant, or piecewise so.
        cohorts: Whether some source depends on a prevalence of 0 at the start age.
        open_age: The mean age in the open band of the table in hand.
    """

    start_age: float
    start_year: float | None
    open_age: float | None
    dated: bool
    remission: bool
    jumps: Sequence[float] = field(default=())
    band: Literal["midpoint", "average"] | None = None
    stepwise: Sequence[str] = field(default=())
    prevalence_per: float | None = None
    cohorts: bool = False

    def __post_init__(self) -> None:
        if self.band is not None:
            check_choice("band", self.band, ("midpoint", "average"))

    def check_ages(
        self, table: Table, lower: np.ndarray, upper: np.ndarray, ill: Any = False
    ) -> None:
        """Rows in which people are `ill` show that the start age is wrong, and cannot just go."""
        early = lower < self.start_age
        shown = early & ill
        remedy = ", or remove the row."
        if shown.any():
            remedy = " to an age before which nobody falls ill, since this row has cases."
        table.reject(
            shown if shown.any() else early,
            lambda k: (
                f"age {lower[k]:g} is below the start age ({self.start_age:g}). Lower "
                f"{option('start_age')}{remedy}"
            ),
        )
        table.reject(
            upper > OLDEST_AGE,
            lambda k: f"the age would be {upper[k]:.0f}. A joint model needs ages in years.",
        )

    def require_open_age(self, table: Table, is_open: np.ndarray) -> None:
        """Rates rise so fast with age that a guess would not do for a count of events."""
        table.reject(
            is_open & (self.open_age is None),
            f"the band of age is open. Pass its mean age as {option('open_age')}.",
        )

    def undated(self, table: Table, role: str) -> np.ndarray:
        """The times of a table that gives none."""
        if self.dated:
            raise InputError(
                f"The model depends on calendar time, but {table.name} has no column {role!r}. "
                f"Add it, or name it with read_table(..., {column_option(role)})."
            )
        return np.full(len(table), np.nan)

    def check_years(self, table: Table, year: np.ndarray) -> None:
        """For rows that depend on prevalence."""
        if self.start_year is not None:
            table.reject(
                year < self.start_year,
                f"the year is before the start year ({self.start_year:g}). Lower "
                f"{option('start_year')}, or remove the row.",
            )

    def refuse_start_year(self, table: Table) -> None:
        if self.start_year is not None:
            raise InputError(
                f"{table.name} needs the rates back to each cohort's birth, which "
                f"{option('start_year')} does away with. Leave out one or the other."
            )


@dataclass(frozen=True, eq=False)
class BandAges:
    """A table's rows on the Lexis diagram.

    Attributes:
        lower, upper: The ages. An open band ends so that its middle is its mean age.
        year: The middle of each row's time, or NaN.
    """

    table: Table
    lower: np.ndarray
    upper: np.ndarray
    is_open: np.ndarray
    year: np.ndarray

    @property
    def age(self) -> np.ndarray:
        return (self.lower + self.upper) / 2

    @property
    def ages(self) -> tuple[float, float]:
        return float(self.lower.min()), float(self.upper.max())

    def cells(self, measure: Any, observed: np.ndarray, size: Any = 1.0) -> pd.DataFrame:
        columns = {"measure": measure, "age": self.age, "year": self.year}
        return pd.DataFrame({**columns, "observed": observed, "size": size})

    def means(
        self, measure: Any, weight: Any, people: np.ndarray | None, setting: Setting
    ) -> pd.DataFrame:
        """Terms that add up to `weight` times each row's mean of its `measure` over its people.

        `people` are the rows' sizes, if those count people or their time. Within a band, people
        are spread as the neighbouring bands suggest, and evenly if there are none. In an open band
        their number falls in a straight line to 0, which gives about a life table's variance.
        """
        count, width = self.lower.size, self.upper - self.lower
        measure, weight = (np.broadcast_to(each, count) for each in (measure, weight))
        least = {None: _NARROW + 1e-9, "average": 0.0, "midpoint": np.inf}[setting.band]
        whole, wide = np.flatnonzero(width <= least), np.flatnonzero(width > least)
        points = terms(whole, measure[whole], self.age[whole], self.year[whole], weight[whole])
        if not wide.size:
            return points
        tapers = self.is_open & (self.lower + 1.5 * width <= _LONGEST_LIFE)
        end = np.where(tapers, self.lower + 1.5 * width, self.upper)
        row, age, share = _nodes(self.lower[wide], end[wide], np.asarray(setting.jumps))
        row = wide[row]
        density = self._density(row, age, measure, people)
        density = np.where(
            self.is_open[row], np.where(tapers[row], end[row] - age, np.nan), density
        )
        if setting.band is None:
            unknown = np.bincount(row, np.isnan(density), count) > 0
            self._doubt((width > _WIDE) & ~np.isin(measure, setting.stepwise), unknown)
        share = share * np.nan_to_num(density, nan=1.0).clip(1e-100)
        share /= np.bincount(row, share)[row]
        spread = terms(row, measure[row], age, self.year[row], weight[row] * share)
        return pd.concat([points, spread], ignore_index=True)

    def _density(
        self, row: np.ndarray, age: np.ndarray, measure: np.ndarray, people: np.ndarray | None
    ) -> np.ndarray:
        """The people per year of age at the nodes; NaN in a band without neighbours."""
        density = np.full(age.size, np.nan)
        if people is None:
            return density
        keys = {"measure": measure, "year": np.nan_to_num(self.year).round(6)}
        rows = pd.DataFrame({**keys, "lower": self.lower, "upper": self.upper})
        cells = rows.assign(people=people).groupby(list(rows.columns))
        bands = cells.people.sum().reset_index()
        used = (bands.people > 0) & (bands.upper > bands.lower)
        before = bands.upper.where(used).groupby([bands[key] for key in keys]).shift()
        run = ((bands.lower != before) | ~used).cumsum().to_numpy()
        nodes = pd.Series(age).groupby(run[cells.ngroup().to_numpy()[row]]).indices
        for number, own in nodes.items():
            joined = bands[run == number]
            if len(joined) > 1:
                lower, upper, size = joined[["lower", "upper", "people"]].to_numpy().T
                density[own] = _graduated(lower, upper, size, age[own])
        return density

    def _doubt(self, wide: np.ndarray, unknown: np.ndarray) -> None:
        self.table.reject(
            wide & unknown,
            lambda k: (
                f"the ages {self.lower[k]:g} to {self.upper[k]:g} are a wide band, and nothing "
                "shows how old its people are. Give narrower bands, or the mean age in place of "
                "the band. If they are spread evenly over it, pass "
                f"{option('band', 'average')}."
            ),
        )
        if wide.any():
            warn(
                f"{self.table.name} has bands over {_WIDE:g} years wide in "
                f"{self.table.rows(wide)}. The ages of their people are inferred, and the "
                "intervals do not show the error of that. Narrower bands are safer."
            )


def _graduated(lower: np.ndarray, upper: np.ndarray, people: np.ndarray, at: np.ndarray) -> Any:
    """A density whose log is a shape-preserving cubic, scaled in turn to each band's people."""
    band, age, weight = _nodes(lower, upper, np.empty(0))
    middle, level = (lower + upper) / 2, np.log(people / (upper - lower))
    limits = level.min() - _LOG_RANGE, level.max() + _LOG_RANGE
    for _ in range(_ROUNDS):
        curve = interpolate.PchipInterpolator(middle, level)
        level = level + np.log(
            people / np.bincount(band, weight * np.exp(curve(age).clip(*limits)))
        )
    return np.exp(curve(at).clip(*limits))


def _nodes(lower: np.ndarray, upper: np.ndarray, jumps: np.ndarray) -> tuple[np.ndarray, ...]:
    """Gauss nodes in each year of age of these bands: their band, their age and their weight."""
    edges = np.union1d(np.arange(np.ceil(upper.max()) + 1), jumps)
    first, last = np.searchsorted(edges, lower, "right") - 1, np.searchsorted(edges, upper)
    band, within = runs(last - first)
    start = np.maximum(edges[first[band] + within], lower[band])
    length = np.minimum(edges[first[band] + within + 1], upper[band]) - start
    points, weights = unit_rule(2)
    age = start[:, None] + np.outer(length, points)
    return band.repeat(points.size), age.ravel(), np.outer(length, weights).ravel()
