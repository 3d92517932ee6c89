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

# P(count ≤ k) of a Poisson(1), as 32-bit thresholds. Counts above 12 have a chance below 2⁻³².
_THRESHOLDS = np.minimum(special.pdtr(np.arange(12), 1.0) * 2.0**32, 2.0**32 - 1).astype(np.uint32)
_BITS = 10


def poisson_weights(key: jax.Array, size: int) -> jax.Array:
    """`size` independent Poisson(1) counts, as floats."""
    bits = jax.random.bits(key, (size,), jnp.uint32)
    counts = sum((bits >= threshold).astype(jnp.uint8) for threshold in _THRESHOLDS)
    return jnp.asarray(counts, float)


def gamma_weights(count: np.ndarray) -> Callable[[jax.Array], Array]:
    """What draws, from a key, each unit's sum of an exponential weight for each of its `count`."""
    many = np.flatnonzero(count != 1)
    return eqx.Partial(_gamma, count, many)


def _gamma(count: Array, many: Array, key: jax.Array) -> Array:
    single, several = jax.random.split(key)
    weights = jax.random.exponential(single, count.shape)
    if not many.size:
        return weights
    shape = jnp.asarray(count, float)[many]
    return weights.at[many].set(jnp.where(shape > 0, jax.random.gamma(several, shape), 0.0))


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

    def __call__(self, key: jax.Array) -> Array:
        uniform = jax.random.uniform(key, self.lowest.shape)
        table, first = jnp.ravel(self.cumulative), jnp.arange(self.lowest.size) << _BITS

        def halve(step: Array, below: Array) -> Array:
            trial = below + (2 ** (_BITS - 1) >> step)
            return jnp.where(table[first + trial - 1] <= uniform, trial, below)

        return self.lowest + self.stride * jax.lax.fori_loop(0, _BITS, halve, jnp.zeros_like(first))
