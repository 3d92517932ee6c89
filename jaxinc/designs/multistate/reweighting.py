"""Intervals for estimators that are functions of one weight for each person or cluster."""

import abc
from collections.abc import Callable
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params
from jaxinc.inference.counts import poisson_weights
from jaxinc.inference.delta import critical_value, symmetric_limits
from jaxinc.inference.draws import percentile_limits
from jaxinc.inference.execution import Execution
from jaxinc.inference.programs import Program
from jaxinc.inference.quantity import Limits, Quantity, Uncertainty, evaluate
from jaxinc.inference.replicates import Replicator, run_replicates


class Estimator(eqx.Module):
    """A function of `{"weights": ...}` that has a variance formula of its own."""

    @abc.abstractmethod
    def __call__(self, params: Params) -> Array: ...

    @abc.abstractmethod
    def variance(self, params: Params) -> Array: ...


@Program
def _jackknife(function: Callable[[Params], Array], params: Params) -> Array:
    """The infinitesimal jackknife: the sum of each value's squared slopes in the weights."""
    value, backward = jax.vjp(lambda params: jnp.ravel(function(params)), params)

    def variance(row: Array) -> Array:
        return jnp.sum(backward(jax.nn.one_hot(row, value.size))[0]["weights"] ** 2)

    return jax.lax.map(variance, jnp.arange(value.size))


@dataclass(frozen=True, eq=False)
class Weighted(Uncertainty):
    """The estimate gives each of `units` a weight of 1."""

    units: int

    @property
    def params(self) -> Params:
        return {"weights": np.ones(self.units)}

    def value(self, quantity: Quantity) -> np.ndarray:
        return np.ravel(evaluate(quantity.function, self.params))


@dataclass(frozen=True, eq=False)
class Analytic(Weighted):
    """The estimator's own variance, or if `robust` the infinitesimal jackknife."""

    robust: bool

    intervals = ("delta",)

    def limits(self, quantity: Quantity, level: float, interval: str) -> Limits:
        function, value = quantity.function, self.value(quantity)
        if self.robust or not isinstance(function, Estimator):
            variance = np.asarray(_jackknife(function, self.params))
        else:
            variance = np.ravel(evaluate(function.variance, self.params))
        certain = (quantity.scale != "identity") & (value == 0)
        certain |= (quantity.scale == "logit") & (value == 1)
        se = np.where(certain, 0.0, np.sqrt(np.maximum(variance, 0))) + 0 * value
        return symmetric_limits(value, se, quantity.scale, critical_value(level))


class _Reweigh(Replicator):
    function: Callable[[Params], Array]
    units: int = eqx.field(static=True)
    size: int = eqx.field(static=True)
    bayesian: bool = eqx.field(static=True)

    def __call__(self, key: jax.Array) -> tuple[Params, Array]:
        if self.bayesian:
            weights = jax.random.exponential(key, (self.units,))
        else:
            weights = poisson_weights(key, self.units)
        value = self.function({"weights": weights})
        return {"value": jnp.ravel(value)}, jnp.ones((), bool)

    def working_size(self) -> int:
        return self.size


@dataclass(frozen=True, eq=False)
class Resampled(Weighted):
    """Poisson(1) or exponential weights, drawn again from the seed for each question."""

    replicates: int
    seed: int
    how: Execution
    bayesian: bool = False

    intervals = ("percentile", "simultaneous")

    def limits(self, quantity: Quantity, level: float, interval: str) -> Limits:
        replicator = _Reweigh(
            quantity.function, self.units, quantity.working_size + self.units, self.bayesian
        )
        found = run_replicates(replicator, self.replicates, self.seed, self.how)
        return percentile_limits(self.value(quantity), found.draws["value"], level, interval)
