"""The sampling scheme of a joint model: each cell is drawn from its own law."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params
from jaxinc.inference.estimate import Estimate
from jaxinc.inference.schemes import Counts, Draw, Scheme
from jaxinc.likelihoods.joint import BINOMIAL, LOGNORMAL, POISSON


class CellLaws(Scheme):
    """The numbers surveyed and the person-years stay fixed.

    With a dispersion φ, a count is drawn from a source φ times smaller, and then scaled up.
    """

    @property
    def parametric(self) -> bool:
        return True

    def bootstrap(self, found: Estimate) -> Draw:
        return self.study(found, 1 / float(found.objective.dispersion))

    def study(self, found: Estimate, scale: float) -> Draw:
        def tabulated(
            binomial: np.ndarray, trials: np.ndarray, p: np.ndarray, mean: np.ndarray
        ) -> Draw:
            both = Counts.binomial(trials, p), Counts.poisson(mean)
            return jax.tree.map(
                lambda first, second: np.where(binomial, first.T, second.T).T, *both
            )

        return _Cells.of(found.objective.likelihood, found.prediction, 1 / scale, tabulated, np)

    def draw(self, key: jax.Array, likelihood: Any, params: Params) -> Array:
        def direct(binomial: Array, trials: Array, p: Array, mean: Array) -> Draw:
            return lambda key: jnp.where(
                binomial, jax.random.binomial(key, trials, p), jax.random.poisson(key, mean)
            )

        return _Cells.of(likelihood, likelihood.predict(params), 1.0, direct, jnp)(key)


class _Cells(eqx.Module):
    """`unit` scales each count up. For a published figure it is the SD of its log."""

    counts: Draw
    law: Array
    mean: Array
    unit: Array

    @classmethod
    def of(
        cls,
        likelihood: Any,
        prediction: Array,
        dispersion: float,
        counts: Callable[..., Draw],
        xp: ModuleType,
    ) -> "_Cells":
        law, used, size = likelihood.law, likelihood.used, likelihood.size
        mean = xp.where(used, xp.maximum(prediction, 0), 0.0)
        binomial = used & (law == BINOMIAL)
        trials = np.where(binomial, np.maximum(np.round(size / dispersion), 1), 0)
        size = np.where(used, size, 1.0)
        p = xp.where(binomial, mean / size, 0.0)
        rate = xp.where(law == POISSON, mean / dispersion, 0.0)
        units = [size / np.maximum(trials, 1), np.sqrt(dispersion / size)]
        return cls(
            counts(binomial, trials, p, rate),
            law,
            mean,
            np.select([binomial, law == LOGNORMAL], units, dispersion),
        )

    def __call__(self, key: jax.Array) -> Array:
        first, second = jax.random.split(key)
        figures = self.mean * jnp.exp(self.unit * jax.random.normal(second, self.mean.shape))
        return jnp.where(self.law == LOGNORMAL, figures, self.unit * self.counts(first))

    def working_size(self) -> int:
        return 6 * self.mean.size
