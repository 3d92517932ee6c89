"""Eurostat: the TSV with years across, and the SDMX-CSV with one observation in each row."""

import dataclasses
import os
from collections.abc import Collection

import pandas as pd
import pyarrow.compute as pc

from jaxinc.errors import InputError, some
from jaxinc.tables.cells import as_column, matches, strings
from jaxinc.tables.formats.sheet import Sheet
from jaxinc.tables.layouts.reshaping import (
    asks_for,
    ignoring,
    on_first_of_january,
    rename,
    stacked,
    with_columns,
    with_decimal,
)
from jaxinc.tables.table import Table

_REMARKS = ("dataflow", "last update", "obs_flag", "conf_status")
_ABOUT = ("freq", "indic_de")


def eurostat(table: Table, sheet: Sheet, named: Collection[str]) -> Table | None:
    names = list(table.frame.columns)
    sources = [table.cell(name, 0) for name in ("DATAFLOW", "STRUCTURE_ID") if name in names]
    if "pjan" in " ".join([os.path.basename(table.name), *sources]).casefold():
        table = on_first_of_january(table)
    if names and names[0].casefold().endswith(("\\time_period", "\\time")):
        table = _split_dimensions(table)
        first = table.frame.shape[1] - len(names) + 1
        if asks_for(named, names[1:]):
            return with_decimal(with_columns(table, **_bare(table, names[1:])), ".")
        table = stacked(table, first, {"year": names[1:]})
    elif {"TIME_PERIOD", "OBS_VALUE", "geo"} <= set(names):
        if "STRUCTURE_NAME" in names:  # Each column of codes is followed by its labels.
            table = ignoring(table, [*names[:3], *names[4::2]])
        kept = [name for name in names if name.casefold() not in _REMARKS]
        table = dataclasses.replace(table, frame=table.frame[kept])
        table = rename(table, {"TIME_PERIOD": "year", "OBS_VALUE": "value"})
    else:
        return None
    return with_decimal(with_columns(table, **_bare(table, ["value"])), ".")


def _split_dimensions(table: Table) -> Table:
    joined = table.frame.columns[0]
    dimensions = joined.rpartition("\\")[0].split(",")
    text = strings(table.frame.iloc[:, 0])
    table.reject(
        ~matches(text, ",".join(["[^,]*"] * len(dimensions))),
        f"the first cell does not have the {len(dimensions)} parts of {joined}.",
    )
    parts = pc.split_pattern(text, ",")
    split = {name: as_column(pc.list_element(parts, k)) for k, name in enumerate(dimensions)}
    frame = pd.concat([pd.DataFrame(split, table.frame.index), table.frame.iloc[:, 1:]], axis=1)
    return dataclasses.replace(table, frame=frame)


def _bare(table: Table, names: list[str]) -> dict[str, object]:
    """These columns without the letters that flag a value as provisional, estimated and so on."""
    return {
        name: as_column(
            pc.replace_substring_regex(strings(table.frame[name]), r"^:.*| ?@?[a-zA-Z]+$", "")
        )
        for name in names
    }


def with_indicator(table: Table) -> Table:
    """A life table's death rates or probabilities are general mortality. Nothing else is."""
    table = ignoring(table, _ABOUT)
    indicators = list(table.codes("indic_de")[1]) if "indic_de" in table.frame else []
    if len(indicators) > 1:
        example = "DEATHRATE" if "DEATHRATE" in indicators else indicators[0]
        raise InputError(
            f"{table.name} has several indicators: {some(indicators, 8)}. "
            f"Choose one, as with {table.reading.where_option('indic_de', example)}."
        )
    if indicators == ["JAN"]:
        return on_first_of_january(table)
    is_rate = indicators in (["DEATHRATE"], ["PROBDEATH"]) and "value" in table.frame
    return table.with_roles({"general": "value"}) if is_rate else table
