"""Reading and checking a table of events and exposure."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxinc.arguments import as_number
from jaxinc.designs.multistate.attrition import Attrition
from jaxinc.designs.multistate.censoring import doubt_labels, read_states
from jaxinc.designs.multistate.count_rows import (
    combined,
    other_labels,
    warn_of_unequal_exposure,
    with_every_exit,
)
from jaxinc.designs.multistate.rules import Rules
from jaxinc.designs.multistate.spells import Spells
from jaxinc.errors import InputError, option, some, warn
from jaxinc.tables.matching import without_margins
from jaxinc.tables.table import Table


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
