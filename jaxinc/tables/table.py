"""A user's table, whose columns are asked for by role and whose errors name the row."""

import dataclasses
import difflib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxinc.errors import InputError, column_option, option, some
from jaxinc.tables.ages import AgeLabels, AmbiguousAges, Bands, parse_bands
from jaxinc.tables.times import Times

_MISSING = ("", "NA", "NaN", "nan", ".")


@dataclass(frozen=True, eq=False)
class Table:
    """A table as it was read. Get one from `read_table`, and pass it wherever a table is wanted.

    Attributes:
        frame: The cells. Its index names the rows in messages: for a file, the row numbers that a
            spreadsheet shows.
        name: What messages call the table.
        roles: The column for each role, where it is not named like the role.
        age_labels: What plain numbers in a column of ages are.
    """

    frame: pd.DataFrame
    name: str
    roles: Mapping[str, str] = field(default_factory=dict)
    age_labels: AgeLabels | None = None

    def __len__(self) -> int:
        return len(self.frame)

    # Columns

    def find(self, role: str) -> str | None:
        """The column that plays `role`: the exact name, or else the only one but for its case."""
        wanted = self.roles.get(role, role)
        if wanted in self.frame.columns:
            return wanted
        alike = [name for name in self.frame.columns if name.casefold() == wanted.casefold()]
        return alike[0] if len(alike) == 1 else None

    def has(self, role: str) -> bool:
        """Whether an optional role is present. One that the user has named must be."""
        return role in self.roles or self.find(role) is not None

    def column(self, role: str) -> str:
        name = self.find(role)
        if name is not None:
            return name
        wanted, names = self.roles.get(role, role), list(self.frame.columns)
        close = difflib.get_close_matches(wanted, names, n=1)
        guess = f" Did you mean {close[0]!r}?" if close else ""
        remedy = "" if role in self.roles else f" To use another, pass {column_option(role)}."
        raise InputError(
            f"{self.name} has no column {wanted!r}.{guess} Its columns are "
            f"{some(names, 12)}.{remedy}"
        )

    def other_columns(self, roles: Sequence[str]) -> list[str]:
        """The columns that play none of these roles."""
        used = {self.find(role) for role in roles}
        return [name for name in self.frame.columns if name not in used]

    # Cells

    def missing(self, role: str) -> np.ndarray:
        cells = self.frame[self.column(role)]
        if pd.api.types.is_numeric_dtype(cells) or pd.api.types.is_datetime64_any_dtype(cells):
            return cells.isna().to_numpy()
        return (cells.isna() | cells.astype(str).str.strip().isin(_MISSING)).to_numpy()

    def text(self, role: str, *, missing: bool = False) -> np.ndarray:
        """The cells as trimmed text, in an object array. Empty ones are None, if allowed."""
        absent = self._absent(role, missing)
        codes, distinct = pd.factorize(self.frame[self.column(role)])
        labels = np.array([*map(as_text, distinct), None], dtype=object)
        return labels[np.where(absent, -1, codes)]

    def numbers(
        self, role: str, *, missing: bool = False, infinite: bool = False, negative: bool = True
    ) -> np.ndarray:
        """The cells as a new float array. The flags say what is allowed; empty cells are NaN."""
        absent = self._absent(role, missing)
        numbers = self._as_numbers(role, absent)
        self.reject(
            np.isnan(numbers) & ~absent,
            lambda k: f"{role} ({self.cell(role, k)!r}) is not a number.",
        )
        if not infinite:
            self.reject(np.isinf(numbers), f"{role} is infinite.")
        if not negative:
            self.reject(numbers < 0, lambda k: f"{role} ({numbers[k]:g}) is negative.")
        return numbers

    def values(self, role: str, *, missing: bool = False) -> pd.Series:
        """A column of unknown kind: numbers if all its cells are, and otherwise categories.

        Categories are sorted, unless a pandas column already has them in an order.
        """
        absent, cells = self._absent(role, missing), self.frame[self.column(role)]
        if isinstance(cells.dtype, pd.CategoricalDtype):
            order = list(dict.fromkeys(map(as_text, cells.cat.categories)))
            kinds = pd.Categorical(self.text(role, missing=missing), categories=order)
            return pd.Series(kinds.remove_unused_categories())
        numbers = self._as_numbers(role, absent)
        if np.array_equal(np.isnan(numbers), absent):
            return pd.Series(numbers)
        return pd.Series(pd.Categorical(self.text(role, missing=missing)))

    def bands(self, role: str) -> Bands:
        """A column of age labels, such as `20-24`, `85+`, completed years or exact ages."""
        codes, labels = pd.factorize(self.text(role))
        try:
            bands = parse_bands(list(labels), self.age_labels)
        except AmbiguousAges:
            raise InputError(
                f"{self.name}: the {role} values {some(list(labels), 3)} may be the "
                "starts of bands "
                f"or their midpoints. Pass {option('age_labels', 'start')} or "
                f"{option('age_labels', 'midpoint')} for this table, or write bands such as 20-24."
            ) from None
        self.reject(
            np.isnan(bands.lower)[codes],
            lambda k: (
                f"{role} ({self.cell(role, k)!r}) is not an age or a band such as 20-24 or 85+."
            ),
        )
        return Bands(bands.lower[codes], bands.upper[codes])

    def times(self, role: str, *, missing: bool = False) -> Times:
        """A column of dates or of decimal years."""
        absent, cells = self._absent(role, missing), self.frame[self.column(role)]
        if pd.api.types.is_datetime64_any_dtype(cells):
            return Times.of_dates(cells.dt.tz_localize(None).to_numpy())
        years = self._as_numbers(role, absent)
        if np.array_equal(np.isnan(years), absent):
            return Times(np.where(years >= 9000, np.inf, years))
        codes, labels = pd.factorize(self.text(role, missing=missing))
        dates = np.array([*map(_as_date, labels), "NaT"], dtype="datetime64[D]")[codes]
        self.reject(
            np.isnat(dates) & ~absent,
            lambda k: f"{role} ({self.cell(role, k)!r}) is not a date such as 2005-03-31.",
        )
        return Times.of_dates(dates)

    def cell(self, role: str, position: int) -> str:
        return as_text(self.frame[self.column(role)].iloc[position])

    def _absent(self, role: str, allowed: bool) -> np.ndarray:
        absent = self.missing(role)
        if not allowed:
            self.reject(absent, f"{role} is empty. Fill it in or remove the row.")
        return absent

    def _as_numbers(self, role: str, absent: np.ndarray) -> np.ndarray:
        """NaN wherever a cell is not a number."""
        cells = self.frame[self.column(role)]
        if pd.api.types.is_numeric_dtype(cells):
            return cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
        codes, distinct = pd.factorize(cells)
        numbers = np.array([*map(_as_number, distinct), np.nan])
        return numbers[np.where(absent, -1, codes)]

    # Rows

    def row(self, position: int) -> Any:
        """What messages call the row at this position."""
        return self.frame.index[position]

    def reject(self, bad: np.ndarray, problem: str | Callable[[int], str]) -> None:
        """Refuse the table if any row is `bad`. `problem` describes the first, by its position."""
        positions = np.flatnonzero(bad)
        if not positions.size:
            return
        first = int(positions[0])
        text = problem if isinstance(problem, str) else problem(first)
        others = self.frame.index[positions[1:]]
        also = (
            f" The same holds for row{'s' * (len(others) > 1)} {some(others)}."
            if len(others)
            else ""
        )
        raise InputError(f"{self.name}, row {self.row(first)}: {text}{also}")

    def take(self, rows: np.ndarray) -> "Table":
        """Some rows, chosen by a mask or by position. They keep their names."""
        return dataclasses.replace(self, frame=self.frame.iloc[rows])

    def groups(self, roles: Sequence[str]) -> Iterator[tuple[dict[str, str], "Table"]]:
        """Each combination of these columns' values, in order of appearance, with its rows."""
        if not roles:
            yield {}, self
            return
        labels = pd.DataFrame({self.column(role): self.text(role) for role in roles})
        for key, rows in labels.groupby(list(labels.columns), sort=False):
            yield dict(zip(labels.columns, key, strict=True)), self.take(rows.index.to_numpy())


def as_text(cell: object) -> str:
    if isinstance(cell, float | np.floating) and np.isfinite(cell):
        return np.format_float_positional(cell, trim="-")
    return str(cell).strip()


def _as_number(cell: object) -> float:
    text = str(cell)
    try:
        return np.nan if "_" in text else float(text)
    except ValueError:
        return np.nan


def _as_date(text: str) -> np.datetime64:
    try:
        return np.datetime64(text[:10], "D") if len(text) >= 10 else np.datetime64("NaT")
    except ValueError:
        return np.datetime64("NaT")
