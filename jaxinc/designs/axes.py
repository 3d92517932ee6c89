"""Ages and calendar years, as the designs read and show them."""

import numpy as np
import pandas as pd

from jaxinc.errors import InputError, warn
from jaxinc.tables.ages import parse_bands
from jaxinc.tables.table import Table

OLDEST_AGE = 130


def calendar_years(table: Table) -> np.ndarray:
    """A `year` column as points in time: the middle of a whole year or of a period, else exact."""
    codes, labels = pd.factorize(table.text("year"))
    if any(label.count("-") + label.count("–") == 1 for label in labels):
        periods = parse_bands(list(labels), None)
        if np.isfinite(periods.lower + periods.upper).all():
            return ((periods.lower + periods.upper) / 2)[codes]
    times = table.times("year")
    table.reject(np.isinf(times.years), lambda k: f"year ({table.cell('year', k)}) is not a year.")
    return times.years if times.dates is not None else mid_year(times.years)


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
