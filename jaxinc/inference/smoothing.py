"""Penalised maximum likelihood, with each penalty's weight chosen from the data.

A weight λ maximises the Laplace approximation to the marginal likelihood, by the Fellner-Schall
update of Wood and Fasiolo (2017, Biometrics 73:1071). Alone, that often ends at λ = ∞, where the
curve is a straight line with a straight line's narrow intervals. So σ = 1/√λ has a gamma prior
of shape 2, which keeps about one degree of freedom for curvature (Chung et al. 2013, Psychometrika
78:685, use it for variance components).
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxinc.arrays import Array
from jaxinc.inference.newton import Maximum, maximise
from jaxinc.inference.objective import Objective
from jaxinc.likelihoods.base import Expansion

# The prior's mode. σ is about how far the slope of the log rate, in log units over the whole range
# of ages, wanders across that range. Data with more than a few bands overrule it.
TYPICAL_SIGMA = 30.0
_TOLERANCE = 1e-10
_MOST_STEPS = 400
_MOST_UPDATES = 300


class Smoothed(NamedTuple):
    maximum: Maximum
    penalty: Array
    settled: Array


# The latest fit, the weights to try next, and how many have been tried.
_State = tuple[Smoothed, jax.Array, jax.Array]


@eqx.filter_jit
def maximise_smoothed(objective: Objective, penalties: Array, start: Array) -> Smoothed:
    """Maximise `objective` with its penalty replaced by the best weighted sum of `penalties`."""
    if not len(penalties):
        maximum = maximise(objective, start, _TOLERANCE, _MOST_STEPS)
        return Smoothed(maximum, objective.penalty, jnp.asarray(True))

    # Not `matrix_rank`, whose rtol acts as an absolute tolerance.
    values = jnp.linalg.eigvalsh(penalties)
    rank = jnp.sum(values > 1e-11 * values[:, -1:], axis=1)

    def update(state: _State) -> _State:
        previous, weight, count = state
        penalty = jnp.tensordot(weight, penalties, axes=1)
        penalised = dataclasses.replace(objective, penalty=penalty)
        maximum = maximise(penalised, previous.maximum.x, _TOLERANCE, _MOST_STEPS)
        x = maximum.x
        covariance = jnp.linalg.inv(maximum.expansion.curvature + 1e-8 * jnp.eye(x.size))
        freedom = rank - weight * jnp.sum(covariance * penalties, axis=(1, 2))
        prior = 1 / jnp.sqrt(weight) / TYPICAL_SIGMA
        following = (jnp.maximum(freedom, 0) + prior) / (penalties @ x @ x + 1 / weight)
        settled = jnp.max(jnp.abs(jnp.log(following / weight))) < 1e-5
        count = jnp.where(maximum.converged, count + 1, _MOST_UPDATES)
        return Smoothed(maximum, penalty, settled), following, count

    no = jnp.zeros((), bool)
    nowhere = Maximum(start, Expansion(jnp.zeros(()), start, objective.penalty), no)
    weight = jnp.full(len(penalties), TYPICAL_SIGMA**-2)
    return jax.lax.while_loop(
        lambda state: ~state[0].settled & (state[2] < _MOST_UPDATES),
        update,
        (Smoothed(nowhere, objective.penalty, no), weight, jnp.zeros((), int)),
    )[0]
