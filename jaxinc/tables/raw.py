"""A table before it is parsed: its columns are asked for by role, and its errors name the row."""

import dataclasses
import difflib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxinc.errors import InputError, some
from jaxinc.tables.ages import AgeLabels
from jaxinc.tables.cells import as_text, flags, is_typed, strings
from jaxinc.tables.origins import Origin
from jaxinc.tables.reading import Reading
from jaxinc.tables.times import Scale
from jaxinc.tables.words import SEX_COLUMNS


@dataclass(frozen=True, eq=False, repr=False)
class RawTable:
    """The cells as they are written, with all that is known about them.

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

    def with_roles(self, columns: Mapping[str, str]) -> Self:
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

    def cell(self, role: str, position: int) -> str:
        name = self.column(role)
        text = as_text(self.frame[name].iloc[position])
        return self.value_labels.get(name, {}).get(text, text)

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

    def take(self, rows: np.ndarray) -> Self:
        """Some rows, chosen by a mask or by position. They keep their names."""
        whole = self.frame if self.whole is None else self.whole
        return dataclasses.replace(self, frame=self.frame.iloc[rows], whole=whole)

    def as_read(self, role: str) -> Self:
        """The table before any rows were selected, if it had this column then."""
        if self.whole is None or self.column(role) not in self.whole:
            return self
        return dataclasses.replace(self, frame=self.whole, whole=None)
