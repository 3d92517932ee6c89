"""The optimiser: damped Newton steps in a `while_loop`, so that it compiles and vmaps."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from jaxinc.arrays import Array
from jaxinc.likelihoods.base import Expansion

# Keeps a flat direction from making the matrix singular. It slows no direction that the data inform.
_RIDGE = 1e-8
# Below this expected gain, a difference of two log-likelihoods may be mostly rounding error.
_SMALL_GAIN = 1e-3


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
    count: Array
    converged: Array


def _step(here: Expansion, damping: Array) -> Array:
    """The Newton step, or NaN where the damped curvature is not positive definite.

    A quarter of |gradient| on the diagonal holds a step to about 4 units where the curvature
    vanishes, as it does when a rate runs to zero. It fades at the maximum and so costs no speed.
    """
    slope, bend = jnp.abs(here.gradient), jnp.abs(jnp.diagonal(here.curvature))
    diagonal = slope / 4 + damping * (bend + slope + _RIDGE) + _RIDGE
    factor = jnp.linalg.cholesky(here.curvature + jnp.diag(diagonal), symmetrize_input=False)
    return cho_solve((factor, True), here.gradient)


def maximise(
    expand: Callable[[Array], Expansion], start: Array, tolerance: float, most_steps: int
) -> Maximum:
    """Climb from `start` until the squared distance left, in standard errors, is below `tolerance`.

    A step that loses height or leaves the function's domain is refused, and the next is damped
    more. `expand` appears once in the loop, which keeps compilation short. Failure is a status.
    """

    def advance(state: _State) -> _State:
        proposed = jnp.all(jnp.isfinite(state.step))
        step = jnp.where(proposed, state.step, 0.0)
        there = expand(state.x + step)
        finite = jnp.isfinite(there.value + jnp.sum(there.gradient) + jnp.sum(there.curvature))
        gain = jnp.where(
            state.here.gradient @ step < _SMALL_GAIN,
            (state.here.gradient + there.gradient) @ step / 2,
            there.value - state.here.value,
        )
        accept = proposed & finite & (gain >= 0)
        here = jax.tree.map(lambda new, old: jnp.where(accept, new, old), there, state.here)
        damping = jnp.where(accept, state.damping / 5, jnp.maximum(8 * state.damping, 1e-4))
        following = _step(here, damping)
        # Damping shortens the step, so under it a short step is weaker evidence of the top.
        close = (here.gradient @ following) * (1 + 1e3 * damping) < tolerance
        started = jnp.isfinite(here.value)
        count = jnp.where(started & (damping < 1e12), state.count + 1, most_steps)
        x = jnp.where(accept, state.x + step, state.x)
        return _State(x, here, following, damping, count, close & started)

    zero = jnp.zeros_like(start)
    nowhere = Expansion(jnp.asarray(-jnp.inf, start.dtype), zero, jnp.outer(zero, zero))
    first = _State(start, nowhere, zero, jnp.zeros(()), jnp.zeros((), int), jnp.zeros((), bool))
    last = jax.lax.while_loop(lambda s: ~s.converged & (s.count < most_steps), advance, first)
    return Maximum(last.x + jnp.where(last.converged, last.step, 0.0), last.here, last.converged)
