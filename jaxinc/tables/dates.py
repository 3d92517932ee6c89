"""Dates in their usual spellings, and as counts from an origin."""

import contextlib
import datetime
import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxinc.tables.cells import encode, matches

# English, German, Danish and French. Three or more letters will do, if they fit only one month.
_MONTHS = (
    "january januar jänner janvier",
    "february februar février",
    "march märz maerz mrz marts mars",
    "april avril",
    "may mai maj",
    "june juni juin",
    "july juli juillet",
    "august août",
    "september septembre",
    "october oktober octobre",
    "november novembre",
    "december dezember décembre",
)
_CLOCK = r"(?:T|,? +|:)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?i:[ap]m)? ?(?:Z|UTC|[-+]\d\d:?\d\d)?$"
_YEAR_FIRST = re.compile(r"(\d{4})([-/.]) ?(\d\d?)\2 ?(\d\d?)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4})")
_DAY, _NAME = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>[^\W\d_]{3,})"
_NAMED = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"{_DAY}[-/. ]*{_NAME}[-/., ]*(?P<year>\d{{4}})",
        rf"{_NAME}[-/. ]*{_DAY}[-/., ]+(?P<year>\d{{4}})",
        rf"(?P<year>\d{{4}})[-/. ]*{_NAME}[-/. ]*{_DAY}",
    )
]
_MONTH_FORMS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(?P<year>\d{4})[-/M](?P<month>\d\d?)",
        r"(?P<month>\d\d?)[-/](?P<year>\d{4})",
        rf"{_NAME}[-/., ]*(?P<year>\d{{4}})",
        rf"(?P<year>\d{{4}})[-/. ]*{_NAME}",
    )
]
# Day 0, and the units in a day.
_ORIGINS = {
    "excel": ("1899-12-30", 1),
    "sas": ("1960-01-01", 1),
    "stata": ("1960-01-01", 1),
    "spss": ("1582-10-14", 86_400),
}
_EARLIEST, _LATEST = np.datetime64("1600-01-01"), np.datetime64("9999-12-31")
_NO_DATE = np.datetime64("NaT", "D")


class AmbiguousOrder(Exception):
    """A date such as 03/04/2005, with nothing to say whether the day or the month comes first."""

    def __init__(self, position: int) -> None:
        self.position = position


def month_number(name: str) -> int | None:
    name = name.casefold()
    found = [
        number
        for number, names in enumerate(_MONTHS, start=1)
        if len(name) >= 3 and any(each.startswith(name) for each in names.split())
    ]
    return found[0] if len(found) == 1 else None


def parse_month(label: str) -> np.datetime64 | None:
    """A month such as 2004-02, 2004M02, 02/2004 or February 2004."""
    match = next(filter(None, (form.fullmatch(label) for form in _MONTH_FORMS)), None)
    if match is None:
        return None
    month = int(match["month"]) if match["month"].isdecimal() else month_number(match["month"])
    if not 1 <= (month or 0) <= 12 or int(match["year"]) < 1600:
        return None
    return np.datetime64(f"{match['year']}-{month:02}")


def parse_dates(
    text: pa.Array, order: str | None = None, others: Iterable[Iterable[pa.Array]] = ()
) -> np.ndarray:
    """A column's days, without any time of day; NaT wherever a cell is empty or is not a date.

    `others` are sets of columns, the most telling first, to ask if this one does not show its
    order of day and month.
    """
    with contextlib.suppress(pa.ArrowInvalid):
        text[:100].cast(pa.date32())  # Arrow is slow to fail on a long column.
        return _plausible(text.cast(pa.date32()).to_numpy(zero_copy_only=False))
    codes, labels = _days(text)
    if order is None:
        day_first, month_first = _votes(labels)
        order = "mdy" if month_first > day_first else "dmy"
        if not day_first and not month_first:
            order = _order_from(others, codes, labels)
    dates = np.array([*(_date(label, order) for label in labels), _NO_DATE], dtype="datetime64[D]")
    return _plausible(dates)[codes]


def dates_of_counts(counts: np.ndarray, origin: str, per_day: int | None = None) -> np.ndarray:
    """Days or seconds since a program's origin, as days."""
    start, usual = _ORIGINS[origin]
    days = np.floor(counts / (per_day or usual))
    if origin == "excel":  # It counts a 29 February 1900.
        days = days + ((days > 0) & (days < 60))
    known = np.abs(days) < 1e7
    dates = np.datetime64(start) + np.where(known, days, 0).astype("timedelta64[D]")
    return _plausible(np.where(known, dates, _NO_DATE))


def dates_of_digits(numbers: np.ndarray) -> np.ndarray:
    """Numbers such as 20050331, as days."""
    known = (numbers >= 1e7) & (numbers < 1e8) & (np.floor(numbers) == numbers)
    digits = np.where(known, numbers, 0).astype(np.int64)
    year, month, day = digits // 10_000, digits // 100 % 100, digits % 100
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1)
    known &= (month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == months)
    return _plausible(np.where(known, dates, _NO_DATE))


def _plausible(dates: np.ndarray) -> np.ndarray:
    return np.where((dates >= _EARLIEST) & (dates <= _LATEST), dates, _NO_DATE)


def _days(text: pa.Array) -> tuple[np.ndarray, list[str]]:
    if pc.any(pc.match_substring(text, ":")).as_py():
        text = pc.replace_substring_regex(text, _CLOCK, "")
    codes, labels = encode(text)
    return codes, labels.to_pylist()


def _votes(labels: list[str]) -> tuple[int, int]:
    """How many labels are dates only with the day first, and only with the month first."""
    pairs = [(int(m[1]), int(m[3])) for m in map(_YEAR_LAST.fullmatch, labels) if m]
    return sum(b <= 12 < a <= 31 for a, b in pairs), sum(a <= 12 < b <= 31 for a, b in pairs)


def _order_from(others: Iterable[Iterable[pa.Array]], codes: np.ndarray, labels: list[str]) -> str:
    doubtful = [
        k
        for k, match in enumerate(map(_YEAR_LAST.fullmatch, labels))
        if match and int(match[1]) != int(match[3]) and _date(match[0], "dmy") is not None
    ]
    if not doubtful:
        return "dmy"
    for columns in others:
        # 31.01.2005 in one column says nothing of 03/04/2005 in another.
        mark = re.sub(r"\d", "", labels[doubtful[0]])[0]
        alike = [column.filter(matches(column, rf"\d\d?[{mark}].*")) for column in columns]
        day_first, month_first = _votes([day for column in alike for day in _days(column)[1]])
        if bool(day_first) != bool(month_first):
            return "dmy" if day_first else "mdy"
    raise AmbiguousOrder(int(np.argmax(codes == doubtful[0])))


def _date(label: str, order: str) -> datetime.date | None:
    if match := _YEAR_FIRST.fullmatch(label):
        year, month, day = int(match[1]), int(match[3]), int(match[4])
    elif match := _YEAR_LAST.fullmatch(label):
        year, month, day = int(match[4]), int(match[3]), int(match[1])
        if order == "mdy":
            month, day = day, month
    elif match := next(filter(None, (pattern.fullmatch(label) for pattern in _NAMED)), None):
        year, month, day = int(match["year"]), month_number(match["month"]) or 0, int(match["day"])
    else:
        return None
    try:
        return datetime.date(year, month, day)
    except ValueError:
        return None
