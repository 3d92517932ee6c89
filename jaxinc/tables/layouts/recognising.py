"""From what a file held to a table with jaxinc's names, and only the rows that the user wants."""

import dataclasses
from collections.abc import Collection

from jaxinc.errors import InputError
from jaxinc.tables.formats.sheet import Sheet
from jaxinc.tables.layouts.eurostat import eurostat, with_indicator
from jaxinc.tables.layouts.gbd import gbd, with_measure
from jaxinc.tables.layouts.hmd import hmd
from jaxinc.tables.layouts.national import destatis, statistics_denmark
from jaxinc.tables.layouts.overlaps import finest_bands
from jaxinc.tables.layouts.reshaping import with_plain_sexes
from jaxinc.tables.layouts.titles import in_people, with_title, without_row_numbers
from jaxinc.tables.selection import select, without_last_total, without_totals
from jaxinc.tables.table import Table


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
