"""One step of diffrax's Tsit5, which the equations on a fixed grid share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxinc.arrays import Array


def unit_step(slope: Callable[[Any, Array, Any], Array], value: Array, rates: Any) -> jax.Array:
    """`value` at the end of a step, where d value / d fraction = slope(fraction, value, rates)."""
    # A command whose programs are kept never gets here, and so never waits for diffrax.
    with jax.ensure_compile_time_eval():
        import diffrax

    # "bounded" makes the solver's own loop differentiable in both modes.
    solver = diffrax.Tsit5(scan_kind="bounded")
    # Rates may jump between steps, so the solver must not reuse its last stage.
    fresh = (jnp.asarray(True), jnp.zeros_like(value))
    return solver.step(diffrax.ODETerm(slope), 0.0, 1.0, value, rates, fresh, made_jump=True)[0]
