"""What a table's title and its unnamed first column say about the rest."""

import dataclasses
import re

from jaxinc.tables.cells import matches, strings
from jaxinc.tables.formats.sheet import Sheet
from jaxinc.tables.layouts.reshaping import ignoring, with_columns
from jaxinc.tables.table import Table
from jaxinc.tables.units import in_thousands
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
