"""Random counts for resampling.

`jax.random.binomial` and `poisson` run rejection loops, which are slow to compile and, under
`vmap`, slow to run. A bootstrap draws from the same distributions again and again, so their
cumulative probabilities are tabulated once and inverted.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxinc.arrays import Array

_BITS = 10
# Up to this mean, comparing random bits with every threshold beats a search.
_SMALL_MEAN = 4.0
# A table takes 8 kB.
_MOST_TABULATED = 8192


def _thresholds(mean: float) -> np.ndarray:
    """P(count ≤ k) of a Poisson count in 32 bits, as far as a chance of 2⁻³² is left."""
    below = special.pdtr(np.arange(32), mean) * 2.0**32
    return below[below < 2.0**32 - 1].astype(np.uint32)


def _passed(key: jax.Array, size: int, thresholds: Array) -> jax.Array:
    bits = jax.random.bits(key, (size,), jnp.uint32)
    passed = ((bits >= threshold).astype(jnp.uint8) for threshold in thresholds)
    return sum(passed, jnp.zeros(size, jnp.uint8)).astype(float)


def poisson_weights(key: jax.Array, size: int) -> jax.Array:
    """`size` independent Poisson(1) counts, as floats."""
    return _passed(key, size, _thresholds(1.0))


class Counts(eqx.Module):
    """Independent counts with fixed distributions, one for each cell. Call it with a key.

    Each table has 1,024 entries and reaches 7 standard deviations either way. That is every whole
    number up to a standard deviation of about 70. Beyond it, draws are rounded to steps of about a
    seventieth of a standard deviation, which adds under 0.01% to their variance.
    """

    lowest: Array
    stride: Array
    cumulative: Array

    @classmethod
    def binomial(cls, trials: np.ndarray, p: np.ndarray) -> "Counts":
        def cdf(k: np.ndarray, cell: np.ndarray) -> np.ndarray:
            return special.betaincc(k + 1, trials[cell] - k, p[cell])

        return cls._tabulate(trials * p, trials * p * (1 - p), trials, cdf)

    @classmethod
    def poisson(cls, mean: np.ndarray) -> "Counts":
        most = np.where(mean > 0, np.inf, 0.0)
        return cls._tabulate(mean, mean, most, lambda k, cell: special.pdtr(k, mean[cell]))

    @classmethod
    def _tabulate(
        cls,
        mean: np.ndarray,
        variance: np.ndarray,
        most: np.ndarray,
        cdf: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> "Counts":
        reach = 7 * np.sqrt(variance) + 12
        lowest = np.floor(np.maximum(mean - reach, 0))
        highest = np.minimum(np.ceil(mean + reach), most)
        stride = np.ceil((highest - lowest + 1) / 2**_BITS)
        ends = lowest[:, None] + stride[:, None] * np.arange(1, 2**_BITS + 1) - 1
        inside = ends < highest[:, None]
        cumulative = np.ones(ends.shape)
        cumulative[inside] = cdf(ends[inside], np.nonzero(inside)[0])
        return cls(lowest + (stride - 1) / 2, stride, cumulative)

    def __call__(self, key: jax.Array, cells: Array | None = None) -> Array:
        """A count for each cell, or an independent one for each entry of `cells`."""
        cell = jnp.arange(self.lowest.size) if cells is None else jnp.asarray(cells)
        uniform = jax.random.uniform(key, cell.shape)
        table, first = jnp.ravel(self.cumulative), cell << _BITS

        def halve(step: Array, below: Array) -> Array:
            trial = below + (2 ** (_BITS - 1) >> step)
            return jnp.where(table[first + trial - 1] <= uniform, trial, below)

        place = jax.lax.fori_loop(0, _BITS, halve, jnp.zeros_like(first))
        if cells is None:
            return self.lowest + self.stride * place
        return jnp.asarray(self.lowest)[cell] + jnp.asarray(self.stride)[cell] * place


class PoissonCounts(eqx.Module):
    """Independent Poisson counts with any means, by the quickest way. Call it with a key.

    Attributes:
        thresholds: For one small mean, and perhaps zeros: P(count ≤ k) in 32 bits.
        tables, which: For few distinct means: their tables, and each count's own.
    """

    mean: Array
    thresholds: Array | None = None
    tables: Counts | None = None
    which: Array | None = None

    @classmethod
    def of(cls, mean: np.ndarray | float, size: int | None = None) -> "PoissonCounts":
        """`size` says how many counts share a single `mean`."""
        means = np.asarray(mean, float) if size is None else np.full(size, mean, float)
        distinct, which = np.unique(means, return_inverse=True)
        if np.count_nonzero(distinct) == 1 and distinct[-1] <= _SMALL_MEAN:
            return cls(means, thresholds=_thresholds(distinct[-1]))
        if distinct.size <= _MOST_TABULATED:
            return cls(means, tables=Counts.poisson(distinct), which=which)
        return cls(means)

    def __call__(self, key: jax.Array) -> Array:
        if self.thresholds is not None:
            return jnp.where(self.mean > 0, _passed(key, self.mean.size, self.thresholds), 0.0)
        if self.tables is not None:
            return self.tables(key, self.which)
        return jax.random.poisson(key, self.mean).astype(float)
