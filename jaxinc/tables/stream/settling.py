"""From cells as they were written to the rows that are wanted, with numbers, dates and labels."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxinc.tables.stream.labels import Labels, census, places, stored_name
from jaxinc.tables.stream.rows import Rows
from jaxinc.tables.stream.scratch import ID, KEY, Piece, Stored, gathered, read
from jaxinc.tables.stream.witnesses import as_cells, parsed, witnesses


class Evidence(NamedTuple):
    """By column: witnesses among the rows wanted and among all, and the census of the labels."""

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
                name: witnesses(rows[name].combine_chunks(), keys, times=times)
                for name, (_, times) in self.measures.items()
            }

        every = read(piece)
        rows = self.selected(every)
        labels = {name: census(_labels(rows, name), rows[KEY].to_numpy()) for name in self.labels}
        wanted = found(rows)
        return Evidence(wanted, found(every) if self.where else wanted, labels, len(rows))


@dataclass(frozen=True, eq=False)
class Settling:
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
        """Without rows, this checks the witnesses."""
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
