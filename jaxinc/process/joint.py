"""The healthy and the diseased along birth cohorts, solved on a fixed grid.

    S′ = −(i + m0) S + r C        C′ = i S − (m1 + r) C

The factor exp(−∫ m0) is taken out of both. Remission or excess mortality of many times a year makes
the equations stiff, so a step is the three-stage Radau IIA collocation method, which is L-stable
and of order 5. The equations are linear, so its stages have a closed form, where diffrax's implicit
solvers would iterate with batched LAPACK. Every step is taken at once, from the identity matrix,
and only the product of those matrices is a loop.

A curve is held as [step, cohort, 4]: its values at the two ends of each step, and its slopes there
per step. Between them it is the cubic that has those.
"""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params, unit_rule
from jaxinc.process.grid import NODES, TO_PARABOLA
from jaxinc.rates.terms import At, Rate

_WEIGHTS = unit_rule(NODES.size)[1]
# It bounds the memory that the derivatives of a long life table take.
_LIVES_AT_ONCE = 25
_STAGES = np.array([0.4 - 0.1 * 6**0.5, 0.4 + 0.1 * 6**0.5, 1.0])
_POWERS = np.vander(_STAGES, increasing=True)
# Within a step each rate is the parabola through its values at the nodes.
_TO_STAGES = _POWERS @ TO_PARABOLA
# The Runge-Kutta matrix, which takes the slopes at the stages to the gains there, and its inverse.
_INTEGRATE = _POWERS * _STAGES[:, None] / np.arange(1, 4) @ np.linalg.inv(_POWERS)
_DIFFERENTIATE = np.linalg.inv(_INTEGRATE)


class SharedRates(eqx.Module):
    """`rates` holds "incidence", "healthy", "diseased" or "ratio", and perhaps "remission".

    Attributes:
        x: The covariate terms of each population, for each role that has any.
        strata: Each population's place among those of the sources, which may have own curves.
    """

    rates: dict[str, Rate]
    start_age: Array
    x: dict[str, Array]
    strata: Array

    def __call__(
        self, params: Params, age: Array, year: Array, population: Array
    ) -> dict[str, Array]:
        """All of those and "excess", in the shape of `year`, whose last axis is `population`'s.

        Nobody falls ill before the start. The ratio to a mortality of 0 is NaN, unless it is a rate
        of the model's own.
        """
        zero, stratum = jnp.zeros_like(year), jnp.asarray(self.strata)[population]
        found: dict[str, Array] = {"remission": zero}
        for role, rate in self.rates.items():
            x = jnp.asarray(self.x[role])[population] if role in self.x else None
            found[role] = rate.factor(params.get(role, {}), At(age, year, x, stratum)) + zero
        found["incidence"] = jnp.where(age >= self.start_age, found["incidence"], 0.0)
        if "ratio" in found:
            found["diseased"] = found["ratio"] * found["healthy"]
        else:
            defined = found["healthy"] > 0
            ratio = found["diseased"] / jnp.where(defined, found["healthy"], 1.0)
            found["ratio"] = jnp.where(defined, ratio, jnp.nan)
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


def _product(matrix: Array, vectors: Array) -> jax.Array:
    """A constant matrix times vectors that are held as [entry, column, step, cohort]."""
    return jnp.sum(matrix[:, :, None, None, None] * vectors, axis=1)


def _solve(matrix: Array, right: Array) -> jax.Array:
    """Cramer's rule, for matrices [3, 3, step, cohort] and vectors [3, column, step, cohort]."""
    cofactors = jnp.cross(jnp.roll(matrix, -1, 0), jnp.roll(matrix, 1, 0), axis=1)
    inverse = cofactors / jnp.sum(matrix[0] * cofactors[0], axis=0)
    return jnp.sum(inverse[:, :, None] * right[:, None], axis=0)


def _stages(onset: Array, excess: Array, remission: Array) -> jax.Array:
    """S and C at the stages of each step, as [S or C, stage, S or C at the start, step, cohort].

    The rates are per step, as [stage, step, cohort]. C comes first, from equations in which S is
    the living less C: (S + C)′ = −excess C, and C′ = i (S + C) − (i + excess + r) C.
    """
    slopes, gains, eye = (x[..., None, None] for x in (_DIFFERENTIATE, _INTEGRATE, np.eye(3)))
    healthy, diseased = (
        np.outer(_DIFFERENTIATE.sum(axis=1), x)[..., None, None] for x in np.eye(2)
    )
    matrix = slopes + eye * (onset + excess + remission) + onset[:, None] * gains * excess
    ill = _solve(matrix, diseased + onset[:, None])
    return jnp.stack([_solve(slopes + eye * onset, healthy + remission[:, None] * ill), ill])


def solve_shares(widths: Array, rates: Mapping[str, Array], first: Array) -> jax.Array:
    """The curves S exp(∫ m0) and C exp(∫ m0), from `first` as [2, cohort]."""
    given = jnp.stack([rates[role] for role in ("incidence", "excess", "remission")])
    per_step = widths * _product(_TO_STAGES, jnp.moveaxis(given, 2, 0))
    stages = _stages(*per_step.swapaxes(0, 1))

    def advance(shares: jax.Array, matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
        return matrix[:, 0] * shares[0] + matrix[:, 1] * shares[1], shares

    steps = jnp.moveaxis(stages[:, -1], 2, 0)
    before = jax.lax.scan(advance, jnp.asarray(first), steps)[1].swapaxes(0, 1)
    within = jnp.sum(stages * before, axis=2).swapaxes(0, 1)
    to_curve = np.linalg.inv(hermite(np.append(0, _STAGES)))
    return jnp.moveaxis(_product(to_curve, jnp.concatenate([before[None], within])), 0, -1)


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
    population: Array
    which: Array

    OUTCOMES = ("risk", "years with the disease", "years lost")

    def __call__(self, params: Params) -> Array:
        columns = self.widths, self.ages, self.years, self.first, self.population
        if self.first.shape[1] <= _LIVES_AT_ONCE:
            return self._outcome(params, *columns)
        return jax.lax.map(
            lambda column: self._outcome(params, *(each[..., None] for each in column))[0],
            [jnp.moveaxis(each, -1, 0) for each in columns],
            batch_size=_LIVES_AT_ONCE,
        )

    def _outcome(
        self,
        params: Params,
        widths: Array,
        ages: Array,
        years: Array,
        first: Array,
        population: Array,
    ) -> Array:
        def at_nodes(curve: Array) -> jax.Array:
            return jnp.einsum("...sch,nh->...snc", curve, hermite(NODES))

        rates = self.rates(params, ages, years, population)
        healthy, diseased = at_nodes(solve_shares(widths, rates, first))
        spared, alive = (
            jnp.exp(-at_nodes(cumulative(widths, rates[role]))) for role in ("incidence", "healthy")
        )
        flows = jnp.stack([spared * rates["incidence"], diseased, 1 - healthy - diseased])
        return jnp.sum(widths * _over_nodes(_WEIGHTS, alive * flows[self.which]), axis=0)
