"""From what a file held to a table with jaxinc's names, and only the rows that the user wants."""

import dataclasses
import re
from collections.abc import Collection

from jaxinc.errors import InputError
from jaxinc.tables.cells import matches, strings
from jaxinc.tables.columns import in_thousands
from jaxinc.tables.formats.sheet import Sheet
from jaxinc.tables.layouts.eurostat import eurostat, with_indicator
from jaxinc.tables.layouts.gbd import gbd, with_measure
from jaxinc.tables.layouts.hmd import hmd
from jaxinc.tables.layouts.national import destatis, statistics_denmark
from jaxinc.tables.layouts.reshaping import finest_bands, ignoring, with_columns, with_plain_sexes
from jaxinc.tables.selection import select, without_last_total, without_totals
from jaxinc.tables.table import Table
from jaxinc.tables.words import sex_of

# What R, readr and pandas call the row numbers that they saved.
_ROW_NUMBERS = re.compile(r"column 1|Unnamed: 0(\.\d)?|X(\.\d)?|\.\.\.1|rownames|index")


def with_title(table: Table, sheet: Sheet) -> Table:
    """A line such as "Females" gives the sex, and "(1000)" the unit of a download's values."""
    lines = [" ".join(filter(None, row)) for row in sheet.above]
    table = dataclasses.replace(table, title="\n".join(lines))
    sexes = {sex_of(line) for line in lines if len(line) > 2} & {"female", "male"}
    if len(sexes) == 1 and table.find("sex") is None:
        table = with_columns(table, sex=sexes.pop())
    return table


def in_people(table: Table) -> Table:
    if "value" not in table.frame or "value" in table.units or not in_thousands(table.title):
        return table
    people = (1000 * table.numbers("value", missing=True)).round(9)
    return dataclasses.replace(with_columns(table, value=people), units={"value": 0.001})


def without_row_numbers(table: Table) -> Table:
    """They stay in the frame, but name no group."""
    found = []
    for name in filter(_ROW_NUMBERS.fullmatch, table.frame.columns[:3]):
        cells = table.frame[name]
        if cells.is_unique and matches(strings(cells), r"\d+").all():
            found.append(name)
    return ignoring(table, found)


def tidy(table: Table, sheet: Sheet, named: Collection[str]) -> Table:
    """`named` are the columns to which the user gives roles."""
    german = destatis(table, sheet, named)
    table = _with_distinct_names(table if german is None else german)
    for layout in (hmd, eurostat, gbd, statistics_denmark, None):
        if layout is not None and (found := layout(table, sheet, named)) is not None:
            table = found
            break
    table = without_row_numbers(with_title(table, sheet))
    if layout is None and german is None:
        return select(without_last_total(without_totals(table)))
    table = without_totals(select(with_plain_sexes(table)))
    if layout is eurostat:
        table = with_indicator(table)
    if layout is gbd:
        table = with_measure(table)
    table = in_people(table)
    value = table.find("value") or table.find("val")
    return table if layout is hmd or value is None or not len(table) else finest_bands(table, value)


def _with_distinct_names(table: Table) -> Table:
    names = [name or f"column {k}" for k, name in enumerate(table.frame.columns, start=1)]
    frame = table.frame.set_axis(names, axis=1) if "" in table.frame.columns else table.frame
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"{table.name} has two columns called {twice!r}. Rename one.")
    return dataclasses.replace(table, frame=frame)
