"""Steps that several layouts share."""

import dataclasses
import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxinc.tables.cells import TEXT, as_column, distinct, strings
from jaxinc.tables.limits import check_size
from jaxinc.tables.table import Table
from jaxinc.tables.words import sex_of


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
