"""A user's table, whose columns are parsed as numbers, ages, times or labels."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxinc.arguments import as_number
from jaxinc.errors import InputError, option, warn
from jaxinc.tables.ages import Bands
from jaxinc.tables.calendar import times_in
from jaxinc.tables.cells import as_text as as_text
from jaxinc.tables.columns import bands_in, count_unit, labels_in, numbers_in
from jaxinc.tables.raw import RawTable
from jaxinc.tables.times import Times
from jaxinc.tables.words import SEX_COLUMNS, sex_of

_ANSWERS = {"1": 1, "true": 1, "yes": 1, "0": 0, "false": 0, "no": 0}


@dataclass(frozen=True, eq=False, repr=False)
class Table(RawTable):
    """A table as it was read. Get one from `read_table`, and pass it wherever a table is wanted.

    Only `frame` and `name` are public. The other members serve the models.
    """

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

    def groups(self, roles: Sequence[str]) -> Iterator[tuple[dict[str, str], "Table"]]:
        """Each combination of these columns' values, in order of appearance, with its rows."""
        if not roles:
            yield {}, self
            return
        labels = pd.DataFrame({self.column(role): self.text(role) for role in roles})
        for key, rows in labels.groupby(list(labels.columns), sort=False):
            yield dict(zip(labels.columns, key, strict=True)), self.take(rows.index.to_numpy())


def yes_or_no(
    table: Table, role: str, meaning: str, words: Mapping[str, int] | None = None
) -> np.ndarray:
    """A column of 1 and 0, true and false, yes and no, or the other `words` for 1 and 0."""
    known = {**_ANSWERS, **(words or {})}
    codes, labels = table.codes(role)
    answers = np.array([known.get(label.casefold().removesuffix(".0"), -1) for label in labels])
    table.reject(
        answers[codes] < 0,
        lambda k: f"{role} ({table.cell(role, k)!r}) must be 1 {meaning}, and 0 otherwise.",
    )
    return answers[codes] == 1
