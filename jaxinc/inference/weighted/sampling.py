"""How the units were sampled, which sets the variance, the bootstrap and a simulated study."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, float64
from jaxinc.inference.counts import Counts, PoissonCounts, poisson_weights
from jaxinc.inference.programs import Program
from jaxinc.inference.weighted.estimator import Draw
from jaxinc.padding import padded, room

# A table of Poisson probabilities takes 8 kB for each distinct count.
_MOST_TABULATED = 8192


class Sampling(eqx.Module):
    """By default each unit's weight is its number of people, who are independent.

    An `influence` is the derivative of an estimate in the weight of each unit.
    """

    weights: Array

    @abc.abstractmethod
    def resampled(self) -> Draw:
        """Draws the weights of a bootstrap replicate."""

    @abc.abstractmethod
    def study(self, scale: float) -> Draw:
        """Draws each unit's number of people in a study `scale` times as large."""

    def bayesian(self) -> Draw:
        """Draws each unit's sum of an exponential weight for each of its people."""
        count = np.asarray(self.weights)
        several = np.flatnonzero((count != 0) & (count != 1))
        if several.size:
            several = padded(
                several, room(f"several in {count.size} units", several.size, count.size), None
            )
        return eqx.Partial(_gamma, count, several)

    def deviations(self, influence: Array) -> Array:
        """A linear function, whose squares add up to the variance of the estimate."""
        return jnp.sqrt(self.weights) * influence

    def of_one(self, influence: Array) -> Array:
        """How far one more person like those of each unit would move the estimate."""
        return jnp.minimum(self.weights, 1) * influence

    @property
    def df(self) -> float:
        """The degrees of freedom of the variance."""
        return np.inf

    @float64
    def covariance(self, influence: np.ndarray) -> np.ndarray:
        """Of several estimates, from `influence[estimate, unit]`."""
        return np.asarray(_covariance(self, influence))


class PoissonSampling(Sampling):
    """Independent Poisson counts. Unless they are `grouped`, each is 1, or 0 for padding."""

    grouped: bool = eqx.field(static=True, default=False)

    def resampled(self) -> Draw:
        """The way of drawing follows the kind of table and not its counts, to share code."""
        count = np.asarray(self.weights)
        return _tabulated(count) if self.grouped else eqx.Partial(_single, count)

    def study(self, scale: float) -> Draw:
        return PoissonCounts.of(scale * np.asarray(self.weights))


def _single(count: Array, key: jax.Array) -> Array:
    return count * poisson_weights(key, count.size)


def _tabulated(mean: np.ndarray) -> Draw:
    distinct, which = np.unique(mean, return_inverse=True)
    if np.count_nonzero(distinct) > _MOST_TABULATED:
        return eqx.Partial(_each_poisson, mean)
    size = room(f"distinct counts of {mean.size} units", distinct.size, mean.size)
    return PoissonCounts(mean, tables=Counts.poisson(padded(distinct, size)), which=which)


def _each_poisson(mean: Array, key: jax.Array) -> Array:
    """With a key for each, so that no count depends on how many others there are."""
    return jax.vmap(jax.random.poisson)(jax.random.split(key, mean.size), mean).astype(float)


def _gamma(count: Array, several: Array, key: jax.Array) -> Array:
    """`several` may end by repeating itself. Each unit has its own key, so repeats agree."""
    first, second = jax.random.split(key)
    weights = jnp.where(count > 0, jax.random.exponential(first, count.shape), 0.0)
    if not several.size:
        return weights
    keys = jax.vmap(jax.random.fold_in, (None, 0))(second, several)
    return weights.at[several].set(jax.vmap(jax.random.gamma)(keys, jnp.asarray(count)[several]))


@Program
def _covariance(sampling: Sampling, influence: Array) -> Array:
    deviations = jax.vmap(sampling.deviations)(influence)
    return deviations @ deviations.T
