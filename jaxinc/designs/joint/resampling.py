"""New observations for a bootstrap replicate, drawn from the fitted model."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array
from jaxinc.inference.counts import Counts
from jaxinc.inference.estimate import Estimate
from jaxinc.inference.replicates import Resampler
from jaxinc.likelihoods.joint import BINOMIAL, LOGNORMAL, POISSON, JointLikelihood


class JointResampler(Resampler):
    """Draws each cell from its own law. The numbers surveyed and the person-years stay fixed.

    With a dispersion φ, a count is drawn from a source φ times smaller and then scaled up by
    `unit`. For a published figure, `unit` is the standard deviation of its log.
    """

    counts: Counts
    mean: Array
    unit: Array

    parametric: ClassVar[bool] = True

    @classmethod
    def of(cls, found: Estimate, dispersion: float) -> "JointResampler":
        likelihood: Any = found.objective.likelihood
        law, used, size = likelihood.law, likelihood.used, likelihood.size
        mean = np.where(used, np.maximum(found.prediction, 0), 0.0)
        binomial = used & (law == BINOMIAL)
        trials = np.where(binomial, np.maximum(np.round(size / dispersion), 1), 0)
        size = np.where(used, size, 1.0)
        counts = jax.tree.map(
            lambda first, second: np.where(binomial, first.T, second.T).T,
            Counts.binomial(trials, np.where(binomial, mean / size, 0.0)),
            Counts.poisson(np.where(law == POISSON, mean / dispersion, 0.0)),
        )
        units = [size / np.maximum(trials, 1), np.sqrt(dispersion / size)]
        return cls(counts, mean, np.select([binomial, law == LOGNORMAL], units, dispersion))

    def __call__(self, key: jax.Array, likelihood: JointLikelihood) -> JointLikelihood:
        first, second = jax.random.split(key)
        figures = self.mean * jnp.exp(self.unit * jax.random.normal(second, self.mean.shape))
        observed = jnp.where(likelihood.law == LOGNORMAL, figures, self.unit * self.counts(first))
        return dataclasses.replace(likelihood, observed=observed)

    def working_size(self) -> int:
        return 6 * self.mean.size
