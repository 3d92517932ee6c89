"""The downloads of the German and the Danish statistical offices."""

import dataclasses
import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from jaxinc.errors import warn
from jaxinc.tables.ages import read_label
from jaxinc.tables.cells import as_text, is_typed, matches, strings
from jaxinc.tables.formats.sheet import MARGIN, Sheet, is_period
from jaxinc.tables.layouts.reshaping import (
    asks_for,
    relabelled,
    rename,
    stacked,
    with_columns,
    with_decimal,
)
from jaxinc.tables.table import Table
from jaxinc.tables.words import sex_of

_GERMAN_SOURCE = re.compile(r"destatis|genesis|statistisches (bundes|landes)amt", re.IGNORECASE)
_GERMAN_AGE = re.compile(r"\d[- ]*j[aä]hr", re.IGNORECASE)
_GERMAN_NAMES = {
    **dict.fromkeys(["Alter", "Altersjahre", "Altersgruppe", "Altersgruppen"], "age"),
    **dict.fromkeys(["Jahr", "Stichtag"], "year"),
    "Geschlecht": "sex",
}
# A dash is exactly zero. A slash is too uncertain to print, and an x would have no meaning.
_ZERO, _UNKNOWN = "[-–]", "[/xX…]"
_DANISH_NAMES = {"ALDER": "age", "TID": "year", "KØN": "sex", "KON": "sex", "KOEN": "sex"}
_QUARTERS = {rf"^(\d{{4}})[KQ]{k + 1}$": rf"\1-{3 * k + 1:02}-01" for k in range(4)}


def destatis(table: Table, sheet: Sheet, named: Collection[str]) -> Table | None:
    frame = table.frame
    samples = [
        [as_text(cell) for cell in frame.iloc[:MARGIN, k].dropna()]
        for k, kind in enumerate(frame.dtypes.to_numpy()[:4])
        if not is_typed(kind)
    ]
    has_ages = any(
        _GERMAN_AGE.search(cell) and read_label(cell) for cells in samples for cell in cells
    )
    official = _GERMAN_SOURCE.search(sheet.remarks)
    if not has_ages and not official:
        return None
    names = [name or _name_of(frame.iloc[:MARGIN, k]) for k, name in enumerate(frame.columns)]
    columns = [frame.iloc[:, k] for k in range(len(names))]
    dashes = sum(int(_signs(cells, _ZERO).sum()) for cells in columns)
    if dashes and not official:
        warn(f"{table.name}: a dash is read as 0, as in German statistics ({dashes:,} in all).")
    frame = pd.DataFrame(dict(enumerate(map(_without_signs, columns))))
    table = rename(dataclasses.replace(table, frame=frame.set_axis(names, axis=1)), _GERMAN_NAMES)
    if official and sheet.separator == ";":
        table = with_decimal(table, ",")
    first = next((k for k, name in enumerate(names) if is_period(name) or sex_of(name)), len(names))
    keys = _keys_across(names[first:], sheet)
    if not keys or set(keys) & set(table.frame.columns) or asks_for(named, names[first:]):
        return table
    # A label that repeats is written only once.
    for k in range(first - 1):
        cells = table.frame.iloc[:, k]
        table.frame.isetitem(k, cells.mask(matches(strings(cells).fill_null(""), "")).ffill())
    return stacked(table, first, keys)


def _name_of(cells: pd.Series) -> str:
    """What a column without a name holds."""
    labels = strings(cells).drop_null().to_pylist()
    for name, fits in (("year", is_period), ("sex", sex_of), ("age", read_label)):
        if 2 * sum(bool(fits(label)) for label in labels) > len(labels):
            return name
    return ""


def _signs(cells: pd.Series, sign: str) -> np.ndarray:
    """Where a column of numbers has this sign. In a column of labels it is only a label."""
    if is_typed(cells) or cells.dtype == "category":
        return np.zeros(len(cells), dtype=bool)
    text = strings(cells)
    return matches(text, sign) & matches(text.drop_null(), rf"[-\d., ]+|{_ZERO}|{_UNKNOWN}").all()


def _without_signs(cells: pd.Series) -> pd.Series:
    zero, unknown = _signs(cells, _ZERO), _signs(cells, _UNKNOWN)
    return cells.mask(zero, "0").mask(unknown, "") if np.any(zero | unknown) else cells


def _keys_across(names: Sequence[str], sheet: Sheet) -> dict[str, list[str]]:
    """The year and the sex of each column of values, from its name and the row above that."""
    rows = [list(names)]
    for row in sheet.above[::-1][:2]:
        cells = [*row, *[""] * sheet.frame.shape[1]][: sheet.frame.shape[1]]
        filled = cells[len(cells) - len(names) :]
        for k in range(1, len(filled)):
            filled[k] = filled[k] or filled[k - 1]
        rows.append(filled)
    keys = {
        key: labels
        for labels in reversed(rows)
        for key, fits in (("year", is_period), ("sex", sex_of))
        if labels and all(map(fits, labels))
    }
    tells_apart = len(set(zip(*keys.values(), strict=True))) == len(names)
    return keys if tells_apart and list(names) in keys.values() else {}


def statistics_denmark(table: Table, sheet: Sheet, named: Collection[str]) -> Table | None:
    if "indhold" not in map(str.casefold, table.frame.columns):
        return None
    table = rename(table, {**_DANISH_NAMES, "INDHOLD": "value"})
    if "year" in table.frame and matches(strings(table.frame["year"]), r"\d{4}[KQ]\d").any():
        warn(f"{table.name}: each quarter is read as its first day, as for a population count.")
        table = with_columns(table, year=relabelled(table.frame["year"], _QUARTERS))
    return table
