"""A user's table, whose columns are asked for by role and whose errors name the row."""

import dataclasses
import difflib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxinc.arguments import as_number
from jaxinc.errors import InputError, option, some, warn
from jaxinc.tables.ages import AgeLabels, Bands
from jaxinc.tables.calendar import Scale, times_in
from jaxinc.tables.cells import as_text as as_text
from jaxinc.tables.cells import flags, is_typed, strings
from jaxinc.tables.columns import bands_in, labels_in, numbers_in
from jaxinc.tables.origins import Origin
from jaxinc.tables.reading import Reading
from jaxinc.tables.times import Times
from jaxinc.tables.units import count_unit
from jaxinc.tables.words import SEX_COLUMNS, sex_of


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """A table as it was read. Get one from `read_table`, and pass it wherever a table is wanted.

    Only `frame` and `name` are public. The other members serve the models.

    Attributes:
        frame: The cells. Its index names the rows in messages: for a file, the row numbers that a
            spreadsheet shows.
        name: What messages call the table.
        roles: The column for each role, where it is not named like the role.
        age_labels: What plain numbers in a column of ages are.
        reading: How the table is written, as far as that is stated or known.
        whole: The cells before any rows were selected. All of them help to decide a decimal mark
            or an order of day and month.
        value_labels: For a labelled column of a Stata or SPSS file, the label of each code.
        renamed: The present name of each column that had another in the file.
        origin: The file or frame that was read, for the record of a run.
        scales: What the numbers are in columns of times for which that is already known.
        units: For each column that the reader has rescaled, the file's unit: it was per so many.
        title: The text above the header.
        ignored: Columns that name no group, such as row numbers or what a download measures.
    """

    frame: pd.DataFrame
    name: str
    roles: Mapping[str, str] = field(default_factory=dict)
    age_labels: AgeLabels | None = None
    reading: Reading = field(default_factory=Reading)
    whole: pd.DataFrame | None = None
    value_labels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    renamed: Mapping[str, str] = field(default_factory=dict)
    origin: Origin | None = None
    scales: Mapping[str, Scale] = field(default_factory=dict)
    units: Mapping[str, float] = field(default_factory=dict)
    title: str = ""
    ignored: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.frame)

    def __repr__(self) -> str:
        roles = "".join(f", {role} in {name!r}" for role, name in self.roles.items())
        size = f"{len(self):,} row{'s' * (len(self) != 1)}"
        return f"{self.name}: {size}{roles}\n{self.frame.to_string(max_rows=10)}"

    # Columns

    def find(self, role: str) -> str | None:
        """The column that plays `role`: the exact name, or else the only one but for its case.

        `sex` and `gender` find each other, so that two tables are never left unmatched by sex.
        """
        wanted = as_text(self.roles.get(role, role))
        if wanted in self.frame.columns:
            return wanted
        names = {**self.renamed, **{name: name for name in self.frame.columns}}
        alike = {now for name, now in names.items() if name.casefold() == wanted.casefold()}
        if not alike and wanted.casefold() in SEX_COLUMNS:
            alike = {name for name in self.frame.columns if name.casefold() in SEX_COLUMNS}
        return alike.pop() if len(alike) == 1 and alike <= set(self.frame.columns) else None

    def has(self, role: str) -> bool:
        """Whether an optional role is present. One that the user has named must be."""
        return role in self.roles or self.find(role) is not None

    def column(self, role: str) -> str:
        name = self.find(role)
        if name is not None:
            return name
        wanted, names = self.roles.get(role, role), list(self.frame.columns)
        folded = {name.casefold(): name for name in names}
        close = difflib.get_close_matches(str(wanted).casefold(), folded, n=1)
        guess = f" Did you mean {folded[close[0]]!r}?" if close else ""
        remedy = f" To use another, pass {self.reading.column_option(role)}." * (
            role not in self.roles
        )
        raise InputError(
            f"{self.name} has no column {wanted!r}.{guess} Its columns are "
            f"{some(names, 12)}.{remedy}"
        )

    def other_columns(self, roles: Sequence[str], *, every: bool = False) -> list[str]:
        """The columns that play none of these roles, and unless `every`, may name groups."""
        used = {self.find(role) for role in roles}.union(() if every else self.ignored)
        return [name for name in self.frame.columns if name not in used]

    def with_roles(self, columns: Mapping[str, str]) -> "Table":
        """The table with these roles too. A column that is given a role loses any that it had."""
        taken = {self.find(name) for name in columns.values()} - {None}
        kept = {role: name for role, name in self.roles.items() if name not in taken}
        return dataclasses.replace(self, roles={**kept, **columns})

    # Cells

    def missing(self, role: str) -> np.ndarray:
        cells = self.frame[self.column(role)]
        if is_typed(cells):
            return np.asarray(pd.isna(cells.array))
        return flags(strings(cells).is_null())

    def codes(self, role: str, *, missing: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """`pd.factorize` of `text`, but faster: each row's place among the distinct labels."""
        codes, labels = labels_in(self, role)
        self._allow(role, codes < 0, missing)
        return codes, labels.to_numpy(zero_copy_only=False)

    def text(self, role: str, *, missing: bool = False) -> np.ndarray:
        """The cells as trimmed text, in an object array. Empty ones are None, if allowed."""
        codes, labels = self.codes(role, missing=missing)
        return np.append(labels, np.array([None]))[codes]

    def numbers(
        self, role: str, *, missing: bool = False, infinite: bool = False, negative: bool = True
    ) -> np.ndarray:
        """The cells as a new float array. The flags say what is allowed; empty cells are NaN."""
        numbers = numbers_in(self, role)
        if (unread := np.isnan(numbers)).any():
            absent = self._allow(role, self.missing(role), missing)
            self.reject(unread & ~absent, lambda k: self._not_a_number(role, k))
        if not infinite:
            self.reject(np.isinf(numbers), f"{role} is infinite.")
        if not negative:
            self.reject(numbers < 0, lambda k: f"{role} ({numbers[k]:g}) is negative.")
        unit = count_unit(self, role)
        return numbers if unit == 1 else unit * numbers

    def per(self, role: str, name: str, stated: float | None) -> float:
        """What to divide a column by, if the option `name` says that it is per `stated` people.

        A unit that the file gives was applied when it was read, and is not applied again.
        """
        unit = 1.0 if stated is None else as_number(name, stated, above=0.0)
        own = self.units.get(self.column(role))
        if own is not None and unit not in (1.0, own):
            raise InputError(
                f"{self.name} says that {role} is per {own:,g}, and it has been read so. Leave out "
                f"{option(name, stated)}."
            )
        return unit if own is None else 1.0

    def values(self, role: str, *, missing: bool = False) -> pd.Series:
        """A column of unknown kind: numbers if all its cells are, and otherwise categories.

        Categories are sorted, unless a pandas column or a file's value labels give them an order.
        """
        absent, name = self._allow(role, self.missing(role), missing), self.column(role)
        cells, order = self.frame[name], list(self.value_labels.get(name, {}).values())
        if isinstance(cells.dtype, pd.CategoricalDtype):
            order = list(map(as_text, cells.dtype.categories))
        elif not order or not set(self.codes(role, missing=True)[1]) <= set(order):
            numbers = numbers_in(self, role)
            if np.array_equal(np.isnan(numbers), absent):
                return pd.Series(numbers)
            self._doubt_categories(role, numbers, absent)
        codes, labels = self.codes(role, missing=True)
        if role.casefold() in SEX_COLUMNS:
            self._refuse_both_sexes(role, list(labels))
        present = set(labels)
        order = [each for each in dict.fromkeys([*order, *sorted(labels)]) if each in present]
        return pd.Series(pd.Categorical.from_codes(codes, list(labels)).reorder_categories(order))

    def bands(self, role: str) -> Bands:
        """A column of age labels, such as `20-24`, `85+`, completed years or exact ages."""
        self._allow(role, self.missing(role), False)
        return bands_in(self, role)

    def times(self, role: str, *, missing: bool = False) -> Times:
        """A column of dates or decimal years, or of whole years, months or periods as spans."""
        return times_in(self, role, self._allow(role, self.missing(role), missing))

    def cell(self, role: str, position: int) -> str:
        name = self.column(role)
        text = as_text(self.frame[name].iloc[position])
        return self.value_labels.get(name, {}).get(text, text)

    def _allow(self, role: str, absent: np.ndarray, allowed: bool) -> np.ndarray:
        if not allowed:
            self.reject(absent, f"{role} is empty. Fill it in or remove the row.")
        return absent

    def _not_a_number(self, role: str, position: int) -> str:
        cell, mark = self.cell(role, position), self.reading.decimal
        text = f"{role} ({cell!r}) is not a number"
        if cell in ("-", "–"):
            return f"{text}. Write 0 if it means none, and leave it empty if it is unknown."
        if mark is not None and ("." in cell or "," in cell):
            return f"{text} with a decimal {'point' if mark == '.' else 'comma'}."
        return f"{text}."

    def _doubt_categories(self, role: str, numbers: np.ndarray, absent: np.ndarray) -> None:
        unread = np.isnan(numbers) & ~absent
        read = np.unique(numbers[np.isfinite(numbers)])
        if 2 * unread.sum() < len(self) and (read.size > 10 or np.any(read % 1)):
            k = int(unread.argmax())
            warn(
                f"{self.name}, row {self.row(k)}: {role} ({self.cell(role, k)!r}) is not a number, "
                "so the whole column is taken as categories."
            )

    def _refuse_both_sexes(self, role: str, labels: list[str]) -> None:
        sexes = {sex_of(label): label for label in labels}
        if {"female", "male", "total"} <= set(sexes) and len(sexes["total"]) > 1:
            wanted = f"{sexes['female']},{sexes['male']}"
            raise InputError(
                f"{self.name}: the rows with {role} = {sexes['total']} count the others again. "
                f"Pass {self.reading.where_option(role, wanted)}."
            )

    # Rows

    def row(self, position: int) -> Any:
        """What messages call the row at this position."""
        return self.frame.index[position]

    def rows(self, chosen: np.ndarray) -> str:
        """These rows, as a message counts and names them."""
        names = self.frame.index[chosen]
        count, distinct = f"{len(names):,} row{'s' * (len(names) > 1)}", names.unique()
        if len(distinct) < len(names):  # Each row of the file had several values across.
            count = f"{len(names):,} values"
        return f"{count} (row{'s' * (len(distinct) > 1)} {some(distinct, 3)})"

    def reject(self, bad: np.ndarray, problem: str | Callable[[int], str]) -> None:
        """Refuse the table if any row is `bad`. `problem` describes the first, by its position."""
        positions = np.flatnonzero(bad)
        if not positions.size:
            return
        first = int(positions[0])
        text = problem if isinstance(problem, str) else problem(first)
        others = self.frame.index[positions].unique()[1:]
        also = (
            f" The same holds for row{'s' * (len(others) > 1)} {some(others)}."
            if len(others)
            else ""
        )
        raise InputError(f"{self.name}, row {self.row(first)}: {text}{also}")

    def take(self, rows: np.ndarray) -> "Table":
        """Some rows, chosen by a mask or by position. They keep their names."""
        whole = self.frame if self.whole is None else self.whole
        return dataclasses.replace(self, frame=self.frame.iloc[rows], whole=whole)

    def as_read(self, role: str) -> "Table":
        """The table before any rows were selected, if it had this column then."""
        if self.whole is None or self.column(role) not in self.whole:
            return self
        return dataclasses.replace(self, frame=self.whole, whole=None)

    def groups(self, roles: Sequence[str]) -> Iterator[tuple[dict[str, str], "Table"]]:
        """Each combination of these columns' values, in order of appearance, with its rows."""
        if not roles:
            yield {}, self
            return
        labels = pd.DataFrame({self.column(role): self.text(role) for role in roles})
        for key, rows in labels.groupby(list(labels.columns), sort=False):
            yield dict(zip(labels.columns, key, strict=True)), self.take(rows.index.to_numpy())
