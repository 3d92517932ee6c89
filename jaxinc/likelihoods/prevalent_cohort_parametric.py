"""A prevalent cohort whose durations have a parametric distribution, with covariates.

The likelihood conditions on each case's covariates, which are length-biased too. A profile is a
distinct pair of a band and a row of covariate terms.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params, padded, unit_rule
from jaxinc.likelihoods.prevalent_cohort import Cases, History
from jaxinc.process.durations import Duration


class Quadrature(eqx.Module):
    """For D = ∫ S g = ∫ f W, where the flow of onsets is not constant.

    Attributes:
        times, weights: The rule for the outer integral.
        lags, flow: The rule for the rise in W up to each time. `flow` is led by the band.
    """

    times: Array
    weights: Array
    lags: Array
    flow: Array

    @classmethod
    def of(cls, history: History, total: np.ndarray, jumps: Array) -> "Quadrature":
        """Panels follow the data, and reach geometrically towards 0 and far into the tail."""
        quantiles = np.quantile(total, [0, 0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 1])
        powers = np.concatenate([np.arange(-24, -6, 3), np.arange(-6, 4), np.arange(4, 20, 2)])
        geometric = 1.1 * total.max() * 2.0**powers
        # Edges that coincide leave an empty panel, so that all data have a rule of one size.
        edges = np.sort(np.concatenate([history.edges(), quantiles, geometric, jumps[jumps > 0]]))
        nodes, weights = unit_rule(8)
        # Each panel's end is a point without weight, so that W is integrated up to every corner.
        width = np.diff(edges)[:, None]
        times = np.ravel(edges[:-1, None] + width * np.append(nodes, 1))
        rules = [history.rule(z, times) for z in range(len(history.sizes))]
        flow = np.stack([weight for _, weight in rules])
        return cls(times, np.ravel(width * np.append(weights, 0)), rules[0][0], flow)

    def masses(self, growth: Array) -> Array:
        """The outer weights times W, as [band, time]."""
        rise = jnp.sum(self.flow * jnp.exp(-growth * self.lags), axis=-1)
        return self.weights * jnp.cumsum(rise, axis=-1)


class ParametricCases(Cases):
    """The parameters are `duration`, with any `effects` inside it, and `growth` if it is estimated.

    Attributes:
        log_size: The log of the relative size of each case's band at its onset.
        profile, weights: Each case's profile and sampling weight.
        band, x: Each profile's band and covariate terms.
        quadrature: None if the flow of onsets is constant.
        mixed: Whether the profiles within a band differ. Which of them the sample happens to hold
            is then one more source of error in `turnover`, carried by the last of the `inputs`.
    """

    duration: Duration
    backward: Array
    total: Array
    event: Array
    log_size: Array
    profile: Array
    weights: Array
    band: Array
    x: Array
    stated_growth: Array
    quadrature: Quadrature | None
    bands: int = eqx.field(static=True)
    mixed: bool = eqx.field(static=True)

    def padded(self, cases: int, profiles: int) -> "ParametricCases":
        """With more cases, which weigh 0, and more profiles, which nobody has."""
        names = ("backward", "total", "event", "log_size", "profile")
        own: dict[str, Any] = {name: padded(getattr(self, name), cases, None) for name in names}
        return dataclasses.replace(
            self,
            **own,
            weights=padded(self.weights, cases),
            band=padded(self.band, profiles, None),
            x=padded(self.x, profiles, None),
        )

    def terms(self, params: Params) -> Array:
        own, shift = params["duration"], self.shift(params, self.x)[self.profile]
        log_seen = jnp.where(
            self.event,
            self.duration.log_density(own, self.total, shift),
            self.duration.log_survival(own, self.total, shift),
        )
        log_flow = self.log_size - params.get("growth", self.stated_growth) * self.backward
        return log_seen + log_flow - jnp.log(self._stay(params))[self.profile]

    def turnover(self, params: Params) -> Array:
        """The mean of 1/D over the cases, which undoes the length bias of their covariates."""
        if not self.mixed:
            return 1 / self._stay(params)
        mean, error = self._mean_turnover(params, self.weights)
        return mean * jnp.exp(error * params["inputs"][-self.bands :])

    def mix_inputs(self, params: Params, weights: Array) -> Array:
        """The inputs at which `turnover` is the mean over the cases under other weights."""
        mean, error = self._mean_turnover(params, self.weights)
        return jnp.log(self._mean_turnover(params, weights)[0] / mean) / error

    def input_influence(self, params: Params) -> Array | None:
        return jax.jacrev(self.mix_inputs, argnums=1)(params, self.weights) if self.mixed else None

    def mean(self, params: Params, band: Array, x: Array) -> Array:
        return self.duration.mean(params["duration"], self.shift(params, x))

    def survival(self, params: Params, band: Array, x: Array, times: Array) -> Array:
        later, shift = jnp.where(times > 0, times, 1.0), self.shift(params, x)[:, None]
        log_survival = self.duration.log_survival(params["duration"], later, shift)
        return jnp.where(times > 0, jnp.exp(log_survival), 1.0)

    def shift(self, params: Params, x: Array) -> Array:
        return self.duration.shift(params["duration"], x)

    def _stay(self, params: Params) -> Array:
        """D for each profile."""
        if self.quadrature is None:
            return self.mean(params, self.band, self.x)
        masses = self.quadrature.masses(params.get("growth", self.stated_growth))
        shift = self.shift(params, self.x)[:, None]
        log_density = self.duration.log_density(params["duration"], self.quadrature.times, shift)
        return jnp.sum(jnp.exp(log_density) * masses[self.band], axis=1)

    def _mean_turnover(self, params: Params, weights: Array) -> tuple[Array, Array]:
        """Each band's weighted mean of 1/D, and the relative standard error of that mean."""
        band, each = jnp.asarray(self.band)[self.profile], 1 / self._stay(params)[self.profile]
        share = weights / jax.ops.segment_sum(weights, band, self.bands)[band]
        mean = jax.ops.segment_sum(share * each, band, self.bands)
        variance = jax.ops.segment_sum((share * (each / mean[band] - 1)) ** 2, band, self.bands)
        return mean, jnp.sqrt(variance + 1e-16)
