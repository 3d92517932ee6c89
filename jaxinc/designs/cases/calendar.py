"""Calendar time in a register: exact times, whole years, periods, and the window."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxinc.designs.axes import instant
from jaxinc.errors import InputError, option
from jaxinc.tables.table import Table
from jaxinc.tables.times import Times

Window = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Spans:
    """A column of times as `limits[2, row]`, and as `times` if they are exact."""

    limits: np.ndarray
    times: Times | None = None


def calendar_spans(table: Table, role: str) -> Spans:
    """Dates and decimal years are exact, and a month such as 2005-03 is taken at its middle.

    A column of whole numbers holds calendar years, and one such as 1910-1919 holds periods.
    """
    times = table.times(role)
    table.reject(np.isinf(times.years), lambda k: f"{role} ({table.cell(role, k)}) is not a time.")
    if times.limits is not None and np.all(times.upper - times.lower > 0.1):
        return Spans(times.limits)
    if not times.calendar and np.all(times.years % 1 == 0):
        return Spans(np.stack([times.years, times.years + 1]))
    return Spans(np.stack([times.years, times.years]), Times(times.years, times.dates))


def as_window(window: Any) -> Window:
    """Two decimal years or dates, as [start, end)."""
    try:
        start, end = (float(instant("window", time).years[0]) for time in window)
    except (TypeError, ValueError):
        start = end = np.nan
    if not np.isfinite(start + end) or isinstance(window, str):
        raise InputError(
            f"The window must be two years or dates, its start and its end; got {window!r}. For "
            f"1993 to 2003 inclusive, pass {window_option(1993, 2004)}."
        )
    if end <= start:
        raise InputError(f"The window must end after it starts; got {start:g} to {end:g}.")
    return start, end


def window_option(start: float, end: float) -> str:
    flag = option("window")
    return f"{flag}({start:g}, {end:g})" if flag.endswith("=") else f"{flag} {start:g},{end:g}"
