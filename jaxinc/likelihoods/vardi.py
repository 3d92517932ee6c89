"""Vardi's estimator: the nonparametric maximum of the length-biased, censored likelihood.

At the distinct times t, with d deaths and c censored, write p = dF/μ, and G for its sum from each
time onwards. The log-likelihood is Σ d log p + Σ c log G, subject to Σ t p = 1. With N = Σ (d + c),
its maximum solves

    p s = d,    G u = c,    s = N t − (the sum of u up to that time),    p, s, u ≥ 0.

A primal-dual interior-point method solves these in about ten Newton steps, where EM takes hundreds
or thousands. Each step is three passes over the times, so memory is linear. Any positive (p, s, u)
that meets the third equation also bounds how far the log-likelihood lies below its maximum, and
that bound is what stops the search.

Inside this file, time is the first axis, and any second axis holds separate problems.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from jaxinc.arrays import Array

_MOST_STEPS = 300
# Bold steps solve nearly every problem in fewer than this. Any other goes on with careful ones.
_BOLD_STEPS = 20
# Turns 0/0, at a time that nobody in a resample has, into 0.
_TINY = 1e-200
# The start keeps its u unless they leave s less than this share of N t.
_MARGIN = 0.15
# On a CPU, XLA compiles a loop over this many problems into one kernel. With more, it dispatches
# each operation of each pass, which is several times slower.
_LANES = 4
# From this size on, XLA's CPU backend reduces a narrow array many times slower than a loop does.
_LONG = 4096


class Point(NamedTuple):
    """The unknowns of the equations, for times scaled so that the longest is 1."""

    p: jax.Array
    G: jax.Array
    s: jax.Array
    u: jax.Array


def _running_sum(values: jax.Array, *, reverse: bool = False) -> jax.Array:
    start = jnp.zeros_like(values[0])
    return jax.lax.scan(lambda total, x: (total + x,) * 2, start, values, reverse=reverse)[1]


def _over_time(join: Any, values: Array) -> jax.Array:
    """A sum, or a maximum with 0."""
    if values.size < _LONG or jax.default_backend() != "cpu":
        return jnp.asarray(join.reduce(values, initial=0.0))
    start = jnp.zeros(values.shape[1:])
    return jax.lax.scan(lambda so_far, x: (join(so_far, x), None), start, values)[0]


def _ladder(r: Array, f: Array, h: Array, g: Array) -> jax.Array:
    """U, the running sum of δu, where δp = f + r U and δu = g − h δG.

    These are the equations of a ladder of resistors. The backward pass finds δG as slope × (U at
    the time before) + offset. Slopes are sums and ratios of positive numbers, so masses near 0
    cost no accuracy.
    """

    def backward(later: tuple[Array, Array], here: tuple[Array, ...]) -> tuple[tuple, tuple]:
        r, f, h, g = here
        slope, offset = later[0] + r, later[1] + f
        share = 1 / (1 + slope * h)
        return (slope * share, (offset + slope * g) * share), ((g - h * offset) * share, share)

    zero = jnp.zeros(r.shape[1:])
    _, lines = jax.lax.scan(backward, (zero, zero), (r, f, h, g), reverse=True)
    return jax.lax.scan(lambda total, line: (line[0] + line[1] * total,) * 2, zero, lines)[1]


def _gap(at: Point, d: Array, c: Array) -> jax.Array:
    """The duality gap, with each x − 1 − log x replaced by (x − 1)²/x, which is never less."""
    ps, gu = at.p * at.s, at.G * at.u
    return _over_time(jnp.add, (ps - d) ** 2 / (ps + _TINY) + (gu - c) ** 2 / (gu + _TINY))


def _start(t: jax.Array, d: jax.Array, c: jax.Array, mass: jax.Array) -> Point:
    """The point with this mass, and with u shrunk wherever s would come near 0.

    That is mostly at the last few times. Shrinking every u for their sake would cost more steps the
    more cases there are.
    """
    p, most = mass / t, _over_time(jnp.add, d + c) * t
    tail = _running_sum(p, reverse=True)
    u = c / (tail + _TINY)
    # Of a sum of u that goes y margins into the margin, only y/(1 + y) margins are kept. What is
    # left rises with `most`, so the shrunk u of earlier times add up to no more than that.
    margin = _MARGIN * most
    into = _running_sum(u) - u - (most - margin)
    free, before = jnp.clip(-into, 0, u), 1 + jnp.maximum(into, 0) / margin
    u = free + (u - free) / (before * (before + (u - free) / margin))
    return Point(p, tail, most - _running_sum(u), u)


def _search(tolerance: float, *problem: jax.Array) -> tuple[Point, jax.Array]:
    _, d, c, _ = problem
    filled = jnp.sum(d + c > 0, axis=0)

    def advance(state: tuple[Point, jax.Array, jax.Array]) -> tuple[Point, jax.Array, jax.Array]:
        (p, tail, s, u), gap, taken = state
        bold = taken < _BOLD_STEPS
        # Where nobody died, p s = 0 is approached through a barrier that falls with the gap.
        barrier = jnp.maximum(jnp.where(bold, 0.0003, 0.2) * gap, tolerance / 10) / filled
        kept = jnp.where(bold, 0.001, 0.1)
        r, aim = p / s, jnp.where(d + c > 0, jnp.maximum(d, barrier), 0.0) / s
        total = _ladder(r, aim - p, u / (tail + _TINY), c / (tail + _TINY) - u)
        change = jnp.where(c > 0, jnp.diff(total, axis=0, prepend=0.0), 0.0)
        # The step stops short of making any s or u negative. Each mass is limited on its own.
        overshoot = _over_time(jnp.maximum, jnp.maximum(total / s, -change / (u + _TINY)))
        length = jnp.where(gap > tolerance, (1 - kept) / jnp.maximum(overshoot, 1 - kept), 0.0)
        stride = jnp.where(bold, gap > tolerance, length)
        p = jnp.maximum((1 - stride) * p + stride * (aim + r * total), kept * p)
        point = Point(p, _running_sum(p, reverse=True), s - length * total, u + length * change)
        return point, _gap(point, d, c), taken + 1

    first = _start(*problem)
    return jax.lax.while_loop(
        lambda state: jnp.any(state[1] > tolerance) & (state[2] < _MOST_STEPS),
        advance,
        (first, _gap(first, d, c), jnp.zeros((), int)),
    )[:2]


def _solve(tolerance: float, *problem: Array) -> tuple[Point, jax.Array]:
    """`_search` on arrays whose last axis is time. Under `vmap` it keeps its own layout."""

    @custom_vmap
    def solve(*arrays: jax.Array) -> tuple[Point, jax.Array]:
        shape = arrays[0].shape
        count = arrays[0].size // shape[-1]
        lanes = min(count, _LANES) if jax.default_backend() == "cpu" else count

        def in_groups(array: jax.Array) -> jax.Array:
            rows = jnp.pad(array.reshape(count, -1), ((0, -count % lanes), (0, 0)), mode="edge")
            return rows.reshape(-1, lanes, shape[-1])

        def search(group: list[jax.Array]) -> tuple[Point, jax.Array]:
            point, gap = _search(tolerance, *(each.T for each in group))
            return Point(*(each.T for each in point)), gap

        point, gap = jax.lax.map(search, [in_groups(each) for each in arrays])
        rows = (each.reshape(-1, shape[-1])[:count].reshape(shape) for each in point)
        return Point(*rows), gap.ravel()[:count].reshape(shape[:-1])

    @solve.def_vmap
    def _(size: int, batched: list[bool], *arrays: jax.Array) -> tuple[tuple, tuple]:
        shape = arrays[0].shape[batched[0] :]
        found = solve(*(jnp.broadcast_to(each, (size, *shape)) for each in arrays))
        return found, jax.tree.map(lambda _: True, found)

    return solve(*problem)


def vardi(
    times: Array, deaths: Array, censored: Array, tolerance: float, gain: Array | None = None
) -> tuple[Point, Array]:
    """The maximum, and a bound on the log-likelihood left to gain.

    The arrays have one shape, whose last axis is time. Times are positive and never fall. The
    counts may be weights, and may be 0. The bound is at most `tolerance` unless the search failed.

    `gain` is the result of `gains` on similar data. It saves about one step.
    """
    place = jnp.arange(times.shape[-1])
    last = jnp.max(jnp.where(deaths + censored > 0, place, 0), axis=-1, keepdims=True)
    # Whoever is censored last keeps their mass, as a death does.
    mass = deaths + jnp.where(place == last, 1, 0.2 if gain is None else 0.01) * censored
    mass = mass if gain is None else mass * gain
    start = mass / jnp.sum(mass, axis=-1, keepdims=True)
    return _solve(tolerance, times / times[..., -1:], deaths, censored, start)


def biased_mass(times: Array, p: Array) -> Array:
    """The length-biased mass q = t p at each time, with a sum of 1."""
    return times * p / jnp.sum(times * p, axis=-1, keepdims=True)


def moved(point: Point, more_deaths: Array, more_censored: Array) -> Array:
    """p to first order, after a change in those counts that are positive.

    These are the equations differentiated in d and c. Holding N fixed only rescales p.
    """
    p, tail, s, u, d, c = (jnp.moveaxis(x, -1, 0) for x in (*point, more_deaths, more_censored))
    tail = jnp.where(tail > 0, tail, 1.0)
    return jnp.moveaxis(p + (d + p * _ladder(p / s, d / s, u / tail, c / tail)) / s, 0, -1)


def gains(times: np.ndarray, deaths: np.ndarray, censored: np.ndarray, mass: np.ndarray) -> Array:
    """N t/s at a maximum, up to a limit: how much mass a death takes over from the censored."""
    tail = np.cumsum((mass / times)[..., ::-1], axis=-1)[..., ::-1]
    count = np.sum(deaths + censored, axis=-1, keepdims=True)
    used = np.cumsum(censored / (tail + _TINY), axis=-1) / (count * times)
    return 1 / np.maximum(1 - used, 0.07)
