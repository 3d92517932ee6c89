"""Each person's ages of entry, exit, death and events, checked, and the part that is followed."""

import datetime
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from jaxinc.arguments import as_number
from jaxinc.errors import InputError, column_option, on_command_line, option, warn
from jaxinc.follow_up.coarse_times import (
    Life,
    before,
    delayed_entry,
    known,
    only,
    placed,
    study_limit,
)
from jaxinc.follow_up.graph import as_list
from jaxinc.follow_up.spells import SLACK, SLIVER, Attrition, Totals, counted
from jaxinc.tables.axes import OLDEST_AGE, instant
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
        at_exit = whole.count((name, "at exit"), age == exit)
        others = whole.count((name, "not at exit"), age != exit)
        if at_exit + others < _MANY or 3 * at_exit <= others:
            continue
        problem = (
            f"Everyone in {table.name} has a time in {name!r}, {at_exit:,} of them at exit, and "
            "all would count as events. Leave it empty for those who did not have the event."
        )
        if others:
            raise InputError(problem)
        warn(problem)  # Everyone may have been followed until the event.


class Lives:
    """Ages are NaN where a time is empty or open.

    Attributes:
        times: The ages at each event and, last, at death, as [person, event].
        start, stop: The ages between which a person is `followed`.
    """

    def __init__(
        self,
        table: Table,
        events: Sequence[str],
        window: Sequence[Any] | None,
        grace: float | None,
        whole: Whole,
    ) -> None:
        self._table, self._whole, ends = table, whole, _window(window)
        self.birth = table.times("birth")
        table.reject(np.isinf(self.birth.years), "birth is not a date in the past.")
        life = self._read(events, windowed=window is not None)
        delayed = delayed_entry(table, life.birth, life.entry, life.events, whole)
        warn_of_last_span(table, life, ends[1].years[0] if ends else np.inf, whole)
        self.birth, (entry, leaves, self.death, *ages) = placed(table, life, whole)
        doubt_censored_times(table, events, ages, leaves, whole)
        self.times = np.column_stack([*ages, self.death])

        opens, self._closes = self._boundaries(ends, entry)
        self.entry = np.where(np.isnan(entry), np.maximum(opens, 0), entry)
        self.exit = np.fmin(self._with_grace(leaves, grace), self.death)
        self.exit = np.where(np.isnan(self.exit), self._closes, self.exit)
        table.reject(
            np.isinf(self.exit),
            f"exit is empty or open, and the person has not died. Give the study's start and end "
            f"as {option('window')}, and follow-up is censored at the end.",
        )
        self._begins = self.entry
        if delayed is not None:
            self._begins = np.fmax(self.entry, self._boundary(self._age_at_year(delayed), entry))
        self.start = np.maximum(self._begins, opens)
        self.stop = np.minimum(self.exit, self._closes)
        self.followed = (self.start <= self.stop) & (self.start < self._closes)
        if window is None:
            refuse_future_ends(table, life, whole)
        if self.birth.calendar:
            table.reject(
                self.followed & (self.stop > OLDEST_AGE),
                lambda k: (
                    f"follow-up from a birth in {table.cell('birth', k)} lasts to the age of "
                    f"{self.stop[k]:.0f}. Correct the birth, or give an exit. For an exit that "
                    f"stands for an open end, give the study's start and end as {option('window')}."
                ),
            )
        if grace is None:
            self._warn_of_deaths_after_exit()

    def age_at(self, role: str) -> np.ndarray:
        return np.maximum(self._times(role).since(self.birth), 0)

    def screen(self) -> tuple[np.ndarray, Attrition]:
        """Blank the events that come too late, and account for all that are not onsets."""
        table, whole, times = self._table, self._whole, self.times
        counts = ~np.isnan(times)

        def totals(people: np.ndarray, start: np.ndarray, stop: np.ndarray) -> Totals:
            exposure = np.sum(np.maximum(stop - start, 0) * people)
            size, events = np.count_nonzero(people), np.count_nonzero(counts & people[:, None])
            return Totals(size, size, events, exposure)

        people = np.ones(len(table), dtype=bool)
        read = totals(people, self.entry, self.exit)
        attrition = Attrition.begin("persons", read, table.frame, whole)
        people = ~(self.death < self.entry)
        attrition = attrition.after("dead before entry", totals(people, self.entry, self.exit))
        cover, within = (self._begins, self.exit), (self.start, self.stop)
        if self._begins is not self.entry:
            people &= (self._begins <= self.exit) | (self._begins == self.entry)
            attrition = attrition.after("the year or month of entry", totals(people, *cover))
        people = self.followed
        attrition = attrition.after("not followed in the window", totals(people, *cover))
        problem = f"Nobody in {table.name} is alive and followed within the window."
        whole.require("followed in the window", int(people.sum()), problem)
        posthumous = (times > self.death[:, None]) & people[:, None]
        if number := whole.count("events after death", posthumous):
            first = whole.first_row("first after death", table, posthumous.any(axis=1))
            warn(
                f"{table.name} has {counted(number, 'event')} after death, the first in "
                f"row {first}. They are left out."
            )
        late = (times > self.stop[:, None]) | (times >= self._closes[:, None])
        for reason, gone, limits in (
            ("events after death", posthumous, cover),
            ("events after exit", times > self.exit[:, None], cover),
            ("prevalent at entry", times < self.start[:, None], cover),
            ("outside the window", late, within),
        ):
            counts = counts & ~gone
            attrition = attrition.after(reason, totals(people, *limits))
        return np.where(late, np.nan, times), attrition

    def _read(self, events: Sequence[str], *, windowed: bool) -> Life:
        table, whole = self._table, self._whole
        for name in events:
            if holds_flags(table, name, self.birth, whole):
                raise InputError(
                    f"{table.name}: {name!r} holds 0 and 1. An event needs a column with its date, "
                    "empty for those who did not have it."
                )
        times = list(map(self._times, events))
        entry = leaves = death = Times(np.full(len(table), np.nan))
        if table.has("entry") or not windowed:
            entry = study_limit(
                table, "entry", self._times("entry", missing=windowed), times, whole
            )
        if table.has("exit"):
            leaves = study_limit(table, "exit", self._times("exit"), times, whole)
        table.reject(
            before(leaves, entry),
            lambda k: f"exit ({table.cell('exit', k)}) is before entry ({table.cell('entry', k)}).",
        )
        if table.has("death"):
            death = deaths_in(table, self.birth, leaves, whole) or self._times("death")
        return Life(self.birth, entry, leaves, death, times)

    def _times(self, role: str, *, missing: bool = True) -> Times:
        table, times = self._table, self._table.times(role, missing=missing)
        if not missing:
            table.reject(np.isinf(times.years), f"{role} is not a date in the past.")
        table.reject(
            before(times, self.birth),
            lambda k: f"{role} ({table.cell(role, k)}) is before birth ({table.cell('birth', k)}).",
        )
        return known(times)

    def _age_at_year(self, years: np.ndarray) -> np.ndarray:
        """For times that are the first of a month."""
        if self.birth.dates is None:
            return years - self.birth.years
        months = np.rint(12 * (np.nan_to_num(years, nan=1970) - 1970)).astype("datetime64[M]")
        return np.where(np.isnan(years), np.nan, Times.of_dates(months).since(self.birth))

    def _boundaries(self, ends: Sequence[Times], entry: np.ndarray) -> list[np.ndarray]:
        """Each person's age when the window opens and closes, by the rule of `periods`."""
        if not ends:
            return [np.full(entry.size, -np.inf), np.full(entry.size, np.inf)]
        scale = 1 if self.birth.calendar else max(1, abs(ends[1].years[0]) / 100)
        return [self._boundary(end.since(self.birth), entry, scale) for end in ends]

    def _boundary(self, age: np.ndarray, entry: np.ndarray, scale: float = 1) -> np.ndarray:
        tied = np.any(np.abs(self.times - age[:, None]) <= SLACK, axis=1)
        return np.where(tied & ~(entry >= age - SLACK), age - scale * SLIVER, age)

    def _with_grace(self, leaves: np.ndarray, grace: float | None) -> np.ndarray:
        if grace is None:
            return leaves
        grace = as_number("grace", grace, least=0)
        if not self._table.has("death"):
            raise InputError(f"{option('grace')} needs dates of death: {column_option('death')}.")
        return np.where(self.death - leaves <= grace + SLACK, self.death, leaves)

    def _warn_of_deaths_after_exit(self) -> None:
        gap = self.death - self.exit
        soon = self.followed & (gap > 0) & (self.death < self._closes)
        if calendar := self.birth.calendar:
            soon &= gap < 0.5
        if number := self._whole.count("deaths after exit", soon):
            longest = self._whole.largest("longest after exit", gap[soon].max(initial=0))
            grace = float(np.ceil(100 * longest) / 100)
            warn(
                f"{self._table.name} has {counted(number, 'death')} shortly after exit, within "
                f"{grace:g}{' years' * calendar}, which are not counted. If exit is the last "
                f"contact before death, mortality is then too low: {option('grace', grace)} "
                "follows these people until they die. If the study had ended, pass "
                f"{option('grace', 0)}."
            )


def deaths_in(table: Table, birth: Times, leaves: Times, whole: Whole) -> Times | None:
    """If the column of deaths holds 0 and 1, the exits of those who died."""
    if not holds_flags(table, "death", birth, whole):
        return None
    died = table.numbers("death", missing=True) == 1
    table.reject(
        died & np.isnan(leaves.years),
        "death is 1, which says that the person died at exit, but there is no date of exit.",
    )
    return only(leaves, died)


def _window(window: Sequence[Any] | None) -> list[Times]:
    if window is None:
        return []
    ends = as_list(window)
    if len(ends) != 2:
        raise InputError("window must be a start and an end, such as 2004 and 2014.")
    times = [instant("window", end) for end in ends]
    if not times[0].years[0] < times[1].years[0]:
        raise InputError(f"The window's end ({ends[1]}) must come after its start ({ends[0]}).")
    return times
