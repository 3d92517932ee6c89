"""The Human Mortality Database: life tables, and rates or counts with the sexes side by side."""

import dataclasses
import re
from collections.abc import Collection

from jaxinc.errors import InputError
from jaxinc.tables.cells import matches, strings
from jaxinc.tables.formats.sheet import Sheet
from jaxinc.tables.layouts.reshaping import (
    asks_for,
    on_first_of_january,
    relabelled,
    rename,
    stacked,
    with_columns,
    with_decimal,
)
from jaxinc.tables.selection import leave_out
from jaxinc.tables.table import Table

_SEXES = ["female", "male", "total"]
# What the title calls the numbers, and their role.
_CONTENTS = {"death rates": "general", "population size|exposure": "population", "births": "births"}


def hmd(table: Table, sheet: Sheet, named: Collection[str]) -> Table | None:
    names = [name.casefold() for name in table.frame.columns]
    life_table = names[:4] == ["year", "age", "mx", "qx"]
    if not life_table and names not in (["year", "age", *_SEXES], ["year", *_SEXES]):
        return None
    title = sheet.remarks.casefold()
    table = _one_territory(rename(table, {"year": "year", "age": "age"}))
    if sheet.separator == " ":
        table = with_decimal(table, ".")
    if life_table:
        table = _life_table(table, title, named)
    elif not asks_for(named, _SEXES):
        table = stacked(table, len(names) - 3, {"sex": _SEXES})
        roles = [role for words, role in _CONTENTS.items() if re.search(words, title)]
        table = table.with_roles(dict.fromkeys(roles[:1], "value"))
    if "population size" in title:
        table = on_first_of_january(table)
    # Here the year is that of birth, and must not be taken for calendar time.
    if "(cohort" in title:
        table = dataclasses.replace(table, frame=table.frame.rename(columns={"year": "cohort"}))
        return dataclasses.replace(table, renamed={})
    return table


def _life_table(table: Table, title: str, named: Collection[str]) -> Table:
    if asks_for(named, ["qx"]):
        raise InputError(
            f"{table.name}: qx is the probability of dying within an age band, and not a rate. "
            "The rate is mx, which is used if no column is named."
        )
    columns = list(table.frame.columns)
    kept = columns[:3] + [name for name in columns[4:] if name in named]
    table = dataclasses.replace(table, frame=table.frame[kept], roles={"general": columns[2]})
    sex = re.search(r"\b(?:female|male)s\b|\btotal\b", title)
    return with_columns(table, sex=sex[0].removesuffix("s")) if sex else table


def _one_territory(table: Table) -> Table:
    """A year in which borders moved comes twice: as 1914- before the change and 1914+ after it."""
    years = strings(table.frame["year"])
    if not matches(years, r"\d{4}[-+]").any():
        return table
    table = leave_out(table, matches(years, r"\d{4}-"), "from before a change of territory")
    return with_columns(table, year=relabelled(table.frame["year"], {r"\+$": ""}))
