"""How long the disease lasts, from a register's deaths (Støvring and Wang 2005, section 3.4)."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params, padded
from jaxinc.likelihoods.base import Likelihood
from jaxinc.process.durations import AgeSteps, Place, at_edges, at_nodes
from jaxinc.rates.parametric import weibull_cumulative

# Deaths of prevalent cases are smooth in the square root of the time since the window opened, and
# are computed on this grid of it, from 0 to 1.
ROOT_TIME = np.linspace(0, 1, 129)
_SIMPSON = np.concatenate([[1], np.resize([4, 2], ROOT_TIME.size - 2), [1]]) * ROOT_TIME[1] / 3


def weibull_hazard_until(params: Params, time: Array) -> Array:
    """−log(1 − K(d)) = (e^α d)^(e^γ), in the parameters of the paper."""
    return weibull_cumulative(-params["alpha"], params["gamma"], time)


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
        limits: [case, 2], if times are rounded. A death adds the mean of k between them.
        only_if_dead: Which cases are listed only because they died in the window, if any are. Their
            terms are conditional on that.
    """

    entry: Array
    time: Array
    dead: Array
    root_time: Array
    count: Array
    length: Array
    onsets: Array
    loadings: Array
    limits: Array | None = None
    only_if_dead: Array | None = None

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
            limits=None if self.limits is None else padded(self.limits, followed),
            only_if_dead=None if self.only_if_dead is None else padded(self.only_if_dead, followed),
        )

    def resampled(self, drawn: Any) -> Self:
        """From the counts of both kinds of case, which are padded apart."""
        return dataclasses.replace(self, count=jnp.concatenate(drawn))

    def terms(self, params: Params) -> Array:
        return self.count * jnp.concatenate([self._followed(params), self._prevalent(params)])

    def _followed(self, params: Params) -> Array:
        log_time = jnp.log(jnp.where(self.dead, self.time, 1.0))
        log_hazard = (
            params["gamma"] + jnp.exp(params["gamma"]) * (params["alpha"] + log_time) - log_time
        )
        terms = jnp.where(self.dead, log_hazard, 0) - weibull_hazard_until(params, self.time)
        if self.limits is not None:
            first, last = weibull_hazard_until(params, self.limits).T
            width = self.limits[:, 1] - self.limits[:, 0]
            mean = _log_dying(last - first) - first - jnp.log(jnp.where(width > 0, width, 1.0))
            terms = jnp.where(width > 0, mean, terms)
        at_entry = weibull_hazard_until(params, self.entry)
        if self.only_if_dead is not None:
            hazard = weibull_hazard_until(params, self.entry + self.length) - at_entry
            terms -= self.only_if_dead * _log_dying(hazard)
        return terms + at_entry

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


class MortalityLikelihood(Likelihood):
    """A mortality m1 of the diseased by age, with delayed entry.

    Each case is at risk from the age at onset, or at the start of the window if that is later. It
    adds log m1 at a death, less ∫ m1 from entry to exit. If it is listed only because it died in
    the window, it is conditional on that: over 1 − exp(−∫ m1) across the window's `length`.

    Attributes:
        death: [2, case], just before and just after the exit. The log rates there are averaged.
    """

    steps: AgeSteps
    entry: Place
    exit: Place
    death: Place
    dead: Array
    only_if_dead: Array
    count: Array
    length: Array
    random = "count"

    def terms(self, params: Params) -> Array:
        return self._terms(*self._on_grid(params))

    def total(self, params: Params) -> Array:
        """The terms are linear in the values on the grid, so no derivative need visit the cases."""
        values = self._on_grid(params)
        weights = jax.linear_transpose(self._terms, *values)(jnp.ones(self.count.size))
        return sum(map(jnp.vdot, weights, values), jnp.zeros(()))

    def _on_grid(self, params: Params) -> tuple[Array, Array, Array]:
        steps = self.steps
        dying = _log_dying(steps.hazard_over(params, steps.edges, self.length))
        return steps.log_rates(params), steps.cumulative(params), dying

    def _terms(self, log_rate: Array, hazard: Array, log_dying: Array) -> Array:
        lived = at_edges(hazard, self.exit) - at_edges(hazard, self.entry)
        died = self.dead * at_nodes(log_rate, self.death).mean(axis=0)
        return self.count * (died - lived - self.only_if_dead * at_edges(log_dying, self.entry))


def _log_dying(hazard: Array) -> Array:
    """log(1 − exp(−hazard)), which stays finite where nobody dies."""
    return jnp.log(-jnp.expm1(-jnp.maximum(hazard, 1e-30)))


def diseased_hazards(onset: Array, death: Array) -> Array:
    """∫ m1 over each step of age, from the shares of onsets and of deaths that fall in it.

    The share alive with the disease is π (F* − H), so m1 = dH / (F* − H). Where the estimate of
    F* − H is no more than the deaths need, nearly everyone dies within the step.
    """
    change = onset - death
    alive = jnp.maximum(jnp.cumsum(change) - change / 2, death / 4)
    return death / jnp.where(alive > 0, alive, 1.0)
