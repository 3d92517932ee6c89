"""The counting-process likelihood episode by episode, for covariates too varied to tabulate.

No episode is split by age. Its cumulative rate is the difference of two values of one cumulative
baseline, so the work is linear in the episodes and does not grow with the bands.
"""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params
from jaxinc.likelihoods.base import Likelihood, Unravel
from jaxinc.likelihoods.multistate import Intensities, Mesh


class EpisodeTimes(eqx.Module):
    """Times on a mesh, with what else is known of them. Padding has a weight of 0.

    Attributes:
        place: stratum × cells + cell.
        share: How much of the cell lies before the time.
        unit: The independent person or cluster.
    """

    place: Array
    share: Array
    z: Array
    weight: Array
    unit: Array


class EpisodeLikelihood(Likelihood):
    """Its independent terms are people, or clusters.

    Attributes:
        episodes: In chunks that each have one state. `place` and `share` are [chunk, 2, episode],
            for the start and the stop.
        tasks: Each chunk with each transition out of its state, as rows (chunk, transition).
            Rows of −1 at the end are padding.
        transition: That of each of the `events`.
    """

    intensities: Intensities
    mesh: Mesh
    episodes: EpisodeTimes
    tasks: Array
    events: EpisodeTimes
    transition: Array
    units: int = eqx.field(static=True)

    def terms(self, params: Params) -> Array:
        log_rate, cumulative, coefficients = self._polynomials(params)

        @jax.checkpoint
        def subtract(terms: Array, task: Array) -> tuple[Array, None]:
            chunk, risk, span = self._expected(task, cumulative, coefficients)
            return jnp.asarray(terms).at[chunk.unit].add(-risk * span * (task[0] >= 0)), None

        events = self.events
        at_events = _horner(log_rate[self.transition, events.place], events.share)
        at_events += jnp.sum(events.z * coefficients[self.transition], axis=1)
        terms = jax.ops.segment_sum(events.weight * at_events, events.unit, self.units)
        return jax.lax.scan(subtract, terms, self.tasks)[0]

    def value_and_score(self, unravel: Unravel, x: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(lambda x: self._to_second_order(unravel(x)))(x)

    def score_variance(self, unravel: Unravel, x: Array) -> Array:
        """Column by column, so that the scores of all units are never held at once."""
        _, forward = jax.linearize(lambda x: self.terms(unravel(x)), x)
        backward = jax.linear_transpose(forward, x)
        return jax.lax.map(lambda direction: backward(forward(direction))[0], jnp.eye(x.size))

    def resampled(self, drawn: Array) -> Self:
        """The likelihood with each unit counted as many times as it was drawn."""
        episodes, events = (
            dataclasses.replace(times, weight=times.weight * drawn[times.unit])
            for times in (self.episodes, self.events)
        )
        return dataclasses.replace(self, episodes=episodes, events=events)

    def _to_second_order(self, params: Params) -> Array:
        """A function with the value, gradient and Hessian of the total, at the cost of one pass.

        The episodes are summed at the present γ, with their first two derivatives in γ. What is
        differentiated is then a small table.
        """
        log_rate, cumulative, coefficients = self._polynomials(params)
        fixed = jax.lax.stop_gradient((cumulative, coefficients))
        transitions, columns = coefficients.shape

        def add(number: Array, sums: Any) -> Any:
            task = jnp.asarray(self.tasks)[number]
            chunk, risk, span = self._expected(task, *fixed)
            design = risk[:, None] * jnp.pad(chunk.z, ((0, 0), (1, 0)), constant_values=1.0)
            powers = _powers(chunk.share, cumulative.shape[-1]) * np.array([-1, 1])[:, None, None]
            moments = jnp.zeros(sums[0].shape[1:]).at[chunk.place]
            bend = jnp.sum(design[:, 1:, None] * (span[:, None] * chunk.z)[:, None], axis=0)
            added = moments.add(powers[..., None] * design[:, None])
            return sums[0].at[task[1]].add(added), sums[1].at[task[1]].add(bend)

        empty = (
            jnp.zeros((*cumulative.shape, 1 + columns)),
            jnp.zeros((transitions, columns, columns)),
        )
        moments, bend = jax.lax.fori_loop(0, jnp.sum(self.tasks[:, 0] >= 0), add, empty)
        step = coefficients - fixed[1]
        moments = moments[..., 0] + jnp.sum(moments[..., 1:] * step[:, None, None], axis=-1)
        expected = jnp.sum(cumulative * moments) + jnp.einsum("ti,tij,tj", step, bend, step) / 2

        events, weight = self.events, self.events.weight[:, None]
        powers = weight * _powers(events.share, log_rate.shape[-1])
        at_times = jnp.zeros(log_rate.shape).at[self.transition, events.place].add(powers)
        at_z = jax.ops.segment_sum(weight * events.z, self.transition, transitions)
        return jnp.sum(at_times * log_rate) + jnp.sum(at_z * coefficients) - expected

    def _polynomials(self, params: Params) -> tuple[Array, Array, Array]:
        """The log baseline and the cumulative baseline as [transition, place, power], and γ."""
        baseline = self.intensities.baseline(params, jnp.ravel(self.mesh.nodes))
        baseline = baseline.reshape(*baseline.shape[:2], *self.mesh.nodes.shape)
        log_rate, cumulative = (
            each.reshape(len(baseline), -1, each.shape[-1])
            for each in (baseline @ self.mesh.value.T, self.mesh.cumulative(jnp.exp(baseline)))
        )
        return log_rate, cumulative, self.intensities.coefficients(params)

    def _expected(
        self, task: Array, cumulative: Array, coefficients: Array
    ) -> tuple[EpisodeTimes, Array, Array]:
        """A chunk, and the two factors of its expected events: w exp(z · γ) and ∫ baseline."""
        chunk = jax.tree.map(lambda leaf: jnp.asarray(leaf)[task[0]], self.episodes)
        risk = chunk.weight * jnp.exp(jnp.sum(chunk.z * coefficients[task[1]], axis=1))
        start, stop = _horner(cumulative[task[1]][chunk.place], chunk.share)
        return chunk, risk, stop - start


def _powers(share: Array, count: int) -> Array:
    return jnp.stack([share**power for power in range(count)], axis=-1)


def _horner(polynomial: Array, share: Array) -> Array:
    value = polynomial[..., -1]
    for power in reversed(range(polynomial.shape[-1] - 1)):
        value = value * share + polynomial[..., power]
    return value
