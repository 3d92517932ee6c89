"""What the user asks of each transition's rate, checked against the graph."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from jaxinc.arguments import as_increasing
from jaxinc.errors import InputError, check_choice, option
from jaxinc.follow_up.data import FollowUp
from jaxinc.follow_up.graph import Transition, as_list
from jaxinc.rates.family import Family, check_family
from jaxinc.rates.piecewise import Piecewise
from jaxinc.tables.covariates import covariate_columns

Rates: TypeAlias = Family | Mapping[Transition, Family] | None
Trend: TypeAlias = Literal["period", "cohort"]
_Covariates: TypeAlias = str | tuple[str, ...]

_KEYS = ("quantity", "from", "to", "term", "start_age", "age", "age_end", "events", "exposure")
_MOST_BANDS = 10_000
# Each combination of a period and a time in state takes a pass over the episodes, and a column.
_MOST_PASSES = 1000


class Specification:
    """Lists have one item for each transition.

    Attributes:
        families: None where the rate is constant within the model's bands.
        trends: None, or the kind of trend and its stated size, which is None if it is estimated.
        cuts, period_cuts: With their outer limits, or empty.
        time_in_state: The edges of its bands from 0 to ∞, or empty.
        duration_cuts: All those edges together.
    """

    def __init__(
        self,
        data: FollowUp,
        rates: Rates,
        cuts: Any,
        strata: str | Sequence[str],
        covariates: str | Sequence[str],
        trend: Trend | None,
        period_cuts: Any,
        time_in_state: Any,
    ) -> None:
        graph = data.graph
        self.families: list[Family | None] = [None] * len(graph)
        if isinstance(rates, Mapping):
            for transition, family in rates.items():
                check_family(f"The rate of {transition}", family)
                self.families[graph.transition(transition)] = family
        elif rates is not None:
            if isinstance(rates, Sequence | np.ndarray) and not isinstance(rates, str):
                raise InputError("rates must be a rate family. For bands of age, pass cuts=[...].")
            check_family("rates", rates)
            self.families = [rates] * len(graph)
        self.cuts = _limits("cuts", cuts)
        self.period_cuts = _limits("period_cuts", period_cuts)
        self.strata = list(dict.fromkeys(map(data.table.column, as_list(strata))))
        shared = covariates if isinstance(covariates, str) else tuple(as_list(covariates))
        self.covariates: list[Any] = [(f and f.covariates) or shared for f in self.families]
        if trend is not None:
            check_choice("trend", trend, get_args(Trend))
        self.trends = [_trend(family, trend) for family in self.families]
        self.trend_kinds = {each[0] for each in self.trends if each}
        by_state = _time_in_state(data, time_in_state)
        self.time_in_state = [by_state.get(state, np.empty(0)) for state in graph.origin]
        self.duration_cuts = np.unique(np.concatenate(self.time_in_state))
        pieces = [len(each.cuts) + 1 for each in self.families if isinstance(each, Piecewise)]
        if (bands := max([self.cuts.size - 1, *pieces])) > _MOST_BANDS:
            raise InputError(
                f"There are {bands:,} bands of age, and the limit is {_MOST_BANDS:,}. Give fewer "
                f"cuts, or a smooth form in {option('rates')}."
            )
        passes = max(self.period_cuts.size - 1, 1) * max(self.duration_cuts.size - 1, 1)
        if passes > _MOST_PASSES:
            raise InputError(
                f"Calendar time and time in state have {passes:,} bands together, and the limit is "
                f"{_MOST_PASSES:,}. Give fewer {option('period_cuts')} or "
                f"{option('time_in_state')}."
            )

    def users_of_covariates(self) -> dict[_Covariates, list[int]]:
        """Each list of covariates or formula, with the transitions that have it."""
        users: dict[_Covariates, list[int]] = {}
        for transition, covariates in enumerate(self.covariates):
            if covariates:
                users.setdefault(covariates, []).append(transition)
        return users

    def narrow(self, data: FollowUp) -> FollowUp:
        """The follow-up that lies within the cuts and has every value that its rates need."""
        needed = dict.fromkeys(self.strata, data.graph.origin)
        for covariates, users in self.users_of_covariates().items():
            for name in covariate_columns(data.table, covariates):
                needed[name] = np.union1d(needed.get(name, []), data.graph.origin[users])
        data = data.complete(needed)
        if self.cuts.size:
            data.check_cuts(self.cuts)
            data = data.within_ages(self.cuts[0], self.cuts[-1])
        if self.trend_kinds or self.period_cuts.size:
            data = data.with_calendar()
        if self.period_cuts.size:
            data = data.within_years(self.period_cuts[0], self.period_cuts[-1])
        return data


def _limits(name: str, cuts: Any) -> np.ndarray:
    if cuts is None:
        return np.empty(0)
    edges = as_increasing(name, cuts, infinite=True)
    if edges.size < 2:
        raise InputError(
            f"{name} are the edges of the bands, the outer two included, so there must be at least "
            f"two. For open bands on both sides of {edges[0]:g}, give -inf, {edges[0]:g}, inf."
        )
    return edges


def _trend(family: Family | None, shared: Trend | None) -> tuple[str, float | None] | None:
    if family is None or family.trend is False:
        return None if shared is None else (shared, None)
    return shared or "period", None if family.trend is True else float(family.trend)


def _time_in_state(data: FollowUp, wanted: Any) -> dict[int, np.ndarray]:
    """By default it applies to the states that people move into, or to all if there are none."""
    if wanted is None:
        return {}
    graph = data.graph
    if data.banded:
        raise InputError(
            f"{option('time_in_state')} needs episodes. If the counts have a column for time in "
            "state, make it a covariate."
        )
    if not isinstance(wanted, Mapping):
        later = np.intersect1d(graph.origin, graph.target)
        wanted = {graph.states[k]: wanted for k in (later if later.size else graph.origin)}
    edges = {}
    for name, cuts in wanted.items():
        state, inner = graph.state(name), as_increasing("time_in_state", cuts, infinite=True)
        if graph.absorbing[state]:
            raise InputError(f"Nobody leaves {name!r}, so no rate depends on the time spent there.")
        edges[state] = np.union1d(inner, [0, np.inf])
        if inner[0] < 0 or edges[state].size < 3:
            raise InputError("time_in_state must be positive times at which rates change: [1, 5].")
    return edges


def as_keys(values: pd.DataFrame) -> pd.DataFrame:
    """A covariate that is named like a key of the results, such as `age`, gets a suffix."""
    return values.rename(columns=lambda name: f"{name}_value" if name in _KEYS else name)
