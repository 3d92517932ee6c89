"""Probabilities of states and years in them, as functions of a model's parameters."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params, padded
from jaxinc.designs.multistate.averages import Surface, surface, warn_of_other_years, warn_outside
from jaxinc.designs.multistate.covariates import Profiles
from jaxinc.designs.multistate.data import ModelFrame
from jaxinc.designs.multistate.states import MANY_LEFT, Question
from jaxinc.errors import some, warn
from jaxinc.follow_up.lexis import cell_edges, usual_cells
from jaxinc.inference.padding import shared_capacity
from jaxinc.inference.quantity import Quantity, evaluate, leading
from jaxinc.likelihoods.multistate import Mesh
from jaxinc.process.states import Moves, half_step_rates, markov, semi_markov

_STEPS = 128
# Where a lifetime ends, in spans of the ages followed.
_HORIZON = 1e7


class Occupancy(eqx.Module):
    """The answer to a `Question`, as [profile, initial state, value, age].

    Attributes:
        surface: The rates at the two Gauss nodes of each step, and then at the oldest age.
        edges: Those of the half steps, and then of any steps in which the last rates go on.
        since, cuts, columns: For rates that depend on time in state: each profile's time at the
            start, the edges of the bands, and their columns of z.
        picks: The edge of each age that is asked for.
        mask: [profile]: 1, or NaN if a rate that is needed cannot be estimated at any age.
    """

    surface: Surface
    transitions: Array
    moves: Moves
    edges: Array
    initial: Array
    since: Array
    cuts: Array
    columns: Array
    picks: Array
    endless: Array
    readout: Array
    mask: Array
    years: bool = eqx.field(static=True)

    def __call__(self, params: Params) -> Array:
        paths = self.paths(params)[:, :, self.picks]
        chance, years = (jnp.einsum("gais,sv->giva", paths[:, k], self.readout) for k in (0, 1))
        if self.years:
            value = jnp.where(self.endless & (chance > 1e-12), jnp.inf, years)
        else:
            value = jnp.where(chance > 1 - 1e-12, 1.0, chance)
        return value * self.mask[:, None, None, None]

    def paths(self, params: Params) -> Array:
        """[profile, probability or years, edge, initial state, state]."""
        coefficients = self.surface.intensities.coefficients(params)[self.transitions]

        def follow(rates: Array, since: Array) -> Array:
            halves = half_step_rates(rates[:-1].reshape(-1, 2, rates.shape[1]))
            later = jnp.tile(rates[-1], (self.edges.size - 1 - len(halves), 1))
            given = self.moves, self.edges, jnp.concatenate([halves, later]), self.initial
            if not self.columns.size:
                return markov(*given)
            return semi_markov(*given, self.cuts, jnp.exp(coefficients[:, self.columns]), since)

        rates = self.surface(params)[self.transitions]
        return jax.vmap(follow)(jnp.transpose(rates, (1, 2, 0)), self.since)


def occupancy(frame: ModelFrame, profiles: Profiles, asked: Question, params: Params) -> Quantity:
    """The answer as a quantity. `params` serve only to decide on a warning."""
    graph, matrix = frame.data.graph, frame.matrix
    finite = asked.ages[np.isfinite(asked.ages)]
    endless = finite.size < asked.ages.size
    warn_outside(frame, np.append(asked.start, finite))
    steps = _steps(frame, profiles, asked, finite, endless)
    warn_of_other_years(frame, profiles, steps)
    age = np.append(np.ravel(Mesh.of(steps, 2).nodes), steps[-1])
    rates, known = surface(frame, profiles, age)
    np.asarray(rates.z)[..., matrix.durations] = 0

    edges = np.interp(np.arange(2 * steps.size - 1) / 2, np.arange(steps.size), steps)
    oldest = edges.size - 1
    picks = np.searchsorted((edges[:-1] + edges[1:]) / 2, np.minimum(asked.ages, edges[-1]))
    if endless:
        # Time in state needs short steps for as long as people are left.
        spans = np.append(np.geomspace(2e-3, 100, 200), np.geomspace(200, _HORIZON, 8))
        later = spans if matrix.durations.size else np.array([_HORIZON])
        edges = np.append(edges, edges[-1] + np.ptp(frame.mesh.edges) * later)
        picks[np.isinf(asked.ages)] = edges.size - 1

    room = shared_capacity(f"ages of {_purpose(asked)}", picks.size, min(picks.size - 1, 6))
    identity = np.eye(len(graph.states))
    function = Occupancy(
        rates,
        asked.moves,
        Moves(identity[graph.origin[asked.moves]], identity[graph.target[asked.moves]]),
        edges,
        identity[asked.initial],
        np.zeros(len(profiles))
        + np.asarray(profiles.values.get("duration", 0.0)) * bool(matrix.durations.size),
        matrix.duration_cuts,
        matrix.durations[:-1],
        padded(picks, room),
        padded(np.isinf(asked.ages), room),
        asked.readout,
        _mask(frame, asked, known[asked.moves], age),
        asked.kind == "years",
    )
    working = 8 * len(profiles) * edges.size * identity.size * asked.initial.size
    if endless and np.isfinite(frame.span[1]):
        _warn_of_survivors(function, oldest, params)
    keys = profiles.keys(asked.keys)
    return Quantity(leading(function, len(keys), picks.size, room), keys, asked.scale, working)


def _purpose(asked: Question) -> str:
    """What tells the questions that are put to one result apart."""
    return f"{asked.kind} by {asked.moves.size} moves, for life: {np.isinf(asked.ages).all()}"


def _warn_of_survivors(function: Occupancy, oldest: int, params: Params) -> None:
    shares = evaluate(function.paths, params)[:, 0, oldest]
    left = np.max(shares @ np.any(function.moves.origin, axis=0))
    if left > MANY_LEFT:
        warn(
            f"Up to {left:.0%} are still at risk at age {function.edges[oldest]:.4g}, where the "
            "data end. Results for a lifetime assume that the last rates go on."
        )


def _steps(
    frame: ModelFrame, profiles: Profiles, asked: Question, ages: np.ndarray, endless: bool
) -> np.ndarray:
    """Edges from the start to the last age asked for; for a lifetime, the last one followed.

    Steps of no length follow, so that other data need as many.
    """
    start, matrix, followed = asked.start, frame.matrix, np.asarray(frame.mesh.edges)
    end = np.max(ages, initial=followed[-1] if endless else start)
    end = max(end, start + 1e-6 * np.ptp(followed))
    breaks = np.append(ages, matrix.jumps(profiles))
    exact = frame.stepped and not matrix.trends and not matrix.durations.size
    baselines = frame.binding.intensities.baselines
    least = 1 if exact else _STEPS
    edges = cell_edges(start, end, baselines, breaks, least, 1e-6 * end)
    steps = usual_cells(edges, baselines, breaks.size, least)
    return padded(edges, 1 + frame.sizes.fixed(f"steps of {_purpose(asked)}", steps), None)


def _mask(frame: ModelFrame, asked: Question, known: np.ndarray, age: np.ndarray) -> np.ndarray:
    """Say where rates are borrowed, and mark the profiles that have none to borrow."""
    names = np.array(frame.data.graph.names)[asked.moves]
    nowhere = np.asarray(~known.any(axis=2))
    if nowhere.any():
        warn(
            f"Nobody was at risk of {some(names[nowhere.any(axis=1)].tolist())} at these ages in "
            "some groups, whose results are left empty."
        )
    borrowed = (~known & ~nowhere[..., None]).any(axis=1)
    stretches = [
        f"{name} around ages {age[rows].min():.0f} to {age[rows].max():.0f}"
        for name, rows in zip(names, borrowed, strict=True)
        if rows.any()
    ]
    if stretches:
        warn(
            f"Nobody was at risk of {some(stretches, 3)}. These results take the rate of the "
            "nearest band that has one, or of the reference period."
        )
    unseen = frame.binding.fixed[asked.moves][:, frame.matrix.durations[:-1]] == 0
    if unseen.any():
        warn(
            f"Nobody was at risk of {some(names[unseen.any(axis=1)].tolist())} in some bands of "
            "time in state. These results take the rate of the reference band there."
        )
    return np.where(nowhere.any(axis=0), np.nan, 1.0)
