"""Left-truncated follow-up drawn from known rates."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxinc.arguments import as_count, as_increasing, as_number, as_numbers, as_seed
from jaxinc.arrays import float64, unit_rule
from jaxinc.designs.known import known_rate
from jaxinc.errors import InputError, check_choice, some
from jaxinc.follow_up.graph import Graph, Transition, ends_of
from jaxinc.follow_up.spells import as_exact
from jaxinc.process.states import Hazard, draw_paths
from jaxinc.tables.read import Source, as_table

_CELLS = 8192
_MOST_DRAWN = 50_000_000
_COLUMNS = ("id", "start", "stop", "from", "to", "birth", "entered", "year")


@float64
def simulate_multistate(
    n: int,
    rates: Mapping[Transition, Any],
    *,
    entry: Any = (50, 100),
    follow_up: float = 10,
    start_age: float | None = None,
    state: str | None = None,
    year: float = 2004,
    loss: float = 0.0,
    covariates: Source = None,
    ratios: Mapping[Transition, Mapping[str, float]] | None = None,
    time_in_state: Mapping[Transition, Mapping[float, float]] | None = None,
    count: Literal["seen", "born"] = "seen",
    seed: int = 0,
) -> pd.DataFrame:
    """Draw episodes that `MultistateModel` reads as they are.

    Everyone is in `state` at `start_age`. The study begins in `year`, at a different age for each,
    and sees only those who are not yet in a final state.

    Args:
        n: How many people.
        rates: For each transition, such as "healthy->stroke": a number, a function of age, or a
            table with `age` and `rate`.
        entry: One age at the study's beginning, or the limits of a uniform distribution of them.
        follow_up: The length of the study.
        start_age: By default, the youngest age at entry.
        state: By default, the one that the first transition leaves.
        loss: The rate at which people leave the study early.
        covariates: A table from which each person draws a row.
        ratios: For some transitions, the rate ratio per unit of a numeric covariate, or of "year".
        time_in_state: For some transitions, the rate ratio until each time in the state:
            `{1: 3.0, 5: 1.5}` is 3 in the first year, 1.5 until the fifth, and 1 after that.
        count: Whether `n` counts the people who are "seen", or all who were "born".

    Returns:
        id, start, stop, from, to, birth, `entered` (the age at which the state began), and the
        covariates.
    """
    n, random = as_count("n", n, most=_MOST_DRAWN), np.random.default_rng(as_seed(seed))
    check_choice("count", count, ("seen", "born"))
    limits = as_numbers("entry", entry)
    if limits.size > 2 or limits[0] > limits[-1]:
        raise InputError("entry must be one age, or the lower and upper limit of the ages.")
    if not isinstance(rates, Mapping) or not rates:
        raise InputError('rates must be a dict by transition, such as {"healthy->dead": 0.02}.')
    first = limits[0] if start_age is None else as_number("start_age", start_age)
    if first > limits[0]:
        raise InputError(f"start_age ({first:g}) is after the youngest age at entry.")
    follow_up, loss = as_number("follow_up", follow_up, above=0), as_number("loss", loss, least=0)
    graph = Graph.of(map(ends_of, rates))
    initial = graph.state(ends_of(next(iter(rates)))[0] if state is None else state)
    pool = _pool(covariates)
    process = _Process(graph, rates, ratios, time_in_state, pool, first, limits[-1] + follow_up)

    parts: list[pd.DataFrame] = []
    drawn = seen = 0
    while not drawn or (count == "seen" and seen < n):
        size = n if not drawn else int(1.05 * (n - seen) * drawn / max(seen, 1)) + 16
        if drawn + size > _MOST_DRAWN or (drawn > 100_000 and not seen):
            raise InputError("Almost nobody lives to enter the study. Check the rates' unit.")
        age = random.uniform(limits[0], limits[-1], size)
        lost = random.exponential(1 / loss, size) if loss else np.inf
        rows = random.integers(len(pool), size=size)
        hazards = process.hazards(rows, age)
        stays = draw_paths(random, hazards, initial, first, age + np.minimum(follow_up, lost))
        part = _observed(graph, stays, age, as_number("year", year), pool, rows)
        parts.append(part.assign(id=part.id + seen))
        drawn, seen = drawn + size, seen + part.id.nunique()
    episodes = pd.concat(parts, ignore_index=True)
    return episodes[episodes.id <= n]


class _Process:
    """The transitions' cumulative rates, and what multiplies them."""

    def __init__(
        self,
        graph: Graph,
        rates: Mapping[Transition, Any],
        ratios: Mapping[Transition, Mapping[str, float]] | None,
        time_in_state: Mapping[Transition, Mapping[float, float]] | None,
        pool: pd.DataFrame,
        first: float,
        last: float,
    ) -> None:
        self._graph = graph
        own, effects, stays = (
            {graph.transition(name): value for name, value in (given or {}).items()}
            for given in (rates, ratios, time_in_state)
        )
        self._parts = []
        for k in range(len(graph)):
            logs = {
                name: np.log(as_number(f"The ratio of {name}", ratio, above=0))
                for name, ratio in effects.get(k, {}).items()
            }
            trend, numeric = logs.pop("year", 0.0), list(pool.select_dtypes(["number", "bool"]))
            for name in set(logs) - set(numeric):
                raise InputError(f"ratios names {name!r}. It may name: {some([*numeric, 'year'])}.")
            factor = np.exp(pool[list(logs)].to_numpy(float) @ np.array(list(logs.values())))
            bands = stays.get(k, {})
            cuts = as_increasing("time_in_state", [0, *bands, np.inf], infinite=True)
            steps = [as_number("A ratio in time_in_state", r, least=0) for r in bands.values()]
            curve = _cumulative(graph.names[k], own[k], first, last, trend)
            self._parts.append((curve, factor, trend, cuts, np.array([*steps, 1.0])))

    def hazards(self, rows: np.ndarray, entry: np.ndarray) -> list[Hazard]:
        """For people with these rows of covariates and ages at the study's beginning."""
        ends = zip(self._graph.origin, self._graph.target, strict=True)
        return [
            Hazard(*pair, *curve, factor[rows] * np.exp(trend * (curve[0][0] - entry)), *bands)
            for pair, (curve, factor, trend, *bands) in zip(ends, self._parts, strict=True)
        ]


def _cumulative(
    name: str, source: Any, first: float, last: float, trend: float
) -> tuple[np.ndarray, np.ndarray]:
    """Ages, and the integral to each of the rate times its trend since the first."""
    rate = known_rate("rate", source)
    if rate.uses_year:
        raise InputError(f'{name} must depend on age alone. For a trend, give ratios a "year".')
    rate.require({}, first, last)
    # A power of two, so that a function that jumps at round ages does so on an edge.
    step = 2.0 ** np.floor(np.log2((last - first) / _CELLS))
    grid = step * np.arange(np.floor(first / step), last / step + 1)
    near = first + step * 0.8 ** np.arange(-20, 100)
    ages = np.unique(np.clip(np.concatenate([grid, near, rate.jumps({})[0]]), first, last))
    nodes, weights = unit_rule(2)
    at = ages[:-1, None] + np.diff(ages)[:, None] * nodes
    values = rate.sample({}, at, np.zeros_like(at)).values * np.exp(trend * (at - first))
    return ages, np.append(0, np.cumsum(np.diff(ages) * (values @ weights)))


def _pool(covariates: Source) -> pd.DataFrame:
    if covariates is None:
        return pd.DataFrame(index=[0])
    table = as_table(covariates, "the covariates")
    for name in set(table.frame.columns) & set(_COLUMNS):
        raise InputError(f"A covariate cannot be called {name!r}. Rename it.")
    return pd.DataFrame({name: table.values(name) for name in table.frame.columns})


def _observed(
    graph: Graph,
    stays: tuple[np.ndarray, ...],
    entry: np.ndarray,
    year: float,
    pool: pd.DataFrame,
    rows: np.ndarray,
) -> pd.DataFrame:
    """The parts of the stays that come after entry."""
    kept = np.flatnonzero(stays[2] > entry[stays[0]])
    kept = kept[np.argsort(stays[0][kept], kind="stable")]
    person, entered, stop, state, target = (column[kept] for column in stays)
    episodes = pd.DataFrame(
        {
            "id": np.cumsum(np.diff(person, prepend=-1) > 0),
            "start": np.maximum(entered, entry[person]),
            "stop": stop,
            "from": pd.Categorical.from_codes(state, graph.states),
            "to": pd.Categorical.from_codes(target, graph.states),
            "birth": as_exact(year - entry[person]),
            "entered": entered,
        }
    )
    return episodes.join(pool.iloc[rows[person]].reset_index(drop=True))
