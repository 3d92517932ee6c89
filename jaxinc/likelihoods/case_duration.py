"""How long the disease lasts, from a register's deaths (Støvring and Wang 2005, section 3.4)."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params
from jaxinc.likelihoods.base import Likelihood
from jaxinc.padding import padded

# Deaths of prevalent cases are smooth in the square root of the time since the window opened, and
# are computed on this grid of it, from 0 to 1.
ROOT_TIME = np.linspace(0, 1, 129)
_SIMPSON = np.concatenate([[1], np.resize([4, 2], ROOT_TIME.size - 2), [1]]) * ROOT_TIME[1] / 3


def weibull_hazard_until(params: Params, time: Array) -> Array:
    """−log(1 − K(d)) = (e^α d)^(e^γ), and 0 for d ≤ 0."""
    log_time = jnp.log(jnp.where(time > 0, time, 1.0))
    return jnp.where(time > 0, jnp.exp(jnp.exp(params["gamma"]) * (params["alpha"] + log_time)), 0)


def yearly_onsets(onsets: Array, loadings: Array, params: Params) -> Array:
    """Estimated onsets, moved by their errors, which are the model's uncertain inputs."""
    return onsets * jnp.exp(loadings @ params["inputs"])


class DurationLikelihood(Likelihood):
    """A Weibull duration.

    A case with a known onset adds k(d) if it died and 1 − K(d) if not, over 1 − K at entry.
    Someone prevalent at t0, onset unknown, who dies at s adds g(s) / ∫ g over the window, where
    g(s) = ∫_{w<t0} I(w) k(s − w) dw.

    Attributes:
        entry, time, dead: For cases with a known onset, in years since it.
        root_time: For the others, √((s − t0) / `length`).
        count: The weight of each case, those with a known onset first.
        onsets, loadings: I in each year before t0, going back, and its errors. The last holds for
            all earlier years.
    """

    entry: Array
    time: Array
    dead: Array
    root_time: Array
    count: Array
    length: Array
    onsets: Array
    loadings: Array

    def padded(self, followed: int, prevalent: int) -> "DurationLikelihood":
        """With more cases of each kind, whose count is 0."""
        first, second = np.split(np.asarray(self.count), [self.time.size])
        return dataclasses.replace(
            self,
            entry=padded(self.entry, followed),
            time=padded(self.time, followed),
            dead=padded(self.dead, followed),
            root_time=padded(self.root_time, prevalent),
            count=np.append(padded(first, followed), padded(second, prevalent)),
        )

    def terms(self, params: Params) -> Array:
        return self.count * jnp.concatenate([self._followed(params), self._prevalent(params)])

    def _followed(self, params: Params) -> Array:
        log_time = jnp.log(jnp.where(self.dead, self.time, 1.0))
        log_hazard = (
            params["gamma"] + jnp.exp(params["gamma"]) * (params["alpha"] + log_time) - log_time
        )
        lived = weibull_hazard_until(params, self.time) - weibull_hazard_until(params, self.entry)
        return jnp.where(self.dead, log_hazard, 0) - lived

    def _prevalent(self, params: Params) -> Array:
        if not self.root_time.size:
            return jnp.empty(0)
        # I is a sum of steps that each reach back for ever, and the integral of k is K.
        steps = jnp.diff(yearly_onsets(self.onsets, self.loadings, params), prepend=0.0)
        since = self.length * ROOT_TIME[:, None] ** 2 + np.arange(steps.size)
        deaths = jnp.maximum(jnp.exp(-weibull_hazard_until(params, since)) @ steps, 1e-100)
        total = self.length * (2 * ROOT_TIME * _SIMPSON) @ deaths
        return jnp.interp(self.root_time, ROOT_TIME, jnp.log(deaths)) - jnp.log(total)

    def working_size(self) -> int:
        return 8 * (self.count.size + ROOT_TIME.size * self.onsets.size)


def diseased_hazards(onset: Array, death: Array) -> Array:
    """∫ m1 over each step of age, from the shares of onsets and of deaths that fall in it.

    The share alive with the disease is π (F* − H), so m1 = dH / (F* − H). Where the estimate of
    F* − H is no more than the deaths need, nearly everyone dies within the step.
    """
    change = onset - death
    alive = jnp.maximum(jnp.cumsum(change) - change / 2, death / 4)
    return death / jnp.where(alive > 0, alive, 1.0)
