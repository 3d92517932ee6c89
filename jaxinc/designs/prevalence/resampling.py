"""New case counts for a bootstrap replicate."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array
from jaxinc.inference.counts import Counts
from jaxinc.inference.estimate import Estimate
from jaxinc.inference.replicates import Resampler
from jaxinc.likelihoods.prevalence import PrevalenceLikelihood
from jaxinc.padding import padded


class BinomialResampler(Resampler):
    """Draws each band's cases around the fitted prevalence.

    Resampling the people within a band would give no variation to a band without cases.

    For whole n without overdispersion the draw is Binomial(n, p). Otherwise it is a binomial with
    about n/φ trials, stretched to mean n p and variance φ n p (1 − p), which keeps it in [0, n].
    An estimated φ, with `df` degrees of freedom, is drawn too, to match the fit's t intervals.
    """

    counts: Counts
    trials: Array
    prevalence: Array
    stretch: Array
    df: Array | None

    parametric: ClassVar[bool] = True

    @classmethod
    def of(cls, found: Estimate, n: np.ndarray) -> "BinomialResampler":
        estimated = found.errors != "model"
        dispersion = max(1.0, found.pearson / found.residual_df) if estimated else 1.0
        return cls._around(found, n, dispersion, np.asarray(found.df) if estimated else None)

    @classmethod
    def scaled(cls, found: Estimate, n: np.ndarray, scale: float) -> "BinomialResampler":
        """For a survey of `scale` × n people, whose cases are then stretched to n."""
        return cls._around(found, n, 1 / scale, None)

    @classmethod
    def _around(
        cls, found: Estimate, n: np.ndarray, dispersion: float, df: np.ndarray | None
    ) -> "BinomialResampler":
        p = np.clip(-np.expm1(-found.prediction), 0, 1)
        n = padded(n, p.size)
        trials = np.maximum(np.floor(n / dispersion + 1e-6), 1)
        stretch = np.minimum(np.sqrt(n * dispersion / trials), n / trials)
        return cls(Counts.binomial(trials, p), trials, p, stretch, df)

    def __call__(self, key: jax.Array, likelihood: PrevalenceLikelihood) -> PrevalenceLikelihood:
        n, p, stretch = likelihood.n, self.prevalence, self.stretch
        if self.df is not None:
            key, dispersion_key = jax.random.split(key)
            stretch = stretch * jnp.sqrt(self.df / jax.random.chisquare(dispersion_key, self.df))
        cases = n * p + stretch * (self.counts(key) - self.trials * p)
        return dataclasses.replace(likelihood, cases=jnp.clip(cases, 0, n))

    def working_size(self) -> int:
        return 4 * self.trials.size
