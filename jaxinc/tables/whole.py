"""What a check needs to know of a whole table, when it may see only some of the rows."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np

from jaxinc.errors import InputError
from jaxinc.tables.table import Table

_V = TypeVar("_V")


class NothingLeft(Exception):
    """This part of the table has no more rows to add, though others have."""


class Whole:
    """Turns a value for the rows in hand into the value for all rows.

    Here all rows are in hand. `tables.stream.parts` answers for a table that is read in parts.
    Each question has a `key` of its own. A part that never asks it adds nothing to the answer.
    An answer may be provisional, but it always allows for the rows in hand.
    """

    in_parts = False

    def combined(
        self, key: Hashable, own: _V, combine: Callable[[_V, _V], _V], *, reported: bool = False
    ) -> _V:
        """A value that is only `reported` has no bearing on what happens to any row."""
        return own

    def total(self, key: Hashable, own: Sequence[float]) -> np.ndarray:
        """Sums that are only reported."""
        return self.combined(key, np.array(own, dtype=float), np.add, reported=True)

    def count(self, key: Hashable, chosen: np.ndarray) -> int:
        own = int(np.count_nonzero(chosen))
        return max(own, self.combined(key, own, _sum))

    def largest(self, key: Hashable, own: float) -> float:
        return max(float(own), self.combined(key, float(own), max))

    def counts(self, key: Hashable, names: Sequence[Hashable], codes: np.ndarray) -> np.ndarray:
        """How often each name's place occurs. Parts may know of different names."""
        sizes = np.bincount(codes, minlength=len(names)).tolist()
        found = self.combined(key, +Counter(dict(zip(names, sizes, strict=True))), _sum)
        return np.maximum(sizes, [found[name] for name in names])

    def first_row(self, key: Hashable, table: Table, chosen: np.ndarray) -> Any:
        """What messages call the first row that is chosen."""
        return table.row(int(chosen.argmax()))

    def require(self, key: Hashable, size: int, problem: str) -> None:
        """Refuse a table of which no row is left."""
        if not self.largest(key, size > 0):
            raise InputError(problem)
        if not size:
            raise NothingLeft


def _sum(first: Any, second: Any) -> Any:
    return first + second


IN_HAND = Whole()
