"""One step of diffrax's Tsit5, which the equations on a fixed grid share."""

from collections.abc import Callable
from typing import Any

import jax

from jaxinc.arrays import Array


def unit_step(slope: Callable[[Any, Array, Any], Array], value: Array, rates: Any) -> jax.Array:
    """`value` at the end of a step, where d value / d fraction = slope(fraction, value, rates)."""
    # A command whose programs are kept never gets here, and so never waits for diffrax.
    with jax.ensure_compile_time_eval():
        import diffrax

    # "bounded" makes the solver's own loop differentiable in both modes.
    solver, term = diffrax.Tsit5(scan_kind="bounded"), diffrax.ODETerm(slope)
    # Rates may jump between steps, so each starts afresh and does not reuse the last stage.
    state = solver.init(term, 0.0, 1.0, value, rates)
    return solver.step(term, 0.0, 1.0, value, rates, state, made_jump=True)[0]
