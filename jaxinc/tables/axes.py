"""Ages and calendar years, as the designs read and show them."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxinc.errors import InputError, warn
from jaxinc.tables.dates import parse_month
from jaxinc.tables.read import as_table
from jaxinc.tables.table import Table, as_text
from jaxinc.tables.times import Times, are_years

OLDEST_AGE = 130
_MOST_ROWS = 20_000


def calendar_years(table: Table) -> np.ndarray:
    """A `year` column as points in time: the middle of a whole year or of a period, else exact."""
    times = table.times("year")
    table.reject(np.isinf(times.years), lambda k: f"year ({table.cell('year', k)}) is not a year.")
    return times.years


def instant(name: str, value: Any) -> Times:
    """An argument such as the end of a window. A year or a month means its first day."""
    if not isinstance(value, bool) and re.fullmatch(r"\s*-?(\d{1,7}(\.\d*)?|inf)\s*", str(value)):
        year = np.array([float(value)])
        if np.isinf(year[0]) or year[0] % 1 or not are_years(year):
            return Times(np.where(year == 9999, np.inf, year))
        # As a day, it ties with a date on that day.
        return Times.of_dates((year.astype(int) - 1970).astype("datetime64[Y]"))
    if (month := parse_month(as_text(value))) is not None:
        return Times.of_dates(np.array([month]))
    times = as_table({name: [value]}, name, {"year": name}, ["year"]).times("year")
    return times if times.exact else Times(times.lower)


def mid_year(years: np.ndarray) -> np.ndarray:
    """Whole numbers mean the middle of those years. If any is fractional, all are exact."""
    return years + 0.5 if np.all(years % 1 == 0) else years


def as_shown(years: np.ndarray) -> np.ndarray:
    """Years for a table of results: integers, if all are whole."""
    return years.astype(int) if np.all(years % 1 == 0) else years


def warn_outside(ages: np.ndarray, lower: float, upper: float) -> None:
    """Say so if some ages lie outside those that the data speak of."""
    if ages.min() < 0:
        raise InputError(f"An age cannot be negative; got {ages.min():g}.")
    outside = ages[(ages < lower) | (ages > upper)]
    if outside.size:
        warn(
            f"Age {outside[-1]:g} lies outside the ages of the data, {lower:g} to {upper:g}, "
            "so the result there is an extrapolation."
        )


def combinations(
    profiles: pd.DataFrame, ages: np.ndarray, times: np.ndarray, most: int = _MOST_ROWS
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The rows of a result, with age running fastest: their keys, profile and place in `times`."""
    shape = len(profiles), times.size, ages.size
    check_rows(int(np.prod(shape)), most)
    profile, time, age = np.indices(shape).reshape(3, -1)
    return profiles.iloc[profile].reset_index(drop=True).assign(age=ages[age]), profile, time


def check_rows(rows: int, most: int = _MOST_ROWS) -> None:
    if rows > most:
        raise InputError(f"That is more than {most:,} rows of results, the limit. Ask for fewer.")
