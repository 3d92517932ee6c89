"""The penalised log-likelihood, and its optimiser: damped Newton or BFGS steps that vmap."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve

from jaxinc.arrays import Array, Params
from jaxinc.inference.space import Layout
from jaxinc.likelihoods.base import FEW_PARAMETERS, Expansion, Likelihood

# Keeps a flat direction from making the matrix singular. It slows no identified one.
_RIDGE = 1e-8
# Below this expected gain, a difference of two log-likelihoods may be mostly rounding error.
_SMALL_GAIN = 1e-3
# In scaled units, so a factor of e⁴ on a rate. A longer leap could land on a plateau.
_LONGEST_STEP = 4.0
# The damping after a first refusal.
_LEAST_DAMPING = 1e-3


class Objective(eqx.Module):
    """loglik(x) / dispersion − x′ penalty x / 2 + pull · x.

    `pull` is 0 in a fit. A bootstrap replicate moves the centre of the penalty with it.
    """

    likelihood: Likelihood
    layout: Layout
    inputs: Array
    dispersion: Array
    penalty: Array
    pull: Array

    @classmethod
    def of(cls, likelihood: Likelihood, layout: Layout) -> "Objective":
        """Without a penalty, and with the inputs as they are stated."""
        none = np.zeros((layout.size, layout.size)), np.zeros(layout.size)
        return cls(likelihood, layout, np.zeros(layout.inputs), np.asarray(1.0), *none)

    def __call__(self, x: Array) -> Expansion:
        return self._penalised(x, self.likelihood.expand(self._unravel, x))

    def first_order(self, x: Array) -> Expansion:
        """The value and the gradient, without the likelihood's curvature."""
        value, gradient = self.likelihood.value_and_score(self._unravel, x)
        return self._penalised(x, Expansion(value, gradient, jnp.zeros_like(self.penalty)))

    def _unravel(self, x: Array) -> Params:
        return self.layout.unravel(x, self.inputs)

    def _penalised(self, x: Array, loglik: Expansion) -> Expansion:
        push = self.penalty @ x
        return Expansion(
            loglik.value / self.dispersion + x @ (self.pull - push / 2),
            loglik.gradient / self.dispersion + self.pull - push,
            loglik.curvature / self.dispersion + self.penalty,
        )


class Maximum(NamedTuple):
    """Where the search ended. `expansion` is taken one negligible step before `x`."""

    x: Array
    expansion: Expansion
    converged: Array


class _State(NamedTuple):
    x: Array
    here: Expansion
    step: Array
    damping: Array
    taken: Array
    converged: Array


def _solve(matrix: jax.Array, vector: Array) -> jax.Array:
    """matrix⁻¹ vector, or NaN if the matrix is not positive definite.

    A small system is eliminated in line: under `vmap`, LAPACK is slower and ties up the threads.
    """
    if vector.size > FEW_PARAMETERS:
        return cho_solve((jnp.linalg.cholesky(matrix, symmetrize_input=False), True), vector)
    rows = jnp.column_stack([matrix, vector])
    for k in range(vector.size):
        pivot = rows[k] / jnp.where(rows[k, k] > 0, rows[k, k], jnp.nan)
        rows = (rows - jnp.outer(rows[:, k], pivot)).at[k].set(pivot)
    return rows[:, -1]


def _newton_step(here: Expansion, damping: Array) -> Array:
    """The step on the damped curvature.

    Where a parameter's curvature vanishes, as it does when a rate runs to zero, its gradient takes
    the curvature's place on the diagonal. That term fades near a maximum and so costs no speed.
    """
    slope, bend = jnp.abs(here.gradient), jnp.abs(jnp.diagonal(here.curvature)) + _RIDGE
    guard = slope / _LONGEST_STEP * jnp.minimum(1, slope / bend)
    diagonal = guard + damping * (bend + slope) + _RIDGE
    return _solve(jnp.diag(diagonal) + here.curvature, here.gradient)


def _secant(here: Expansion, step: Array, gradient: Array) -> Array:
    """The BFGS update of the inverse curvature after `step`; none if it would not stay positive."""
    change = jnp.asarray(here.gradient - gradient)
    gained, moved = change @ step, jnp.dot(here.curvature, change)
    half = jnp.outer((1 + change @ moved / gained) * step / 2 - moved, jnp.asarray(step)) / gained
    usable = gained > 1e-4 * jnp.abs(here.gradient @ step)
    return jnp.where(
        usable & jnp.isfinite(here.value), here.curvature + half + half.T, here.curvature
    )


def maximise(
    expand: Callable[[Array], Expansion],
    start: Array,
    tolerance: float,
    most_steps: int,
    inverse_curvature: Array | None = None,
) -> Maximum:
    """Climb from `start` until the squared distance left, in standard errors, is below `tolerance`.

    A step that loses height or leaves the function's domain is refused, and the next is damped
    more. `expand` appears once in the loop, which keeps compilation short. Failure is a status.

    Given an `inverse_curvature` near the start, the search is BFGS. It ignores the curvature from
    `expand`, and carries the inverse in its place. That takes more steps, but far cheaper ones.
    """

    def advance(state: _State) -> _State:
        proposed = jnp.all(jnp.isfinite(state.step))
        step = jnp.where(proposed, state.step, 0.0)
        there = expand(state.x + step)
        if inverse_curvature is not None:
            there = there._replace(curvature=_secant(state.here, step, there.gradient))
        finite = jnp.isfinite(there.value + jnp.sum(there.gradient) + jnp.sum(there.curvature))
        gain = jnp.where(
            state.here.gradient @ step < _SMALL_GAIN,
            (state.here.gradient + there.gradient) @ step / 2,
            there.value - state.here.value,
        )
        accept = proposed & finite & (gain >= 0)
        here = jax.tree.map(lambda new, old: jnp.where(accept, new, old), there, state.here)
        raised = jnp.maximum(8 * state.damping, _LEAST_DAMPING)
        damping = jnp.where(accept, state.damping / 5, raised)
        # Damping shortens the step, so under it a short step is weaker evidence of the top.
        shortening = 1 + damping / _LEAST_DAMPING
        if inverse_curvature is None:
            following = _newton_step(here, damping)
        else:
            following = here.curvature @ here.gradient / shortening
        close = (here.gradient @ following) * shortening < tolerance
        following *= _LONGEST_STEP / jnp.max(jnp.abs(following), initial=_LONGEST_STEP)
        started = jnp.isfinite(here.value)
        taken = jnp.where(started & (damping < 1e12), state.taken + 1, most_steps)
        x = jnp.where(accept, state.x + step, state.x)
        return _State(x, here, following, damping, taken, close & started)

    zero = jnp.zeros_like(start)
    known = jnp.outer(zero, zero) if inverse_curvature is None else inverse_curvature
    nowhere = Expansion(jnp.asarray(-jnp.inf, start.dtype), zero, known)
    first = _State(start, nowhere, zero, jnp.zeros(()), jnp.zeros((), int), jnp.zeros((), bool))
    last = jax.lax.while_loop(lambda s: ~s.converged & (s.taken < most_steps), advance, first)
    return Maximum(last.x + jnp.where(last.converged, last.step, 0.0), last.here, last.converged)
