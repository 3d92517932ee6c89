"""New case counts for a bootstrap replicate."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array
from jaxinc.inference.estimate import Estimate
from jaxinc.inference.replicates import Resampler
from jaxinc.likelihoods.prevalence import PrevalenceLikelihood


class BinomialResampler(Resampler):
    """Draws each band's cases around the fitted prevalence.

    Resampling the people within a band would give no variation to a band without cases.

    For whole n without overdispersion the draw is Binomial(n, p). Otherwise it is a binomial with
    about n/φ trials, stretched to mean n p and variance φ n p (1 − p), which keeps it in [0, n].
    An estimated φ is drawn too, so that the intervals match the fit's t intervals.
    """

    prevalence: Array
    dispersion: Array
    df: Array
    overdispersed: bool = eqx.field(static=True)

    parametric: ClassVar[bool] = True

    @classmethod
    def of(cls, found: Estimate) -> "BinomialResampler":
        overdispersed = found.errors != "model"
        dispersion = max(1.0, found.pearson / found.residual_df) if overdispersed else 1.0
        prevalence = np.clip(-np.expm1(-found.prediction), 0, 1)
        return cls(prevalence, np.asarray(dispersion), np.asarray(found.df), overdispersed)

    def __call__(self, key: jax.Array, likelihood: PrevalenceLikelihood) -> PrevalenceLikelihood:
        n, p, dispersion = likelihood.n, self.prevalence, self.dispersion
        if self.overdispersed:
            key, dispersion_key = jax.random.split(key)
            dispersion = dispersion * self.df / jax.random.chisquare(dispersion_key, self.df)
        trials = jnp.maximum(jnp.floor(n / dispersion), 1)
        stretch = jnp.minimum(jnp.sqrt(n * dispersion / trials), n / trials)
        cases = n * p + stretch * (jax.random.binomial(key, trials, p) - trials * p)
        return dataclasses.replace(likelihood, cases=jnp.clip(cases, 0, n))
