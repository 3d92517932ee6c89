"""Reading and checking a table of episodes."""

from typing import Any

import numpy as np

from jaxinc.errors import InputError, option, some, warn
from jaxinc.follow_up.censoring import (
    doubt_labels,
    doubt_no_censoring,
    read_states,
    recurrent_remedy,
    warn_of_visits,
    without_stays,
)
from jaxinc.follow_up.graph import Rules, check_states, means_death
from jaxinc.follow_up.spells import Attrition, Spells, counted, identities
from jaxinc.tables.table import Table
from jaxinc.tables.times import TIE_TOLERANCE
from jaxinc.tables.whole import Whole

EPISODE_ROLES = ("id", "start", "stop", "from", "to", "birth", "entered")

# What is put between two events at one time, relative to the largest time: 9 hours in 100 years.
_MOMENT = 1e-5
_PLACEHOLDERS = (999, 9999, 99999)


def read_episodes(
    table: Table, rules: Rules, whole: Whole
) -> tuple[Spells, list[str], Attrition, list[tuple[str, str]]]:
    """The episodes that have a length, their states, what was left out, and all moves listed."""
    start, stop = table.numbers("start"), table.numbers("stop")
    origin, target, states = read_states(table, rules, whole)
    if whole.in_parts:
        origin, target, states = _among_all_states(table, origin, target, states, whole)
    listed = moves(origin, target, states, whole, "moves listed")
    for name in set() if rules.in_group else set(rules.final) - set(states):
        raise InputError(f"The absorbing state {name!r} is not among {some(states, 12)}.")
    person = identities(table, "id")
    spells = Spells(np.arange(len(table)), origin, target, start, stop, person)
    tolerance = tolerance_of(spells, whole, "as read")
    table.reject(
        stop < start - tolerance,
        lambda k: (
            f"stop ({stop[k]:g}) is before start ({start[k]:g}). stop is the age at which the "
            "episode ends, not its length: if it is a length, add start to it."
        ),
    )
    _refuse_placeholders(table, stop, whole)
    spells = _in_order(spells, tolerance)
    continued = np.append(_follows(spells, tolerance)[1:], False)
    final = np.array([name in rules.final or means_death(name) for name in states])
    never_left = whole.counts("states left", states, origin) == 0
    doubt_labels(table, spells, states, continued, rules, whole)
    doubt_no_censoring(table, spells, states, rules, whole)
    warn_of_visits(table, spells, final | never_left, continued, whole)
    spells = without_stays(table, spells, continued, rules, whole)
    _check_histories(table, spells, states, final, never_left, rules, tolerance)
    attrition = Attrition.begin("episodes", spells.totals(), table.frame, whole)
    if whole.in_parts or np.any(stop - start <= tolerance):
        spells, attrition = _without_instants(table, spells, attrition, rules, tolerance)
    whole.require(
        "with a length", len(spells), f"{table.name} has no time at risk: no episode has a length."
    )
    return spells, states, attrition, listed


def _refuse_placeholders(table: Table, stop: np.ndarray, whole: Whole) -> None:
    """A run of nines, far beyond all other times, stands for an end that has not come."""
    if whole.largest("longest", stop.max()) not in _PLACEHOLDERS:
        return
    nines = np.isin(stop, _PLACEHOLDERS)
    others = whole.largest("longest besides", stop[~nines].max(initial=0))
    table.reject(
        nines & (stop > 5 * others) & (others > 0),
        lambda k: (
            f"stop ({stop[k]:g}) seems to stand for an open end, since no other episode goes "
            f"beyond {others:g}. Give the age at which follow-up ended."
        ),
    )


def warn_of_ties(name: str, spells: Spells, cuts: np.ndarray, whole: Whole) -> None:
    """An event at a rounded age lies on either side of it, but is counted on one."""
    ages = spells.stop[spells.target >= 0]
    own = ages[ages == np.floor(ages)]
    events, rounded, tied = whole.total("on a cut", [ages.size, own.size, np.isin(own, cuts).sum()])
    if tied >= 20 and 20 * tied >= events and 2 * rounded > events:
        warn(
            f"{name} has {counted(tied, 'event')} exactly on a cut, which count in the band that "
            "ends there. If ages are rounded, or are differences of whole years, each band has the "
            "rate of ages half a year higher. Cuts between whole ages, such as 59.5, avoid that."
        )


def span_of(spells: Spells, whole: Whole, stage: str) -> tuple[float, float]:
    """The first start and the last stop of all episodes, at one stage of leaving some out."""
    first = -whole.largest(("first start", stage), -spells.start.min())
    return first, whole.largest(("last stop", stage), spells.stop.max())


def tolerance_of(spells: Spells, whole: Whole, stage: str) -> float:
    """Times closer than this are the same."""
    return TIE_TOLERANCE * max(map(abs, span_of(spells, whole, stage)))


def moves(
    origin: np.ndarray, target: np.ndarray, states: list[str], whole: Whole, key: str
) -> list[tuple[str, str]]:
    """The distinct transitions among these."""
    pairs = [(a, b) for a in states for b in ("", *states)]
    sizes = whole.counts(key, pairs, origin * (len(states) + 1) + target + 1)
    return [(a, b) for (a, b), size in zip(pairs, sizes, strict=True) if size and b not in ("", a)]


def _among_all_states(
    table: Table, origin: np.ndarray, target: np.ndarray, states: list[str], whole: Whole
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Number the states as if all rows were in hand: as they appear in `from`, and then in `to`."""
    own = {}
    for k, name in enumerate(states):
        column = int(k > origin.max())
        position = int(np.argmax((origin, target)[column] == k))
        own[name] = column, int(table.frame.index[position]), position
    first = _earliest(own, whole.combined("states", own, _earliest))
    names = sorted(first, key=first.__getitem__)
    check_states(names)
    places = np.array([*map(names.index, states), -1])
    return places[origin], places[target], names


def _earliest(one: dict[str, Any], other: dict[str, Any]) -> dict[str, Any]:
    return one | {name: min(place, one.get(name, place)) for name, place in other.items()}


def _in_order(spells: Spells, tolerance: float) -> Spells:
    """Sorted by their middles, which puts an episode without length between its neighbours."""
    middle = np.rint((spells.start + spells.stop) / (tolerance or 1))
    key = spells.person * round(8 / TIE_TOLERANCE) + middle.astype(np.int64)
    return spells if np.all(key[1:] >= key[:-1]) else spells.take(np.argsort(key, kind="stable"))


def _check_histories(
    table: Table,
    spells: Spells,
    states: list[str],
    final: np.ndarray,
    never_left: np.ndarray,
    rules: Rules,
    tolerance: float,
) -> None:
    """Refuse any two episodes that one person cannot have had."""
    later = np.flatnonzero(spells.person[1:] == spells.person[:-1]) + 1
    before, after = spells.take(later - 1), spells.take(later)
    reached = np.where(before.target >= 0, before.target, before.origin)
    gap = after.start - before.stop
    too_late = (
        "has an episode after reaching {reached!r} at {stop:g} in row {row}, a state that nobody "
        "leaves."
    )

    def refuse(bad: np.ndarray, problem: str) -> None:
        if not bad.any():
            return
        pair = np.full(len(table), -1)
        pair[after.row[bad]] = np.flatnonzero(bad)

        def describe(k: int) -> str:
            j = pair[k]
            return f"id {table.cell('id', k)} " + problem.format(
                row=table.row(before.row[j]),
                start=after.start[j],
                stop=before.stop[j],
                reached=states[reached[j]],
                state=states[after.origin[j]],
            )

        table.reject(pair >= 0, describe)

    refuse(
        gap < -tolerance,
        "has overlapping episodes: this one starts at {start:g}, and that in row {row} stops at "
        "{stop:g}. Remove duplicates, or give different people different ids.",
    )
    refuse(final[reached], f"{too_late} Remove it, or correct `to` in that row.")
    refuse(
        never_left[reached],
        f"{too_late} Correct `from` here or `to` there. {recurrent_remedy(rules.offered)}",
    )
    refuse(
        (gap <= tolerance) & (reached != after.origin),
        "starts in {state!r} at {start:g}, but row {row} ends in {reached!r} at that time. "
        "Correct `from` here or `to` there.",
    )
    if final[~never_left].any():
        bad = np.zeros(len(table), dtype=bool)
        bad[spells.row] = final[spells.origin]
        table.reject(
            bad,
            lambda k: (
                f"id {table.cell('id', k)} has an episode in {table.cell('from', k)!r}, a state "
                "that nobody leaves. Remove it, or check that `from` and `to` are not swapped."
            ),
        )


def _without_instants(
    table: Table, spells: Spells, attrition: Attrition, rules: Rules, tolerance: float
) -> tuple[Spells, Attrition]:
    """Apply the same-day rule to episodes that have no length."""
    whole, instant = attrition.whole, spells.stop - spells.start <= tolerance
    if rules.same_day == "refuse":
        table.reject(
            np.isin(np.arange(len(table)), spells.row[instant]),
            lambda k: (
                f"id {table.cell('id', k)} has an episode without length. Correct its times, or "
                f"pass {option('same_day', 'separate')} or {option('same_day', 'merge')}."
            ),
        )
    spells = spells.take(~instant | (spells.target >= 0))
    attrition = attrition.after("episodes without length or event", spells.totals())

    instant, anchor = _anchors(spells, tolerance)
    at_entry = instant & instant[anchor]
    if number := whole.count("events at entry", at_entry):
        warn(
            f"{table.name} has {counted(number, 'event')} on the same day as entry, with "
            "no time at risk. People are at risk only after they enter, so these are not counted; "
            "any later follow-up is, in the state that they lead to."
        )
        # The next episode began at a known time, though its event is not counted.
        entered = np.append(np.nan, np.where(at_entry, spells.stop, np.nan))[:-1]
        entered[~_follows(spells, tolerance)] = np.nan
        spells = spells.but(entered=entered).take(~at_entry)
        attrition = attrition.after("events on the day of entry", spells.totals())

    # After a split for a covariate, the event belongs to the episode before in either case.
    instant, anchor = _anchors(spells, tolerance)
    split = (anchor == np.arange(len(spells)) - 1) & (spells.target[anchor] < 0)
    merged = instant & (split | (rules.same_day == "merge"))
    if number := whole.count("merged", merged):
        warn(
            f"{table.name} has {counted(number, 'episode')} without length, whose event "
            "now ends the episode before."
        )
        last = merged & ~np.append(merged, False)[1:]
        target = spells.target.copy()
        target[anchor[last]] = target[last]
        spells = spells.but(target=np.where(target == spells.origin, -1, target)).take(~merged)
        attrition = attrition.after("merged into an event on the same day", spells.totals())
    return _separated(table, spells, rules, tolerance, whole), attrition


def _follows(spells: Spells, tolerance: float) -> np.ndarray:
    """Whether each episode begins where the one before it ends."""
    same = spells.person[1:] == spells.person[:-1]
    return np.append(False, same & (spells.start[1:] - spells.stop[:-1] <= tolerance))[
        : len(spells)
    ]


def _anchors(spells: Spells, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Which episodes have no length, and for each the episode that leads its run of them."""
    instant = spells.stop - spells.start <= tolerance
    led = instant & _follows(spells, tolerance)
    return instant, np.maximum.accumulate(np.where(led, 0, np.arange(len(spells))))


def _separated(
    table: Table, spells: Spells, rules: Rules, tolerance: float, whole: Whole
) -> Spells:
    """Keep every event, by moving all but the last of one time a moment earlier."""
    instant, anchor = _anchors(spells, tolerance)
    moment = _MOMENT * whole.largest("largest time", np.abs(spells.stop).max(initial=0))
    if not (number := whole.count("separated", instant)):
        return spells
    run = np.bincount(anchor[instant], minlength=len(spells))[anchor]
    step = np.minimum(moment, (spells.stop - spells.start)[anchor] / (run + 1))
    stop = spells.stop[anchor] - step * (run - (np.arange(len(spells)) - anchor))
    warn(
        f"{table.name} has {counted(number, 'event')} on the same day as the one before. "
        f"Both count, with the earlier moved back by up to {moment:.2g}."
        + rules.if_offered(f" {option('same_day', 'merge')} counts only the later.")
    )
    start = np.where(instant, stop - step, spells.start)
    return spells.but(start=start, stop=stop, recorded=spells.stop)


def entry_into_state(table: Table, spells: Spells, states: list[str], whole: Whole) -> np.ndarray:
    """The age at which each episode's state began; NaN if that was before it was seen.

    A state that no transition leads to begins with its first episode, unless `entered` says more.
    """
    same = np.append(False, spells.person[1:] == spells.person[:-1])
    arrives = same & (np.roll(spells.target, 1) == spells.origin)
    stays = same & np.roll(spells.target < 0, 1) & (np.roll(spells.origin, 1) == spells.origin)
    if table.has("entered"):
        stated = table.numbers("entered", missing=True)
        table.reject(
            stated > table.numbers("start") + tolerance_of(spells, whole, "with a length"),
            "entered is after start. It is the age at which the state in `from` began.",
        )
        entered = np.minimum(stated[spells.row], spells.start)
    else:
        reached = whole.counts("states reached", states, spells.target[spells.target >= 0]) > 0
        entered = np.where(reached[spells.origin], np.nan, spells.start)
    if spells.entered is not None:
        entered = np.where(np.isnan(spells.entered), entered, spells.entered)
    entered = np.where(arrives, np.roll(spells.stop, 1), entered)
    return entered[np.maximum.accumulate(np.where(stays, 0, np.arange(len(spells))))]
