"""Likelihoods for a register of cases only (Støvring and Wang 2005, 2007).

Onsets are a Poisson process on the Lexis diagram with intensity φ(u) f(y | u), seen inside the
window. Only people born in [t0 − y, t1 − y) can be seen to fall ill at age y. W(y) is their number.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxinc.arrays import Array, Params
from jaxinc.likelihoods.base import Likelihood
from jaxinc.process.lexis import Nodes
from jaxinc.process.onset_density import OnsetDensity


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
