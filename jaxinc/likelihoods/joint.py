"""The likelihood of independent sources that share their rates. Each is a table of cells."""

import dataclasses
from types import ModuleType
from typing import Self

import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params, special_of
from jaxinc.likelihoods.base import CellLikelihood
from jaxinc.likelihoods.prevalence import log_binomial_coefficient
from jaxinc.process.joint_lattice import LatticeSums

POISSON, BINOMIAL, LOGNORMAL = range(3)
# Stands in for a mean of 0, so that a count of 0 there adds 0.
LEAST_MEAN = 1e-50
# Likewise for 1 − p, where p is 1 but for rounding error.
ROUNDING = 1e-14


class JointLikelihood(CellLikelihood):
    """Each cell has a predicted `mean` and one of three laws.

    - POISSON: the count is Poisson(mean).
    - BINOMIAL: the count is Binomial(size, mean / size).
    - LOGNORMAL: log(observed) is normal around log(mean), with the variance 1 / size.

    Cells that are not `used` add nothing, so a source can be left out without compiling anew.
    """

    mean: LatticeSums
    law: Array
    observed: Array
    size: Array
    constant: Array
    used: Array
    random = "observed"

    def predict(self, params: Params) -> Array:
        return self.mean(params)

    def refreshed(self) -> Self:
        observed = self.observed
        size = jnp.where(self.law == BINOMIAL, self.size, observed + 1)
        counts = [constant_terms(law, observed, size, jnp) for law in (POISSON, BINOMIAL)]
        return dataclasses.replace(self, constant=self._by_law(counts[0], counts[1], self.constant))

    def terms_at(self, prediction: Array) -> Array:
        mean, spared = self._guarded(prediction)
        count, log_mean = self.observed, jnp.log(mean)
        poisson = count * log_mean - mean
        binomial = count * log_mean + (self.size - count) * jnp.log(spared)
        normal = -self.size / 2 * (jnp.log(jnp.maximum(count, LEAST_MEAN)) - log_mean) ** 2
        return jnp.where(self.used, self.constant + self._by_law(poisson, binomial, normal), 0.0)

    def information_at(self, prediction: Array) -> Array:
        mean, spared = self._guarded(prediction)
        information = self._by_law(1 / mean, 1 / (mean * spared), self.size / mean**2)
        return jnp.where(self.used & (prediction > LEAST_MEAN), information, 0.0)

    def working_size(self) -> int:
        return self.mean.working_size()

    def _guarded(self, prediction: Array) -> tuple[Array, Array]:
        """The mean, and 1 − p in binomial cells. Both are harmless where they do not apply."""
        mean = jnp.where(self.used, jnp.maximum(prediction, LEAST_MEAN), 1.0)
        binomial = self.used & (self.law == BINOMIAL)
        spared = 1 - jnp.where(binomial, mean, 0.0) / jnp.where(binomial, self.size, 1.0)
        return mean, jnp.where(jnp.abs(spared) < ROUNDING, ROUNDING, spared)

    def _by_law(self, poisson: Array, binomial: Array, normal: Array) -> Array:
        return jnp.where(
            self.law == POISSON, poisson, jnp.where(self.law == BINOMIAL, binomial, normal)
        )


def constant_terms(law: int, observed: Array, size: Array, xp: ModuleType = np) -> Array:
    """The part of each cell's log density that `terms_at` does not compute."""
    special = special_of(xp)
    if law == BINOMIAL:
        return log_binomial_coefficient(observed, size, xp) - special.xlogy(observed, size)
    return -special.gammaln(observed + 1) if law == POISSON else xp.log(size / (2 * np.pi)) / 2
