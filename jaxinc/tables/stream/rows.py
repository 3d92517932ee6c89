"""Some rows from anywhere in a set of files, which still know where they came from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxinc.errors import InputError
from jaxinc.tables.table import Table

# A row's key is its file's place times this, plus its number in that file.
PER_FILE = 1 << 40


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
