"""Follow-up as arrays, and what the readers of episodes and of counts share."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxinc.designs.multistate.attrition import Totals
from jaxinc.tables.table import Table
from jaxinc.tables.ties import TIE_TOLERANCE


@dataclass(frozen=True, eq=False)
class Spells:
    """Time at risk on (start, stop]: episodes, or the rows of a table of counts.

    Attributes:
        row: The position in the user's table.
        target: The state that follows, or −1.
        person: For episodes, a code from 0. Episodes are in order of person and time.
        events, exposure, age: For counts. `age` stands for the whole band.
        birth: The calendar time at age 0, if it is needed.
        birthday: That time as a day, if it is known so.
        recorded: `stop` as it was read, if events of one day have been moved apart.
        entered: The age at which the state began, if that is needed; NaN where it is not known.
    """

    row: np.ndarray
    origin: np.ndarray
    target: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    person: Any = None
    events: Any = None
    exposure: Any = None
    age: Any = None
    birth: Any = None
    entered: Any = None
    birthday: Any = None
    recorded: Any = None

    def __len__(self) -> int:
        return self.row.size

    def but(self, **changes: Any) -> "Spells":
        return dataclasses.replace(self, **changes)

    def take(self, rows: np.ndarray) -> "Spells":
        return self.but(**{k: v[rows] for k, v in vars(self).items() if v is not None})

    def totals(self) -> Totals:
        if self.person is None:
            return Totals(np.nan, len(self), self.events.sum(), self.exposure.sum())
        people = np.count_nonzero(self.person[1:] != self.person[:-1]) + (len(self) > 0)
        events = np.count_nonzero(self.target >= 0)
        return Totals(people, len(self), events, np.sum(self.stop - self.start))

    def tolerance(self) -> float:
        """Times closer than this are the same."""
        return TIE_TOLERANCE * float(max(abs(self.start.min()), abs(self.stop.max())))


def overlap(
    spells: Spells, lower: Any, upper: Any, tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The episodes that reach into (lower, upper], their start and stop there, and if they end."""
    start = np.where(lower <= spells.start + tolerance, spells.start, lower)
    ends = upper >= spells.stop - tolerance
    stop = np.where(ends, spells.stop, upper)
    rows = np.flatnonzero(stop - start > tolerance)
    return rows, start[rows], stop[rows], ends[rows]


def identities(table: Table, role: str) -> np.ndarray:
    """A code from 0 for each row's label, in order of appearance."""
    cells = table.frame[table.column(role)]
    if not (isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "iu"):
        return table.codes(role)[0]
    if not cells.is_monotonic_increasing:
        return pd.factorize(cells)[0]
    ids = cells.to_numpy()
    return np.concatenate([[0], np.cumsum(ids[1:] != ids[:-1])])
