"""Calendar time in a register: exact times, whole years, periods, and the window."""

import re
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxinc.errors import InputError, option
from jaxinc.tables.ages import parse_bands
from jaxinc.tables.table import Table
from jaxinc.tables.times import Times

Window = tuple[float, float]

_PERIOD = re.compile(r"\d{4}\s*[-–—]\s*\d{4}|[\[(].*")
_MONTH = re.compile(r"(\d{4})-(0[1-9]|1[0-2])")


@dataclass(frozen=True, eq=False)
class Spans:
    """A column of times as `limits[2, row]`, and as `times` if they are exact."""

    limits: np.ndarray
    times: Times | None = None


def calendar_spans(table: Table, role: str) -> Spans:
    """Dates and decimal years are exact, and a month such as 2005-03 is taken at its middle.

    A column of whole numbers holds calendar years, and one such as 1910-1919 holds periods.
    """
    if not pd.api.types.is_numeric_dtype(table.frame[table.column(role)]):
        first = table.cell(role, 0), table.cell(role, len(table) - 1)
        if any(_PERIOD.fullmatch(cell) for cell in first):
            return _periods(table, role)
        if _MONTH.fullmatch(first[0]):
            return _months(table, role)
    times = table.times(role)
    table.reject(np.isinf(times.years), lambda k: f"{role} ({table.cell(role, k)}) is not a time.")
    if times.dates is None and np.all(times.years % 1 == 0):
        return Spans(np.stack([times.years, times.years + 1]))
    return Spans(np.stack([times.years, times.years]), times)


def _periods(table: Table, role: str) -> Spans:
    codes, labels = pd.factorize(table.text(role))
    bands = parse_bands(list(labels), "start")
    years = np.array([label.isdecimal() for label in labels])
    limits = np.stack([bands.lower, np.where(years, bands.lower + 1, bands.upper)])[:, codes]
    table.reject(
        ~np.isfinite(limits).all(axis=0) | (limits[0] == 0),
        lambda k: f"{role} ({table.cell(role, k)!r}) is not a closed period such as 1910-1919.",
    )
    return Spans(limits)


def _months(table: Table, role: str) -> Spans:
    codes, labels = pd.factorize(table.text(role))
    matches = [_MONTH.fullmatch(label) for label in labels]
    years = np.array([int(m[1]) + (int(m[2]) - 0.5) / 12 if m else np.nan for m in matches])[codes]
    table.reject(
        np.isnan(years), lambda k: f"{role} ({table.cell(role, k)!r}) is not a month like 2005-03."
    )
    return Spans(np.stack([years, years]), Times(years))


def as_window(window: Any) -> Window:
    """Two decimal years or dates, as [start, end)."""
    try:
        start, end = (_as_year(time) for time in window)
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


def _as_year(time: Any) -> float:
    if isinstance(time, Real) or re.fullmatch(r"\s*-?[\d.]+\s*", str(time)):
        return float(time)
    return float(Times.of_dates(np.array([str(time).strip()[:10]], dtype="datetime64[D]")).years[0])
