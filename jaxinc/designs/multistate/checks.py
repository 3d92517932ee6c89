"""Checks of a model: of one rate for all ages, of tabulated counts, and of a posterior."""

import dataclasses
from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxinc.arrays import Array, Params
from jaxinc.designs.multistate.averages import followed_span, person_time
from jaxinc.designs.multistate.data import ModelFrame
from jaxinc.errors import InputError, on_command_line, option, some, warn
from jaxinc.follow_up.lexis import split
from jaxinc.follow_up.tabulated import refuse_continuous
from jaxinc.inference.bayes.posterior import Predictive
from jaxinc.inference.quantity import Combined, evaluate
from jaxinc.likelihoods.multistate import Intensities, Mesh, TableLikelihood
from jaxinc.likelihoods.multistate_episodes import EpisodeLikelihood

# A stated band of up to this many years is a band of age like any in a published table.
_NARROW = 10
# The level of the test that a rate is constant, for all the transitions of a question together.
_LEVEL = 0.01
# Within a stated band, a rate may have this coefficient of variation. One that doubles every eight
# years has it over eight years.
_TOLERATED = 0.2
_PARTS = 4


def unadjusted(frame: ModelFrame) -> np.ndarray:
    """The transitions for which an adjustment for age would leave the crude rate."""
    narrow = frame.stated_bands and frame.span[1] - frame.span[0] <= _NARROW
    return frame.one_rate & (not narrow)


def remedy(frame: ModelFrame) -> str:
    data = frame.data
    if data.aggregated and len(frame.mesh.nodes) == 1:
        ways = "Give counts by age" if data.banded else f"Tabulate with {option('cuts')} for age"
    else:
        ways = f"Give bands of age with {option('cuts')}, or {_rates('spline')}"
    return f"{ways}. If age does not matter, say so with {_rates('constant')}."


def check_constant(frame: ModelFrame, moves: np.ndarray, params: Params) -> str | None:
    """Refuse a probability that would take one rate for ages at which the data show several.

    Returns:
        A warning, if no band was stated and the events are too few to show that much.
    """
    data, moves = frame.data, moves[frame.one_rate[moves]]
    untestable = data.aggregated and len(frame.mesh.nodes) == 1
    if not moves.size or (untestable and data.banded):
        return None
    names = np.array(data.graph.names)[moves]
    said = f"one rate stands for all the ages from {frame.span[0]:g} to {frame.span[1]:g}"
    if untestable:
        if unadjusted(frame)[moves].any():
            raise InputError(f"{some(names.tolist())}: {said}. {remedy(frame)}")
        return None
    factors = np.zeros((len(data.graph), frame.matrix.size))
    if frame.matrix.names:
        factors = evaluate(eqx.Partial(Intensities.coefficients, frame.binding.intensities), params)
    doubtful = []
    for move, name in zip(moves, names, strict=True):
        deviance, df, events = _homogeneity(frame, move, factors[move])
        critical = special.chdtri(df, _LEVEL / moves.size) if df > 0 else np.inf
        tolerated = df + _TOLERATED**2 * events
        if deviance > max(critical, tolerated * frame.stated_bands):
            raise InputError(
                f"{name}: {said}, but the data show that it changes with age (χ² = "
                f"{deviance:.1f} on {df} df), so a risk or an expected time from it would be "
                f"wrong. {remedy(frame)}"
            )
        if critical > tolerated and not frame.stated_bands:
            doubtful.append(name)
    if not doubtful:
        return None
    return (
        f"{some(doubtful)}: {said}, and the events are too few to show whether that holds. "
        f"{remedy(frame)}"
    )


def _rates(form: str) -> str:
    return f"--rates {form}" if on_command_line.get() else f"rates=jaxinc.{form.title()}()"


def _homogeneity(frame: ModelFrame, move: int, factors: np.ndarray) -> tuple[float, int, float]:
    """The deviance of the events by age from those expected at one rate, its df, and the events.

    The expectation allows for strata, periods, time in state and the fitted covariates.
    """
    observed, expected = 0.0, 0.0
    for events, time in _by_age(frame, move, factors):
        total = time.sum(axis=1, keepdims=True)
        observed += events.sum(axis=0)
        expected += events.sum(axis=1) @ (time / np.where(total > 0, total, 1))
    some_time = np.asarray(expected) > 0
    deviance = 2 * special.rel_entr(observed, expected)[some_time].sum()
    return float(deviance), int(some_time.sum()) - 1, float(np.sum(observed))


def _by_age(
    frame: ModelFrame, move: int, factors: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Events and time × rate ratio as [stratum, band], for each period and time in state.

    Counts have their own bands, and episodes get a few that hold equal person-time.
    """
    data, matrix, spells = frame.data, frame.matrix, frame.data.spells
    strata, log_ratio = len(matrix.strata), matrix.x @ factors[: len(matrix.names)]
    growth = factors @ frame.binding.intensities.ageing
    if data.aggregated:
        rows = data.transition == move
        time = spells.exposure * np.exp(log_ratio + growth * spells.age)
        band = np.searchsorted(frame.mesh.edges, spells.start)
        shape = strata * frame.sizes.bands, len(frame.mesh.nodes)
        group = matrix.stratum * frame.sizes.bands + data.duration_bands()
        if matrix.periods.size:
            period = np.searchsorted(matrix.period_cuts[1:-1], spells.birth + spells.age, "right")
            group += period * max(matrix.durations.size, 1)
        place = (group * shape[1] + band)[rows]
        events, time = (np.bincount(place, x[rows], np.prod(shape)) for x in (spells.events, time))
        yield events.reshape(shape), time.reshape(shape)
        return
    grid = np.linspace(*followed_span(frame), 100)
    passed = np.append(0, person_time(frame, Mesh.of(grid, 1))[move].sum(axis=0).cumsum())
    edges = np.interp(np.arange(1, _PARTS) / _PARTS * passed[-1], passed, grid)
    edges = np.array([grid[0], *edges, grid[-1]])
    for pieces in split(data, matrix.period_cuts, matrix.duration_cuts):
        stratum, at_risk = matrix.stratum[pieces.rows], spells.origin[pieces.rows]
        at_risk = at_risk == data.graph.origin[move]
        observed, time = np.zeros((2, strata, _PARTS))
        for k in range(_PARTS):
            start, stop = (x.clip(edges[k], edges[k + 1]) for x in (pieces.start, pieces.stop))
            ratio = np.exp(log_ratio[pieces.rows] + growth * (start + stop) / 2)
            time[:, k] = np.bincount(stratum, at_risk * ratio * (stop - start), strata)
        ends = pieces.transition == move
        np.add.at(observed, (stratum[ends], np.searchsorted(edges[1:-1], pieces.stop[ends])), 1)
        yield observed, time


def check_tabulated(frame: ModelFrame) -> None:
    for covariates in frame.matrix._covariates:
        if covariates._spec is not None and covariates._spec.transform_state:
            raise InputError(
                f"{next(iter(covariates._spec.transform_state))} depends on the values of all "
                "episodes, which counts do not keep. Use the column as it is."
            )
        for name, column in covariates.frame.items():
            refuse_continuous(name, column)
    if frame.stepped:
        return
    spells = frame.data.spells
    if spells.start.min() == spells.start.max():
        raise InputError(
            f"A smooth rate needs counts in several bands of age. Tabulate with narrow "
            f"{option('cuts')}, such as one a year."
        )
    warn(
        "The follow-up is tabulated, so a smooth rate is taken at the middle of each band of age, "
        f"which is up to {np.max(spells.stop - spells.start):.3g} wide. The narrower the bands, "
        "the closer the fit is to that of the episodes."
    )


def predicted_events(frame: ModelFrame) -> Predictive:
    """Events given the time at risk: in each cell of a table, or else in each transition."""
    names, table = np.array(frame.data.graph.names), frame.table
    if table is None:
        episodes = frame.by_episode
        observed = np.bincount(
            episodes.transition[episodes.events.weight > 0], minlength=names.size
        )
        silent = dataclasses.replace(episodes.events, weight=0 * episodes.events.weight)
        tasks = np.asarray(episodes.tasks)
        each = [
            dataclasses.replace(episodes, events=silent, tasks=tasks[tasks[:, 1] == k])
            for k in range(names.size)
        ]
        return Predictive("events", names.tolist(), observed, eqx.Partial(_by_transition, each))
    live = live_cells(table)
    first = np.broadcast_to(table.node, table.events.shape)[:, :: table.points]
    group, cell = np.divmod(live, first.shape[1])
    ages = frame.mesh.edges[first[group, cell] // table.points]
    labels = [
        f"{name}, group {number}, from age {age:g}"
        for name, number, age in zip(names[table.transition[group]], group, ages, strict=True)
    ]
    observed = np.round(np.reshape(table.events, (-1, table.points)).sum(axis=1)[live], 6)
    return Predictive("events", labels, observed, Combined(jnp.take, table.predict, live))


def live_cells(table: TableLikelihood) -> np.ndarray:
    """The places among the likelihood's terms of the cells in which anyone was at risk."""
    return np.flatnonzero(np.reshape(table.exposure, (-1, table.points)).any(axis=1))


def _by_transition(without_events: list[EpisodeLikelihood], params: Params) -> Array:
    return -jnp.stack([each.total(params) for each in without_events])
