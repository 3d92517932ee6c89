"""f(y | u): the chance, per year of age, that someone born at u falls ill at age y."""

import dataclasses
from collections.abc import Mapping
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxinc.arrays import Array, Params
from jaxinc.process.lexis import Nodes
from jaxinc.rates.known import KnownInput
from jaxinc.rates.terms import At, Rate


class OnsetDensity(KnownInput):
    """A rate whose shape in age is a density, between two ages. Its trend is by birth.

    Attributes:
        ages: The youngest and the oldest age at onset.
        is_hazard: Whether the shape is the hazard of a distribution, such as Weibull's, which is
            cut to `ages` and multiplied by exp(`log_risk`). Otherwise it is the density itself.
        x: The covariate terms of each group of births.
        births: A factor on each group's births.
    """

    rate: Rate
    ages: Array
    is_hazard: bool = eqx.field(static=True)
    x: Array
    births: Array

    def stated(self) -> Mapping[str, Array]:
        return {"births": self.births}

    def given(self, data: Mapping[str, Array]) -> "OnsetDensity":
        return dataclasses.replace(self, births=data["births"])

    def __call__(self, params: Params, age: Array, birth: Array, x: Array | None = None) -> Array:
        own, at = params["onset"], At(age, birth + age, x)
        log_shape = self.rate.shape(own, at)
        if self.is_hazard:
            until = partial(Rate((self.rate.shape,)).cumulative, own, self.ages[0])
            log_shape += own["log_risk"] - until(age) - jnp.log(-jnp.expm1(-until(self.ages[1])))
        return jnp.exp(log_shape) * jnp.exp(self.rate.log_ratio(own, at))

    def expected(self, nodes: Nodes, params: Params) -> Array:
        """∫∫ φ(u) f(y | u) du dy: the expected number of onsets in each region."""
        group = 0 if nodes.group is None else nodes.group[:, None]
        density = self(params, nodes.age[:, None], nodes.birth, jnp.asarray(self.x)[group])
        onsets = jnp.sum(nodes.weight * jnp.asarray(self.births)[group] * density, axis=1)
        if nodes.exact:
            return onsets
        return jax.ops.segment_sum(onsets, nodes.region, nodes.regions, indices_are_sorted=True)
