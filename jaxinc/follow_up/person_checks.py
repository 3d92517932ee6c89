"""Doubts about a table of persons: columns that were overlooked, and times that are none."""

import datetime
import re
from collections.abc import Collection, Sequence

import numpy as np

from jaxinc.errors import InputError, column_option, on_command_line, option, warn
from jaxinc.follow_up.attrition import counted
from jaxinc.follow_up.coarse_times import Life
from jaxinc.tables.cells import strings
from jaxinc.tables.columns import numbers_in
from jaxinc.tables.table import Table
from jaxinc.tables.times import Times
from jaxinc.tables.whole import Whole

PERSON_ROLES = ("id", "birth", "entry", "exit", "death")

_OF_STUDY = r"^(do|date|of|study|follow|up|fu|obs| )*({})(date|dt|year|of|study|follow|up|fu| )*$"
# For each role: the words that suggest it, and what would happen without it.
_SIGNS = {
    "death": (
        r"death|(?<![ia])dth|\b(dead(?!l)|died|dod\b|tod(es|\b)|deceased|d[eé]c[eè]s)"
        r"|sterbe|død|doed",
        "those who die would stay at risk",
    ),
    "exit": (
        r"exit|emigr|censor|\bdox\b|last (seen|contact|follow)|" + _OF_STUDY.format("end|stop"),
        "everyone would be followed to the window's end",
    ),
    "entry": (
        r"entry|enrol|recruit|immigr|\bdoe\b|" + _OF_STUDY.format("start|index|baseline"),
        "everyone would be followed from the window's start",
    ),
}
_NO_TIME = re.compile(r"cause|icd|code|place|reason|\b(age|id)\b")
_DIED = re.compile(r"(is |has )?(dead|died|deceased)|(death|dead) (flag|status|indicator)")
_TIME = re.compile(r".*(?<!\d)(1[6-9]|2[01])\d\d(\d{4})?(?!\d).*")
_MANY = 20


def refuse_overlooked(
    table: Table, used: Collection[str], windowed: bool, *, sample: bool = False
) -> None:
    """Ask about a column that seems to hold the times of a role which the table lacks.

    If the cells are only a `sample`, a column without any may still hold times.
    """
    names = [name for name in table.other_columns(PERSON_ROLES) if name not in used]
    for role in ("death", "exit", "entry") if windowed else ("death",):
        if table.has(role):
            continue
        signs, harm = _SIGNS[role]
        timed = [n for n in names if re.search(signs, _words(n)) and not _NO_TIME.search(_words(n))]
        found = [name for name in timed if _holds_times(table, name, sample)]
        if role == "death":
            found += [name for name in names if _DIED.fullmatch(_words(name))]
        if found:
            remedy = column_option(role).replace("NAME", _as_typed(found[0]))
            holds = " It may hold dates, or 1 for a death at exit and else 0." * (role == "death")
            raise InputError(
                f"{table.name} has no column {role!r}, but {found[0]!r} seems to be that. Without "
                f"it, {harm}. Pass {remedy}.{holds} If it is something else, rename it."
            )


def _as_typed(name: str) -> str:
    plain = on_command_line.get() and re.fullmatch(r"[\w.]+", name)
    return name if plain else f'"{name}"'


def _words(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", name).casefold()


def _cells(table: Table, name: str) -> list[str]:
    cells = table.as_read(name).frame[table.column(name)]
    return strings(cells.iloc[np.flatnonzero(~table.as_read(name).missing(name))[:50]]).to_pylist()


def _holds_times(table: Table, name: str, sample: bool) -> bool:
    """Whether its first cells are written like calendar times, or else like the births."""
    cells = _cells(table, name)
    if not cells:
        return sample
    if any(map(_TIME.fullmatch, _cells(table, "birth"))):
        return any(map(_TIME.fullmatch, cells))
    return any(cell not in ("0", "1") and re.fullmatch(r"-?[\d.,]+", cell) for cell in cells)


def holds_flags(table: Table, name: str, birth: Times, whole: Whole) -> bool:
    """Whether a column holds 0 and 1 in place of times, in all the rows that were read."""
    table = table.as_read(name)
    given = ~table.missing(name)
    numbers = np.full(len(table), np.nan)
    if re.fullmatch(r"[01]([.,]0*)?|true|false", table.cell(name, int(given.argmax())).casefold()):
        numbers = numbers_in(table, name)
    if whole.count((name, "has times"), given & (numbers != 0) & (numbers != 1)):
        return False
    # Where time counts from 0, a few times may all be 1.
    zeros, ones = (whole.count((name, "equal to", flag), numbers == flag) for flag in (0, 1))
    return zeros > 0 or ones >= (1 if birth.calendar else 5)


def refuse_future_ends(table: Table, life: Life, whole: Whole) -> None:
    """Nobody has been followed into the future, unless events happen there too, as if simulated."""
    today = Times.of_dates(np.array([datetime.date.today()], dtype="datetime64[D]")).years[0]
    end = np.fmin(life.exit.lower, life.death.lower)
    if not life.birth.calendar or not whole.count("future ends", end > today):
        return
    deaths = life.death.lower[life.death.lower > today]
    earliest = -whole.largest("first future death", -deaths.min(initial=np.inf))
    varied = whole.largest("last future death", deaths.max(initial=-np.inf)) > earliest
    events = any(np.any(each.lower > today) for each in (life.entry, *life.events))
    if whole.largest("future events", events) or varied:
        return

    def problem(k: int) -> str:
        role = "exit" if life.exit.lower[k] == end[k] else "death"
        return (
            f"{role} ({table.cell(role, k)}) is in the future, so it may stand for an open end. "
            f"Give the study's start and end as {option('window')}, and follow-up is censored at "
            "the end."
        )

    table.reject(end > today, problem)


def warn_of_last_span(table: Table, life: Life, closes: float, whole: Whole) -> None:
    """An exit is taken in the middle of its year, though a study mostly runs to the year's end."""
    if life.exit.exact:
        return
    alive = ~np.isnan(life.exit.years) & ~(life.death.lower <= life.exit.lower)
    last = whole.largest("last exit", np.max(life.exit.years[alive], initial=-np.inf))
    final = alive & (life.exit.years == last) & (life.exit.upper - life.exit.lower > 0.5)
    ending, leaving = whole.total("last exits", [final.sum(), alive.sum()])
    if ending >= _MANY and 2 * ending > leaving and last < closes:
        warn(
            f"In {table.name}, {counted(ending, 'person')} leave in {last // 1:.0f}, which is "
            "taken as the middle of that year. If they were followed to its end, the rates are too "
            "high: leave their exit empty, and give the study's start and end as "
            f"{option('window')}."
        )


def doubt_censored_times(
    table: Table, names: Sequence[str], ages: Sequence[np.ndarray], exit: np.ndarray, whole: Whole
) -> None:
    """In a pair of time and status, the time is also filled in for those without the event."""
    for name, age in zip(names, ages, strict=True):
        if whole.count((name, "empty"), np.isnan(age)):
            continue
        at_exit, others = (
            whole.count((name, "at exit"), age == exit),
            whole.count((name, "not at exit"), age != exit),
        )
        if at_exit + others < _MANY or 3 * at_exit <= others:
            continue
        problem = (
            f"Everyone in {table.name} has a time in {name!r}, {at_exit:,} of them at exit, and "
            "all would count as events. Leave it empty for those who did not have the event."
        )
        if others:
            raise InputError(problem)
        warn(problem)  # Everyone may have been followed until the event.
