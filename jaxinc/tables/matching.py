"""Matching the rows of one table to the groups of another, and finding rows that collide."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from jaxinc.errors import InputError, collect_notes, some, warn
from jaxinc.tables.ages import Bands
from jaxinc.tables.cells import is_typed
from jaxinc.tables.selection import leave_out, same_labels
from jaxinc.tables.table import Table
from jaxinc.tables.words import SEX_COLUMNS, TOTAL, sex_of


def describe(group: Mapping[str, object]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in group.items())


def constant_labels(table: Table, roles: Sequence[str]) -> dict[str, str]:
    """The columns with one value throughout, such as the sex of a table of women.

    With a group's own labels they are what `matching_rows` matches. `roles` name no group.
    """
    labels = {}
    for name in table.other_columns(roles):
        cells = table.frame[name]
        if not is_typed(cells) or cells.nunique() == 1:
            with collect_notes(quiet=True):  # The column may well be unused.
                codes, found = table.codes(name, missing=True)
            if len(found) == 1 and codes.min() == 0:
                labels[name] = found[0]
    return labels


def matching_rows(table: Table, group: Mapping[str, str]) -> np.ndarray:
    """The positions of the rows that belong to `group`. Columns that the table lacks match all.

    Where the table's make-up by sex may not be the group's, it warns.
    """
    shared = {name: value for name, value in group.items() if _names_groups(table, name)}
    sex = table.find("sex")
    sexes = set() if sex is None else set(map(sex_of, table.codes(sex, missing=True)[1]))
    own = next((name for name in shared if table.find(name) == sex), None)
    if own is not None and sexes == {"total"} and sex_of(shared[own]) != "total":
        warn(f"{table.name} is for both sexes together, but is used for {own} = {shared[own]}.")
        del shared[own]
    chosen = np.ones(len(table), dtype=bool)
    for name, value in shared.items():
        codes, labels = table.codes(name)
        chosen &= same_labels(name, labels, value)[codes]
    if not chosen.any():
        known = [describe(key) for key, _ in table.groups(list(shared))]
        raise InputError(
            f"{table.name} has no rows for {describe(shared)}. It has: {some(known)}. If such a "
            "column is not meant to match the tables, rename it in one of them."
        )
    if sex is not None and own is None:
        chosen = _for_no_sex(table, sex, chosen)
    return np.flatnonzero(chosen)


def _names_groups(table: Table, name: str) -> bool:
    return table.find(name) not in (None, *table.ignored)


def _for_no_sex(table: Table, sex: str, chosen: np.ndarray) -> np.ndarray:
    """The rows for both sexes together, if the table has such rows."""
    codes, labels = table.codes(sex, missing=True)
    both = chosen & np.append(same_labels(sex, labels, "total"), False)[codes]
    if both.any() and not np.array_equal(both, chosen):
        warn(f"{table.name}: no one sex is asked for, so the rows for both together are used.")
        return both
    only = np.unique(codes[chosen])
    if only.size == 1 and only[0] >= 0 and not both.any():
        stated = any(table.find(name) == sex for name in table.reading.where)
        if not stated:
            warn(
                f"{table.name} is only for {sex} = {labels[only[0]]}, and the data are not said to "
                f"be. If they are, give them that column; if not, use a table of their make-up."
            )
    return chosen


def refuse_overlaps(
    table: Table, bands: Bands, within: np.ndarray, roles: Sequence[str], remedy: str
) -> None:
    """Refuse age bands that overlap or repeat among rows with the same code in `within`.

    If another column tells the two rows apart, the message names it and adds `remedy`, in which
    `{}` stands for that column.
    """
    order = np.lexsort((bands.upper, bands.lower, within))
    before, after = order[:-1], order[1:]
    collide = (bands.lower[after] < bands.upper[before]) | (
        bands.lower[after] == bands.lower[before]
    )
    collide &= within[after] == within[before]
    partner = np.full(len(table), -1)
    partner[after[collide]] = before[collide]

    def problem(k: int) -> str:
        other = int(partner[k])
        ages = table.cell("age", k), table.cell("age", other)
        text = f"age {ages[0]} overlaps age {ages[1]} in row {table.row(other)}."
        for name in table.other_columns(roles):
            if table.cell(name, k) != table.cell(name, other):
                keep = table.reading.where_option(name, table.cell(name, other))
                return (
                    f"{text} They differ in {name!r}: {remedy.replace('{}', name)} "
                    f"To keep one, pass {keep}."
                )
        return f"{text} Each age must appear once."

    table.reject(partner >= 0, problem)


def without_margins(table: Table, roles: Sequence[str]) -> Table:
    """Before rows are added: leave out the totals of a group, such as `Total` beside both sexes.

    `roles` are the columns that name no group.
    """
    for name in table.other_columns(roles):
        if is_typed(table.frame[name]) and name not in table.value_labels:
            continue
        codes, labels = table.codes(name, missing=True)
        if 2 * labels.size > max(len(table), 1000):
            continue
        if name.casefold() in SEX_COLUMNS:
            kinds = [sex_of(label) for label in labels]
            total = np.array([kind == "total" for kind in kinds])
            total &= {"female", "male"} <= set(kinds)
        else:  # ALL is also a leukaemia.
            total = np.array([bool(re.fullmatch(TOTAL, each)) and each != "ALL" for each in labels])
        if total.any() and not total.all():
            rows = np.append(total, False)[codes]
            table = leave_out(table, rows, f"the total over {name} ({labels[total][0]!r})")
    return table
