"""Temporary files of rows, and the tasks that write and read them."""

import functools
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from jaxinc.cluster import connected, distribute
from jaxinc.errors import InputError, JaxincError, collect_notes, option, warn
from jaxinc.tables.cells import TEXT
from jaxinc.threads import cores, in_parallel

_T = TypeVar("_T")
_R = TypeVar("_R")

# The columns of each row's key and id. No name from a file begins or ends with a space.
KEY, ID = " key", " id"
# Each thread holds one part, so this bounds the memory on a machine with many cores.
_MOST_THREADS = 4


class Piece(NamedTuple):
    path: Path
    start: int
    stop: int


@dataclass(frozen=True, eq=False)
class Stored:
    """A file of rows in the order of their `codes`, each of which begins at one of the `starts`."""

    path: Path
    codes: np.ndarray
    starts: np.ndarray

    @classmethod
    def write(cls, path: Path, rows: pa.Table, codes: np.ndarray) -> "Stored":
        """A task that is run twice writes the same file, and neither leaves half of it."""
        if np.any(codes[1:] < codes[:-1]):
            order = np.argsort(codes, kind="stable")
            rows, codes = rows.take(order), codes[order]
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        try:
            with pa.OSFile(str(draft), "wb") as sink, pa.ipc.new_file(sink, rows.schema) as file:
                file.write_table(rows.combine_chunks())
            os.replace(draft, path)
        except OSError as error:
            raise JaxincError(
                f"A temporary file cannot be written in {path.parent}: {error}. Name a folder "
                f"with more room as {option('scratch')}."
            ) from None
        starts = np.flatnonzero(np.append(True, codes[1:] != codes[:-1])[: codes.size])
        return cls(path, codes[starts], np.append(starts, codes.size).astype(np.int32))

    def between(self, lower: float = -np.inf, upper: float = np.inf) -> Piece:
        """The rows whose code is at least `lower` and less than `upper`."""
        return Piece(self.path, *self.starts[np.searchsorted(self.codes, [lower, upper])].tolist())


def gathered(pieces: Iterable[Piece]) -> pa.Table:
    """The rows in the order that they have in the user's files."""
    rows = joined([read(piece) for piece in pieces])
    keys = rows[KEY].to_numpy()
    return rows.take(np.argsort(keys)) if np.any(keys[1:] < keys[:-1]) else rows


def read(piece: Piece) -> pa.Table:
    """A copy, since each file that stays mapped adds megabytes to the process's memory."""
    copy = pa.BufferOutputStream()
    with pa.memory_map(str(piece.path)) as file:
        rows = pa.ipc.open_file(file).read_all().slice(piece.start, piece.stop - piece.start)
        with pa.ipc.new_stream(copy, rows.schema) as writer:
            writer.write_table(rows)
    return pa.ipc.open_stream(copy.getvalue()).read_all()


def joined(tables: Sequence[pa.Table]) -> pa.Table:
    """One under another. Ids are numbers only if they are so in all."""
    if len({table.schema.field(ID).type for table in tables}) > 1:
        place = tables[0].schema.get_field_index(ID)
        tables = [table.set_column(place, ID, table[ID].cast(TEXT)) for table in tables]
    return pa.concat_tables(tables, promote_options="default").combine_chunks()


def packed(sizes: Iterable[float], most: float) -> list[range]:
    """Runs of neighbours whose sizes add up to at most `most`, or that have one member."""
    runs: list[range] = []
    total = 0.0
    for k, size in enumerate(sizes):
        if runs and (total + size <= most or not total or not size):
            runs[-1], total = range(runs[-1].start, k + 1), total + size
        else:
            runs.append(range(k, k + 1))
            total = size
    return runs


@dataclass(frozen=True, eq=False)
class ScratchFolder:
    """Where tasks run, and the folder that all of them see."""

    folder: Path
    client: Any

    def map(self, work: Callable[[_T], _R], items: Iterable[_T]) -> Iterator[_R]:
        """Results and warnings come in the order of the items, wherever the tasks ran."""
        task = functools.partial(_noted, work)
        if self.client is None:
            results = in_parallel(task, items, min(cores(), _MOST_THREADS))
        else:
            results = distribute(
                functools.partial(_within_sight, self.folder, task), items, self.client
            )
        with closing(results):
            for result, notes in results:
                for note in notes:
                    warn(note)
                yield result


@contextmanager
def scratch_folder(scratch: str | os.PathLike[str] | None, client: Any) -> Iterator[ScratchFolder]:
    """The folder is private to the user, and is removed however the block ends."""
    with connected(client) as opened:
        parent = Path(os.path.expanduser(scratch or tempfile.gettempdir())).absolute()
        try:
            folder = Path(tempfile.mkdtemp(prefix="jaxinc-", dir=parent))
        except OSError as error:
            raise InputError(
                f"No temporary folder can be made in {parent}: {error.strerror}. Name another as "
                f"{option('scratch')}."
            ) from None
        try:
            yield ScratchFolder(folder, opened)
        finally:
            with suppress(OSError):  # A task that is still running can then add nothing to it.
                folder = folder.rename(f"{folder}-done")
            shutil.rmtree(folder, ignore_errors=True)


def _noted(work: Callable[[_T], _R], item: _T) -> tuple[_R, list[str]]:
    with collect_notes(quiet=True) as notes:
        return work(item), notes


def _within_sight(folder: Path, work: Callable[[_T], _R], item: _T) -> _R:
    if not os.access(folder, os.W_OK):
        raise InputError(
            f"A Dask worker cannot write to the temporary folder {folder}. Name one that this "
            f"process and all workers share, under the same path and user, as {option('scratch')}."
        )
    return work(item)
