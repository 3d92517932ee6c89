"""A table of episodes or of counts, checked, with an account of what is left out of it."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxinc.errors import InputError, option, some, warn
from jaxinc.follow_up import counts
from jaxinc.follow_up.counts import COUNT_ROLES
from jaxinc.follow_up.episodes import (
    EPISODE_ROLES,
    entry_into_state,
    moves,
    read_episodes,
    span_of,
    tolerance_of,
    warn_of_ties,
)
from jaxinc.follow_up.graph import NO_OPTIONS, Graph, Rules
from jaxinc.follow_up.spells import (
    Attrition,
    Spells,
    Totals,
    age_at_cut,
    birthdays,
    counted,
    identities,
    overlap,
    refuse_other_units,
)
from jaxinc.tables.axes import calendar_years
from jaxinc.tables.table import Table
from jaxinc.tables.whole import IN_HAND, Whole

FOLLOW_UP_ROLES = tuple(dict.fromkeys([*EPISODE_ROLES, *COUNT_ROLES]))


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Each method that narrows it returns a new one, and adds to the `attrition`.

    Attributes:
        spells: Their states are places in `graph.states`.
        omitted: Transitions that the table has and the graph does not.
        weights, clusters: For each row of the table, if they are given.
    """

    table: Table
    graph: Graph
    spells: Spells
    attrition: Attrition
    omitted: tuple[tuple[str, str], ...] = ()
    weights: np.ndarray | None = None
    clusters: np.ndarray | None = None

    @classmethod
    def read(
        cls,
        table: Table,
        rules: Rules = NO_OPTIONS,
        *,
        open_age: float | None = None,
        durations: bool = False,
        whole: Whole = IN_HAND,
    ) -> "FollowUp":
        """`durations` says whether to find when each episode's state began."""
        if counts.holds_counts(table):
            table, spells, states, attrition = counts.read_counts(table, open_age, rules)
            size = np.bincount(spells.origin, spells.exposure, len(states))
            listed: list[tuple[str, str]] = []
        else:
            spells, states, attrition, listed = read_episodes(table, rules, whole)
            entered = entry_into_state(table, spells, states, whole) if durations else None
            spells = spells.but(entered=entered)
            size = whole.counts("episodes in each state", states, spells.origin)

        seen = moves(spells.origin, spells.target, states, whole, "moves counted")
        # An event that is not counted still shows what can happen.
        possible = seen + [pair for pair in listed if size[states.index(pair[0])]]
        wanted = rules.pairs or possible
        if rules.in_group:
            wanted = [(a, b) for a, b in wanted if a in states and size[states.index(a)]]
        if not wanted:
            raise InputError(
                f"{table.name} has no events, so it does not show which transitions are possible."
                + rules.if_offered(
                    f" Name them with {option('transitions')}, as in 'healthy->ill'."
                )
            )
        for name in {origin for origin, _ in wanted} - set(states):
            raise InputError(f"{table.name} has no state {name!r}. It has: {some(states, 12)}.")
        graph = Graph.of(wanted, [states[k] for k in np.argsort(-size, kind="stable")])
        omitted = tuple(pair for pair in seen if pair not in wanted)
        return cls(table, graph, spells, attrition, omitted)._on_graph(states)

    @property
    def aggregated(self) -> bool:
        return self.spells.person is None

    @property
    def banded(self) -> bool:
        """Whether ages are known only as a table of counts gives them, and not from episodes."""
        return self.aggregated

    @property
    def whole(self) -> Whole:
        return self.attrition.whole

    def totals(self) -> Totals:
        return self.spells.totals()

    def span(self) -> tuple[float, float]:
        """The first start and the last stop, once all is left out that will be."""
        return span_of(self.spells, self.whole, "kept")

    def tolerance(self) -> float:
        """Times closer than this are the same, once all is left out that will be."""
        return tolerance_of(self.spells, self.whole, "kept")

    def calendar(self) -> dict[str, float]:
        """The mean `year` and `birth` in whole years, if calendar time has been read."""
        spells = self.spells
        if spells.birth is None:
            return {}
        age = spells.age if self.aggregated else (spells.start + spells.stop) / 2
        own = len(spells), np.sum(spells.birth + age), np.sum(spells.birth)
        size, year, birth = self.whole.total("calendar", own)
        return {"year": float(np.round(year / size)), "birth": float(np.round(birth / size))}

    def duration_bands(self) -> np.ndarray:
        """For counts, each row's band of time in state."""
        return np.zeros(len(self.spells), dtype=int)

    @cached_property
    def transition(self) -> np.ndarray:
        """The transition that ends each spell, or −1."""
        graph = self.graph
        lookup = np.full((len(graph.states) + 1,) * 2, -1)
        lookup[graph.origin, graph.target] = np.arange(len(graph))
        return lookup[self.spells.origin, self.spells.target]

    @cached_property
    def weight(self) -> np.ndarray | None:
        """Each spell's sampling weight, scaled to a mean of 1."""
        return None if self.weights is None else self.weights[self.spells.row] / self.mean_weight

    @property
    def mean_weight(self) -> float:
        return 1.0 if self.weights is None else float(self.weights[self.spells.row].mean())

    @cached_property
    def unit(self) -> np.ndarray:
        """Each episode's independent unit, a cluster or else a person, as consecutive codes."""
        codes = self.spells.person if self.clusters is None else self.clusters[self.spells.row]
        return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]

    @property
    def units(self) -> int:
        return int(self.unit.max()) + 1

    @property
    def sampled(self) -> bool:
        """Whether weights or clusters make the likelihood's own variance wrong."""
        return self.weights is not None or self.clusters is not None

    def with_sampling(self, weights: str | None, cluster: str | None) -> "FollowUp":
        if weights is None and cluster is None:
            return self
        if self.aggregated:
            raise InputError(
                "Weights and clusters need episodes. For counts that scatter more than Poisson "
                f"counts, fit with {option('errors', 'overdispersed')}."
            )
        values = None if weights is None else self.table.numbers(weights, negative=False)
        clusters = None if cluster is None else identities(self.table, cluster)
        data = dataclasses.replace(self, weights=values, clusters=clusters)
        if values is None:
            return data
        return data._narrowed(self.spells.take(values[self.spells.row] > 0), "a weight of 0")

    def with_calendar(self) -> "FollowUp":
        """Read the calendar time at age 0."""
        table, spells = self.table, self.spells
        role = "year" if self.aggregated else "birth"
        if not table.has(role):
            raise InputError(
                f"A trend or period_cuts needs calendar time, and {table.name} has no column "
                f"{role!r}." + ("" if self.aggregated else " It holds the date or year at age 0.")
            )
        if self.aggregated:
            birth = calendar_years(table)[spells.row] - spells.age
            return dataclasses.replace(self, spells=spells.but(birth=birth))
        born = table.times(role)
        table.reject(
            np.isinf(born.years), lambda k: f"birth ({table.cell(role, k)}) is not a time."
        )
        days = birthdays(born, self.whole)
        birthday = None if days is None else days[spells.row]
        return dataclasses.replace(
            self, spells=spells.but(birth=born.years[spells.row], birthday=birthday)
        )

    def check_years(self) -> None:
        if not self.aggregated:
            refuse_other_units(self.table, self.spells)

    def complete(self, needed: Mapping[str, np.ndarray]) -> "FollowUp":
        """Leave out spells with an empty cell in a column that their state needs."""
        data = self
        for name, states in needed.items():
            gone = self.table.missing(name)[data.spells.row] & np.isin(data.spells.origin, states)
            if self.whole.count(("empty", name), gone):
                data = data._narrowed(data.spells.take(~gone), f"no {name}", aloud=True)
        return data

    def within_ages(self, lower: float, upper: float) -> "FollowUp":
        reason = f"outside the ages {lower:g} to {upper:g}"
        if self.aggregated:
            inside = (self.spells.age > lower) & (self.spells.age < upper)
            return self._narrowed(self.spells.take(inside), reason, aloud=True)
        first, last = span_of(self.spells, self.whole, reason)
        if lower <= first and upper >= last:
            return self
        return self._clipped(lower, upper, reason)

    def within_years(self, lower: float, upper: float) -> "FollowUp":
        reason, birth = f"outside the years {lower:g} to {upper:g}", self.spells.birth
        if self.aggregated:
            self.check_period_cuts(np.array([lower, upper]))
            inside = (birth + self.spells.age >= lower) & (birth + self.spells.age < upper)
            return self._narrowed(self.spells.take(inside), reason, aloud=True)
        self.check_years()
        tolerance = tolerance_of(self.spells, self.whole, reason)
        first, last = (age_at_cut(self.spells, cut, tolerance) for cut in (lower, upper))
        return self._clipped(first, last, reason)

    def check_cuts(self, cuts: np.ndarray) -> None:
        """Refuse cuts that fall inside a band of a table of counts."""
        if self.aggregated:
            counts.check_cuts(self.table, self.spells, self.graph.states, cuts)

    def check_period_cuts(self, cuts: np.ndarray) -> None:
        """Refuse cuts that fall inside a year or a period of a table of counts."""
        if self.aggregated and cuts.size:
            counts.check_period_cuts(self.table, self.spells, cuts)

    def warn_of_gaps(self) -> None:
        if self.aggregated:
            return
        start, stop, tolerance = self.spells.start, self.spells.stop, self.tolerance()
        if self.whole.in_parts:
            own = _stretches(start, stop, tolerance)
            start, stop = self.whole.combined("followed", own, _joined, reported=True)
        if holes := gaps(start, stop, tolerance):
            warn(
                f"Nobody is at risk {some(holes, 3)}. The data say nothing about the rates there, "
                "so start any probability after the gap."
            )

    def warn_of_ties(self, cuts: np.ndarray) -> None:
        if cuts.size and not self.aggregated:
            warn_of_ties(self.table.name, self.spells, cuts, self.whole)

    def timed(self, edges: Sequence[np.ndarray]) -> "FollowUp":
        """Keep the times of entry only for states with a transition that has `edges` for them."""
        spells, states = self.spells, self.graph.origin[[each.size > 0 for each in edges]]
        if self.aggregated or not states.size:
            return self
        timed = np.isin(spells.origin, states)
        people = np.unique(spells.person[timed & np.isnan(spells.entered)], return_counts=True)[1]
        if unknown := self.whole.count("time in state unknown", people):
            warn(
                f"Time in state is unknown for {counted(unknown, 'person')} first seen in that "
                "state. They get a rate ratio of their own, duration[unknown]. If you know the age "
                "at which the state began, give it in a column `entered`."
            )
        entered = np.where(timed, spells.entered, np.nan)
        return dataclasses.replace(self, spells=spells.but(entered=entered))

    def _on_graph(self, states: list[str]) -> "FollowUp":
        """Renumber the states, and censor or leave out what the graph does not have."""
        known = self.graph.states
        places = np.array([*(known.index(s) if s in known else -1 for s in states), -1])
        spells = self.spells
        spells = spells.but(origin=places[spells.origin], target=places[spells.target])
        data = dataclasses.replace(self, spells=spells)
        modelled = data.transition >= 0
        kept = (
            modelled if self.aggregated else np.append(~self.graph.absorbing, False)[spells.origin]
        )
        if not self.whole.count("off the graph", ~kept) and not self.omitted:
            return data
        spells = spells.but(target=np.where(modelled, spells.target, -1))
        return data._narrowed(spells.take(kept), "transitions that are not in the model")

    def _clipped(self, lower: Any, upper: Any, reason: str) -> "FollowUp":
        tolerance = tolerance_of(self.spells, self.whole, reason)
        rows, start, stop, ends = overlap(self.spells, lower, upper, tolerance)
        spells = self.spells.take(rows)
        spells = spells.but(start=start, stop=stop, target=np.where(ends, spells.target, -1))
        return self._narrowed(spells, reason, aloud=True)

    def _narrowed(self, spells: Spells, reason: str, *, aloud: bool = False) -> "FollowUp":
        attrition = self.attrition.after(reason, spells.totals())
        problem = f"{self.table.name} has nothing left to analyse ({reason})."
        self.whole.require(("left", reason), len(spells), problem)
        if aloud and attrition is not self.attrition:
            rows, events, exposure = attrition.lines[-1][-3:]
            warn(
                f"Left out of {self.table.name} ({reason}): {counted(rows, 'whole row')}, "
                f"{counted(events, 'event')} and {exposure:,.6g} of the time at risk."
            )
        return dataclasses.replace(self, spells=spells, attrition=attrition)


def _stretches(start: np.ndarray, stop: np.ndarray, tolerance: float) -> np.ndarray:
    """The starts and the stops of the stretches that these episodes cover without a gap."""
    start, stop = np.sort(start), np.sort(stop)
    last = np.flatnonzero(start[1:] > stop[:-1] + tolerance)
    return np.stack([np.append(start[:1], start[last + 1]), np.append(stop[last], stop[-1:])])


def _joined(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    start, stop = np.hstack([one, other])
    return _stretches(start, stop, 0.0)


def gaps(start: np.ndarray, stop: np.ndarray, tolerance: float) -> list[str]:
    """The stretches between the first start and the last stop that no episode covers, in words."""
    start, stop = _stretches(start, stop, tolerance)
    return [f"from {end:g} to {begin:g}" for end, begin in zip(stop, start[1:], strict=False)]
