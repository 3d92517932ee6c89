"""The files that a path, a folder or a pattern stands for, and the columns of each."""

import glob
import os
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from jaxinc.errors import InputError, some, warn
from jaxinc.tables.cells import as_text
from jaxinc.tables.formats.blocks import TextBlocks, parquet_frames
from jaxinc.tables.formats.frames import parquet_file
from jaxinc.tables.formats.opening import TEXT_KINDS, kind_of, reading_file
from jaxinc.tables.reading import LIMITS, Reading
from jaxinc.tables.table import Table

# A row's key is its file's place times this, plus its number in that file.
PER_FILE = 1 << 40
_TABLES = (".csv", ".tsv", ".txt", ".dat", ".tab", ".psv", ".parquet", ".parq", ".pq", ".zip", "")
_PACKED = (".gz", ".bz2", ".xz", ".zst")
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_SAMPLE_BYTES = 1 << 16
_SAMPLE_ROWS = 1000
# Rough figures for claims: how much smaller a packed file is, and then in bytes.
PACKING = 4
_TEXT_IN_A_CELL = 8
_MEMORY_FOR_A_CELL = 64
_MOST_MEMORY = 12e9


class Rejected(InputError):
    key: int


@dataclass(frozen=True, eq=False, repr=False)
class Rows(Table):
    """A table whose index holds keys."""

    files: Sequence[str] = ()

    def row(self, position: int) -> Any:
        return self.row_with(self.frame.index[position])

    def row_with(self, key: int) -> str:
        file, row = divmod(int(key), PER_FILE)
        return str(row) if len(self.files) == 1 else f"{row} of {self.files[file]}"

    def cell(self, role: str, position: int) -> str:
        """A person whose key stands in for an id is called by the row's number."""
        text, key = super().cell(role, position), self.frame.index[position]
        return str(key % PER_FILE) if role == "id" and text == str(key) else text

    def reject(self, bad: np.ndarray, problem: str | Callable[[int], str]) -> None:
        """No other bad rows are listed, since most are not in hand."""
        if not np.any(bad):
            return
        first = int(np.argmax(bad))
        key = int(self.frame.index[first])
        text = problem if isinstance(problem, str) else problem(first)
        error = Rejected(f"{self.files[key // PER_FILE]}, row {key % PER_FILE}: {text}")
        error.key = key
        raise error


def earliest(codes: np.ndarray, keys: np.ndarray, size: int) -> np.ndarray:
    """The first key that has each code."""
    first = np.full(size, np.iinfo(np.int64).max)
    np.minimum.at(first, codes, keys)
    return first


@dataclass(frozen=True, eq=False)
class File:
    """A file as its first rows show it.

    Attributes:
        path: Absolute, so that a worker finds it.
        columns: Its own.
        partition: The further columns that its folders give, as in region=north/part-0.parquet.
        groups: For Parquet, the rows in each row group.
    """

    name: str
    path: Path
    kind: str
    size: int
    columns: Sequence[str]
    partition: dict[str, str]
    separator: str | None = None
    groups: Sequence[int] = ()

    @classmethod
    def of(
        cls, name: str, path: Path, reading: Reading, named: Collection[str]
    ) -> tuple["File", pd.DataFrame]:
        """With its first rows."""
        separator, groups = None, []
        with reading_file(path, name):
            size, kind = path.stat().st_size, kind_of(path)
            if not path.is_file() or kind not in (*TEXT_KINDS, "parquet"):
                raise InputError(
                    f"{name} is not a text or Parquet file, and only those are read in a stream."
                )
            if not size:
                raise InputError(f"{name} is empty. Remove it, or copy it again.")
            if kind == "parquet":
                with parquet_file(path, name) as file:
                    columns, meta = list(map(as_text, file.schema_arrow.names)), file.metadata
                    groups = [meta.row_group(k).num_rows for k in range(meta.num_row_groups)]
                _refuse_repeats(name, columns)
                frames = parquet_frames(path, name, columns, range(len(groups)), _SAMPLE_ROWS)
                sample = next(frames, pd.DataFrame(columns=columns))
            else:
                blocks = TextBlocks(path, kind, name, reading, named, _SAMPLE_BYTES)
                sample, separator = blocks.sample(), blocks.separator
                _refuse_repeats(name, columns := list(sample.columns))
        own = {column.casefold() for column in columns}
        partition = {k: v for k, v in _partition(name).items() if k.casefold() not in own}
        return cls(name, path, kind, size, columns, partition, separator, groups), sample

    def heading(self) -> Table:
        return Table(pd.DataFrame(columns=[*self.columns, *self.partition]), self.name)


def is_several(text: str) -> bool:
    """Whether this is a folder or a pattern."""
    path = os.path.expanduser(text)
    return os.path.isdir(path) or (not os.path.exists(path) and glob.escape(text) != text)


def is_too_large(path: Path) -> bool:
    """Whether a model of this file might take over half the memory, or pass the limit on rows."""
    with suppress(InputError), reading_file(path, str(path)):  # Reading it will say what is wrong.
        kind, cells = kind_of(path), 0.0
        if kind == "parquet":
            with parquet_file(path, str(path)) as file:
                cells = file.metadata.num_rows * file.metadata.num_columns
                if file.metadata.num_rows > LIMITS["rows"]:
                    return True
        elif kind in TEXT_KINDS:
            text = path.stat().st_size * (1 if kind == "text" else PACKING)
            cells = text / _TEXT_IN_A_CELL
        return cells * _MEMORY_FOR_A_CELL > min(_memory() / 2, _MOST_MEMORY)
    return False


def _memory() -> float:
    """The machine's, or a container's if that is less."""
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes, default=8e9)


def find_files(given: Any) -> tuple[str, dict[str, Path]]:
    """What messages call them all, and the path of each by its name, in the order of reading."""
    several = isinstance(given, Iterable) and not isinstance(given, str | pd.DataFrame | dict)
    items = list(given) if several else [given]
    if not items or not all(isinstance(each, str | os.PathLike) for each in items):
        raise InputError(
            "files must be a path, a folder, a pattern such as 'claims/*.parquet', or a list of "
            "those. A table that is already in memory goes straight to the model."
        )
    texts = [os.fspath(each) for each in items]
    found: dict[Path, str] = {}
    for name in (name for text in texts for name in _matches(text)):
        path = Path(os.path.expanduser(name)).resolve()
        if path in found:
            also = "" if found[path] == name else f" (also as {found[path]})"
            raise InputError(f"{name} is given twice{also}, so its rows would count twice.")
        found[path] = name
    paths = {name: path for path, name in found.items()}
    if len(paths) == 1:
        return next(iter(paths)), paths
    return texts[0] if len(texts) == 1 else f"the table in {len(paths):,} files", paths


def _matches(text: str) -> list[str]:
    if not is_several(text):
        return [text]
    path = os.path.expanduser(text)
    if os.path.isdir(path):
        names = _in_folder(path)
    else:
        matched = sorted(glob.glob(path, recursive=True))
        # A pattern with ** matches a folder and what is in it too.
        each = (_in_folder(name) if os.path.isdir(name) else [name] for name in matched)
        fixed = len(Path(path.partition("*")[0] + "x").parts) - 1
        names = [n for own in each for n in own if not any(map(_hidden, Path(n).parts[fixed:]))]
    if not names:
        raise InputError(f"No text or Parquet file is in, or matches, {text}.")
    return list(dict.fromkeys(names))


def _in_folder(folder: str) -> list[str]:
    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}.")

    names: list[str] = []
    others: list[str] = []
    for parent, folders, files in os.walk(folder, onerror=refuse, followlinks=True):
        if "_delta_log" in folders:
            raise InputError(
                f"{parent} is a Delta table, whose folder also holds rows that were deleted. "
                "Export it as plain Parquet."
            )
        folders[:] = sorted(name for name in folders if not _hidden(name))
        for name in sorted(name for name in files if not _hidden(name)):
            stem, suffix = os.path.splitext(name.lower())
            known = suffix in _TABLES or (suffix in _PACKED and Path(stem).suffix in _TABLES)
            (names if known else others).append(os.path.join(parent, name))
    if names and others:
        warn(f"Not read, since they are not named like text or Parquet: {some(others, 3)}.")
    return names


def _hidden(name: str) -> bool:
    """Such as Spark's _SUCCESS and .crc files."""
    return name.startswith((".", "_")) and "=" not in name and name not in (".", "..")


def _partition(name: str) -> dict[str, str]:
    pairs = (folder.partition("=") for folder in Path(name).parts[:-1])
    return {
        as_text(unquote(key)): "" if value == _NO_VALUE else unquote(value)
        for key, sign, value in pairs
        if key and sign
    }


def _refuse_repeats(name: str, columns: Sequence[str]) -> None:
    for twice in pd.Index(columns)[pd.Index(columns).duplicated()]:
        raise InputError(f"{name} has two columns called {twice!r}. Rename one.")
