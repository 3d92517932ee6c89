"""What every source becomes: cells, each with an observation and a recipe for its mean."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxinc.designs.axes import OLDEST_AGE
from jaxinc.errors import InputError, check_choice, column_option, option
from jaxinc.likelihoods.joint import POISSON
from jaxinc.tables.table import Table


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
