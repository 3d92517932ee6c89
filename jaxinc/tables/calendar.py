"""The one reader of times: dates, decimal years, and years, months or periods as spans."""

import re

import numpy as np
import pandas as pd

from jaxinc.errors import InputError
from jaxinc.tables.ages import parse_bands
from jaxinc.tables.cells import as_text, distinct, strings
from jaxinc.tables.columns import evidence, labels_in, numbers_in
from jaxinc.tables.dates import (
    AmbiguousOrder,
    dates_of_counts,
    dates_of_digits,
    parse_dates,
    parse_month,
)
from jaxinc.tables.raw import RawTable
from jaxinc.tables.reading import DATE_ORDERS, DATE_ORIGINS
from jaxinc.tables.times import FAR_FUTURE, Scale, Times, are_years

_PERIOD = re.compile(r"\d{4}\s*[-–—]\s*\d{4}|[\[(].*")
_SHORT_PERIOD = re.compile(r"\d\d(\d\d)[-–/](\d\d)")
# The times of a life. Each column helps to tell what the numbers in the others are.
_LIFE = ("birth", "onset", "entry", "recruitment", "exit", "death")
# For these, one whole year in all rows may be the start or the end of a study.
_FIXED = ("entry", "recruitment", "exit")


def times_in(table: RawTable, role: str, absent: np.ndarray) -> Times:
    """A person's time in 2099 or later is an open end. A table's `year` may be any."""
    times = _written(table, role, absent)
    counted = times.dates is None and times.exact
    return times if counted or role == "year" else times.open_from(FAR_FUTURE)


def _written(table: RawTable, role: str, absent: np.ndarray) -> Times:
    cells, reading = table.frame[table.column(role)], table.reading
    if pd.api.types.is_datetime64_any_dtype(cells) and not isinstance(cells.dtype, pd.ArrowDtype):
        return Times.of_dates(cells.array.tz_localize(None).to_numpy())
    first = as_text(cells.iloc[int(absent.argmin())]) if not absent.all() else ""
    if parse_month(first) is not None or _SHORT_PERIOD.fullmatch(first):
        return _months(table, role, absent)
    if not re.search(r"\d[-/.]\d+[-/.]\d", first) or _PERIOD.fullmatch(first):
        numbers = numbers_in(table, role)
        bad = np.isnan(numbers) & ~absent
        if bad.any() and _PERIOD.fullmatch(table.cell(role, int(bad.argmax()))):
            return _periods(table, role, absent)
        if 2 * bad.sum() <= np.count_nonzero(~absent):
            table.reject(bad, lambda k: f"{role} ({table.cell(role, k)!r}) is not a year.")
            return _times_of_numbers(table, role, numbers)
    try:
        dates = parse_dates(strings(cells), reading.date_order, evidence(table, role))
    except AmbiguousOrder as error:
        raise InputError(
            f"{table.name}, row {table.row(error.position)}: {role} "
            f"({table.cell(role, error.position)!r}) may have the day or the month first, and no "
            f"date in the table decides. Pass {reading.option('date_order', *DATE_ORDERS)}."
        ) from None
    table.reject(np.isnat(dates) & ~absent, lambda k: _not_a_date(role, table.cell(role, k)))
    return Times.of_dates(dates)


def _not_a_date(role: str, cell: str) -> str:
    if parse_month(cell) is not None:
        return f"{role} ({cell!r}) is a month among dates. Write all as months, or all as dates."
    if re.fullmatch(r"\d\d?[-/. ]?(\d\d?[-/.]|[^\W\d]+[-/. ]?)\d\d", cell):
        return f"{role} ({cell!r}) does not give the century. Write years with four digits."
    if re.match(r"\d\d?[-/.]\d\d?[-/.]\d{4}", cell):
        return f"{role} ({cell!r}) is not a date, with day and month in the order of the others."
    return f"{role} ({cell!r}) is not a date such as 2005-03-31."


def _months(table: RawTable, role: str, absent: np.ndarray) -> Times:
    codes, found = distinct(table.frame[table.column(role)])
    labels = found.to_pylist()
    if role == "year" and all(map(_may_be_two_years, labels)):
        year = int(labels[0][:4])
        raise InputError(
            f"{table.name}: year ({labels[0]!r}) may be a month, a year that runs across two "
            f"calendar years, or both of those. Write a date, such as {year}-10-15, or a period, "
            f"such as {year}-{year + 1}."
        )
    months = np.array([*map(parse_month, labels), None], dtype="datetime64[M]")[codes]
    table.reject(
        np.isnat(months) & ~absent,
        lambda k: f"{role} ({table.cell(role, k)!r}) is not a month like 2005-03, as others are.",
    )
    return Times.of_months(months)


def _may_be_two_years(label: str) -> bool:
    match = _SHORT_PERIOD.fullmatch(label)
    return match is not None and (int(match[1]) + 1) % 100 == int(match[2])


def _periods(table: RawTable, role: str, absent: np.ndarray) -> Times:
    """Whether 2000-2005 includes its last year is decided from all rows."""
    codes, distinct = labels_in(table, role)
    labels = distinct.to_pylist()
    every = list(dict.fromkeys([*labels, *labels_in(table.as_read(role), role)[1].to_pylist()]))
    bands = parse_bands(every, "start")
    upper = np.where([label.isdecimal() for label in every], bands.lower + 1, bands.upper)
    lower, upper = (np.append(each, np.nan)[codes] for each in (bands.lower, upper))
    table.reject(
        (~np.isfinite(lower + upper) | (lower == 0)) & ~absent,
        lambda k: f"{role} ({table.cell(role, k)!r}) is not a closed period such as 1910-1919.",
    )
    return Times.of_spans(lower, upper)


def _times_of_numbers(table: RawTable, role: str, numbers: np.ndarray) -> Times:
    """Years, numbers such as 20050331, days since a program's origin, or any time since 0."""
    origin, given = table.reading.date_origin, ~np.isnan(numbers)
    scale = scale_of(table, role)
    is_open = ((numbers >= scale.open_from) & (numbers <= 10_000)) | (numbers == np.inf)
    large = (np.abs(numbers) > 3000) & ~is_open & (not scale.unlimited)
    if large.any():
        dates = dates_of_digits(numbers)
        if 2 * np.count_nonzero(~np.isnat(dates)) > given.sum():
            table.reject(np.isnat(dates) & given, lambda k: _not_a_date(role, table.cell(role, k)))
            return Times.of_dates(dates)
    if origin is not None and not scale.unlimited and not _holds_years(_as_read(table, role)):
        dates = dates_of_counts(numbers, origin)
        table.reject(
            np.isnat(dates) & given,
            lambda k: f"{role} ({table.cell(role, k)}) is not a date as {origin} counts them.",
        )
        return Times.of_dates(dates)
    table.reject(
        large,
        lambda k: (
            f"{role} ({table.cell(role, k)}) is not a year. If it is a date that a program stored "
            f"as a number, pass {table.reading.option('date_origin', DATE_ORIGINS[0])} "
            f"(or {', '.join(DATE_ORIGINS[1:-1])}). If all times count from one origin of your "
            f"own, such as in days, pass {table.reading.option('date_origin', 'none')}."
        ),
    )
    numbers = np.where(is_open, np.inf, numbers)
    return Times.of_spans(numbers, numbers + 1) if scale.spans else Times(numbers)


def scale_of(table: RawTable, role: str) -> Scale:
    """A whole calendar year is a span, unless `year_labels` says that it is 1 January."""
    if (known := table.scales.get(table.column(role))) is not None:
        return known
    numbers, labels = _as_read(table, role), table.reading.year_labels
    whole = bool(np.all(np.floor(numbers) == numbers)) and labels != "exact"
    if role == "year":
        return Scale(spans=whole)
    origin = table.reading.date_origin
    if origin == "none" or (origin is None and _counts_from_zero(table)):
        only_open = np.all((numbers <= 3000) | (numbers == 9999))
        return Scale(open_from=9999.0 if only_open else np.inf, unlimited=True)
    years = numbers[(numbers >= 1700) & (numbers < FAR_FUTURE)]
    if (numbers.size and not years.size and not _holds_years(numbers)) or (
        origin is None and _born_on_another_scale(table)
    ):
        return Scale()
    fixed = years.size > 0 and years.min() == years.max() and role in _FIXED
    if whole and fixed and labels is None and _has_finer_times(table):
        whole = False
    return Scale(spans=whole, open_from=FAR_FUTURE if _holds_years(numbers) else 9999.0)


def _as_read(table: RawTable, role: str) -> np.ndarray:
    """A column's finite numbers, in all the rows that were read."""
    numbers = numbers_in(table.as_read(role), role)
    return numbers[np.isfinite(numbers)]


def _holds_years(numbers: np.ndarray) -> bool:
    """Whether these can only be meant as calendar years, some perhaps for an open end."""
    placeholder = ((numbers >= 2999) & (numbers <= 3000)) | (np.floor(numbers) == 4712)
    return are_years(numbers[~placeholder & (np.floor(numbers) != 9999)])


def _sample(table: RawTable, role: str) -> list[str]:
    """A few of the cells of one of the table's times; none if it lacks that one."""
    if table.find(role) is None:
        return []
    cells = table.as_read(role).frame[table.column(role)]
    return strings(cells.iloc[:100]).drop_null().to_pylist()


def _counts_from_zero(table: RawTable) -> bool:
    for role in _LIFE[:4]:
        cells = _sample(table, role)
        if cells and all(re.fullmatch(r"0([.,]0*)?", cell) for cell in cells):
            return not _as_read(table, role).any()
    return False


def _born_on_another_scale(table: RawTable) -> bool:
    """Whether the earliest of the times is a small number, so that 2000 is no calendar year."""
    cells = next(filter(None, (_sample(table, role) for role in _LIFE[:2])), [])
    small = re.compile(r"(-\d+|\d{1,3})([.,]\d*)?")
    return 2 * sum(bool(small.fullmatch(cell)) for cell in cells) > len(cells)


def _has_finer_times(table: RawTable) -> bool:
    """Whether another of the times of a life is a date, a month or a decimal year."""
    for role in (role for role in _LIFE if table.find(role) is not None):
        cells = _sample(table, role)
        if cells and not re.fullmatch(r"\d{4}([.,]\d*)?", cells[0]):
            if not _PERIOD.fullmatch(cells[0]):
                return True
        elif np.any(_as_read(table, role) % 1):
            return True
    return False
