"""The prevalence equation along birth cohorts, solved with diffrax on a fixed grid.

Within a step each rate is the parabola through its values at three Gauss nodes. All rates are then
computed at once, outside the loop, and the error that this adds is of order 6 in the step, below
that of the solver.
"""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxinc.arrays import Array, Params
from jaxinc.process.grid import NODES, TO_PARABOLA
from jaxinc.process.mortality import excess_and_remission, removal_rate
from jaxinc.rates.known import Input
from jaxinc.rates.terms import At, Rate

# Beyond this many steps of all cohorts, they are solved in blocks, to bound the memory of slopes.
_MOST_AT_ONCE = 2**17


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


def _slope(fraction: Array, cumhaz: Array, step: tuple[Array, Mapping[str, Array]]) -> Array:
    """dH / d(fraction of the step)."""
    width, parabolas = step
    rate = {name: c[0] + fraction * (c[1] + fraction * c[2]) for name, c in parabolas.items()}
    return width * (rate["incidence"] - removal_rate(cumhaz, rate))


@jax.jit
def _advance(cumhaz: jax.Array, step: Any) -> tuple[jax.Array, jax.Array]:
    """One step. It is jitted so that the solver is traced once, and not by every caller."""
    cumhaz = unit_step(_slope, cumhaz, step)
    return cumhaz, cumhaz


def solve_cumhaz(first: Array, widths: Array, rates: Mapping[str, Array]) -> Array:
    """H = −log(1 − p) at every edge of a grid, as [edge, cohort].

    Args:
        first: H at each cohort's first edge.
        widths: The length of each step, as [step, cohort].
        rates: "incidence" and those from `excess_and_remission`, as [step, node, cohort].
    """
    parabolas = {
        name: sum(TO_PARABOLA[:, node, None] * rate[:, None, node] for node in range(NODES.size))
        for name, rate in rates.items()
    }
    later = jax.lax.scan(_advance, jnp.asarray(first), (widths, parabolas))[1]
    return jnp.concatenate([first[None], later])


class CohortPrevalence(eqx.Module):
    """H = −log(1 − p) at fixed points, as a function of the parameters.

    Attributes:
        first: Gives H at the start of each cohort's line.
        ages, years, known: Given as [step, node, cohort]. `known` holds mortality and remission
            by role, and incidence too if there is no `incidence` rate.
        change: Multiplies incidence, for a what-if.
        covariates: As [cohort, term].
        points: Places in the flattened [edge, cohort] solution.
        from_birth: Whether cohorts start at age 0, where a rate may have a pole.
    """

    incidence: Rate | None
    first: Callable[[Params], Array]
    widths: Array
    ages: Array
    years: Array
    covariates: Array
    known: dict[str, Input]
    change: Array
    points: Array
    from_birth: bool = eqx.field(static=True)

    def __call__(self, params: Params) -> Array:
        known = {role: rate(params) for role, rate in self.known.items()}
        lines = (self.first(params), self.widths, self.ages, self.years, self.covariates.T, known)
        steps, cohorts = self.widths.shape
        if steps * cohorts <= _MOST_AT_ONCE:
            return jnp.ravel(self._solve(params, *lines, self.change))[self.points]

        def one(line: Any) -> Array:
            return self._solve(params, *jax.tree.map(lambda x: x[..., None], line))[:, 0]

        change = jnp.broadcast_to(self.change, self.ages.shape)
        each = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), (*lines, change))
        cumhaz = jax.lax.map(one, each, batch_size=max(1, _MOST_AT_ONCE // 8 // steps))
        return cumhaz[self.points % cohorts, self.points // cohorts]

    def _solve(
        self,
        params: Params,
        first: Array,
        widths: Array,
        ages: Array,
        years: Array,
        covariates: Array,
        known: Mapping[str, Array],
        change: Array,
    ) -> Array:
        """H as [edge, cohort], from arrays whose last axis runs along the cohorts."""
        if self.incidence is None:
            incidence = known["incidence"]
        else:
            own = params.get("incidence", {})
            incidence = self.incidence.factor(own, At(ages, years, covariates.T))
            if self.from_birth:
                incidence = incidence * self.incidence.quadrature_factor(own, ages, widths)
        return solve_cumhaz(
            first, widths, {**excess_and_remission(known), "incidence": incidence * change}
        )


class BandAverage(eqx.Module):
    """H of the mean prevalence in each band, from H at each band's quadrature nodes."""

    cumhaz: Callable[[Params], Array]
    weights: Array

    def __call__(self, params: Params) -> Array:
        cumhaz = jnp.reshape(self.cumhaz(params), (-1, self.weights.size))
        least = jax.lax.stop_gradient(jnp.min(cumhaz, axis=1))
        return least - jnp.log1p(jnp.expm1(least[:, None] - cumhaz) @ self.weights)
