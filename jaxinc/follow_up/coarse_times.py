"""Placing the times of a life that are known only to the year or month."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxinc.errors import warn
from jaxinc.follow_up.spells import SLACK, counted
from jaxinc.tables.table import Table
from jaxinc.tables.times import Times, in_order
from jaxinc.tables.whole import Whole

_MONTH = 0.09


class Life(NamedTuple):
    """NaN where a time is empty or open."""

    birth: Times
    entry: Times
    exit: Times
    death: Times
    events: Sequence[Times]


def known(times: Times) -> Times:
    """With NaN for an open end."""
    return only(times, np.isfinite(times.years)) if np.isinf(times.years).any() else times


def only(times: Times, rows: np.ndarray) -> Times:
    limits = None if times.limits is None else np.where(rows, times.limits, np.nan)
    dates = None if times.dates is None else np.where(rows, times.dates, np.datetime64("NaT", "D"))
    return Times(np.where(rows, times.years, np.nan), dates, limits)


def before(first: Times, second: Times) -> np.ndarray:
    """Where one time is certainly before another. A span does not hold its upper limit."""
    return first.upper < second.lower + (-SLACK if first.exact else SLACK)


def _unordered(one: Times, other: Times) -> np.ndarray:
    """Where one time lies within the span of the other."""
    if one.exact and other.exact:
        return np.zeros(one.years.size, dtype=bool)
    return ~np.isnan(one.years + other.years) & ~before(one, other) & ~before(other, one)


def study_limit(
    table: Table, role: str, times: Times, events: Sequence[Times], whole: Whole
) -> Times:
    """One year as everyone's entry or exit is 1 January, if events are known more finely.

    The reader has that rule for the other times of a life, but does not know which are events.
    """
    if times.exact or table.reading.year_labels is not None:
        return times
    every = known(table.as_read(role).times(role, missing=True))
    first = -whole.largest((role, "first"), np.nanmax(-every.lower, initial=-np.inf))
    last = whole.largest((role, "last"), np.nanmax(every.upper, initial=-np.inf))
    finer = any(np.any(each.upper - each.lower < _MONTH) for each in events)
    if whole.largest("finer events", finer) and last - first == 1:
        return Times(times.lower)
    return times


def enters_at_birth(birth: Times, entry: Times) -> np.ndarray:
    return _unordered(birth, entry) & (not entry.exact)


def delayed_entry(
    table: Table, birth: Times, entry: Times, events: Sequence[Times], whole: Whole
) -> np.ndarray | None:
    """When follow-up can begin, if some events may have come before entry or after it.

    To count them would take prevalent cases for onsets. To leave them out, and keep the time in
    which they happened, would make the rate too low. So everyone's follow-up begins when the year
    or month of entry is over, which is left truncation like any other.
    """
    later = ~enters_at_birth(birth, entry)
    tied, width = np.zeros(len(table), dtype=bool), 0.0
    for each in (each for each in events if not (entry.exact and each.exact)):
        own = _unordered(entry, each) & later
        if entry.exact:
            own &= entry.years > each.lower + SLACK
        tied |= own
        width = max(width, np.max((each.upper - each.lower)[own], initial=0))
        table.reject(
            own & (each.upper - each.lower > 1 + SLACK),
            "an event is known only to a period that holds the entry, so it may be prevalent or "
            "new. Give its year or date.",
        )
    number, width = whole.count("in the span of entry", tied), whole.largest("its width", width)
    if not number:
        return None
    start = entry.upper - SLACK
    if width > _MONTH:
        start = np.ceil(start)
    elif width:
        months = np.arange("1600-01", "2200-01", dtype="datetime64[M]")
        firsts = np.append(Times.of_dates(months).years, np.nan)
        start = firsts[np.searchsorted(firsts[:-1], start)]
    warn(
        f"{table.name} has {counted(number, 'person')} with an event in the year or month of "
        "entry, which may have come before entry or after it. So everyone is followed from the end "
        "of that year or month, in the state reached by then. Exact dates would save this time."
    )
    return start if width else entry.upper


def placed(table: Table, life: Life, whole: Whole) -> tuple[Times, list[np.ndarray]]:
    """Birth, and the ages at entry, exit, death and each event.

    A span lies at the middle of what the other times allow, and times that share one divide it
    evenly. A death in the year or month of exit is the exit.
    """
    birth, columns = life.birth, [life.entry, life.exit, life.death, *life.events]
    if all(each.exact for each in (birth, *columns)):
        return birth, [each.since(birth) for each in columns]
    at_birth = enters_at_birth(birth, life.entry)
    at_exit = _unordered(life.exit, life.death)
    died = ~np.isnan(life.death.years) & ~(life.exit.years < life.death.years) | at_exit
    ends = np.where(died, _limits(life.death), _limits(life.exit))
    middle = np.where(died, life.death.years, life.exit.years)
    end = Times(middle, None, ends).between(*np.where(at_exit, _limits(life.exit), np.nan))
    inner = [only(life.entry, ~at_birth), *life.events]
    late = [
        np.where(end.lower < end.upper, before(end, each), each.lower > end.years - SLACK)
        & ~(died & _unordered(each, end))
        for each in inner
    ]
    inner = [only(each, ~gone) for each, gone in zip(inner, late, strict=True)]
    birth = birth.between(-np.inf, np.fmin.reduce([each.upper for each in columns]))
    *years, last, born = _sorted_in_order(birth, inner, end)
    birth = birth if birth.exact else Times(born, None, birth.limits)
    _warn_of_shared_spans(table, inner[1:], life.entry, whole)

    def age(times: Times, place: np.ndarray) -> np.ndarray:
        if times.exact:
            return times.since(birth)
        return np.maximum(np.where(np.isnan(place), times.years, place) - birth.years, 0)

    entry, *events = map(age, [life.entry, *life.events], years)
    exit = age(life.exit, np.where(died & ~at_exit, np.nan, last))
    death = age(life.death, np.where(died, last, np.nan))
    death = np.where(at_exit & life.exit.exact, exit, death)
    exit = np.where(at_exit, death, exit)
    # Ages from dates count birthdays, and may differ by a day from those in decimal years.
    stop, entry = np.fmin(exit, death), np.where(at_birth, 0, entry)
    entry, *events = (
        np.where(np.isnan(place), own, np.fmin(own, stop))
        for own, place in zip([entry, *events], years, strict=True)
    )
    for own, each in zip(events, life.events, strict=True):
        death = np.where(~died & _unordered(each, life.death), np.maximum(death, own), death)
    return birth, [entry, exit, death, *events]


def _limits(times: Times) -> np.ndarray:
    return np.stack([times.lower, times.upper])


def _sorted_in_order(birth: Times, inner: Sequence[Times], end: Times) -> list[np.ndarray]:
    """The places of `inner`, which come in any order, then of the `end`, and then of `birth`."""
    middles = np.array([each.years for each in inner])
    order = np.argsort(middles, axis=0, kind="stable")
    limits = np.take_along_axis(np.array(list(map(_limits, inner))), order[:, None], axis=0)
    rows = np.take_along_axis(middles, order, axis=0)
    chain = [Times(years, None, own) for years, own in zip(rows, limits, strict=True)]
    born, *places, last = (each.years for each in in_order(birth, *chain, end))
    np.put_along_axis(middles, order, np.array(places), axis=0)
    return [*middles, last, born]


def _warn_of_shared_spans(
    table: Table, events: Sequence[Times], entry: Times, whole: Whole
) -> None:
    shared = np.zeros(len(table), dtype=bool)
    for k, one in enumerate(events):
        for other in events[:k]:
            shared |= _unordered(one, other) & ~before(one, entry)
    if number := whole.count("events in one span", shared):
        warn(
            f"{table.name} has {counted(number, 'person')} with two events in one year or month. "
            "Where their order is not known, it is taken to be that in which the events are listed."
        )
