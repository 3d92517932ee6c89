"""The optimiser: damped Newton steps in a `while_loop`, so that it compiles and vmaps."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from jaxinc.arrays import Array
from jaxinc.likelihoods.base import Expansion

# Keeps a flat direction from making the matrix singular. It slows no identified one.
_RIDGE = 1e-8
# Below this expected gain, a difference of two log-likelihoods may be mostly rounding error.
_SMALL_GAIN = 1e-3
# In scaled units, so a factor of e⁴ on a rate. A longer leap could land on a plateau.
_LONGEST_STEP = 4.0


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


def _step(here: Expansion, damping: Array) -> Array:
    """The Newton step, or NaN where the damped curvature is not positive definite.

    Where a parameter's curvature vanishes, as it does when a rate runs to zero, its gradient takes
    the curvature's place on the diagonal. That term fades near a maximum and so costs no speed.
    """
    slope, bend = jnp.abs(here.gradient), jnp.abs(jnp.diagonal(here.curvature)) + _RIDGE
    guard = slope / _LONGEST_STEP * jnp.minimum(1, slope / bend)
    diagonal = guard + damping * (bend + slope) + _RIDGE
    factor = jnp.linalg.cholesky(here.curvature + jnp.diag(diagonal), symmetrize_input=False)
    step = cho_solve((factor, True), here.gradient)
    return step * _LONGEST_STEP / jnp.max(jnp.abs(step), initial=_LONGEST_STEP)


def _secant(here: Expansion, step: Array, gradient: Array) -> Array:
    """The BFGS update of the curvature after `step`; none if it would not stay positive."""
    change, expected = jnp.asarray(here.gradient - gradient), jnp.dot(here.curvature, step)
    gained, lost = change @ step, expected @ step
    updated = (
        here.curvature + jnp.outer(change, change) / gained - jnp.outer(expected, expected) / lost
    )
    return jnp.where((gained > 1e-4 * lost) & (lost > 0), updated, here.curvature)


def maximise(
    expand: Callable[[Array], Expansion],
    start: Array,
    tolerance: float,
    most_steps: int,
    curvature: Array | None = None,
) -> Maximum:
    """Climb from `start` until the squared distance left, in standard errors, is below `tolerance`.

    A step that loses height or leaves the function's domain is refused, and the next is damped
    more. `expand` appears once in the loop, which keeps compilation short. Failure is a status.

    Given a `curvature` near the start, the search updates that from the gradients and ignores the
    one from `expand`. It takes more steps, but their cost does not grow with the parameters.
    """

    def advance(state: _State) -> _State:
        proposed = jnp.all(jnp.isfinite(state.step))
        step = jnp.where(proposed, state.step, 0.0)
        there = expand(state.x + step)
        if curvature is not None:
            there = there._replace(curvature=_secant(state.here, step, there.gradient))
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
        taken = jnp.where(started & (damping < 1e12), state.taken + 1, most_steps)
        x = jnp.where(accept, state.x + step, state.x)
        return _State(x, here, following, damping, taken, close & started)

    zero = jnp.zeros_like(start)
    known = jnp.outer(zero, zero) if curvature is None else curvature
    nowhere = Expansion(jnp.asarray(-jnp.inf, start.dtype), zero, known)
    first = _State(start, nowhere, zero, jnp.zeros(()), jnp.zeros((), int), jnp.zeros((), bool))
    last = jax.lax.while_loop(lambda s: ~s.converged & (s.taken < most_steps), advance, first)
    return Maximum(last.x + jnp.where(last.converged, last.step, 0.0), last.here, last.converged)
