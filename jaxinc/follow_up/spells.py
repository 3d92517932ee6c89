"""Follow-up as arrays of spells at risk, and the account of all that is left out of them.

A period is [start, end), so an event on 1 January belongs to the year that begins then. Time at
risk is (start, stop], so for that person the boundary moves back by a sliver, within which the
event falls. Windows and cuts of the calendar share this rule, and so they add up.
"""

import dataclasses
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxinc.tables.axes import OLDEST_AGE, instant
from jaxinc.tables.table import Table
from jaxinc.tables.times import TIE_TOLERANCE, Times, are_years
from jaxinc.tables.whole import IN_HAND, Whole

_KEY = "attrition"
# Half a minute in years: ten times what `ties` takes for the same time at an age of 100.
SLIVER = 1e-6
# Under a second. Decimal years that differ by less are the same time.
SLACK = 1e-9
_UNDER_A_DAY = 0.002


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


def as_exact(years: np.ndarray) -> np.ndarray:
    """Decimal years for a new column, where 1950 must be read back as 1 January and not as a span.

    Such a number gains a third of a millisecond, which survives a text file of 15 digits.
    """
    with np.errstate(invalid="ignore"):
        return np.where(years % 1 == 0, years + 1e-11, years) if are_years(years) else years


def birthdays(birth: Times, whole: Whole) -> np.ndarray | None:
    """The days of birth, if all births are dates, or decimal years that were made from dates."""
    if birth.dates is not None or not birth.exact:
        return birth.dates
    days = _as_days(birth.years[:100])
    days = days if days is None else _as_days(birth.years)
    # 1950.0 and 1952.5 are days too, but only by chance.
    telling = whole.largest("births are not round", bool(np.any(birth.years % 0.5)))
    return days if not whole.largest("births are no days", days is None) and telling else None


def _as_days(years: np.ndarray) -> np.ndarray | None:
    if not are_years(years):
        return None
    year = np.floor(years).astype(int)
    starts = (np.arange(year.min(), year.max() + 2) - 1970).astype("M8[Y]").astype("M8[D]")
    day = (years - year) * np.diff(starts).astype(int)[year - year.min()]
    if np.abs(day - np.rint(day)).max() > 366 * SLACK:
        return None
    return starts[year - year.min()] + np.rint(day).astype(int)


def refuse_other_units(table: Table, spells: Spells) -> None:
    """Refuse ages that cannot be years, before they are added to the year of birth."""
    if spells.stop.max() <= OLDEST_AGE or not are_years(spells.birth):
        return
    stop = np.zeros(len(table))
    stop[spells.row] = spells.stop
    table.reject(
        stop > OLDEST_AGE,
        lambda k: (
            f"stop is {stop[k]:g} years after birth ({table.cell('birth', k)}). With calendar "
            "time, start and stop must be years since birth."
        ),
    )


def age_at_cut(spells: Spells, cut: float, tolerance: float) -> np.ndarray:
    """For each episode, the age that divides the period before `cut` from that after it."""
    if np.isinf(cut):
        return np.full(len(spells), cut)
    moment = instant("period_cuts", cut)
    age = in_days = cut - spells.birth
    if moment.dates is None and spells.birthday is None:
        return age
    if moment.dates is not None and spells.birthday is not None:
        first = spells.birthday.min()
        days = np.arange(first, spells.birthday.max() + np.timedelta64(1, "D"))
        place = (spells.birthday - first).view(np.int64)
        age = moment.since(Times.of_dates(days))[place]
        in_days = ((moment.dates - days).view(np.int64) / 365.25)[place]
    stop = spells.stop if spells.recorded is None else spells.recorded
    tied = (np.abs(stop - age) <= tolerance) | (np.abs(stop - in_days) <= tolerance)
    rows = np.flatnonzero(tied & (spells.target >= 0))
    start, stop = spells.start[rows], spells.stop[rows]
    age[rows] = np.where(stop - start < _UNDER_A_DAY, start, stop - SLIVER)
    return age
