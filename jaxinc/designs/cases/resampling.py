"""New counts for the rows of a register, in a bootstrap replicate or a simulated study."""

import dataclasses
from typing import Any, Literal, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array
from jaxinc.inference.replicates import Resampler
from jaxinc.inference.weighted.estimator import Draw
from jaxinc.inference.weighted.sampling import PoissonSampling, Sampling
from jaxinc.likelihoods.cases import WithDeaths

Total: TypeAlias = Literal["poisson", "fixed"]


def resampled(sampling: Sampling, total: Total) -> Draw:
    """The bootstrap's counts; if the total is "fixed", scaled to the observed one."""
    if total == "poisson":
        return sampling.resampled()
    return eqx.Partial(_to_total, sampling.resampled(), np.asarray(np.sum(sampling.weights)))


def _to_total(draw: Draw, total: Array, key: jax.Array) -> Array:
    drawn = draw(key)
    return drawn * total / jnp.sum(drawn)


def in_study(sampling: Sampling, scale: float) -> Draw:
    """The counts of a study `scale` times as large, over `scale`."""
    return eqx.Partial(_divided, sampling.study(scale), np.asarray(float(scale)))


def _divided(draw: Draw, scale: Array, key: jax.Array) -> Array:
    return draw(key) / scale


def death_counts(deaths: tuple[float, float]) -> PoissonSampling:
    """The deaths with the disease, and those without."""
    return PoissonSampling(np.array([deaths[0], deaths[1] - deaths[0]]), grouped=True)


class CasesResampler(Resampler):
    """New counts for the rows, and for the deaths if the model has them."""

    cases: Draw
    deaths: Draw | None = None

    def __call__(self, key: jax.Array, likelihood: Any) -> Any:
        if self.deaths is None:
            return dataclasses.replace(likelihood, count=self.cases(key))
        first, second = jax.random.split(key)
        deaths = self.deaths(second)
        cases = dataclasses.replace(likelihood.cases, count=self.cases(first))
        return WithDeaths(cases, deaths[0], deaths.sum())

    def working_size(self) -> int:
        """The likelihood's own covers the counts, and replicates share the tables behind them."""
        return 0


class DurationResampler(Resampler):
    """New counts for the cases with a known onset and for the others, each padded apart.

    Attributes:
        errors: The size of the errors in the yearly onsets, relative to those of the sample.
    """

    followed: Draw
    prevalent: Draw
    errors: Array

    def __call__(self, key: jax.Array, likelihood: Any) -> Any:
        first, second = jax.random.split(key)
        count = jnp.concatenate([self.followed(first), self.prevalent(second)])
        return dataclasses.replace(
            likelihood, count=count, loadings=self.errors * likelihood.loadings
        )

    def working_size(self) -> int:
        return 0
