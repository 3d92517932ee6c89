"""The mortality of the diseased on a fine grid of ages, and the years that they live under it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params
from jaxinc.rates.quadrature import unit_rule
from jaxinc.rates.terms import At, Rate, exprel

_NODES = unit_rule(2)[0]
# In years. Steps are shorter in infancy, where mortality may change within days.
_STEP = 0.25
_INFANCY = 2.0 ** np.arange(-10, -0.5, 0.5)
# A family's continuation to the oldest ages must not overflow.
_HIGHEST_LOG_RATE = 15.0


class Place(NamedTuple):
    """Ages, each as a step and a share of it. An age on an edge is in the step that ends there."""

    step: Array
    part: Array


class AgeSteps(eqx.Module):
    """m1(a) between `edges`, none of whose steps holds a jump. Nobody outlives the last edge.

    Attributes:
        nodes: [step, 2], the ages at which the rate is taken.
    """

    rate: Rate
    edges: Array
    nodes: Array

    @classmethod
    def of(cls, rate: Rate, youngest: float, oldest: float) -> "AgeSteps":
        """Below the `youngest` age of the data, the rate stays as it is there."""
        inner = np.concatenate([_INFANCY, np.arange(0, oldest, _STEP), rate.jumps()])
        edges = np.unique(np.clip(np.append(inner, oldest), 0, oldest))
        nodes = edges[:-1, None] + np.outer(np.diff(edges), _NODES)
        return cls(rate, edges, np.maximum(nodes, youngest))

    def place(self, age: np.ndarray) -> Place:
        edges = np.asarray(self.edges)
        step = np.clip(np.searchsorted(edges, age) - 1, 0, edges.size - 2)
        return Place(step, np.clip((age - edges[step]) / np.diff(edges)[step], 0, 1))

    def log_rates(self, params: Params) -> Array:
        """At the nodes."""
        found = self.rate(params["mortality"], At(self.nodes, self.nodes))
        return jnp.minimum(found, _HIGHEST_LOG_RATE)

    def hazards(self, params: Params) -> Array:
        """∫ m1 over each step."""
        return jnp.diff(self.edges) * jnp.exp(self.log_rates(params)).mean(axis=1)

    def cumulative(self, params: Params) -> Array:
        """∫ m1 from birth to each edge."""
        return jnp.pad(jnp.cumsum(self.hazards(params)), (1, 0))

    def hazard_over(self, params: Params, age: Array, years: Array) -> Array:
        """∫ m1 over the `years` that follow each age."""
        until = self.cumulative(params)
        return jnp.interp(age + years, self.edges, until) - jnp.interp(age, self.edges, until)

    def years_lived(self, params: Params, onsets: Array) -> Array:
        """The years lived with the disease in each step, by those with these `onsets` in each.

        It solves C' = f − m1 C exactly, for onsets and a rate that are constant within a step.
        """
        hazard = self.hazards(params)
        lived = exprel(-hazard)
        small = hazard < 1e-4
        after_onset = jnp.where(small, 0.5 - hazard / 6, (1 - lived) / jnp.where(small, 1, hazard))

        def step(alive: jax.Array, change: tuple[Array, Array]) -> tuple[jax.Array, jax.Array]:
            return alive * change[0] + change[1], alive

        _, alive = jax.lax.scan(step, jnp.zeros(()), (jnp.exp(-hazard), onsets * lived))
        return jnp.diff(self.edges) * (alive * lived + onsets * after_onset)


def at_edges(values: Array, place: Place) -> Array:
    """The straight line through a value at each edge."""
    return values[place.step] * (1 - place.part) + values[place.step + 1] * place.part


def at_nodes(values: Array, place: Place) -> Array:
    """The straight line through the values at the two nodes of a step."""
    part = (place.part - _NODES[0]) / (_NODES[1] - _NODES[0])
    return values[place.step, 0] * (1 - part) + values[place.step, 1] * part
