"""Calendar times: exact, or known only to lie in a span such as a year or a month."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

# Databases write an end that has not come yet as a day in 2099, 2999, 4712 or 9999.
FAR_FUTURE = 2099.0
# Relative to the largest time. On a scale of 100 years it is about 3 seconds.
TIE_TOLERANCE = 1e-9


def are_years(numbers: np.ndarray) -> bool:
    """Whether these numbers, as far as they are finite, may all be calendar years."""
    return not np.any(np.isfinite(numbers) & ((numbers < 1700) | (numbers > 2200)))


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
        years: Decimal years, and of a span its middle. NaN where missing, and ∞ for an open end.
            Numbers that count from an origin, such as days, stay as they are.
        dates: The days, as datetime64[D], if the column held dates.
        limits: If the column held whole years, months or periods: their [start, end) as [2, row].
    """

    years: np.ndarray
    dates: np.ndarray | None = None
    limits: np.ndarray | None = None

    @property
    def exact(self) -> bool:
        return self.limits is None

    @property
    def lower(self) -> np.ndarray:
        return self.years if self.limits is None else self.limits[0]

    @property
    def upper(self) -> np.ndarray:
        return self.years if self.limits is None else self.limits[1]

    @property
    def calendar(self) -> bool:
        """Whether these are calendar times, and so in years."""
        return self.dates is not None or are_years(self.years)

    @classmethod
    def of_spans(cls, lower: np.ndarray, upper: np.ndarray) -> "Times":
        return cls((lower + upper) / 2, None, np.stack([lower, upper]))

    @classmethod
    def of_months(cls, months: np.ndarray) -> "Times":
        """Middles are a twelfth of a year apart. Limits are days, to compare with dates."""
        middle = np.where(np.isnat(months), np.nan, 1970 + (months.view(np.int64) + 0.5) / 12)
        limits = np.stack([cls.of_dates(months + np.timedelta64(k, "M")).years for k in (0, 1)])
        return cls(np.where(np.isinf(limits[0]), np.inf, middle), None, limits)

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

    def open_from(self, year: float) -> "Times":
        """With an open end in place of each time from this year on."""
        late = self.lower >= year
        limits = None if self.limits is None else np.where(late, np.inf, self.limits)
        return replace(self, years=np.where(late, np.inf, self.years), limits=limits)

    def between(self, earliest: np.ndarray | float, latest: np.ndarray | float) -> "Times":
        """Spans cut to what is known besides. One that would become empty stays as it is."""
        if self.limits is None:
            return self
        lower, upper = np.fmax(self.lower, earliest), np.fmin(self.upper, latest)
        cut = np.isfinite(self.years) & (lower <= upper) & (lower < self.upper)
        cut &= (lower > self.lower) | (upper < self.upper)
        with np.errstate(invalid="ignore"):
            middle = np.where(cut, (lower + upper) / 2, self.years)
        return Times(middle, None, np.where(cut, [lower, upper], self.limits))


def in_order(*columns: Times) -> list[Times]:
    """Times that happen in this order, such as onset, entry and exit, with each span placed so.

    A span is cut to what the others allow: an onset in 2004 before an entry on 1 March 2004 lies at
    about 1 February. Times that share one span divide it evenly, as uniform order statistics do.
    Rows whose times cannot be in this order stay out of order, for the caller to refuse.
    """
    if all(each.exact for each in columns):
        return list(columns)
    known = [np.isfinite(each.years) for each in columns]
    earliest = np.fmax.accumulate(np.where(known, [each.lower for each in columns], np.nan))
    latest = np.fmin.accumulate(np.where(known, [each.upper for each in columns], np.nan)[::-1])
    cut = list(map(Times.between, columns, earliest, latest[::-1]))
    placed = []
    for k, own in enumerate(cut):
        same = np.array([(each.lower == own.lower) & (each.upper == own.upper) for each in cut])
        tied = (same.sum(axis=0) > 1) & known[k]
        with np.errstate(invalid="ignore"):
            share = (same[:k].sum(axis=0) + 1) / (same.sum(axis=0) + 1)
            years = np.where(tied, own.lower + share * (own.upper - own.lower), own.years)
        placed.append(replace(own, years=years))
    return placed


class Scale(NamedTuple):
    """What the numbers in a column of times are. It is decided from all rows, before any selection.

    Attributes:
        spans: Whether they are whole calendar years.
        open_from: Numbers from this to 10,000 stand for an open end.
        unlimited: Whether they count from an origin, in any unit, and so can be of any size.
    """

    spans: bool = False
    open_from: float = 9999.0
    unlimited: bool = False


def snap(*times: np.ndarray) -> list[np.ndarray]:
    """The same arrays, with times that differ only by rounding error made exactly equal.

    Each run of tied times takes the value that appears first, so pass cuts and other given times
    before computed ones. NaN and infinity are left as they are.
    """
    joined = np.concatenate([np.ravel(each) for each in times], dtype=float)
    distinct = np.unique(joined[np.isfinite(joined)])
    follows = np.diff(distinct, prepend=-np.inf) <= TIE_TOLERANCE * np.abs(distinct).max(initial=0)
    if follows.any():  # Few times are in a run of several, and only those need their order.
        in_run = follows | np.append(follows[1:], False)
        values, run = distinct[in_run], np.cumsum(~follows[in_run]) - 1
        place = pd.Index(values).get_indexer(joined)
        moved = np.flatnonzero(place >= 0)
        own = run[place[moved]]
        earliest = np.full(run[-1] + 1, joined.size)
        np.minimum.at(earliest, own, moved)
        joined[moved] = joined[earliest[own]]
    parts = np.split(joined, np.cumsum([np.size(each) for each in times])[:-1])
    return [part.reshape(np.shape(each)) for part, each in zip(parts, times, strict=True)]
