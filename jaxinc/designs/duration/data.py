"""A table of cases that were followed until death or the end of the window, checked."""

import numpy as np
import pandas as pd

from jaxinc.designs.cases.data import (
    Window,
    read_counts,
    register_times,
    widths,
    without_total_rows,
)
from jaxinc.errors import InputError, option, warn
from jaxinc.tables.axes import OLDEST_AGE
from jaxinc.tables.table import Table, yes_or_no
from jaxinc.tables.times import Times, in_order

PATIENT_ROLES = ("birth", "onset", "exit", "dead", "count")
_HALF_A_DAY = 0.5 / 365.25
# The share of the time since onset that may be a guess, for deaths in the very span of the onset.
_MOST_GUESSED = 0.02
# In years. Within a longer period of births, the survivors are much younger than its middle says.
_WIDEST_BIRTHS = 10


class Patients:
    """Everyone who had the disease at some time in the window. Times are decimal years.

    A time that is known only to a year or a month lies at the middle of what the others allow.

    Attributes:
        onset: NaN for those prevalent at the start whose onset is unknown.
        exit, dead: As they stood at the end of the window.
        born: The times of birth as they were read.
        rounding: The widest span among the births, among the onsets and among the exits.
        incident, followed, prevalent: Who had onset in the window; who adds a duration from a known
            onset; and who died with an unknown one.
        only_if_dead: Those ill before the window, if the table lists none like them who lived.
        entry, time: The years from onset to entering and leaving observation.
        time_limits: [2, row], between which `time` lies; None if onset and exit are exact.
    """

    def __init__(self, table: Table, window: Window) -> None:
        self.table = table = without_total_rows(table)
        start, end = window
        self.count = read_counts(table)
        self.born = register_times(table, "birth")
        ill, left = (_in_window(table, role, window) for role in ("onset", "exit"))
        self.rounding = [float(widths(each).max()) for each in (self.born, ill, left)]
        dead = yes_or_no(table, "dead", "for a death", {"dead": 1, "alive": 0})
        left = _until_closed(left, dead, end)
        birth, onset, last = in_order(self.born, ill, left)
        self.birth, self.onset = birth.years, onset.years
        stated = np.where(np.isnan(last.years), np.inf, last.years)
        self._check_order(stated, dead, start)
        self.exit, self.dead = np.minimum(stated, end), dead & (stated < end)
        known = ~np.isnan(self.onset)
        self.incident = known & (self.onset >= start)
        if not (self.count @ self.incident and self.count @ self.dead):
            raise InputError(
                f"{table.name} must have both onsets and deaths in the window, "
                f"{start:g} to {end:g}."
            )
        self.entry = np.maximum(start - self.onset, 0)
        self.time = np.where(stated < end, last.since(onset), end - self.onset)
        self.time = np.maximum(self.time, self.entry)
        at_once = self.dead & (self.time == 0)
        if at_once.any():
            self.time[at_once] = _HALF_A_DAY
            warn(f"{self.count @ at_once:,.0f} who died at their onset are given half a day.")
        self.followed, self.prevalent = known, ~known & self.dead
        living = ~self.incident & ~self.dead & (self.count > 0)
        self.only_if_dead = ~(known if living.any() else self.incident) & ~np.any(living & ~known)
        self.time_limits = None if ill.exact and left.exact else self._time_limits(ill, left)

    def ages(self, window: Window, used: np.ndarray | bool = True) -> np.ndarray:
        """[2, row]: the ages at entry and at exit. The rows that are `used` are checked."""
        table, rows = self.table, used & (self.count > 0)
        table.reject(
            rows & (widths(self.born) > _WIDEST_BIRTHS),
            lambda k: (
                f"birth ({table.cell('birth', k)}) spans more than {_WIDEST_BIRTHS} years, which "
                "is too coarse for a mortality by age. Give the year of birth."
            ),
        )
        entry = np.maximum(np.fmax(self.onset, window[0]) - self.birth, 0)
        exit = np.maximum(self.exit - self.birth, entry)
        exit = np.where(self.incident & self.dead & (exit == entry), entry + _HALF_A_DAY, exit)
        table.reject(rows & (exit > OLDEST_AGE), lambda k: f"the age at exit is {exit[k]:.0f}.")
        return np.stack([entry, exit])

    def contributions(self, all_used: bool) -> pd.DataFrame:
        known = self.followed
        kinds = {
            "onset known, died": known & self.dead,
            "onset known, censored": known & ~self.dead,
            "onset unknown, died": self.prevalent,
            "onset unknown, alive at exit" + ": not used" * (not all_used): ~known & ~self.dead,
        }
        cases = [round(self.count @ rows) for rows in kinds.values()]
        return pd.DataFrame({"contribution": list(kinds), "cases": cases})

    def _check_order(self, stated: np.ndarray, dead: np.ndarray, start: float) -> None:
        table = self.table
        table.reject(
            dead & np.isinf(stated), "dead says that the person died, but exit has no time."
        )
        table.reject(
            (stated < self.onset) | (stated < self.birth),
            lambda k: (
                f"exit ({table.cell('exit', k)}) is before onset or birth. It is a time, "
                "not a length."
            ),
        )
        table.reject(
            stated < start,
            lambda k: (
                f"exit ({table.cell('exit', k)}) is before the window opens in {start:g}. "
                "Remove such rows."
            ),
        )
        table.reject(
            (self.onset < self.birth) & (self.onset < start),
            lambda k: f"onset ({table.cell('onset', k)}) is before birth.",
        )
        table.reject(
            np.isnan(self.onset) & (self.born.lower >= start),
            lambda k: (
                f"onset is empty, which means ill before {start:g}, but birth "
                f"({table.cell('birth', k)}) is later. Fill in the onset."
            ),
        )

    def _time_limits(self, onset: Times, exit: Times) -> np.ndarray:
        """The coarser of the two times gives the limits, and the other is taken at its middle."""
        at_once = self.incident & self.dead & (exit.lower < onset.upper)
        lived = np.where(self.incident, self.count * self.time, 0)
        if lived @ at_once > _MOST_GUESSED * lived.sum():
            raise InputError(
                f"{self.table.name}: {self.count @ at_once / (self.count @ self.incident):.0%} of "
                "the new cases died within the year or month of their onset, so onset and exit are "
                "too coarse for the duration of this disease. Give finer times. If a year means "
                f"exactly 1 January, pass {self.table.reading.option('year_labels', 'exact')}."
            )
        with np.errstate(invalid="ignore"):
            if self.rounding[1] > 2 * self.rounding[2]:
                limits = exit.years - np.stack([onset.upper, onset.lower])
            else:
                limits = np.stack([exit.lower, exit.upper]) - onset.years
        usable = self.dead & self.followed & (limits[1] > 0)
        return np.where(usable, np.maximum(limits, 0), self.time)


def _in_window(table: Table, role: str, window: Window) -> Times:
    """A span that an end of the window divides lies inside it, unless the table reaches beyond."""
    times = register_times(table, role, missing=True)
    given = np.isfinite(times.years)
    for edge, beyond in (
        (window[0], times.upper <= window[0]),
        (window[1], times.lower >= window[1]),
    ):
        table.reject(
            (times.lower < edge - 1e-7) & (times.upper > edge + 1e-7) & np.any(beyond & given),
            lambda k, edge=edge: (  # type: ignore[misc]
                f"{role} ({table.cell(role, k)}) may be before or after {edge:g}. Let "
                f"{option('window')} begin and end with whole years or months, as the table does."
            ),
        )
    return times.between(*window)


def _until_closed(exit: Times, dead: np.ndarray, end: float) -> Times:
    """Those alive in the register's last year or month were followed to its end, not its middle."""
    if exit.limits is None:
        return exit
    closed = min(end, np.where(np.isnan(exit.years), np.inf, exit.upper).max())
    alive = ~dead & (exit.upper >= closed)
    return Times(np.where(alive, closed, exit.years), None, np.where(alive, closed, exit.limits))
