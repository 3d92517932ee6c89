"""Risk sets with delayed entry, and the Nelson-Aalen and Aalen-Johansen estimators."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxinc.arrays import Array, padded

_BLOCK = 32


def running_sum(values: Array) -> jax.Array:
    """`cumsum` of a vector, as small matrix products, which XLA's CPU backend does faster."""
    size = values.size
    if size <= 4 * _BLOCK:
        return jnp.dot(np.tri(size), values)
    blocks = jnp.pad(values, (0, -size % _BLOCK)).reshape(-1, _BLOCK) @ np.tri(_BLOCK).T
    before = jnp.pad(running_sum(blocks[:-1, -1]), (1, 0))
    return jnp.ravel(blocks + before[:, None])[:size]


class RiskSets(eqx.Module):
    """Episodes (start, stop] against sorted distinct `times`. Ties must be exact already.

    Attributes:
        enters, leaves: For each episode, how many of the times lie at or before its start and stop.
    """

    times: Array
    enters: Array
    leaves: Array

    @classmethod
    def of(cls, start: np.ndarray, stop: np.ndarray, times: np.ndarray) -> "RiskSets":
        enters, leaves = (np.searchsorted(times, x, side="right") for x in (start, stop))
        return cls(times, enters, leaves)

    def padded(self, episodes: int, times: int) -> "RiskSets":
        """With more episodes, which are never at risk, and more times, at which nobody is."""
        return RiskSets(
            padded(self.times, times, None),
            padded(self.enters, episodes),
            padded(self.leaves, episodes),
        )

    def at_risk(self, weights: Array) -> Array:
        """The weight of the episodes with start < time ≤ stop, at each time."""
        change = self._lexis(weights, self.enters) - self._lexis(weights, self.leaves)
        return running_sum(change)[:-1]

    def events(self, weights: Array) -> Array:
        """The weight of the episodes that stop at each time. Censored ones must weigh 0."""
        return self._lexis(weights, self.leaves)[1:]

    def hazard(self, weights: Array, event: Array) -> Array:
        """The Nelson-Aalen increment at each time: events over those at risk."""
        events = self.events(weights * event)
        at_risk = jnp.maximum(self.at_risk(weights), events)
        return events / jnp.where(at_risk > 0, at_risk, 1.0)

    def _lexis(self, weights: Array, place: Array) -> Array:
        return jax.ops.segment_sum(weights, place, self.times.size + 1)


class Histories(eqx.Module):
    """Episodes against a list of times that holds every event of interest.

    Attributes:
        state: Each episode's state.
        transition: The one that ends it, or −1. Events outside the times must be −1.
        origin, target: The two states of each transition.
    """

    sets: RiskSets
    state: Array
    transition: Array
    origin: Array
    target: Array
    states: int = eqx.field(static=True)

    def increments(
        self, weights: Array
    ) -> tuple[Float[Array, "time transition"], Float[Array, "time state"]]:
        """The share of those at risk who make each transition, and one over the number at risk."""
        by_state = weights * (self.state == jnp.arange(self.states)[:, None])
        by_transition = weights * (self.transition == jnp.arange(self.origin.size)[:, None])
        at_risk = jax.vmap(self.sets.at_risk, out_axes=1)(by_state)
        events = jax.vmap(self.sets.events, out_axes=1)(by_transition)
        leaving = events @ jax.nn.one_hot(self.origin, self.states)
        # Where all leave, rounding in a running sum of weights must not leave some behind.
        at_risk = jnp.where(at_risk > leaving * (1 + 1e-9), at_risk, leaving)
        at_risk = jnp.where(leaving > 0, at_risk, 1.0)
        return events / at_risk[:, self.origin], 1 / at_risk

    def step(self, increments: Float[Array, " transition"]) -> Float[Array, "state state"]:
        """I + dA at one time."""
        moves = jnp.zeros((self.states, self.states)).at[self.origin, self.target].add(increments)
        return moves + jnp.diag(jnp.maximum(1 - moves.sum(axis=1), 0))


def nelson_aalen(histories: Histories, weights: Array) -> Float[Array, "time transition"]:
    """Σ dN / Y."""
    return jnp.cumsum(histories.increments(weights)[0], axis=0)


def nelson_aalen_variance(histories: Histories, weights: Array) -> Float[Array, "time transition"]:
    """Σ dN / Y²."""
    increments, inverse = histories.increments(weights)
    return jnp.cumsum(increments * inverse[:, histories.origin], axis=0)


def aalen_johansen(
    histories: Histories, weights: Array, initial: Float[Array, " state"]
) -> Float[Array, "time 2*state"]:
    """initial Π (I + dA), followed by its integral from the first time."""

    def advance(share: Array, increments: Array) -> tuple[Array, tuple[Array, Array]]:
        after = jnp.sum(share[:, None] * histories.step(increments), axis=0)
        return after, (share, after)

    before, after = jax.lax.scan(advance, initial, histories.increments(weights)[0])[1]
    return jnp.hstack([after, jnp.cumsum(before * _waits(histories)[:, None], axis=0)])


def aalen_johansen_variance(
    histories: Histories, weights: Array, initial: Float[Array, " state"]
) -> Float[Array, "time 2*state"]:
    """Greenwood's variance of `aalen_johansen`: the exits from a state at a time are multinomial.

    Andersen, Borgan, Gill and Keiding (1993), Statistical Models Based on Counting Processes,
    section IV.4.
    """
    size = histories.states
    identity = jnp.eye(size)

    def advance(carried: Any, now: Any) -> tuple[Any, Array]:
        (share, covariance), (increments, inverse, wait) = carried, now
        step = histories.step(increments)
        scaled = (share**2 * inverse)[:, None] * step
        noise = jnp.diag(scaled.sum(axis=0)) - step.T @ scaled
        both = jnp.eye(2 * size).at[:size].set(jnp.hstack([step, wait * identity]))
        covariance = both.T @ covariance @ both + jnp.pad(noise, (0, size))
        return (share @ step, covariance), jnp.diagonal(covariance)

    first = initial, jnp.zeros((2 * size, 2 * size))
    return jax.lax.scan(advance, first, (*histories.increments(weights), _waits(histories)))[1]


def _waits(histories: Histories) -> Array:
    return jnp.diff(histories.sets.times, prepend=histories.sets.times[:1])
