"""Uncertainty for estimators that are pure functions of the units' weights.

The bootstrap calls one with random weights. The infinitesimal jackknife differentiates it in the
weights, which is the first-order form of the same bootstrap and needs no random numbers.
"""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params
from jaxinc.designs.prevalent_cohort.sampling import Bayesian, Sampling
from jaxinc.inference.batches import pytree_size
from jaxinc.inference.delta import band_critical, critical_value, matrix_root, symmetric_limits
from jaxinc.inference.programs import Program
from jaxinc.inference.quantity import Limits, Quantity, Uncertainty
from jaxinc.inference.replicates import Replicator

# Rows of a quantity are differentiated this many at a time, so that memory stays linear.
_ROWS = 4


class Estimator(eqx.Module):
    @abc.abstractmethod
    def __call__(self, weights: Array, noise: Array) -> tuple[Params, Array]:
        """The parameters, and whether they were found.

        `noise` holds a standard normal deviate for an outside prevalence that has an error.
        """

    def working_size(self) -> int:
        return 4 * pytree_size(self)


class Reweight(Replicator):
    estimator: Estimator
    sampling: Sampling
    inputs: int = eqx.field(static=True)

    def __call__(self, key: jax.Array) -> tuple[Params, Array]:
        key, noise_key = jax.random.split(key)
        return self.estimator(self.sampling(key), jax.random.normal(noise_key, (self.inputs,)))

    def bayesian(self) -> "Reweight":
        return Reweight(self.estimator, Bayesian.like(self.sampling), self.inputs)

    def working_size(self) -> int:
        return self.estimator.working_size() + self.sampling.weights.size


@Program
def _linearise(estimator: Estimator, weights: Array, noise: Array) -> tuple[Params, Any, Array]:
    return jax.vjp(estimator, weights, noise, has_aux=True)


@Program
def _slopes(function: Callable[[Params], Array], params: Params, rows: Array) -> tuple[Array, Any]:
    value, pull = jax.vjp(lambda params: jnp.ravel(function(params)), params)
    return value, jax.vmap(pull)(jax.nn.one_hot(rows, value.size, dtype=value.dtype))[0]


@Program
def _influence(pull: Any, slopes: Params) -> tuple[Array, Array]:
    return jax.vmap(pull)(slopes)


@dataclass(frozen=True, eq=False)
class Linearised(Uncertainty):
    """The estimate at the sample's own weights, with errors from each unit's influence on it."""

    reweight: Reweight
    point: Params
    found: bool

    intervals = ("delta", "simultaneous")

    @classmethod
    def of(cls, reweight: Reweight) -> "Linearised":
        params, _, found = cls._around(reweight)
        return cls(reweight, jax.device_get(params), bool(found))

    @staticmethod
    def _around(reweight: Reweight) -> tuple[Params, Any, Array]:
        return _linearise(reweight.estimator, reweight.sampling.weights, np.zeros(reweight.inputs))

    @property
    def params(self) -> Params:
        return jax.tree.map(np.array, self.point)

    def limits(self, quantity: Quantity, level: float, interval: str) -> Limits:
        sampling, count = self.reweight.sampling, len(quantity.keys)
        pull, errors, kept = self._around(self.reweight)[1], [], []
        for first in range(0, count, _ROWS):
            value, slopes = _slopes(quantity.function, self.point, first + np.arange(_ROWS))
            of_units, of_noise = jax.device_get(_influence(pull, slopes))
            deviations = np.hstack([sampling.deviations(of_units), of_noise])[: count - first]
            errors.append(np.linalg.norm(deviations, axis=1))
            kept += [deviations] * (interval == "simultaneous")
        estimate, se = np.asarray(value), np.concatenate(errors)
        # What is left of the error of a constant, such as survival at onset, is rounding.
        se = np.where(np.isnan(estimate), np.nan, np.where(se < 1e-9 * np.abs(estimate), 0.0, se))
        critical = critical_value(level, sampling.df)
        if kept and np.any(se > 0):
            standardised = np.vstack(kept)[se > 0] / se[se > 0, None]
            critical = band_critical(matrix_root(standardised @ standardised.T), level, sampling.df)
        return symmetric_limits(estimate, se, quantity.scale, critical)
