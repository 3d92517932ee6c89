"""Probabilities of states from transition rates, and paths drawn between them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxinc.arrays import Array
from jaxinc.errors import InputError
from jaxinc.rates.terms import exprel

_TERMS = 9
# Takes rates at a step's two Gauss nodes to the constant rates of its two halves, so that their
# product has an error of fourth order (Blanes and Moan 2006, Applied Numerical Mathematics 56).
_HALVES = 0.5 + np.array([[1, -1], [-1, 1]]) / np.sqrt(3)
_MOST_MOVES = 10_000


class Moves(eqx.Module):
    """The two states of each transition, as 0/1 matrices [transition, state]."""

    origin: Array
    target: Array


def half_step_rates(rates: Float[Array, "step 2 transition"]) -> Float[Array, "half transition"]:
    """Constant rates for both halves of each step, from the rates at its two Gauss nodes."""
    return jnp.maximum(_HALVES @ rates, 0).reshape(-1, rates.shape[-1])


def markov(
    moves: Moves,
    edges: Array,
    rates: Float[Array, "step transition"],
    initial: Float[Array, "start state"],
) -> Float[Array, "2 edge start state"]:
    """The probabilities at each edge and their integrals, for rates constant between the edges.

    It is exact to rounding, for rates of any size.
    """
    moved = moves.origin[:, :, None] * (moves.target - moves.origin)[:, None]
    chance, mean = _each_step(moved, rates * jnp.diff(edges)[:, None])

    def advance(share: Array, step: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        after = share @ step[0]
        return after, (after, share @ step[1])

    steps = chance, mean * jnp.diff(edges)[:, None, None]
    return _from_start(initial, *jax.lax.scan(advance, initial, steps)[1])


def _by_flows(moved: Array, flows: Array) -> tuple[Array, Array]:
    """`_exponential` for each step, from its cumulative rates and each transition's generator."""
    return _exponential(jnp.einsum("kt,thj->khj", flows, moved), jnp.sum(flows, axis=1))


_each_step = jax.custom_jvp(_by_flows)


@_each_step.defjvp
def _each_step_jvp(primals: Any, tangents: Any) -> Any:
    """A step depends on one number for each transition, however many parameters lie behind them."""
    moved, flows = primals

    def along(direction: Array) -> Any:
        return jax.jvp(
            partial(_by_flows, moved), (flows,), (jnp.broadcast_to(direction, flows.shape),)
        )

    values, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(flows.shape[1]))
    return values, tuple(jnp.einsum("tkhj,kt->khj", each, tangents[1]) for each in slopes)


def _exponential(generator: Array, size: Array) -> tuple[Array, Array]:
    """exp(G) and the mean of exp(G u) over u in [0, 1], by scaling and squaring.

    `jax.scipy.linalg.expm` gives NaN for a large rate, and its rows can drift from a sum of 1.
    """
    size = jnp.nan_to_num(jax.lax.stop_gradient(size))
    squarings = jnp.clip(jnp.ceil(jnp.log2(16 * size)), 0, 1000)[:, None, None]
    small, identity = generator * 0.5**squarings, jnp.eye(generator.shape[-1])

    def series(term: Array, mean: Array) -> Array:
        return identity + _product(small, mean) / (_TERMS - term)

    def square(done: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        chance, mean = pair
        twice = _product(chance, chance)
        doubled = twice / twice.sum(axis=-1, keepdims=True), (mean + _product(chance, mean)) / 2
        return jax.tree.map(lambda new, old: jnp.where(done < squarings, new, old), doubled, pair)

    mean = jax.lax.fori_loop(0, _TERMS - 1, series, jnp.broadcast_to(identity, small.shape))
    first = identity + _product(small, mean), mean
    return jax.lax.fori_loop(0, jnp.max(squarings).astype(int), square, first)


def _product(left: Array, right: Array) -> Array:
    """For matrices this small, several times faster than `@`."""
    return jnp.sum(left[..., None] * right[..., None, :, :], axis=-2)


def semi_markov(
    moves: Moves,
    edges: Array,
    rates: Float[Array, "step transition"],
    initial: Float[Array, "start state"],
    cuts: Array,
    factors: Float[Array, "transition band"],
    since: Array,
) -> Float[Array, "2 edge start state"]:
    """Like `markov`, with rates times `factors` in the bands of time in state between `cuts`.

    At the first edge people have been in their state for `since`. Those who move during a step
    are followed as a cohort that arrived in its middle, so the error is of second order.
    """
    arrival = jnp.append(edges[0] - since, (edges[:-1] + edges[1:]) / 2)

    def leave(share: Array, came: Array, step: Array, rate: Array) -> tuple[Array, Array, Array]:
        """Who stays, who moves on, and the time spent. `share` is [cohort, start, state]."""
        low, high = (jnp.clip(end - came[:, None], cuts[:-1], cuts[1:]) for end in step)
        hazard = rate * ((high - low) @ factors.T)
        total = (hazard @ moves.origin)[:, None]
        present = share * exprel(-total)
        flows = jnp.sum(hazard[:, None] * (present @ moves.origin.T), axis=0)
        time = jnp.sum((high - low).sum(axis=1)[:, None, None] * present, axis=0)
        return share * jnp.exp(-total), flows @ moves.target, time

    def advance(share: Any, now: Any) -> tuple[Any, tuple[Array, Array]]:
        cohort, step, rate = now
        staying, arriving, time = leave(share, arrival, step, rate)
        settled, onward, more = leave(arriving[None], arrival[cohort][None], step, rate)
        share = jnp.asarray(staying).at[cohort].set(settled[0] + onward)
        return share, (share.sum(axis=0), time + more + onward * (step[1] - step[0]) / 4)

    first = jnp.zeros((arrival.size, *initial.shape)).at[0].set(initial)
    steps = jnp.arange(1, arrival.size), jnp.stack([edges[:-1], edges[1:]], axis=1), rates
    return _from_start(initial, *jax.lax.scan(advance, first, steps)[1])


def _from_start(initial: Array, shares: Array, times: Array) -> Array:
    times = jnp.concatenate([0 * initial[None], jnp.cumsum(times, axis=0)])
    return jnp.stack([jnp.concatenate([initial[None], shares]), times])


@dataclass(frozen=True, eq=False)
class Hazard:
    """One transition.

    Attributes:
        ages, cumulative: Its cumulative rate, which is linear between these ages.
        factor: What multiplies the rate for each person.
        cuts, ratios: Bands of time in state from 0 to ∞, and what multiplies the rate in each.
    """

    origin: int
    target: int
    ages: np.ndarray
    cumulative: np.ndarray
    factor: np.ndarray
    cuts: np.ndarray
    ratios: np.ndarray

    def draw(
        self, random: np.random.Generator, people: np.ndarray, arrived: np.ndarray
    ) -> np.ndarray:
        """The age at which each would make the transition if nothing else came first, or ∞."""
        left = random.exponential(size=people.size) / self.factor[people]
        age = np.full(people.size, np.inf)
        for band, ratio in zip(pairwise(self.cuts), self.ratios, strict=True):
            low, high = (np.interp(arrived + cut, self.ages, self.cumulative) for cut in band)
            inside = (left >= 0) & (left < ratio * (high - low))
            age[inside] = np.interp(low[inside] + left[inside] / ratio, self.cumulative, self.ages)
            left = left - ratio * (high - low)
        return age


def draw_paths(
    random: np.random.Generator, hazards: Sequence[Hazard], state: int, age: float, end: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Every stay of people who begin in `state` at `age`, each followed to their `end`.

    Returns:
        Arrays person, start, stop, state and next state, which is −1 if the stay is cut short.
    """
    people = np.arange(end.size)
    states, ages = np.full(end.size, state), np.full(end.size, age)
    stays = []
    for _ in range(_MOST_MOVES):
        stop, target = end[people], np.full(people.size, -1)
        for hazard in hazards:
            here = np.flatnonzero(states == hazard.origin)
            drawn = hazard.draw(random, people[here], ages[here])
            sooner = drawn < stop[here]
            stop[here[sooner]], target[here[sooner]] = drawn[sooner], hazard.target
        stays.append((people, ages, stop, states, target))
        going = np.isin(target, [hazard.origin for hazard in hazards])
        if not going.any():
            return tuple(np.concatenate(column) for column in zip(*stays, strict=True))
        people, states, ages = people[going], target[going], stop[going]
    raise InputError(f"Someone changes state over {_MOST_MOVES:,} times. Check the rates' unit.")
