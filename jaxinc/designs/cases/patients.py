"""A table of cases that were followed until death or the end of the window, checked."""

import numpy as np
import pandas as pd

from jaxinc.designs.cases.calendar import Window, calendar_spans
from jaxinc.designs.cases.register import read_counts
from jaxinc.errors import InputError, warn
from jaxinc.tables.answers import yes_or_no
from jaxinc.tables.table import Table
from jaxinc.tables.times import Times

PATIENT_ROLES = ("birth", "onset", "exit", "dead", "count")
_HALF_A_DAY = 0.5 / 365.25


class Patients:
    """Everyone who had the disease at some time in the window. Times are decimal years.

    Attributes:
        onset: NaN for those prevalent at the start whose onset is unknown.
        exit, dead: As they stood at the end of the window.
        incident, followed, prevalent: Who had onset in the window; who adds a duration from a known
            onset; and who died with an unknown one.
        entry, time: The years from onset to entering and leaving observation.
    """

    def __init__(self, table: Table, window: Window) -> None:
        self.table, (start, end) = table, window
        self.count = read_counts(table)
        self.birth = calendar_spans(table, "birth").limits.mean(axis=0)
        onset, last = _exact_times(table, "onset"), _exact_times(table, "exit")
        self.onset, stated = onset.years, np.where(np.isnan(last.years), np.inf, last.years)
        dead = yes_or_no(table, "dead", "for a death", {"dead": 1, "alive": 0})
        table.reject(
            dead & np.isinf(stated), "dead says that the person died, but exit has no time."
        )
        table.reject(
            (stated < self.onset) | (stated < self.birth - 1),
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
        self.exit, self.dead = np.minimum(stated, end), dead & (stated < end)
        known = ~np.isnan(self.onset)
        self.incident = known & (self.onset >= start)
        if not self.incident.any() or not self.dead.any():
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

    def contributions(self) -> pd.DataFrame:
        known = self.followed
        kinds = {
            "onset known, died": known & self.dead,
            "onset known, censored": known & ~self.dead,
            "onset unknown, died": self.prevalent,
            "onset unknown, alive at exit: not used": ~known & ~self.dead,
        }
        cases = [round(self.count @ rows) for rows in kinds.values()]
        return pd.DataFrame({"contribution": list(kinds), "cases": cases})


def _exact_times(table: Table, role: str) -> Times:
    times = table.times(role, missing=True)
    given = times.years[np.isfinite(times.years)]
    if times.dates is None and np.unique(given).size > 2 and np.all(given % 1 == 0):
        raise InputError(
            f"{table.name}: {role} holds whole years, and a duration needs dates or decimal years."
        )
    return times
