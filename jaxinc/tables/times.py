"""Points in calendar time, given as dates or as decimal years."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


def _years_between(origin: np.ndarray, dates: np.ndarray) -> np.ndarray:
    """Completed years, plus the share of the current one, so that a birthday is a whole number."""
    known = ~np.isnat(origin) & ~np.isnat(dates)
    between = np.full(known.shape, np.nan)
    if not known.any():
        return between
    origin, dates = origin[known], dates[known]
    month, later = (each.astype("datetime64[M]").view(np.int64) for each in (origin, dates))
    # Looking up each month's first day is faster than converting it.
    first = min(month.min(), later.min()) - 24
    starts = np.arange(first, max(month.max(), later.max()) + 24).astype("datetime64[M]")
    starts = starts.astype("datetime64[D]").view(np.int64)
    day, days = origin.view(np.int64) - starts[month - first], dates.view(np.int64)

    def anniversary(years: np.ndarray) -> np.ndarray:
        """In a common year 29 February becomes 1 March."""
        return starts[month - first + 12 * years] + day

    years = (later - month) // 12
    years -= days < anniversary(years)
    last, following = anniversary(years), anniversary(years + 1)
    between[known] = years + (days - last) / (following - last)
    return between


@dataclass(frozen=True, eq=False)
class Times:
    """A column of calendar times.

    Attributes:
        years: Decimal years; NaN where missing, and ∞ for an open end such as 9999-12-31.
        dates: The days, as datetime64[D], if the column held dates.
    """

    years: np.ndarray
    dates: np.ndarray | None = None

    @classmethod
    def of_dates(cls, dates: np.ndarray) -> "Times":
        dates = dates.astype("datetime64[D]")
        codes, days = pd.factorize(dates.view(np.int64).ravel())
        days = days.view("datetime64[D]")
        years = 2000 + _years_between(np.full(days.shape, np.datetime64("2000-01-01")), days)
        years = years[codes].reshape(dates.shape)
        return cls(np.where(years >= 9000, np.inf, years), dates)

    def since(self, origin: "Times") -> np.ndarray:
        """Years since `origin`, such as age since birth. With dates, an anniversary is whole."""
        if self.dates is None or origin.dates is None:
            return self.years - origin.years
        between = _years_between(*np.broadcast_arrays(origin.dates, self.dates))
        return np.where(np.isinf(self.years), np.inf, between)
