"""f(y | u): the chance, per year of age, that someone born at u falls ill at age y."""

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxinc.arrays import Array, Params
from jaxinc.process.lexis import Nodes
from jaxinc.rates.base import Rate
from jaxinc.rates.parametric import WeibullShape


class OnsetDensity(eqx.Module):
    """A shape in age, times exp(trend × (birth − reference year)), between two ages.

    Attributes:
        ages: The youngest and the oldest age at onset.
        is_hazard: Whether the shape is the hazard of a distribution, such as Weibull's, which is
            cut to `ages` and multiplied by exp(`log_risk`). Otherwise it is the density itself.
    """

    rate: Rate
    ages: Array
    is_hazard: bool = eqx.field(static=True)

    def __call__(self, params: Params, age: Array, birth: Array) -> Array:
        own = params["onset"]
        log_shape = self.rate.shape.log_rate(own, age, birth + age)
        if self.is_hazard:
            within = -jnp.expm1(-self._hazard_until(own, self.ages[1]))
            log_shape += own["log_risk"] - self._hazard_until(own, age) - jnp.log(within)
        return jnp.exp(log_shape) * jnp.exp(self.rate.log_factor(own, birth))

    def expected(self, nodes: Nodes, params: Params) -> Array:
        """∫∫ φ(u) f(y | u) du dy: the expected number of onsets in each region."""
        onsets = jnp.sum(nodes.weight * self(params, nodes.age[:, None], nodes.birth), axis=1)
        if nodes.exact:
            return onsets
        return jax.ops.segment_sum(onsets, nodes.region, nodes.regions, indices_are_sorted=True)

    def _hazard_until(self, own: Params, age: Array) -> Array:
        shape, zero = self.rate.shape, jnp.zeros_like(age)
        if isinstance(shape, WeibullShape):  # Its general integral is a quadrature.
            return shape.cumulative(own, age) - shape.cumulative(own, self.ages[0])
        return shape.integral(own, zero + self.ages[0], zero + age, zero, zero)
