"""Giving a table of counts one row for each way out of a state, with the whole time in that state.

Tables that were made by grouping often lack that form. They leave out the rows without events, or
share the time at risk out by how it ended.
"""

import dataclasses

import numpy as np
import pandas as pd

from jaxinc.designs.multistate.attrition import counted
from jaxinc.errors import InputError, some, warn
from jaxinc.tables.table import Table

COUNT_ROLES = ("age", "age_end", "year", "from", "to", "events", "exposure")
# Published exposures are rounded.
_ROUNDING = 0.01


def combined(*codes: np.ndarray) -> np.ndarray:
    """A code from 0 for each distinct row of these columns."""
    joint = np.zeros(len(codes[0]), dtype=np.int64)
    for column in codes:
        own, distinct = pd.factorize(column)
        joint = pd.factorize(joint * (len(distinct) + 1) + own + 1)[0]
    return joint


def other_labels(table: Table) -> dict[str, np.ndarray]:
    """The columns that play no role, as codes."""
    return {name: combined(table.frame[name]) for name in table.other_columns(COUNT_ROLES)}


def with_every_exit(table: Table, rows: pd.DataFrame, states: list[str]) -> Table:
    """`rows` have the `origin`, `target`, `events`, `exposure`, `start`, `stop` and `year` of each.

    A target of −1 is censoring. `year` is a code, and `time` places it in the calendar.
    """
    rows = rows.assign(cell=combined(rows.origin, rows.start, rows.year))
    labels, censored = other_labels(table), rows.target.to_numpy() < 0
    if not censored.any() and not _unequal(rows).any():
        return table
    rows["group"] = _groups(rows, labels)
    agree = _agreement(rows, rows.group).groupby(rows.origin).mean()
    by_exit = rows.origin.isin(rows.origin[censored & (rows.exposure > 0)])
    by_exit &= rows.origin.map(agree) < 1
    if np.any(by_exit & (rows.origin.map(agree) > 0.5)):
        raise InputError(
            f"{table.name} has rows for censoring, and in some cells all ways out of a state have "
            "one exposure, but not in others. Give each transition the whole time at risk in its "
            "state, and remove the rows for censoring."
        )
    shared = rows[~by_exit]
    added = _absent(shared[shared.origin.map(agree) == 1])
    parts = [shared[shared.target >= 0], added]
    if by_exit.any():
        every = combined(rows.cell, *labels.values(), table_ages(table))
        parts.append(_summed(rows.assign(group=every)[by_exit]))
        warn(
            f"{table.name} shares the time at risk out by how it ended, with rows for censoring. "
            "Each transition gets the sum over all rows of its state and cell."
        )
    elif censored.any():
        warn(f"{table.name}: left out {table.rows(censored)}, which count censoring.")
    if len(added):
        first = added.iloc[0]
        warn(
            f"{table.name} lacks {counted(len(added), 'row')} for a transition where its state has "
            f"time at risk, such as {states[int(first.origin)]}->{states[int(first.target)]} "
            f"beside row {table.row(added.index[0])}. They are taken to have no events. Where a "
            "transition was not recorded, add a row with 0 events and 0 exposure."
        )
    if not (censored.any() or len(added)):
        return table
    found = pd.concat(parts)
    if not len(found):
        raise InputError(f"{table.name} has only rows for censoring.")
    # Each row takes its labels from that which it was made of, and `to` from one of its transition.
    example = pd.Series(rows.index, rows.target).groupby(level=0).first()[found.target]
    own = {table.column(role): found[role].to_numpy(float) for role in ("events", "exposure")}
    own[table.column("to")] = table.frame[table.column("to")].array.take(example.to_numpy())
    table = table.take(found.index.to_numpy())
    return dataclasses.replace(table, frame=table.frame.assign(**own))


def table_ages(table: Table) -> np.ndarray:
    """A code for each row's own band, which may be narrower than the bands that all rows share."""
    roles = [role for role in ("age", "age_end") if table.has(role)]
    return combined(np.zeros(len(table)), *(table.frame[table.column(role)] for role in roles))


def warn_of_unequal_exposure(table: Table, rows: pd.DataFrame, states: list[str]) -> None:
    rows = rows.assign(cell=combined(rows.origin, rows.start, rows.year))
    explained = (rows.exposure == 0).groupby(rows.cell).transform("any")
    unequal = (_unequal(rows) & ~explained).to_numpy()
    if unequal.any():
        names = [repr(states[k]) for k in np.unique(rows.origin[unequal])]
        warn(
            f"{table.name}: the transitions out of {some(names)} differ in their exposure at the "
            f"same age and time, first in row {table.row(int(unequal.argmax()))}. Each needs the "
            "whole time at risk in its state, also where it has no events. Only if they come from "
            "different populations is that as it should be."
        )


def _unequal(rows: pd.DataFrame) -> pd.Series:
    """For each row, whether some way out of its state has less exposure in its cell, or no row."""
    sums = rows.groupby(["cell", "target"]).exposure.sum().groupby("cell")
    exits = rows.groupby("origin").target.transform("nunique")
    differs = sums.min() < (1 - _ROUNDING) * sums.max()
    return rows.cell.map(differs) | (rows.cell.map(sums.size()) < exits)


def _agreement(rows: pd.DataFrame, group: pd.Series | np.ndarray) -> pd.Series:
    """For each row, 1 if the exits of its group have one exposure, else 0; NaN if it has one."""
    rows = rows.assign(group=group)
    sums = rows[rows.exposure > 0].groupby(["group", "target"]).exposure.sum().groupby("group")
    agree = (sums.min() >= (1 - _ROUNDING) * sums.max()).astype(float)
    return rows.group.map(agree.where(sums.size() > 1))


def _groups(rows: pd.DataFrame, labels: dict[str, np.ndarray]) -> np.ndarray:
    """The rows that describe the same people.

    A column tells people apart if the transitions of a cell share its values. One that holds a
    rate, a note or the row's number does not.
    """

    def cells_with_several(group: np.ndarray) -> int:
        return rows.cell[rows.groupby(group).target.transform("nunique") > 1].nunique()

    def score(names: list[str]) -> float:
        return _agreement(rows, combined(rows.cell, *(labels[n] for n in names))).sum()

    most = cells_with_several(rows.cell.to_numpy())
    kept = [n for n in labels if 2 * cells_with_several(combined(rows.cell, labels[n])) >= most]
    for name in list(kept):
        if score(fewer := [other for other in kept if other != name]) > score(kept):
            kept = fewer
    return combined(rows.cell, *(labels[n] for n in kept))


def _absent(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows without events that are missing, within the ages and years of their transition."""
    moves = rows[rows.target >= 0].groupby(["origin", "target"])
    spans = moves.agg(
        young=("start", "min"), old=("start", "max"), early=("time", "min"), late=("time", "max")
    )
    sums = rows.groupby(["group", "target"]).exposure.transform("sum")
    fullest = rows.target[sums.groupby(rows.group).idxmax()].set_axis(np.unique(rows.group))
    donors = rows[(rows.target == rows.group.map(fullest)) & (rows.exposure > 0)]
    found = donors.drop(columns="target").reset_index(names="row").merge(spans.reset_index())
    present = pd.MultiIndex.from_frame(rows[["group", "target"]])
    wanted = ~pd.MultiIndex.from_frame(found[["group", "target"]]).isin(present)
    wanted &= found.start.between(found.young, found.old)
    wanted &= found.time.between(found.early, found.late)
    return found[wanted].set_index("row").assign(events=0.0)


def _summed(rows: pd.DataFrame) -> pd.DataFrame:
    """For each group and transition, its events and the exposure of all the group's rows."""
    whole = rows.assign(exposure=rows.groupby("group").exposure.transform("sum"))
    whole = whole.drop_duplicates("group").drop(columns=["target", "events"])
    moves = rows.loc[rows.target >= 0, ["origin", "target"]].drop_duplicates()
    events = rows.groupby(["group", "target"], as_index=False).events.sum()
    found = whole.reset_index(names="row").merge(moves).merge(events, how="left")
    return found.fillna({"events": 0.0}).set_index("row")
