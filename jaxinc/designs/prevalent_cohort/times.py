"""The cases' times, from any of the three layouts of a table."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxinc.errors import InputError, option, warn
from jaxinc.tables.axes import instant
from jaxinc.tables.table import Table, yes_or_no
from jaxinc.tables.times import Times, in_order, snap


@dataclass(frozen=True, eq=False)
class CaseTimes:
    """Times since onset, with ties made exact.

    Attributes:
        backward, total: From onset to recruitment, and to death or censoring.
        event: Whether the total time ends in death.
        onset: The dates of onset, if the table has them. One known to the year or the month lies in
            the middle of the part of that span that is before recruitment.
        year: The mean date of recruitment, likewise.
        rounding: The width of the spans to which onset or exit is known; 0 if both are exact.
    """

    backward: np.ndarray
    total: np.ndarray
    event: np.ndarray
    onset: Times | None = None
    year: float | None = None
    rounding: float = 0.0


def read_follow_up(table: Table, end: Any) -> CaseTimes:
    """Read backward and forward times; or dates; or times of entry and exit since onset."""
    dated = table.has("onset") and table.has("exit")
    if table.has("backward") and table.has("forward"):
        dated = False
    elif not dated and not (table.has("entry") and table.has("exit")):
        return _refuse_layout(table)
    if dated:
        follow_up = _from_dates(table, end)
    elif end is not None:
        raise InputError(f"{option('end')} is a date, so it needs columns of dates.")
    else:
        follow_up = _from_lengths(table)
    table.reject(
        follow_up.total == 0,
        "the total time from onset is zero. A prevalent case has had the disease for some time, "
        "and the estimator divides by that time. Give the times more exactly, or remove the row.",
    )
    return follow_up


def _refuse_layout(table: Table) -> Any:
    if table.has("onset") or table.has("recruitment"):
        table.column("onset"), table.column("exit")
    if table.has("backward") or table.has("forward"):
        table.column("backward"), table.column("forward")
    raise InputError(
        f"{table.name} needs the columns backward, forward and event; or the dates onset, "
        "recruitment and exit, with event; or entry and exit as times since onset, with event. To "
        f"use other names, pass for example {table.reading.column_option('backward', 'forward')}."
    )


def _from_lengths(table: Table) -> CaseTimes:
    if table.has("backward") and table.has("forward"):
        backward, forward = table.numbers("backward"), table.numbers("forward")
        backward, total = snap(np.zeros(1), backward, backward + forward)[1:]
        _refuse_negative(table, "backward", backward, "onset to recruitment")
        _refuse_negative(table, "forward", total - backward, "recruitment to death or censoring")
    else:
        backward, total = snap(np.zeros(1), table.numbers("entry"), table.numbers("exit"))[1:]
        _refuse_negative(table, "entry", backward, "onset to recruitment")
        _refuse_order(table, total < backward, "exit", "entry", "Both are times since onset.")
        if backward.min() > 0.5 * np.median(total) and len(table) > 20:
            warn(
                f"{table.name}: entry and exit are taken as times since onset, but no entry is "
                f"below {backward.min():g}. If they are ages or dates, add a column onset."
            )
    if len(table) > 50 and np.all(backward % 1 == 0) and 0.02 < np.mean(backward == 0) < 1:
        warn(
            f"{table.name}: the times since onset are whole numbers, and many are 0. They are "
            "taken as exact or as rounded to the nearest. If they count completed units, add 0.5 "
            "to each length of time that does, or the duration is too short."
        )
    return CaseTimes(backward, total, _deaths(table))


def _from_dates(table: Table, end: Any) -> CaseTimes:
    entry = "entry" if table.has("entry") and not table.has("recruitment") else "recruitment"
    onset, recruited = table.times("onset"), table.times(entry)
    for role, times in (("onset", onset), (entry, recruited)):
        table.reject(np.isinf(times.years), f"{role} is not a date in the past.")
    left, last = table.times("exit", missing=True), instant("end", np.inf if end is None else end)
    onset, recruited, left = in_order(onset, recruited, left.between(-np.inf, last.years))
    stop, limit = left.since(onset), last.since(onset)
    backward, total, limit = snap(np.zeros(1), recruited.since(onset), stop, limit)[1:]
    remedy = "This is not a prevalent case."
    if recruited.exact and np.all(recruited.years == np.floor(recruited.years[0])):
        spans = table.reading.option("year_labels", "span")
        remedy += f" If {entry} was at some time in that year, pass {spans}."
    _refuse_order(table, backward < 0, entry, "onset", remedy)
    _refuse_order(table, total < backward, "exit", entry, "Mend the dates or remove the row.")
    table.reject(limit < backward, f"{entry} is after the end of the study, {end}.")
    event, still_open = _deaths(table), ~np.isfinite(total)
    table.reject(still_open & event, "event is 1, but exit gives no date of death.")
    table.reject(
        still_open & np.isinf(limit),
        f"exit is empty or open-ended. Give the end of the study with {option('end')}.",
    )
    if (late := ~still_open & (total > limit)).any():
        warn(f"{table.name}: exit is after {end} in {table.rows(late)}, censored at that date.")
    widths = [each.upper[~still_open] - each.lower[~still_open] for each in (onset, left)]
    rounding, year = float(np.max(widths, initial=0)), float(recruited.years.mean())
    return CaseTimes(backward, np.fmin(total, limit), event & ~late, onset, year, rounding)


def _deaths(table: Table) -> np.ndarray:
    return yes_or_no(table, "event", "for a death")


def _refuse_negative(table: Table, role: str, times: np.ndarray, meaning: str) -> None:
    table.reject(
        times < 0,
        lambda k: (
            f"{role} ({table.cell(role, k)}) is negative. It is the time from {meaning}: check "
            "the order of the dates behind it."
        ),
    )


def _refuse_order(table: Table, bad: np.ndarray, later: str, earlier: str, remedy: str) -> None:
    table.reject(
        bad,
        lambda k: (
            f"{later} ({table.cell(later, k)}) is before {earlier} ({table.cell(earlier, k)}). "
            f"{remedy}"
        ),
    )


def ages_at_onset(table: Table, follow_up: CaseTimes) -> np.ndarray | None:
    """From dates of birth and of onset, if the table has both."""
    if follow_up.onset is None or not table.has("birth"):
        return None
    birth = table.times("birth").between(-np.inf, follow_up.onset.years)
    return np.round(follow_up.onset.since(birth), 9)
