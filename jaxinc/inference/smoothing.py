"""Penalised maximum likelihood, with each penalty's weight chosen from the data.

A weight λ maximises the Laplace approximation to the marginal likelihood, by the Fellner-Schall
update of Wood and Fasiolo (2017, Biometrics 73:1071). Alone, that often ends at λ = ∞, where the
curve is a straight line with a straight line's narrow intervals. So σ = 1/√λ has a gamma prior
of shape 2, which keeps about one degree of freedom for curvature (Chung et al. 2013, Psychometrika
78:685, use it for variance components).
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxinc.arrays import Array
from jaxinc.inference.newton import Maximum, Objective, maximise
from jaxinc.inference.programs import Program
from jaxinc.likelihoods.base import Expansion
from jaxinc.rates.parameter import TYPICAL_SIGMA

_TOLERANCE = 1e-10
_MOST_STEPS = 400
_MOST_UPDATES = 300
_LOOKS_AHEAD = 20
# Changes in the log of a weight: one that is negligible, and as far as a quadratic is trusted.
_SETTLED = 1e-5
_FURTHEST = 3.0
# Of the squared bias that the penalty expects of the centre. It was chosen by simulation: with 0,
# surveys of few bands are covered far too seldom, and with 0.5 usual ones too often.
_SHARE_OF_BIAS = 0.3


class Smoothed(NamedTuple):
    maximum: Maximum
    penalty: Array
    settled: Array


# The latest fit, the weights to try next, and how many have been tried.
_State = tuple[Smoothed, jax.Array, jax.Array]
# The weights, how far their last update moved them, and the number of updates.
_Ahead = tuple[jax.Array, jax.Array, jax.Array]


@Program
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
        # Should looking ahead not settle, single updates take over.
        most = jnp.where(count < _LOOKS_AHEAD, _MOST_UPDATES, 1)
        following, updates = _look_ahead(maximum, penalties, rank, weight, most)
        settled = (updates == 1) & (_change(following, weight) < _SETTLED)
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


def bias_correction(inverse_curvature: Any, penalty: Any, x: Any) -> Any:
    """How far the penalty would pull a fit away from a truth that is `x`, with its sign reversed.

    Intervals are centred on the estimate plus this (Tukey's twicing). Their width, from the inverse
    curvature, allows for a bias as large as the penalty expects. Around the estimate itself that is
    too wide where the truth is smooth and too narrow where it bends. Around this centre, whose
    variance is larger and whose bias is smaller, it is close to right in both.
    """
    return inverse_curvature @ (penalty @ x)


def covariance_of_centre(covariance: Any, inverse_curvature: Any, penalty: Any, numpy: Any) -> Any:
    """The sampling covariance of the centre that `bias_correction` gives, and some of its bias.

    It replaces `covariance` for a curve whose smoothness is set by one sharp bend. Elsewhere such a
    curve has far less bias than the penalty expects, and the correction adds more variance than the
    inverse curvature allows for. Uncertain inputs may follow the parameters.
    """

    def widened(matrix: Any) -> Any:
        return numpy.pad(matrix, (0, len(covariance) - len(matrix)))

    pull = widened(inverse_curvature @ penalty)
    bias, step = pull @ widened(inverse_curvature), numpy.eye(len(covariance)) + pull
    found = step @ (covariance - bias) @ step.T + _SHARE_OF_BIAS * pull @ bias @ pull.T
    return (found + found.T) / 2


def _look_ahead(
    maximum: Maximum, penalties: Array, rank: Array, weight: jax.Array, most: Array
) -> tuple[jax.Array, Array]:
    """The weights after updates on the quadratic around `maximum`, and how many it took.

    They cost no evaluation of the likelihood, and have the same fixed point.
    """
    curvature = maximum.expansion.curvature + 1e-8 * jnp.eye(maximum.x.size)

    def update(state: _Ahead) -> _Ahead:
        now, _, count = state
        added = jnp.tensordot(now - weight, penalties, axes=1)
        covariance = jnp.linalg.inv(curvature + added)
        x = maximum.x - covariance @ (added @ maximum.x)
        freedom = rank - now * jnp.sum(covariance * penalties, axis=(1, 2))
        prior = 1 / jnp.sqrt(now) / TYPICAL_SIGMA
        following = (jnp.maximum(freedom, 0) + prior) / (penalties @ x @ x + 1 / now)
        return following, _change(following, now), count + 1

    def goes_on(state: _Ahead) -> Array:
        now, change, count = state
        moved = _change(now, weight)
        unsettled = change >= jnp.where(count > 1, 1e-3 * moved, _SETTLED)
        return unsettled & (count < most) & (moved < _FURTHEST)

    first = weight, jnp.asarray(jnp.inf), jnp.zeros((), int)
    following, _, count = jax.lax.while_loop(goes_on, update, first)
    return following, count


def _change(new: Array, old: Array) -> jax.Array:
    return jnp.max(jnp.abs(jnp.log(new / old)))
