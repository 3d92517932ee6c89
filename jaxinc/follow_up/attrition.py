"""The account of every person, row, event and year that is left out on the way to a fit."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxinc.tables.whole import IN_HAND, Whole

_KEY = "attrition"


class Totals(NamedTuple):
    """NaN where a table has no such thing."""

    people: Any
    rows: Any
    events: Any
    exposure: Any


@dataclass(frozen=True)
class Attrition:
    """For each table: what was read, what each step left out, and what was kept.

    Attributes:
        left, own: What is left of the whole table, and of the rows in hand.
    """

    lines: tuple[tuple[Any, ...], ...]
    table: str
    left: Totals
    own: Totals
    whole: Whole = IN_HAND

    @classmethod
    def begin(
        cls, table: str, totals: Totals, source: pd.DataFrame, whole: Whole = IN_HAND
    ) -> "Attrition":
        """Open the account of a table, after any that its frame brings along."""
        rows, lines = source.attrs.get(_KEY, (0, ()))
        # pandas keeps `attrs` on a selection of rows, for which they are no longer true.
        earlier = tuple(map(tuple, lines)) if rows == len(source) else ()
        read = Totals(*whole.total((table, "read"), totals).tolist())
        return cls((*earlier, (table, "read", *read)), table, read, totals, whole)

    def after(self, reason: str, totals: Totals) -> "Attrition":
        """The account after a step that leaves `totals`. One that loses nothing is not listed."""
        own = np.subtract(self.own, totals, dtype=float)
        lost = self.whole.total((self.table, reason), own.tolist()).copy()
        left = totals + np.subtract(self.left, self.own) - (lost - own)
        lost[np.abs(lost) <= 1e-12 * np.abs(np.array(self.left, dtype=float))] = 0
        if not np.nan_to_num(lost).any():
            return self
        line = (self.table, f"left out: {reason}", *lost.tolist())
        return replace(self, lines=(*self.lines, line), left=Totals(*left.tolist()), own=totals)

    def frame(self) -> pd.DataFrame:
        return _as_frame(self._closed())

    def attach(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Let `frame` carry the account to the next step."""
        frame.attrs[_KEY] = (len(frame), self._closed())
        return frame

    def _closed(self) -> tuple[tuple[Any, ...], ...]:
        return (*self.lines, (self.table, "kept", *map(float, self.left)))


def carried_account(frame: pd.DataFrame) -> pd.DataFrame:
    """The account that `attach` gave a frame."""
    return _as_frame(frame.attrs[_KEY][1])


def _as_frame(lines: tuple[tuple[Any, ...], ...]) -> pd.DataFrame:
    frame = pd.DataFrame(lines, columns=["table", "step", *Totals._fields])
    whole = [name for name in Totals._fields[:3] if (frame[name] % 1 == 0).all()]
    return frame.astype(dict.fromkeys(whole, int))


def counted(number: float, noun: str) -> str:
    """ "1 event", "2,500 events" or "3 people"."""
    plural = "people" if noun == "person" else f"{noun}s"
    return f"{number:,.10g} {noun if number == 1 else plural}"
