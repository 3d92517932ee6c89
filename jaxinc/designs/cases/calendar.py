"""Calendar time in a register: the window, and how finely a column of times is known."""

from typing import Any

import numpy as np

from jaxinc.designs.axes import instant
from jaxinc.errors import InputError, option
from jaxinc.tables.table import Table
from jaxinc.tables.times import Times

Window = tuple[float, float]


def register_times(table: Table, role: str, *, missing: bool = False) -> Times:
    """A register's times are in years from any origin, so its whole numbers are always spans."""
    times = table.times(role, missing=missing)
    if not missing:
        table.reject(
            np.isinf(times.years), lambda k: f"{role} ({table.cell(role, k)}) is not a time."
        )
    if times.calendar or table.reading.year_labels == "exact":
        return times
    whole = times.exact and np.all(times.years[np.isfinite(times.years)] % 1 == 0)
    return Times.of_spans(times.years, times.years + 1) if whole else times


def widths(times: Times) -> np.ndarray:
    """The length of each span in years; 0 for a time that is exact, open or missing."""
    known = np.isfinite(times.years)
    return np.subtract(times.upper, times.lower, out=np.zeros(known.size), where=known)


def is_coarse(times: Times) -> bool:
    """Whether these are years or periods, and not months or exact times."""
    return bool(widths(times).max(initial=0) > 0.1)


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
