"""The results of the Global Burden of Disease study."""

import dataclasses
from collections.abc import Collection

import numpy as np

from jaxinc.errors import InputError, some
from jaxinc.tables.formats.sheet import Sheet
from jaxinc.tables.layouts.reshaping import ignoring, rename, with_columns
from jaxinc.tables.selection import leave_out
from jaxinc.tables.table import Table

_PER = 100_000


def gbd(table: Table, sheet: Sheet, named: Collection[str]) -> Table | None:
    names = {name.casefold() for name in table.frame.columns}
    if not {"upper", "lower"} <= names or not {"val", "value"} & names:
        return None
    if not {"measure", "metric"} <= {name.removesuffix("_name") for name in names}:
        if "metric_id" in names:
            raise InputError(
                f"{table.name} has only the codes of its measures and ages. "
                "Download it again with their names."
            )
        return None
    if {"year_start", "year_end"} <= names:
        raise InputError(
            f"{table.name} holds the relative change from year_start to year_end, and no rates. "
            "Download the results for single years."
        )
    coded = {name.removesuffix("_name") + "_id" for name in names if name.endswith("_name")}
    kept = [name for name in table.frame.columns if name.casefold() not in coded]
    table = dataclasses.replace(table, frame=table.frame[kept])
    table = rename(table, {name: name.removesuffix("_name") for name in sorted(names - coded)})
    return ignoring(rename(table, {"val": "value"}), ["measure", "metric"])


def with_measure(table: Table) -> Table:
    """Rates per person, under the name of their measure."""
    measures = list(table.codes("measure")[1])
    if len(measures) > 1:
        raise InputError(
            f"{table.name} has several measures: {some(measures)}. "
            f"Choose one, as with {table.reading.where_option('measure', measures[0])}."
        )
    role = measures[0].casefold()
    is_rate = np.array([label.casefold() == "rate" for label in table.text("metric")])
    if not is_rate.any():
        if role == "prevalence":
            raise InputError(
                f"{table.name} has no rows with the metric Rate, which is needed: Number has no "
                "denominator, and Percent is a share of all causes, not of the population."
            )
        return table
    table = leave_out(table, ~is_rate, "whose metric is not Rate")
    scaled = {
        name: table.numbers(name, missing=True) / _PER for name in ("value", "lower", "upper")
    }
    units = dict.fromkeys([*scaled, role], float(_PER))
    table = dataclasses.replace(with_columns(table, **scaled), units=units)
    if role == "deaths" and table.has("cause") and set(table.codes("cause")[1]) == {"All causes"}:
        table = dataclasses.replace(table, frame=table.frame.drop(columns=["lower", "upper"]))
        return ignoring(table, ["cause"]).with_roles({"general": "value"})
    if role not in ("prevalence", "incidence"):
        return table
    table = rename(table, {"value": role})
    return dataclasses.replace(table, renamed={**table.renamed, "val": role})
