"""From cells as they were written to the rows that are wanted, with numbers, dates and labels.

A decimal mark, an order of day and month, or whether numbers are years or days, follows from the
kinds of cell that a column has. So a sample cell, the first of each kind, is read with every part.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxinc.tables.cells import TEXT, as_column, encode
from jaxinc.tables.columns import numbers_in
from jaxinc.tables.dates import parse_dates
from jaxinc.tables.numbers import parse_numbers
from jaxinc.tables.stream.files import Rows, earliest
from jaxinc.tables.stream.labels import Labels, census, places, stored_name
from jaxinc.tables.stream.scratch import ID, KEY, Piece, Stored, gathered, read

# Where the meaning of a number as a time can change: days, years, an open end, or 20050331.
_MEANINGS = np.array(
    [-3000, 0, 1000, 1700, 2200, 2999, 3000, 4712, 4713, 9999, 10_000, 1e7, 1e8, np.inf]
)


def sample_cells(cells: pa.Array, keys: np.ndarray, *, times: bool) -> pa.Table:
    """The key and `cell` of the first row of each kind."""
    if cells.null_count:
        keys, cells = keys[cells.is_valid().to_numpy(zero_copy_only=False)], cells.drop_null()
    rows = np.zeros(0, dtype=int)
    if len(cells):
        codes, kinds = pd.factorize(_kinds(cells, times))
        rows = np.flatnonzero(keys == earliest(codes, keys, len(kinds))[codes])
    rows = rows[np.argsort(keys[rows])]
    return pa.table({KEY: keys[rows], "cell": cells.take(rows)})


def together(found: Sequence[pa.Table]) -> pa.Table:
    """The sample cells of several chunks, in the order of their rows."""
    rows = pa.concat_tables(found, promote_options="default").sort_by(KEY)
    return rows.combine_chunks()


def fewest(found: Sequence[pa.Table], *, times: bool) -> pa.Table:
    rows = together(found)
    return sample_cells(rows["cell"].combine_chunks(), rows[KEY].to_numpy(), times=times)


def _kinds(cells: pa.Array, times: bool) -> np.ndarray:
    if cells.type == pa.float64():
        return (
            _with_year(_meaning(cells.to_numpy()), cells.to_numpy())
            if times
            else np.zeros(len(cells), dtype=int)
        )
    if cells.type != TEXT or (times and _cast(cells, pa.date32()) is not None):
        return np.zeros(len(cells), dtype=int)
    numbers = _cast(cells, pa.float64())
    if numbers is None:
        numbers = _cast(pc.replace_substring(cells, ",", "."), pa.float64())
    if numbers is not None:  # Quick, for numbers that are all different: where the mark is.
        values = numbers.to_numpy()
        places = [pc.find_substring(cells, mark).to_numpy() for mark in ".,"]
        three = pc.binary_length(cells).to_numpy() - np.maximum(*places) == 4
        marks = [np.minimum(each + 1, 6) for each in places]
        kinds = _code(_meaning(values), np.abs(values) < 1, three, values < 0, *marks)
        return _with_year(kinds, values) if times else kinds
    codes, labels = encode(cells)
    point, comma = (parse_numbers(labels, mark) for mark in ".,")
    signs = [_meaning(point), _meaning(comma), point == comma]
    if times:
        day, month = (parse_dates(labels, order) for order in ("dmy", "mdy"))
        marks = [pc.match_substring(labels, mark).to_numpy(zero_copy_only=False) for mark in "/."]
        signs += [np.isnat(day), np.isnat(month), day == month, *marks]
    return (_with_year(_code(*signs), point) if times else _code(*signs))[codes]


def _cast(text: pa.Array, kind: pa.DataType) -> pa.Array | None:
    with suppress(pa.ArrowInvalid):
        text[:100].cast(kind)  # Arrow is slow to fail on a long column.
        return text.cast(kind)
    return None


def _meaning(numbers: np.ndarray) -> np.ndarray:
    return np.searchsorted(_MEANINGS, numbers) + np.searchsorted(_MEANINGS, numbers, "right")


def _with_year(kinds: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Each whole calendar year is a kind, apart from the numbers that have a fraction."""
    whole = np.floor(numbers) == numbers
    year = np.where(whole, np.clip(numbers, 1699, 2201) - 1698, 0)
    return kinds * 512 + year.astype(np.int64)


def _code(*digits: np.ndarray) -> np.ndarray:
    code = np.zeros(len(digits[0]), dtype=np.int64)
    for digit in digits:
        code = code * 32 + digit
    return code


def as_cells(values: pa.Array | pa.ChunkedArray) -> pd.Series:
    """A stored column as a table in memory would hold it."""
    if values.type == pa.date32():
        return pd.Series(values.to_numpy(zero_copy_only=False).astype("datetime64[s]"))
    if values.type == TEXT:
        return pd.Series(as_column(values))
    if pa.types.is_null(values.type):
        values = values.cast(pa.float64())
    return pd.Series(values.to_numpy(zero_copy_only=False))


def parsed(
    heading: Rows, role: str, known: pa.Table, own: pa.Table, *, times: bool
) -> pa.Array | pa.ChunkedArray:
    """The `cell`s of `own` as numbers or dates, read after the `known` sample cells."""
    rows = pa.concat_tables([known, own], promote_options="default")
    if rows["cell"].type == pa.date32() and times:
        return rows["cell"][len(known) :]
    cells = as_cells(rows["cell"]).set_axis(rows[KEY].to_numpy())
    table = dataclasses.replace(heading, frame=cells.to_frame(heading.column(role)))
    if not times:
        return pa.array(table.numbers(role, missing=True, infinite=True)[len(known) :])
    found = table.times(role, missing=True)
    if found.dates is not None:
        return pa.array(found.dates[len(known) :])
    numbers = numbers_in(table, role)
    if not found.exact and np.any(np.isnan(numbers) & ~np.isnan(found.years)):
        return rows["cell"][len(known) :]  # Months and periods stay text.
    return pa.array(numbers[len(known) :])


class Evidence(NamedTuple):
    """By column: sample cells among the rows wanted and among all, and the census of the labels."""

    wanted: dict[str, pa.Table]
    every: dict[str, pa.Table]
    labels: dict[str, pd.DataFrame]
    rows: int


@dataclass(frozen=True, eq=False)
class Columns:
    """What is read.

    Attributes:
        measures: For each column of numbers or times, its role and whether it holds times.
        where: For some columns, the labels of the rows that are wanted.
    """

    measures: Mapping[str, tuple[str, bool]]
    labels: Sequence[str]
    where: Mapping[str, pa.Array]

    def selected(self, rows: pa.Table) -> pa.Table:
        for name, labels in self.where.items():
            rows = rows.filter(places(_labels(rows, name), labels) >= 0)
        return rows

    def evidence(self, piece: Piece) -> Evidence:
        def found(rows: pa.Table) -> dict[str, pa.Table]:
            keys = rows[KEY].to_numpy()
            return {
                name: sample_cells(rows[name].combine_chunks(), keys, times=times)
                for name, (_, times) in self.measures.items()
            }

        every = read(piece)
        rows = self.selected(every)
        labels = {name: census(_labels(rows, name), rows[KEY].to_numpy()) for name in self.labels}
        wanted = found(rows)
        return Evidence(wanted, found(every) if self.where else wanted, labels, len(rows))


@dataclass(frozen=True, eq=False)
class Parsing:
    """Writes each part again, in the order of the groups `by`, and loads it from there.

    Attributes:
        id: The column of ids. Without one, the rows' keys stand in.
    """

    heading: Rows
    columns: Columns
    known: Mapping[str, pa.Table]
    labels: Mapping[str, Labels]
    by: Sequence[str]
    id: str | None
    folder: Path

    @property
    def shape(self) -> list[int]:
        return [len(self.labels[name].names) for name in self.by]

    def measures(self, rows: pa.Table | None) -> dict[str, pa.Array]:
        """Without rows, this checks the sample cells."""
        found = {}
        for name, (role, times) in self.columns.measures.items():
            known = self.known[name]
            own = known[:0] if rows is None else pa.table({KEY: rows[KEY], "cell": rows[name]})
            found[name] = parsed(self.heading, role, known, own, times=times)
        return found

    def write(self, task: tuple[int, Sequence[Piece]]) -> tuple[Stored, pd.Series]:
        """With the key of each group's first row."""
        rows = self.columns.selected(gathered(task[1]))
        keys = rows[KEY].to_numpy()
        codes = {name: own.of(_labels(rows, name)) for name, own in self.labels.items()}
        columns = {KEY: keys, ID: rows[ID], **self.measures(rows)}
        columns |= {stored_name(name): own.astype(np.int32) for name, own in codes.items()}
        table = dataclasses.replace(self.heading, frame=pd.DataFrame(index=keys))
        group = np.zeros(len(rows), dtype=np.int64)
        for name, size in zip(self.by, self.shape, strict=True):
            table.reject(codes[name] < 0, f"{name} is empty. Fill it in or remove the row.")
            group = group * size + codes[name]
        stored = Stored.write(self.folder / f"part-{task[0]}", pa.table(columns), group)
        first = pd.Series(group, index=keys).drop_duplicates()
        return stored, pd.Series(first.index, index=first.to_numpy())

    def load(self, pieces: Sequence[Piece]) -> Rows:
        rows = gathered(pieces)
        keys = rows[KEY].to_numpy()
        columns = {
            name: pd.Categorical.from_codes(rows[stored_name(name)].to_numpy(), own.names)
            for name, own in self.labels.items()
        }
        columns |= {name: as_cells(rows[name]).array for name in self.columns.measures}
        ids = as_cells(rows[ID]).array
        frame = pd.DataFrame({**columns, self.id or "id": ids}, index=keys, copy=False)
        return dataclasses.replace(
            self.heading, frame=frame, reading=type(self.heading.reading)(), whole=None
        )


def _labels(rows: pa.Table, name: str) -> pa.DictionaryArray:
    cells = rows[stored_name(name)]
    # Before version 25, Arrow cannot combine no chunks of this type.
    return cells.combine_chunks() if cells.num_chunks else pa.nulls(0, cells.type)
