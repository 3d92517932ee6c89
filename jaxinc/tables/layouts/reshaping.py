"""Steps that several layouts share."""

import dataclasses
import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxinc.tables.ages import AmbiguousAges, Kind, parse_bands, read_label
from jaxinc.tables.cells import TEXT, as_column, distinct, strings
from jaxinc.tables.reading import check_size
from jaxinc.tables.selection import leave_out
from jaxinc.tables.table import Table
from jaxinc.tables.words import sex_of

_OPEN = "Y_OPEN"
# In years. One value for a wider band says too little of the ages that finer bands leave out.
_WIDEST_KEPT = 20


def rename(table: Table, names: Mapping[str, str]) -> Table:
    """Give new names to those of these columns that the table has. The old ones still find them."""
    renamed = dict(table.renamed)
    frame = table.frame
    for old, new in names.items():
        found = [name for name in frame.columns if name.casefold() == old.casefold()]
        if len(found) == 1 and (new not in frame.columns or found == [new]):
            frame = frame.rename(columns={found[0]: new})
            renamed[found[0]] = new
    return dataclasses.replace(table, frame=frame, renamed=renamed)


def with_columns(table: Table, **columns: object) -> Table:
    return dataclasses.replace(table, frame=table.frame.assign(**columns))


def with_decimal(table: Table, mark: str) -> Table:
    reading = dataclasses.replace(table.reading, decimal=table.reading.decimal or mark)
    return dataclasses.replace(table, reading=reading)


def relabelled(cells: pd.Series, patterns: Mapping[str, str]) -> pd.api.extensions.ExtensionArray:
    """A column's text after these replacements."""
    codes, found = distinct(cells)
    labels = found.to_pylist()
    for pattern, replacement in patterns.items():
        labels = [re.sub(pattern, replacement, label) for label in labels]
    return as_column(pa.array([*labels, ""], TEXT).take(np.where(codes < 0, len(labels), codes)))


def with_plain_sexes(table: Table) -> Table:
    if "sex" not in table.frame:
        return table
    labels = distinct(table.frame["sex"])[1].to_pylist()
    plain = {f"^{re.escape(label)}$": sex for label in labels if (sex := sex_of(label))}
    return with_columns(table, sex=relabelled(table.frame["sex"], plain))


def asks_for(named: Collection[str], columns: Sequence[str]) -> bool:
    """Whether the user gives a role to one of these columns, which must then stay as they are."""
    return bool({name.casefold() for name in named} & {name.casefold() for name in columns})


def stacked(table: Table, first: int, keys: Mapping[str, Sequence[str]]) -> Table:
    """The columns from place `first` on, one under another in `value`. `keys` label each one."""
    frame, count = table.frame, table.frame.shape[1] - first
    check_size(table.name, "rows", len(frame) * count)
    long = frame.iloc[np.tile(np.arange(len(frame)), count), :first].copy()
    for name, labels in keys.items():
        long[name] = as_column(pa.array(labels, TEXT).take(np.arange(count).repeat(len(frame))))
    parts = [frame.iloc[:, first + k] for k in range(count)]
    if all(isinstance(part.dtype, pd.StringDtype) for part in parts):
        long["value"] = as_column(pa.concat_arrays(list(map(strings, parts))).fill_null(""))
    else:
        long["value"] = np.concatenate([part.to_numpy(dtype=object) for part in parts])
    return dataclasses.replace(table, frame=long)


def ignoring(table: Table, names: Sequence[str]) -> Table:
    """The table, with these columns marked as naming no group."""
    return dataclasses.replace(
        table, ignored=(*table.ignored, *filter(None, map(table.find, names)))
    )


def on_first_of_january(table: Table) -> Table:
    """A population that is counted at the start of each year."""
    labels = table.reading.year_labels or "exact"
    return dataclasses.replace(
        table, reading=dataclasses.replace(table.reading, year_labels=labels)
    )


def finest_bands(table: Table, value: str) -> Table:
    """One set of bands for each series: the rows that differ only in age and in their numbers."""
    if "age" not in table.frame or table.missing("age").any():
        return table
    series, given = _series(table, value), ~table.missing(value)
    empty = np.bincount(series, given)[series] == 0
    if empty.any() and not empty.all():
        table = leave_out(table, empty, "of years or groups that have no values")
        series, given = series[~empty], given[~empty]
    table = _with_open_band(table, series, given)
    codes, labels = table.codes("age")
    try:
        bands = parse_bands(list(labels), table.age_labels)
    except AmbiguousAges:
        return table
    # 0: the series lacks the band; 1: it has no value there; 2: it has one.
    status = np.zeros((series.max() + 1, len(labels)), dtype=np.int8)
    status[series, codes] = 1 + given
    patterns, pattern = np.unique(status, axis=0, return_inverse=True)
    surplus = np.array([_surplus(each, bands.lower, bands.upper) for each in patterns])
    rows = surplus[pattern.ravel()[series], codes] | ((labels == _OPEN)[codes] & ~given)
    return leave_out(table, rows, "whose ages are also given in other bands, wholly or in part")


def _series(table: Table, value: str) -> np.ndarray:
    names = table.other_columns(["age", value, "lower", "upper"])
    keys = pd.DataFrame({name: distinct(table.frame[name])[0] for name in names})
    return keys.groupby(names).ngroup().to_numpy() if names else np.zeros(len(table), dtype=int)


def _with_open_band(table: Table, series: np.ndarray, given: np.ndarray) -> Table:
    """Eurostat's Y_OPEN starts after the last age at which the series has a value."""
    codes, labels = table.codes("age")
    if _OPEN not in labels:
        return table
    read = [read_label(label) for label in labels]
    single = [each if each and each.kind is Kind.BAND else None for each in read]
    ends = np.array([each.upper if each and each.upper - each.lower == 1 else 0 for each in single])
    closed = np.array([each.upper if each and each.upper < np.inf else 0 for each in single])
    start = np.zeros(series.max() + 1)
    np.maximum.at(start, series[given], (ends if ends.max() > 1 else closed)[codes[given]])
    ages, rows = labels[codes], (labels == _OPEN)[codes] & (start[series] > 0)
    ages[rows] = [f"Y_GE{age:g}" for age in start[series[rows]]]
    return with_columns(table, age=ages)


def _surplus(status: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Which of a series' bands to leave out.

    The others do not overlap. They have values for as many ages as possible, and in as many bands.
    But a wide summary such as <70 gives way to finer bands, even if they cover only part of it.
    """
    valued = (status == 2) & (lower < upper)
    wide = np.flatnonzero(valued & (upper - lower > _WIDEST_KEPT) & np.isfinite(upper))
    inside = (lower[valued] >= lower[wide, None]) & (upper[valued] <= upper[wide, None])
    summaries = wide[inside.sum(axis=1) > 2]
    offered = np.setdiff1d(np.flatnonzero((status > 0) & (lower < upper)), summaries)
    offered = offered[np.argsort(upper[offered], kind="stable")]
    ends = upper[offered]
    # The best choice among the first so many bands: its merit, and the bands.
    best: list[tuple[tuple[int, int, int], list[int]]] = [((0, 0, 0), [])]
    for k in offered:
        (days, given, count), bands = best[np.searchsorted(ends, lower[k], side="right")]
        if status[k] == 2:
            days += round(365 * min(upper[k], 1e6)) - round(365 * lower[k])
            given += 1
        merit = (days, given, count + 1)
        best.append((merit, [*bands, int(k)]) if merit > best[-1][0] else best[-1])
    surplus = np.zeros(status.size, dtype=bool)
    surplus[np.setdiff1d(offered, best[-1][1])] = surplus[summaries] = True
    return surplus
