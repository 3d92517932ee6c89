"""How the people were sampled, which sets both the bootstrap and the linearised variance.

A unit is a case, or a row that stands for people without the disease. The cases come first.
"""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import sparse

from jaxinc.arrays import Array
from jaxinc.errors import InputError
from jaxinc.inference.counts import Counts, gamma_weights
from jaxinc.tables.table import Table


class Sampling(eqx.Module):
    """`weights` are those of the units, scaled to a mean of 1 among the cases."""

    weights: Array

    @abc.abstractmethod
    def __call__(self, key: jax.Array) -> Array:
        """The units' weights in one bootstrap replicate."""

    @abc.abstractmethod
    def deviations(self, influence: np.ndarray) -> np.ndarray:
        """Z such that Z Z′ is the covariance of some estimates.

        `influence[estimate, unit]` is the derivative of an estimate in the weight of a unit.
        """

    @property
    def df(self) -> float:
        """The degrees of freedom of that covariance."""
        return np.inf


class SimpleSample(Sampling):
    """People drawn independently, with equal weights. One unit stands for all without the disease.

    To resample everyone screened, it is enough to draw how many are cases, and then which.
    """

    cases_drawn: Counts
    cases: int = eqx.field(static=True)

    @classmethod
    def of(cls, cases: int, others: int) -> "SimpleSample":
        weights = np.append(np.ones(cases), [float(others)] if others else [])
        screened = np.array([float(cases + others)])
        return cls(weights, Counts.binomial(screened, cases / screened), cases)

    def __call__(self, key: jax.Array) -> Array:
        size = self.cases
        if self.weights.size == size:
            return _tally(_below(key, size, size), jnp.ones(size), size)
        count_key, key = jax.random.split(key)
        most = size + int(7 * np.sqrt(size)) + 13
        drawn = (jnp.arange(most) < self.cases_drawn(count_key)).astype(float)
        others = size + self.weights[-1] - jnp.sum(drawn)
        return jnp.append(_tally(_below(key, size, most), drawn, size), others)

    def deviations(self, influence: np.ndarray) -> np.ndarray:
        mean = influence @ self.weights / self.weights.sum()
        return (influence - mean[:, None]) * np.sqrt(self.weights)


class Bayesian(SimpleSample):
    """The same people under the Bayesian bootstrap: each has an exponential weight."""

    draw: Callable[[jax.Array], Array]

    @classmethod
    def like(cls, sampling: Sampling) -> "Bayesian":
        require_simple(sampling)
        assert isinstance(sampling, SimpleSample)
        draw = gamma_weights(np.asarray(sampling.weights))
        return cls(sampling.weights, sampling.cases_drawn, sampling.cases, draw)

    def __call__(self, key: jax.Array) -> Array:
        return self.draw(key)


def require_simple(sampling: Sampling) -> None:
    if not isinstance(sampling, SimpleSample):
        raise InputError(
            "A posterior takes people as independent and equally likely to be sampled, so it "
            "cannot allow for weights, strata or clusters. Use the bootstrap."
        )


class Survey(Sampling):
    """Clusters drawn with replacement within strata. Without clusters, each person is one.

    A replicate draws one cluster fewer than a stratum has, and scales the weights up to match, so
    that variances are unbiased however few there are (the rescaling bootstrap of Rao and Wu).

    Attributes:
        cluster: Each unit's cluster. Those of a stratum are numbered consecutively.
        stratum, scale: Each cluster's stratum, and n/(n − 1) for the n clusters in it.
        first, choices: For each draw, the first cluster of its stratum, and how many that has.
    """

    cluster: Array
    stratum: Array
    scale: Array
    first: Array
    choices: Array

    @classmethod
    def of(
        cls,
        table: Table,
        diseased: np.ndarray,
        weights: str | None,
        strata: str | None,
        clusters: str | None,
    ) -> "Survey":
        """Clusters are nested in strata, so the same label in two strata is two clusters."""
        weight = np.ones(len(table)) if weights is None else table.numbers(weights)
        table.reject(
            weight <= 0,
            lambda k: f"{weights} ({weight[k]:g}) is a sampling weight, so it must be positive.",
        )
        level = np.zeros(len(table), int) if strata is None else table.codes(strata)[0]
        label = np.arange(len(table)) if clusters is None else table.codes(clusters)[0]
        codes, cluster = np.unique(level.astype(int) * len(table) + label, return_inverse=True)
        stratum = pd.factorize(codes // len(table))[0]
        size = np.bincount(stratum)
        table.reject(
            size[stratum[cluster]] == 1,
            lambda k: (
                ("the sample" if strata is None else f"{strata} = {table.cell(strata, k)}")
                + f" has only one {'person' if clusters is None else 'cluster'}, which gives no "
                "variance. Each stratum needs two: merge it with a similar one."
            ),
        )
        well = np.bincount(cluster[~diseased], weight[~diseased], codes.size)
        units = np.concatenate([weight[diseased], well[well > 0]]) / weight[diseased].mean()
        return cls(
            units,
            np.concatenate([cluster[diseased], np.flatnonzero(well > 0)]),
            stratum,
            (size / (size - 1))[stratum],
            np.repeat(np.cumsum(size) - size, size - 1),
            np.repeat(size, size - 1),
        )

    def __call__(self, key: jax.Array) -> Array:
        drawn = self.first + _below(key, self.choices, self.first.size)
        times = _tally(drawn, jnp.ones(drawn.size), self.scale.size)
        return self.weights * (times * self.scale)[self.cluster]

    def deviations(self, influence: np.ndarray) -> np.ndarray:
        totals = influence @ _membership(self.weights, self.cluster, self.stratum.size)
        size = np.bincount(self.stratum)
        means = totals @ _membership(1 / size[self.stratum], self.stratum, size.size)
        return (totals - means[:, self.stratum]) * np.sqrt(self.scale)

    @property
    def df(self) -> float:
        return float(self.first.size)


def _below(key: jax.Array, limit: Array | int, count: int) -> jax.Array:
    """Whole numbers from 0 to limit − 1, two from each hash. `randint` takes two for each."""
    bits = jax.random.bits(key, (-(-count // 2),), jnp.uint64)
    halves = jnp.concatenate([bits >> 32, bits & (2**32 - 1)])[:count]
    return (halves * jnp.asarray(limit, jnp.uint64) >> 32).astype(jnp.int32)


def _tally(drawn: Array, weights: Array, size: int) -> jax.Array:
    return jax.ops.segment_sum(weights, drawn, size, mode="promise_in_bounds")


def _membership(values: Array, group: Array, groups: int) -> sparse.csr_array:
    return sparse.csr_array((values, (np.arange(group.size), group)), (group.size, groups))
