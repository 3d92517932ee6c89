"""The healthy and the diseased along birth cohorts, solved with diffrax on a fixed grid.

    S′ = −(i + m0) S + r C        C′ = i S − (m1 + r) C

The factor exp(−∫ m0) is taken out of both, so that only excess mortality limits the step. The
equations are linear, so the solver takes every step at once, from the identity matrix, and only
the product of those matrices is a loop.

A curve is held as [step, cohort, 4]: its values at the two ends of each step, and its slopes there
per step. Between them it is the cubic that has those.
"""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params
from jaxinc.process.grid import NODES, TO_PARABOLA
from jaxinc.process.solver import unit_step
from jaxinc.rates.base import Rate
from jaxinc.rates.quadrature import unit_rule

_WEIGHTS = unit_rule(NODES.size)[1]


class SharedRates(eqx.Module):
    """`rates` holds "incidence", "healthy", "diseased" or "ratio", and perhaps "remission"."""

    rates: dict[str, Rate]
    start_age: Array

    def __call__(self, params: Params, age: Array, year: Array) -> dict[str, Array]:
        """All of those and "excess", in the shape of `year`. Nobody falls ill before the start."""
        zero = jnp.zeros_like(year)
        found: dict[str, Array] = {"remission": zero}
        for role, rate in self.rates.items():
            found[role] = rate.rate(params.get(role, {}), age, year) + zero
        found["incidence"] = jnp.where(age >= self.start_age, found["incidence"], 0.0)
        if "ratio" in found:
            found["diseased"] = found["ratio"] * found["healthy"]
        else:
            found["ratio"] = found["diseased"] / jnp.maximum(found["healthy"], 1e-30)
        found["excess"] = found["diseased"] - found["healthy"]
        return found


def hermite(fraction: np.ndarray) -> np.ndarray:
    """The weights of a curve's four numbers at each fraction of a step, along a new last axis."""
    t, rest = fraction, 1 - fraction
    return np.stack([(1 + 2 * t) * rest**2, (3 - 2 * t) * t**2, t * rest**2, -rest * t**2], axis=-1)


def _over_nodes(weights: np.ndarray, rate: Array) -> jax.Array:
    return jnp.sum(weights[:, None] * rate, axis=1)


def cumulative(widths: Array, rate: Array) -> jax.Array:
    """The curve ∫ rate, for widths as [step, cohort] and a rate as [step, node, cohort]."""
    gained, first, last = (
        widths * _over_nodes(weights, rate)
        for weights in (_WEIGHTS, TO_PARABOLA[0], TO_PARABOLA.sum(axis=0))
    )
    total = jnp.cumsum(gained, axis=0)
    return jnp.stack([total - gained, total, first, last], axis=-1)


def _slope(fraction: Any, shares: Array, parabolas: Array) -> jax.Array:
    """d(S, C) / d(fraction of the step). Within a step each rate is a parabola."""
    onset, excess, remission = parabolas[0] + fraction * (parabolas[1] + fraction * parabolas[2])
    net = onset * shares[0] - remission * shares[1]
    return jnp.stack([-net, net - excess * shares[1]])


def solve_shares(widths: Array, rates: Mapping[str, Array], first: Array) -> jax.Array:
    """The curves S exp(∫ m0) and C exp(∫ m0), from `first` as [2, cohort]."""
    parabolas = widths * jnp.array(
        [
            [_over_nodes(power, rates[role]) for role in ("incidence", "excess", "remission")]
            for power in TO_PARABOLA
        ]
    )
    identity = jnp.eye(2)[:, :, None, None] + jnp.zeros_like(widths)
    matrices = unit_step(_slope, identity, parabolas)

    def advance(shares: jax.Array, matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
        later = matrix[:, 0] * shares[0] + matrix[:, 1] * shares[1]
        return later, later

    after = jax.lax.scan(advance, jnp.asarray(first), jnp.moveaxis(matrices, 2, 0))[1].swapaxes(
        0, 1
    )
    before = jnp.concatenate([first[:, None], after[:, :-1]], axis=1)
    slopes = _slope(0.0, before, parabolas), _slope(1.0, after, parabolas)
    return jnp.stack([before, after, *slopes], axis=-1)


class LifeTable(eqx.Module):
    """What lies ahead of people who begin in one state. Each is a column of the grid.

    Attributes:
        ages, years: As [step, node, column].
        first: The healthy and the diseased share at the start, as [2, column].
        which: The place in `OUTCOMES` of what is wanted.
    """

    rates: SharedRates
    widths: Array
    ages: Array
    years: Array
    first: Array
    which: Array

    OUTCOMES = ("risk", "years with the disease", "years lost")

    def __call__(self, params: Params) -> Array:
        def at_nodes(curve: Array) -> jax.Array:
            return jnp.einsum("...sch,nh->...snc", curve, hermite(NODES))

        rates = self.rates(params, self.ages, self.years)
        healthy, diseased = at_nodes(solve_shares(self.widths, rates, self.first))
        spared, alive = (
            jnp.exp(-at_nodes(cumulative(self.widths, rates[role])))
            for role in ("incidence", "healthy")
        )
        flows = jnp.stack([spared * rates["incidence"], diseased, 1 - healthy - diseased])
        return jnp.sum(self.widths * _over_nodes(_WEIGHTS, alive * flows[self.which]), axis=0)
