"""The one way in for every table: a path, a pandas frame or any Arrow-compatible frame."""

import dataclasses
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, TypeAlias, get_args

import pandas as pd

from jaxinc.errors import InputError, check_choice, some
from jaxinc.tables.ages import AgeLabels
from jaxinc.tables.cells import as_text
from jaxinc.tables.formats.frames import read_frame
from jaxinc.tables.formats.opening import read_file
from jaxinc.tables.layouts.recognising import tidy
from jaxinc.tables.origins import Origin, announce
from jaxinc.tables.reading import Reading
from jaxinc.tables.selection import select, without_totals, without_unknown_ages
from jaxinc.tables.table import Table

# A path, a pandas frame, an object with `__arrow_c_stream__`, a dict of columns, or a `Table`.
Source: TypeAlias = Any


def read_table(
    source: Source,
    *,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    age_labels: AgeLabels | None = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    date_origin: Literal["excel", "sas", "stata", "spss", "none"] | None = None,
    year_labels: Literal["span", "exact"] | None = None,
) -> Table:
    """Read a table with options. Models call this for you when you pass a path or a frame.

    What is not stated is taken from the file. Where that leaves a doubt, the error names the
    option that settles it.

    Args:
        source: The path of a text, Excel, Parquet, Stata, SAS or SPSS file; a pandas or polars
            frame; an Arrow table; or a dict of columns.
        columns: The column for each role, such as `{"cases": "diabetics"}`.
        where: The rows to keep, such as `{"geo": "DK", "year": [2004, 2009]}`. The text
            `"2004:2009"` keeps those years and all between.
        age_labels: Whether plain numbers in an age column are the "start" of each band, its
            "midpoint", or "exact" ages. Whole numbers in steps wider than 1 need it.
        sheet: A workbook's sheet, by its name or by its place from 1.
        header_row: The row with the column names, counted from 1.
        encoding: Such as "cp1251".
        separator: The character between cells, or "comma", "semicolon", "tab", "bar" or "space".
        decimal: The decimal mark: "point" or "comma", or that character.
        date_order: Whether 03/04/2005 has the day first ("dmy") or the month ("mdy").
        date_origin: The program whose count of days or seconds stands in place of dates. With
            "none", times count from an origin of your own, and stay in their unit.
        year_labels: Whether a whole number such as 2004 is a "span", some time in that year, or the
            "exact" time 1 January. It is a span by default.
    """
    written = encoding, separator, decimal, date_order, date_origin, sheet, header_row
    reading = Reading(*written, where or {}, year_labels=year_labels)
    return open_table(source, "the table", reading, columns, age_labels)


def open_table(
    source: Source,
    name: str,
    reading: Reading,
    columns: Mapping[str, str] | None = None,
    age_labels: AgeLabels | None = None,
    named: Collection[str] = (),
) -> Table:
    """`read_table`, with its options gathered. `named` are further columns that may get roles."""
    if age_labels is not None:
        check_choice("age_labels", age_labels, get_args(AgeLabels))
    if not isinstance(columns or {}, Mapping):
        raise InputError(f'columns must be a dict such as {{"n": "total"}}; got {columns!r}.')
    columns = {role: as_text(column) for role, column in (columns or {}).items()}
    if isinstance(source, Table):
        table = select(_restated(source, reading))
    else:
        table = _load(source, name, reading, [*columns.values(), *named], age_labels)
    if not len(table):
        raise InputError(f"{table.name} has no rows.")
    announce(table.origin)
    table = dataclasses.replace(table, age_labels=age_labels or table.age_labels)
    table = table.with_roles(columns)
    return without_totals(table) if "age" in columns else table


def as_table(
    source: Source,
    name: str,
    columns: Mapping[str, str] | None = None,
    roles: Sequence[str] = (),
    age_labels: AgeLabels | None = None,
) -> Table:
    """`source` as a table, called `name` unless it is a file. `columns` may name any of `roles`."""
    for role in set(columns or ()) - set(roles):
        raise InputError(f"{role!r} is not a role of {name}. The roles are {some(roles, 20)}.")
    table = open_table(source, name, Reading(), columns, age_labels)
    return without_unknown_ages(table) if "age" in roles or not roles else table


def is_table(source: object) -> bool:
    kinds = (Table, str, os.PathLike, pd.DataFrame)
    return isinstance(source, kinds) or hasattr(source, "__arrow_c_stream__")


def _restated(table: Table, reading: Reading) -> Table:
    """A table that has been read, with any options that are stated anew."""
    stated = {name: value for name, value in vars(reading).items() if value}
    merged = dataclasses.replace(table.reading, **{"where": {}, **stated})
    return dataclasses.replace(table, reading=merged)


def _load(
    source: Source,
    name: str,
    reading: Reading,
    named: Collection[str],
    age_labels: AgeLabels | None,
) -> Table:
    path = None
    if isinstance(source, str | os.PathLike):
        name, path = os.fspath(source), Path(os.path.expanduser(source))
        sheet = read_file(path, name, reading, named)
    else:
        sheet = read_frame(source, name)
    frame = sheet.frame
    frame.columns = [as_text(column) for column in frame.columns]
    if not len(frame):
        raise InputError(f"{name} has no rows.")
    stated = {key: value for key, value in vars(reading).items() if value and key != "prefix"}
    # One cell in a dict is an argument, such as a date, that is read as a table's would be.
    argument = isinstance(source, Mapping) and frame.size == 1
    origin = None if argument else Origin.of(name, path, frame.copy(deep=False), stated)
    reading = dataclasses.replace(reading, separator=sheet.separator)
    table = Table(frame, name, {}, age_labels, reading, value_labels=sheet.value_labels)
    return dataclasses.replace(tidy(table, sheet, named), origin=origin)
