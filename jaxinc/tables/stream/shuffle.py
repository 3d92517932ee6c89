"""The one reading of the user's files, into temporary files in the order of the ids' buckets."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxinc.errors import InputError, some
from jaxinc.tables.cells import TEXT, as_text, distinct, is_typed, strings
from jaxinc.tables.formats.blocks import TextBlocks, parquet_frames
from jaxinc.tables.formats.opening import reading_file
from jaxinc.tables.reading import Reading
from jaxinc.tables.selection import without_last_total
from jaxinc.tables.stream.files import PACKING, PER_FILE, File
from jaxinc.tables.stream.labels import check_labels, stored_name
from jaxinc.tables.stream.scratch import ID, KEY, Stored, joined, packed
from jaxinc.tables.table import Table
from jaxinc.threads import in_parallel

BUCKETS = 1 << 12

_ODD = np.uint64(0x9E3779B97F4A7C15)
_FIRST_BYTES = np.array([(1 << 8 * count) - 1 for count in range(9)], dtype=np.uint64)


def as_ids(cells: pd.Series) -> pa.Array:
    """Integers where that loses nothing, as it would of 007, and otherwise text."""
    if cells.dtype.kind == "i":
        return pa.array(cells, pa.int64())
    text = strings(cells)
    if pc.any(pc.ends_with(text, ".0")).as_py():  # As pandas writes a column with an empty cell.
        text = pc.replace_substring_regex(text, r"^(-?\d+)\.0$", r"\1")
    with suppress(pa.ArrowInvalid):
        text[:100].cast(pa.int64())  # Arrow is slow to fail on a long column.
        numbers = text.cast(pa.int64())
        if not text.null_count and numbers.cast(TEXT).equals(text):
            return numbers
    return text


def buckets(ids: pa.Array, keys: np.ndarray) -> np.ndarray:
    """A hash of each id's text, eight bytes at a time. Rows without one are spread by their key."""
    text = ids.cast(TEXT)
    if text.null_count:
        text = pc.coalesce(text, pa.array(keys).cast(TEXT))
    _, offsets, data = text.buffers()
    edges = np.frombuffer(offsets, np.int64)[text.offset : text.offset + len(text) + 1]
    padded = np.append(np.frombuffer(data, np.uint8), np.zeros(8, np.uint8))
    words: np.ndarray = np.ndarray(padded.size - 7, "<u8", padded, strides=(1,))
    start, left = edges[:-1], np.diff(edges)
    mixed, rows = np.zeros(len(text), np.uint64), np.arange(len(text))
    while rows.size:
        word = (mixed[rows] ^ (words[start] & _FIRST_BYTES[np.minimum(left, 8)])) * _ODD
        mixed[rows] = word ^ (word >> np.uint64(32))
        more = np.flatnonzero(left > 8)
        rows, start, left = rows[more], start[more] + 8, left[more] - 8
    return ((mixed * _ODD >> np.uint64(48)) % np.uint64(BUCKETS)).astype(np.uint16)


class Sizes(NamedTuple):
    """What one task holds at once: so many rows, or so many bytes of text."""

    rows: int = 400_000
    text: int = 1 << 24


@dataclass(frozen=True)
class Needs:
    """The columns to read, by their roles or names. Without an `id`, each row is one person."""

    id: str | None
    numbers: Sequence[str] = ()
    times: Sequence[str] = ()
    labels: Sequence[str] = ()


class Section(NamedTuple):
    """A text file, or some row groups of a Parquet file. `names` are its own for those needed."""

    place: int
    file: File
    names: dict[str, str]
    groups: range = range(0)


@dataclass(frozen=True)
class Kinds:
    """How the columns are stored.

    Attributes:
        seen: For a column and a kind of cell, such as "text", the first file that has them.
        categories: The order that Parquet files give a column's labels.
    """

    seen: dict[tuple[str, str], str] = field(default_factory=dict)
    categories: dict[str, list[str]] = field(default_factory=dict)

    def of(self, column: str) -> dict[str, str]:
        return {kind: file for (name, kind), file in self.seen.items() if name == column}

    def add(self, other: "Kinds", measures: Sequence[str]) -> None:
        for key, file in other.seen.items():
            self.seen.setdefault(key, file)
        for name, order in other.categories.items():
            self.categories[name] = list(dict.fromkeys([*self.categories.get(name, ()), *order]))
        for name in (name for name in measures if len(self.of(name)) > 1):
            kinds = [f"as {kind} in {file}" for kind, file in self.of(name).items()]
            raise InputError(f"{name} is stored {' but '.join(kinds[:2])}. Store it alike in all.")


class Chunk(NamedTuple):
    """`rows` has the number from each file, by its place. `labels` are those of `where`."""

    stored: Stored
    kinds: Kinds
    rows: dict[int, int]
    labels: dict[str, pa.Array]


@dataclass(frozen=True, eq=False)
class Shuffle:
    """`needs` has the names of the columns, and so has `where`."""

    needs: Needs
    where: Sequence[str]
    reading: Reading
    named: Sequence[str]
    folder: Path
    sizes: Sizes

    @property
    def measures(self) -> list[str]:
        return list(dict.fromkeys([*self.needs.numbers, *self.needs.times]))

    @property
    def labels(self) -> list[str]:
        return list(dict.fromkeys([*self.needs.labels, *self.where]))

    def tasks(self, files: Sequence[File]) -> list[list[Section]]:
        """Large Parquet files are divided, and small files of any kind are put together."""
        sections, shares = [], []
        for place, file in enumerate(files):
            names = self._names(file, files)
            if file.kind != "parquet":
                sections.append(Section(place, file, names))
                shares.append(file.size * (1 if file.kind == "text" else PACKING) / self.sizes.text)
            for groups in packed(file.groups, self.sizes.rows):
                sections.append(Section(place, file, names, groups))
                shares.append(sum(file.groups[k] for k in groups) / self.sizes.rows)
        return [[sections[k] for k in run] for run in packed(shares, 1)]

    def run(self, task: tuple[int, Sequence[Section]], *, alone: bool = False) -> list[Chunk]:
        """A task that is `alone` sorts and writes one chunk while it reads the next."""
        write = functools.partial(self._write, task[0])
        chunks = enumerate(self._chunks(task[1]))
        return list(in_parallel(write, chunks, 2) if alone else map(write, chunks))

    def _names(self, file: File, files: Sequence[File]) -> dict[str, str]:
        heading, names = file.heading(), {}
        for name in filter(None, [self.needs.id, *self.measures, *self.labels]):
            if (own := heading.find(name)) is None:
                other = next(each.name for each in files if each.heading().find(name))
                raise InputError(
                    f"{file.name} has no column {name!r}, which {other} has. Its columns are "
                    f"{some(list(heading.frame), 12)}. Give the files the same columns."
                )
            names[name] = own
        return names

    def _chunks(self, sections: Sequence[Section]) -> Iterator[list[tuple[Section, pd.DataFrame]]]:
        chunk, size = [], 0
        for section in sections:
            for frame in filter(len, self._frames(section)):
                chunk.append((section, frame))
                if (size := size + len(frame)) >= 0.75 * self.sizes.rows:
                    yield chunk
                    chunk, size = [], 0
        if chunk:
            yield chunk

    def _frames(self, section: Section) -> Iterator[pd.DataFrame]:
        file, sizes = section.file, self.sizes
        own = [name for name in file.columns if name in section.names.values()]
        with reading_file(file.path, file.name):
            if file.kind == "parquet":
                yield from parquet_frames(file.path, file.name, own, section.groups, sizes.rows)
                return
            blocks = TextBlocks(
                file.path, file.kind, file.name, self.reading, self.named, sizes.text
            )
            labels = [section.names[name] for name in self.labels]
            last = pd.DataFrame()
            for frame in blocks.frames():
                yield last
                last = frame[own]
            # Among labels, "Total" may well be data.
            others = Table(last.drop(columns=labels, errors="ignore"), file.name)
            yield last.loc[without_last_total(others).frame.index]

    def _write(self, task: int, chunk: tuple[int, list[tuple[Section, pd.DataFrame]]]) -> Chunk:
        kinds, tables, counts = Kinds(), [], dict.fromkeys((s.place for s, _ in chunk[1]), 0)
        for section, frame in chunk[1]:
            table, own = self._as_stored(section, frame)
            kinds.add(own, self.measures)
            tables.append(table)
            counts[section.place] += len(frame)
        rows = joined(tables)
        codes = buckets(rows[ID].chunk(0), rows[KEY].to_numpy())
        stored = Stored.write(self.folder / f"read-{task}-{chunk[0]}", rows, codes)
        labels = {name: rows[stored_name(name)].chunk(0).dictionary for name in self.where}
        return Chunk(stored, kinds, counts, labels)

    def _as_stored(self, section: Section, frame: pd.DataFrame) -> tuple[pa.Table, Kinds]:
        """Nothing is decided here that other rows have a say in."""
        file, kinds = section.file, Kinds()

        def cells(name: str) -> pd.Series:
            own = section.names[name]
            if own in frame:
                return frame[own]
            same = np.zeros(len(frame), dtype=np.int8)
            return pd.Series(pd.Categorical.from_codes(same, [file.partition[own]]))

        keys = pa.array(section.place * PER_FILE + frame.index.to_numpy())
        columns = {KEY: keys, ID: keys if self.needs.id is None else as_ids(cells(self.needs.id))}
        for name in self.measures:
            kind, values = _measure(cells(name))
            columns[name] = values if values.null_count < len(values) else pa.nulls(len(values))
            if values.null_count < len(values):
                kinds.seen[name, kind] = file.name
        for name in self.labels:
            own = cells(name)
            codes, written = pd.factorize(own)
            check_labels(file.name, name, len(written))
            same, labels = distinct(pd.Series(written))
            codes = np.append(same, -1)[codes]
            places = pa.array(codes.astype(np.int32), mask=codes < 0)
            columns[stored_name(name)] = pa.DictionaryArray.from_arrays(places, labels.cast(TEXT))
            if len(labels):
                kinds.seen[stored_name(name), "numbers" if is_typed(own) else "text"] = file.name
            if isinstance(own.dtype, pd.CategoricalDtype) and section.names[name] in frame:
                kinds.categories[name] = list(map(as_text, own.dtype.categories))
        return pa.table(columns), kinds


def by_name(needs: Needs, heading: Table) -> Needs:
    """The same columns, by their names."""
    lists = {
        kind: list(dict.fromkeys(map(heading.column, getattr(needs, kind))))
        for kind in ("numbers", "times", "labels")
    }
    return dataclasses.replace(needs, id=needs.id and heading.column(needs.id), **lists)


def _measure(cells: pd.Series) -> tuple[str, pa.Array]:
    if pd.api.types.is_datetime64_any_dtype(cells):
        return "dates", pa.array(cells.array.tz_localize(None).to_numpy().astype("datetime64[D]"))
    if is_typed(cells):
        return "numbers", pa.array(cells.to_numpy(dtype=float, na_value=np.nan), from_pandas=True)
    return "text", strings(cells)
