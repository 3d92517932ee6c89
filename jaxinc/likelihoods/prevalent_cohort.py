"""The likelihood of a prevalent cohort with follow-up (Addona, Asgharian and Wolfson, equation 3).

A case with backward time b and total time y adds g(b) dF(y)/D if it dies, and g(b) S(y−)/D if it is
censored. g is the flow of onsets relative to that at the survey, and D = ∫ S g. With a constant
flow, g = 1 and D is the mean duration μ. Screening adds P for a case and 1 − P for anyone else.

In one band of age at onset, the flow at `lag` before the survey is g = size × exp(−growth × lag).
Its integral W(y) from 0 to y is the chance, up to a constant, that a case of duration y is alive at
the survey. With a constant flow W(y) = y, which is length bias.
"""

import abc
import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import expit, logit

from jaxinc.arrays import Array, Params, padded, unit_rule
from jaxinc.likelihoods.base import Likelihood
from jaxinc.rates.known import KnownInput


@dataclass(frozen=True, eq=False)
class History:
    """The known part of the flow.

    Attributes:
        lags, sizes: The size of each band of the population, as [band, lag], relative to its size
            at lag 0. It is linear between the lags and constant after the last.
        horizon: Growth goes back this far and no further. Were it to go back for ever, a falling
            incidence and a long-tailed duration would give infinitely many prevalent cases.
    """

    lags: np.ndarray
    sizes: np.ndarray
    horizon: float

    @property
    def constant(self) -> bool:
        return bool(np.allclose(self.sizes, 1, rtol=0, atol=1e-12))

    def log_size(self, band: np.ndarray, lag: np.ndarray) -> np.ndarray:
        """For each case, at its own band and lag."""
        size = np.empty(lag.shape)
        for z, sizes in enumerate(self.sizes):
            size[band == z] = np.interp(lag[band == z], self.lags, sizes)
        return np.log(size)

    def edges(self) -> np.ndarray:
        """Lags between which the flow is smooth and changes little."""
        return np.union1d(self.lags, np.linspace(0, self.horizon, 9))

    def rule(self, band: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Lags and weights, as [point, node], for the rise in W since the point before.

        The rise is the sum of weight × exp(−growth × lag). `points` increase and hold the `edges`.
        """
        nodes, weights = unit_rule(5)
        width = np.diff(points, prepend=0.0)[:, None]
        lag = points[:, None] - width * nodes
        size = np.interp(lag, self.lags, self.sizes[band])
        return np.minimum(lag, self.horizon), width * weights * size

    def reach(self, band: int, times: np.ndarray, growth: float) -> np.ndarray:
        """W at each of the times."""
        if self.constant and growth == 0:
            return times
        points = np.union1d(times, self.edges())
        lag, weight = self.rule(band, points)
        whole = np.cumsum(np.sum(weight * np.exp(-growth * lag), axis=1))
        return whole[np.searchsorted(points, times)]


class Cases(eqx.Module):
    """The cases' times under a model of duration. A band is a band of age at onset."""

    @abc.abstractmethod
    def terms(self, params: Params) -> Array:
        """Each case's log-likelihood."""

    @abc.abstractmethod
    def turnover(self, params: Params) -> Array:
        """Onsets per unit of time for each prevalent case, in each band: 1/D."""

    @abc.abstractmethod
    def mean(self, params: Params, band: Array, x: Array) -> Array:
        """The mean duration for each pair of a band and a row of covariate terms."""

    @abc.abstractmethod
    def survival(self, params: Params, band: Array, x: Array, times: Array) -> Array:
        """P(duration > time), as [pair, time]."""

    def input_influence(self, params: Params) -> Array | None:
        """As for a `Likelihood`."""
        return None


class Screening(KnownInput):
    """Who among the screened is a case, and in which cell of age.

    The units of the study are the cases, followed by rows that stand for everyone else.

    Attributes:
        cell: Each case's cell: a pair of bands, of its age at onset and of its age at the survey.
        onset_band, current_band: Which cells each band holds, as [band, cell]. An onset before the
            first band is in none.
        outside: A prevalence from another source and its standard error, or nothing.
        others: How many rows stand for people without the disease.
    """

    cell: Array
    onset_band: Array
    current_band: Array
    outside: Array
    others: int = eqx.field(static=True)

    def with_cells(self, cells: int) -> "Screening":
        """With more cells, which are empty and in no band."""
        onset, current = (padded(x.T, cells).T.copy() for x in (self.onset_band, self.current_band))
        return dataclasses.replace(self, onset_band=onset, current_band=current)

    def stated(self) -> Mapping[str, Array]:
        return {"prevalence": self.outside[0]} if self.outside.size else {}

    def given(self, data: Mapping[str, Array]) -> "Screening":
        if not self.outside.size:
            return self
        return dataclasses.replace(self, outside=jnp.append(data["prevalence"], self.outside[1]))

    def timed(self, values: Array) -> Array:
        """The cases' values, with 0 for an onset in no band.

        Such a case had to live until the first band to be seen, so its times are not length-biased
        as the others are, and are not used.
        """
        in_band = jnp.sum(self.onset_band, axis=0)[self.cell] > 0
        return jnp.where(in_band, values[..., : self.cell.size], 0.0)

    def for_all(self, values: Array) -> Array:
        """Likewise, and then 0 for everyone else."""
        return jnp.pad(self.timed(values), [*[(0, 0)] * (values.ndim - 1), (0, self.others)])

    def prevalence(self, params: Params) -> Array:
        if self.others:
            return expit(params["logit_prevalence"])
        p, se = self.outside
        return (
            expit(logit(p) + params["inputs"][0] * se / (p * (1 - p))) if "inputs" in params else p
        )

    def log_shares(self, params: Params) -> Array:
        """The log of each cell's share of the cases."""
        return jax.nn.log_softmax(jnp.append(0.0, params.get("log_share", jnp.empty(0))))

    def terms(self, params: Params) -> Array:
        cases = self.log_shares(params)[self.cell]
        if not self.others:
            return cases
        x = params["logit_prevalence"]
        others = jnp.full(self.others, jax.nn.log_sigmoid(-x))
        return jnp.concatenate([cases + jax.nn.log_sigmoid(x), others])

    def maximum(self, weights: Array) -> tuple[Params, Array]:
        """The parameters that maximise the weighted terms, and whether every band has cases."""
        cases, cells = self.cell.size, self.onset_band.shape[1]
        params: Params = {}
        counts = jnp.sum(weights[:cases], keepdims=True)
        if cells > 1:
            counts = jax.ops.segment_sum(weights[:cases], self.cell, cells)
            logs = jnp.log(jnp.maximum(counts, 1e-100))
            params["log_share"] = logs[1:] - logs[0]
        if self.others:
            params["logit_prevalence"] = jnp.log(jnp.sum(counts) / jnp.sum(weights[cases:]))
        return params, jnp.all(self.onset_band @ counts > 0)


class CohortLikelihood(Likelihood):
    """One term for each unit; or without `screening`, for each case."""

    cases: Cases
    screening: Screening | None
    weights: Array

    def terms(self, params: Params) -> Array:
        terms = self.cases.terms(params)
        if self.screening is not None:
            terms = self.screening.for_all(terms) + self.screening.terms(params)
        return self.weights * terms

    def input_influence(self, params: Params) -> Array | None:
        influence = self.cases.input_influence(params)
        if influence is None or self.screening is None:
            return None
        return self.screening.for_all(influence)
