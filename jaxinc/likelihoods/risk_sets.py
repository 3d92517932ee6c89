"""Who is at risk at each event time, with delayed entry. Nelson-Aalen and its kin start here."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array
from jaxinc.padding import padded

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
        change = self._tally(weights, self.enters) - self._tally(weights, self.leaves)
        return running_sum(change)[:-1]

    def events(self, weights: Array) -> Array:
        """The weight of the episodes that stop at each time. Censored ones must weigh 0."""
        return self._tally(weights, self.leaves)[1:]

    def hazard(self, weights: Array, event: Array) -> Array:
        """The Nelson-Aalen increment at each time: events over those at risk."""
        events = self.events(weights * event)
        at_risk = jnp.maximum(self.at_risk(weights), events)
        return events / jnp.where(at_risk > 0, at_risk, 1.0)

    def _tally(self, weights: Array, place: Array) -> Array:
        return jax.ops.segment_sum(weights, place, self.times.size + 1)
