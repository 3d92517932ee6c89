"""Likelihoods for a register of cases only (Støvring and Wang 2005, 2007).

Onsets are a Poisson process on the Lexis diagram with intensity φ(u) f(y | u), seen inside the
window. Only people born in [t0 − y, t1 − y) can be seen to fall ill at age y. W(y) is their number.
"""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxinc.arrays import Array, Params
from jaxinc.likelihoods.base import Likelihood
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


class WeightedLikelihood(Likelihood):
    """A risk f = exp(`log_mass`) at each age, where n cases were seen: n log(W f) − W f.

    With μ = Σ W f this is Σ n log(W f* / Σ W f*), the weighted truncation likelihood of the ages,
    plus N log μ − μ for the number of cases. Both have their maximum at f = n / W.
    """

    count: Array
    exposed: Array
    random = "count"

    def terms(self, params: Params) -> Array:
        log_expected = jnp.log(self.exposed) + params["log_mass"]
        return self.count * log_expected - jnp.exp(log_expected)


class ProcessLikelihood(Likelihood):
    """Σ n log ∫∫ φ f over each row's region, and as a last term −∫∫ φ f over the window."""

    density: OnsetDensity
    count: Array
    rows: Nodes
    window: Nodes
    random = "count"

    def terms(self, params: Params) -> Array:
        expected = jnp.maximum(self.density.expected(self.rows, params), 1e-300)
        seen = self.count * jnp.log(jnp.where(self.count > 0, expected, 1.0))
        return jnp.concatenate(
            [seen, -self.density.expected(self.window, params).sum(keepdims=True)]
        )


class WithDeaths(Likelihood):
    """Adds a binomial term: in a steady state, lifetime risk is the diseased share of deaths."""

    cases: Likelihood
    diseased: Array
    deaths: Array

    def terms(self, params: Params) -> Array:
        odds = params["logit_risk"]
        share = self.diseased * odds - self.deaths * jax.nn.softplus(odds)
        return jnp.append(self.cases.terms(params), share)

    def resampled(self, drawn: Any) -> "WithDeaths":
        """From the cases, and the deaths with the disease and without."""
        cases, deaths = drawn
        return WithDeaths(self.cases.resampled(cases), deaths[0], deaths.sum())


def product_limit_masses(onset: Array, leaving: Array) -> Array:
    """The risk of onset at each step, from the chances of onset, and of onset or death."""
    staying = jnp.concatenate([jnp.ones(1), 1 - leaving[:-1]])
    return jnp.cumprod(staying) * onset
