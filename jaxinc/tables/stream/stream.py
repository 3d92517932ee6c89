"""Opening files as a stream. Each is read once, and then each person's rows are in one part."""

import dataclasses
import functools
import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxinc.errors import InputError, collect_notes, some, warn
from jaxinc.tables.calendar import scale_of
from jaxinc.tables.cells import as_text
from jaxinc.tables.formats.opening import reading_file
from jaxinc.tables.origins import Origin, file_checksum
from jaxinc.tables.reading import Reading
from jaxinc.tables.stream.files import File, Rows, find_files
from jaxinc.tables.stream.labels import (
    Labels,
    check_labels,
    merged,
    read_labels,
    stored_name,
    wanted_labels,
)
from jaxinc.tables.stream.parsing import Columns, Parsing, as_cells, fewest
from jaxinc.tables.stream.parts import Work, run_in_parts
from jaxinc.tables.stream.scratch import Piece, ScratchFolder, Stored, packed, scratch_folder
from jaxinc.tables.stream.shuffle import BUCKETS, Chunk, Kinds, Needs, Shuffle, Sizes, by_name
from jaxinc.tables.table import Table

SIZES = Sizes()


@dataclass(frozen=True, eq=False)
class Stream:
    """All the rows that are wanted, or one group of them.

    Attributes:
        pieces: One from each part.
        codes: Those of the groups, in order of appearance.
    """

    folder: ScratchFolder
    parsing: Parsing
    origins: Sequence[Origin]
    stored: Sequence[Stored]
    pieces: Sequence[Piece]
    codes: Sequence[int]

    def __len__(self) -> int:
        return sum(piece.stop - piece.start for piece in self.pieces)

    @property
    def heading(self) -> Table:
        """The columns, without rows."""
        return self.parsing.heading

    @property
    def labels(self) -> Mapping[str, Labels]:
        return self.parsing.labels

    def column(self, role: str) -> str:
        return self.heading.column(role)

    def groups(self, roles: Sequence[str]) -> Iterator[tuple[dict[str, str], "Stream"]]:
        """Like `Table.groups`, for the columns that the stream was opened `by`."""
        by = self.parsing.by
        assert list(dict.fromkeys(map(self.column, roles))) == list(by)
        for code in self.codes:
            places = np.unravel_index(code, self.parsing.shape)
            group = {name: self.labels[name].names[k] for name, k in zip(by, places, strict=True)}
            pieces = [each.between(code, code + 1) for each in self.stored]
            yield group, dataclasses.replace(self, pieces=pieces)

    def run(self, work: Work, add: Callable[[Any, Any], Any]) -> tuple[Any, Any]:
        pieces = [piece for piece in self.pieces if piece.stop > piece.start]
        runs = packed((piece.stop - piece.start for piece in pieces), SIZES.rows)
        parts = [pieces[run.start : run.stop] for run in runs]
        return run_in_parts(self.folder, parts, self.parsing.load, work, add)


@contextmanager
def open_stream(
    given: Any,
    reading: Reading,
    columns: Mapping[str, str],
    needs: Callable[[Table], Needs],
    *,
    by: Sequence[str] = (),
    scratch: str | os.PathLike[str] | None = None,
    client: Any = None,
) -> Iterator[Stream]:
    """`needs` says, from a table with the files' columns and no rows, which of them to read."""
    if reading.sheet is not None:
        raise InputError("Only text and Parquet are read in a stream, and they have no sheets.")
    name, paths = find_files(given)
    columns = {role: as_text(column) for role, column in columns.items()}
    named = list(columns.values())
    with scratch_folder(scratch, client) as folder:
        files, heading = _surveyed(folder, name, paths, reading, named)
        heading = dataclasses.replace(heading, roles=columns)
        asked = needs(heading)
        asked = dataclasses.replace(asked, labels=[*asked.labels, *by])
        where = list(map(heading.column, reading.where))
        shuffle = Shuffle(by_name(asked, heading), where, reading, named, folder.folder, SIZES)
        tasks = list(enumerate(shuffle.tasks(files)))
        run = functools.partial(shuffle.run, alone=len(tasks) == 1)
        chunks = [chunk for own in folder.map(run, tasks) for chunk in own]
        origins = _origins(folder, name, files, chunks, reading)
        parsing = _parsing(folder, heading, asked, shuffle, chunks, by)
        yield _settled(folder, parsing, [chunk.stored for chunk in chunks], origins)


def _surveyed(
    folder: ScratchFolder,
    name: str,
    paths: Mapping[str, Path],
    reading: Reading,
    named: Sequence[str],
) -> tuple[list[File], Rows]:
    """The files, and a table with every column that some file has. Its `whole` is a sample."""
    files, sample = [], pd.DataFrame()
    columns: list[str] = []
    with collect_notes(quiet=True):  # Reading them in full will say it again.
        for file, rows in folder.map(functools.partial(_survey, reading, named), paths.items()):
            files.append(file)
            sample = sample if len(sample) else rows.reset_index(drop=True)
            known = set(map(str.casefold, columns))
            columns += [own for own in file.heading().frame if own.casefold() not in known]
    separators = {file.separator for file in files}
    reading = dataclasses.replace(reading, separator=";" if ";" in separators else None)
    frame = pd.DataFrame(columns=columns)
    return files, Rows(frame, name, reading=reading, whole=sample, files=list(paths))


def _survey(
    reading: Reading, named: Sequence[str], item: tuple[str, Path]
) -> tuple[File, pd.DataFrame]:
    return File.of(*item, reading, named)


def _checksum(file: File) -> str:
    with reading_file(file.path, file.name):
        return file_checksum(file.path)


def _origins(
    folder: ScratchFolder,
    name: str,
    files: Sequence[File],
    chunks: Sequence[Chunk],
    reading: Reading,
) -> list[Origin]:
    rows: Counter[int] = Counter()
    for chunk in chunks:
        rows.update(chunk.rows)
    if not rows:
        raise InputError(f"{name} has no rows.")
    if empty := [file.name for k, file in enumerate(files) if not rows[k]]:
        warn(f"There are no rows in {some(empty, 3)}.")
    stated = {key: value for key, value in vars(reading).items() if value and key != "prefix"}
    origins = []
    seen: dict[tuple[Any, ...], str] = {}
    for k, (file, checksum) in enumerate(zip(files, folder.map(_checksum, files), strict=True)):
        twin = seen.setdefault((checksum, *file.partition.items()), file.name)
        if rows[k] and twin != file.name:
            raise InputError(f"{file.name} is a copy of {twin}, so its rows would count twice.")
        origins.append(Origin(file.name, file.path, rows[k], checksum, stated))
    return origins


def _parsing(
    folder: ScratchFolder,
    heading: Rows,
    asked: Needs,
    shuffle: Shuffle,
    chunks: Sequence[Chunk],
    by: Sequence[str],
) -> Parsing:
    """Decide all that is decided from a whole column."""
    kinds = Kinds()
    where: dict[str, Any] = {}
    for chunk in chunks:
        kinds.add(chunk.kinds, shuffle.measures)
    for name, wanted in zip(shuffle.where, heading.reading.where.values(), strict=True):
        written = dict.fromkeys(each for c in chunks for each in c.labels[name].to_pylist())
        if name in where:  # Two spellings of one column's name.
            written = dict.fromkeys(where[name].to_pylist())
        where[name] = wanted_labels(heading, name, list(written), wanted)
    roles = [*asked.numbers, *asked.times]
    measures = {heading.column(role): (role, role in asked.times) for role in roles}
    columns = Columns(measures, shuffle.needs.labels, where)

    found = []
    labels: dict[str, pd.DataFrame] = {}
    for own in folder.map(columns.evidence, [chunk.stored.between() for chunk in chunks]):
        for name, census in own.labels.items():
            labels[name] = merged(labels.get(name, census[:0]), census)
            check_labels(heading.name, name, len(labels[name]))
        found.append(own._replace(labels={}))
    if not any(own.rows for own in found):
        raise InputError(
            f"{heading.name} has no row with the values asked for in all of {some(list(where))}."
        )
    known, evidence = {}, dict(heading.whole.items() if heading.whole is not None else ())
    for name, (_, times) in measures.items():
        known[name] = fewest([own.wanted[name] for own in found], times=times)
        evidence[name] = as_cells(fewest([own.every[name] for own in found], times=times)["cell"])
    heading = dataclasses.replace(heading, whole=pd.DataFrame(evidence))
    scales = {name: scale_of(heading, role) for name, (role, times) in measures.items() if times}
    heading = dataclasses.replace(heading, scales=scales)
    typed = [name for name in labels if list(kinds.of(stored_name(name))) == ["numbers"]]
    parsing = Parsing(
        heading,
        columns,
        known,
        read_labels(heading, labels, typed, kinds.categories),
        list(dict.fromkeys(map(heading.column, by))),
        shuffle.needs.id,
        folder.folder,
    )
    parsing.measures(None)
    return parsing


def _settled(
    folder: ScratchFolder, parsing: Parsing, read: Sequence[Stored], origins: Sequence[Origin]
) -> Stream:
    sizes = np.zeros(BUCKETS, dtype=int)
    for each in read:
        sizes[each.codes] += np.diff(each.starts)
    parts = (
        [piece for each in read if (piece := each.between(run.start, run.stop)).stop > piece.start]
        for run in packed(sizes.tolist(), SIZES.rows)
    )
    stored, firsts = zip(*folder.map(parsing.write, enumerate(parts)), strict=True)
    for each in read:
        each.path.unlink()
    codes = pd.concat(filter(len, firsts)).sort_values().index.unique().tolist()
    return Stream(folder, parsing, origins, stored, [each.between() for each in stored], codes)
