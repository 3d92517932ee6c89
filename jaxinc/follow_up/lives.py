"""Each person's ages of entry, exit, death and events, and the part of them that is followed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxinc.arguments import as_number
from jaxinc.errors import InputError, column_option, option, warn
from jaxinc.follow_up.attrition import Attrition, Totals, counted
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
from jaxinc.follow_up.person_checks import (
    doubt_censored_times,
    holds_flags,
    refuse_future_ends,
    warn_of_last_span,
)
from jaxinc.follow_up.spells import SLACK, SLIVER
from jaxinc.tables.axes import OLDEST_AGE, instant
from jaxinc.tables.table import Table
from jaxinc.tables.times import Times
from jaxinc.tables.whole import Whole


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
