"""Reading and checking a table of events and person-time.

Each way out of a state gets a row, with the whole time in that state. Tables that were made by
grouping often leave out the rows without events, or share the time at risk out by how it ended.
"""

import dataclasses
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxinc.arguments import as_number
from jaxinc.errors import InputError, option, some, warn
from jaxinc.follow_up.censoring import doubt_labels, read_states
from jaxinc.follow_up.graph import Rules
from jaxinc.follow_up.spells import Attrition, Spells, counted
from jaxinc.tables.matching import without_margins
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


def holds_counts(table: Table) -> bool:
    """Episodes and persons may have a covariate called exposure."""
    people = table.has("start") or (table.has("birth") and not table.has("from"))
    return (table.has("events") or table.has("exposure")) and not people


def completed_counts(table: Table, rules: Rules) -> Table:
    """Without totals or rows for censoring, and with the rows that had no events."""
    return _completed(table, rules)[0]


def _completed(table: Table, rules: Rules) -> tuple[Table, pd.DataFrame, list[str]]:
    table = without_margins(table, ["age", "age_end", "events", "exposure", *rules.groups])
    found = _rows(table, rules)
    full = with_every_exit(table, *found)
    return full, *(found if full is table else _rows(full, replace(rules, censored=[])))


def read_counts(
    table: Table, open_age: float | None, rules: Rules
) -> tuple[Table, Spells, list[str], Attrition]:
    """The completed table, its rows, their states, and their totals. Rows may repeat a cell."""
    table, rows, states = _completed(table, rules)
    warn_of_unequal_exposure(table, rows, states)
    origin, target, start, stop, events, exposure, age = (
        rows[name].to_numpy(copy=True)
        for name in ("origin", "target", "start", "stop", "events", "exposure", "age")
    )
    if rows.merged.any() and not rules.has_cuts:
        bands = rows[rows.merged].drop_duplicates("start").sort_values("start")
        wide = [f"{low:g} to {high:g}" for low, high in zip(bands.start, bands.stop, strict=True)]
        warn(f"The groups of {table.name} differ in their bands, which are merged: {some(wide)}.")
    closed = np.isfinite(stop)
    if not closed.all():
        if open_age is None:  # Only a piecewise rate accepts this, and any age in the band will do.
            open_age = start.max() + (np.max((stop - start)[closed]) if closed.any() else 1) / 2
        age[~closed] = as_number("open_age", open_age, above=start.max())
    spells = Spells(np.arange(len(table)), origin, target, start, stop, None, events, exposure, age)
    return table, spells, states, Attrition.begin("counts", spells.totals(), table.frame)


def check_cuts(table: Table, spells: Spells, states: tuple[str, ...], cuts: np.ndarray) -> None:
    """Refuse cuts that split a band, or that merge ages for which a transition has no rows."""
    start, stop = spells.start, spells.stop
    slack = 1e-9 * np.abs(spells.age).max()
    _refuse_splits(table.take(spells.row), "ages", start, stop, cuts, slack)
    band = np.searchsorted(cuts, spells.age)
    rows = pd.DataFrame({"origin": spells.origin, "target": spells.target, "band": band})
    rows = rows.assign(start=start, stop=stop)[(band > 0) & (band < cuts.size)]
    ends = {"start": "min", "stop": "max"}
    own = rows.groupby(["origin", "band", "target"]).agg(ends)
    every = (
        own.groupby(["origin", "band"])
        .transform("min")
        .assign(stop=own.stop.groupby(["origin", "band"]).transform("max"))
    )
    for key in own.index[(own != every).any(axis=1)]:
        (low, high), (first, last) = own.loc[key], every.loc[key]
        raise InputError(
            f"{table.name} has time at risk in {states[key[0]]!r} from {first:g} to {last:g}, but "
            f"rows for the move to {states[key[2]]!r} only from {low:g} to {high:g}. If it had no "
            f"events at the other ages, add those rows. If it was not recorded there, put "
            f"{low if low > first else high:g} among the {option('cuts')}."
        )


def check_period_cuts(table: Table, spells: Spells, cuts: np.ndarray) -> None:
    rows = table.take(spells.row)
    years = rows.times("year")
    _refuse_splits(rows, "years", years.lower, years.upper, cuts, 1e-9)


def _refuse_splits(
    table: Table, scale: str, start: np.ndarray, stop: np.ndarray, cuts: np.ndarray, slack: float
) -> None:
    inside = np.append(cuts, np.inf)[np.searchsorted(cuts, start + slack, side="right")]
    table.reject(
        inside < stop - slack,
        lambda k: (
            f"the cut at {inside[k]:g} falls inside the {scale} {start[k]:g} to {stop[k]:g}. "
            "Counts can be merged but not split: cut where the table's bands meet."
        ),
    )


def _rows(table: Table, rules: Rules) -> tuple[pd.DataFrame, list[str]]:
    """Each row's numbers and codes, in the bands of age that all rows share, and the states."""
    events = table.numbers("events", negative=False)
    exposure = table.numbers("exposure", negative=False)
    origin, target, states = read_states(table, rules)
    lower, upper, age = _bands(table)
    spells = Spells(np.arange(len(table)), origin, target, lower, upper)
    doubt_labels(table, spells, states, np.zeros(len(table), dtype=bool), rules)
    target = np.where(origin == target, -1, target)
    table.reject(
        (events > 0) & (exposure == 0) & (target >= 0),
        "there are events but no exposure. Merge this row with a neighbour.",
    )
    year, early, late = _years(table)
    move = combined(origin, target)
    start, stop = _shared_bands(table, rules, "ages", lower, upper, combined(move, year))
    _shared_bands(table, rules, "years", early, late, combined(move, start))
    merged = (start != lower) | (stop != upper)
    rows = {"origin": origin, "target": target, "events": events, "exposure": exposure}
    rows |= {"start": start, "stop": stop, "age": np.where(merged, (start + stop) / 2, age)}
    return pd.DataFrame(rows | {"merged": merged, "year": year, "time": early}), states


def _years(table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A code for each row's year, and its limits. Without a trend, years may be any labels."""
    code = np.zeros(len(table), dtype=int)
    if table.has("year"):
        code = combined(table.frame[table.column("year")])
        with suppress(InputError):
            years = table.times("year")
            return code, years.lower, years.upper
    return code, 1.0 * code, 1.0 * code


def _shared_bands(
    table: Table, rules: Rules, scale: str, lower: np.ndarray, upper: np.ndarray, cell: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's band, widened to edges that lie inside no other row's.

    Groups may differ in their bands. Within one group and `cell`, an overlap counts people twice.
    """
    edges = np.unique([lower, upper])
    first, last = np.searchsorted(edges, lower), np.searchsorted(edges, upper)
    if np.all(last <= first + 1):
        return lower, upper
    band = combined(first, last)
    named = set(map(table.find, rules.groups))
    # A column that names groups has values that recur in several bands. A rate or a note has not.
    groups = [
        codes
        for name, codes in other_labels(table).items()
        if name in named or np.mean(pd.Series(band).groupby(codes).transform("nunique") > 1) > 0.5
    ]
    rows = pd.DataFrame({"key": combined(cell, *groups), "first": first, "last": last})
    own = rows.drop_duplicates().sort_values(["key", "first", "last"])
    before = own.groupby("key")["last"].cummax().groupby(own.key).shift().reindex(rows.index)
    table.reject(
        (rows["first"] < before).to_numpy(),
        lambda k: (
            f"the {scale} {lower[k]:g} to {upper[k]:g} overlap another band of the same group, so "
            "their events would count twice. Remove any totals."
        ),
    )
    inside = np.bincount(first + 1, minlength=edges.size + 1)
    inside = np.cumsum(inside - np.bincount(np.maximum(last, first + 1), minlength=inside.size))
    shared = edges[inside[:-1] == 0]
    return shared[np.searchsorted(shared, lower, "right") - 1], shared[
        np.searchsorted(shared, upper)
    ]


def _bands(table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's lower and upper age, and the age that stands for it if it is closed."""
    if not table.has("age"):
        lower, upper = np.zeros(len(table)), np.full(len(table), np.inf)
    elif table.has("age_end"):
        lower, upper = table.numbers("age"), table.numbers("age_end", infinite=True)
        # 50 to 54 and 55 to 59 are completed years, as they are in one cell.
        if np.all(lower % 1 == 0) and not np.isin(upper[upper > lower], lower).any():
            upper += np.isin(upper + 1, lower).any()
        table.reject(upper <= lower, "age_end must be greater than age.")
    else:
        bands = table.bands("age")
        lower, upper = bands.lower, bands.upper
        if bands.exact:
            ages, place = np.unique(lower, return_inverse=True)
            half = np.diff(ages) / 2 if ages.size > 1 else np.array([0.5])
            edges = np.concatenate(
                [ages[:1] - half[0], ages + np.append(half, half[-1])[-ages.size :]]
            )
            return edges[place], edges[place + 1], lower
        table.reject(lower == upper, "an exact age stands among bands. Write it as a band.")
    return lower, upper, (lower + upper) / 2
