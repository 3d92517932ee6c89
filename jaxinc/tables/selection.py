"""Keeping the rows that the user asks for, and leaving out those that are no age band."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxinc.errors import InputError, some, warn
from jaxinc.tables.ages import read_label
from jaxinc.tables.cells import as_text, distinct, folded, is_typed, matches, strings
from jaxinc.tables.table import Table
from jaxinc.tables.words import SEX_COLUMNS, TOTAL, UNKNOWN, sex_of

_SPAN = re.compile(r"(\d+(?:\.\d+)?)?:(\d+(?:\.\d+)?)?")


def same_labels(column: str, labels: np.ndarray, value: str) -> np.ndarray:
    """Which labels mean `value`, whatever their case, or spelling of a number or of a sex."""
    plain = pd.Series(labels, dtype=object).map(folded)
    same = (plain == folded(value)).to_numpy(dtype=bool)
    same = same | (pd.to_numeric(plain, errors="coerce") == pd.to_numeric(value, "coerce"))
    if column.casefold() in SEX_COLUMNS and (sex := sex_of(value)):
        same = same | np.array([sex_of(label) == sex for label in labels], dtype=bool)
    # Short labels, such as the genotypes Aa and AA, stay apart if a table has both.
    exact = labels == value
    apart = len(value) < 3 and value.isalpha() and column.casefold() not in SEX_COLUMNS
    return np.array(exact if apart and exact.any() else same, dtype=bool)


def select(table: Table) -> Table:
    """The rows that have, in each column of the table's `where`, one of the values given."""
    if not table.reading.where:
        return table
    rows = np.ones(len(table), dtype=bool)
    for name, wanted in table.reading.where.items():
        column = table.column(name)
        codes, labels = table.codes(name, missing=True)
        many = isinstance(wanted, Iterable) and not isinstance(wanted, str)
        chosen = np.zeros(len(labels) + 1, dtype=bool)
        for value in map(as_text, wanted if many else [wanted]):
            found = _wanted(column, labels, value)
            if found is None:
                raise InputError(
                    f"{table.name} has no rows with {column} = {value}. "
                    f"It has: {some(list(labels), 12)}."
                )
            chosen[:-1] |= found
        rows &= chosen[codes]
    if not rows.any():
        columns = some(list(table.reading.where))
        raise InputError(f"{table.name} has no row with the values asked for in all of {columns}.")
    return table.take(rows)


def _wanted(column: str, labels: np.ndarray, value: str) -> np.ndarray | None:
    """The labels that a value, a span such as 2004:2009, or a list between commas stands for."""
    found = same_labels(column, labels, value.strip())
    if not found.any() and (span := _SPAN.fullmatch(value.strip())):
        starts = np.array([label.lower if label else np.nan for label in map(read_label, labels)])
        found = (starts >= float(span[1] or "-inf")) & (starts <= float(span[2] or "inf"))
    if not found.any() and "," in value:
        parts = [_wanted(column, labels, part) for part in value.split(",")]
        known = [part for part in parts if part is not None]
        return np.sum(known, axis=0) > 0 if len(known) == len(parts) else None
    return found if found.any() else None


def leave_out(table: Table, rows: np.ndarray, reason: str) -> Table:
    if not rows.any():
        return table
    warn(f"{table.name}: left out {table.rows(rows)}, {reason}.")
    return table.take(~rows)


def without_totals(table: Table) -> Table:
    return leave_out(table, _ages_like(table, TOTAL), "for all ages together")


def without_last_total(table: Table) -> Table:
    """Leave out a last row that sums the others."""
    if len(table) < 2:
        return table
    for name, cells in table.frame.items():
        if not is_typed(cells) and re.fullmatch(TOTAL, label := as_text(cells.iloc[-1])):
            rows = matches(strings(cells), TOTAL)
            # ALL is also a leukaemia, and one row for each sex may have a third for both.
            is_group = label.casefold() == "all" or (
                name.casefold() in SEX_COLUMNS and cells.is_unique
            )
            if rows.sum() == 1 and (not is_group or _lacks_keys(table)):
                return leave_out(table, rows, f"a total ({label!r})")
    return table


def _lacks_keys(table: Table) -> bool:
    """Whether the last row is empty in a column that is otherwise full."""
    gaps = (table.missing(name) for name in table.frame.columns)
    return any(gap[-1] and gap.sum() == 1 for gap in gaps)


def without_unknown_ages(table: Table) -> Table:
    if table.find("id"):  # Here age is a covariate at most, and its rows are people.
        return table
    return leave_out(table, _ages_like(table, UNKNOWN), "of unknown age")


def _ages_like(table: Table, pattern: str) -> np.ndarray:
    """The rows with such a label, unless all rows have one."""
    name = table.find("age")
    if name is None or (is_typed(table.frame[name]) and name not in table.value_labels):
        return np.zeros(len(table), dtype=bool)
    codes, labels = distinct(table.frame[name])
    found = matches(labels, pattern)
    if named := table.value_labels.get(name):
        found = np.array([bool(re.fullmatch(pattern, named.get(c, c))) for c in labels.to_pylist()])
    return np.append(found & ~found.all(), False)[codes]
