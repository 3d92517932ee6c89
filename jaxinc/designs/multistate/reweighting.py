"""Intervals for quantities that are functions of one weight for each person or cluster.

The weights are themselves the parameters, since what is estimated depends on the question.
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
from jaxinc.inference.draws import percentile_limits
from jaxinc.inference.execution import Execution
from jaxinc.inference.programs import Program
from jaxinc.inference.quantity import Limits, Quantity, Uncertainty, evaluate
from jaxinc.inference.replicates import run_replicates
from jaxinc.inference.trials import Trial
from jaxinc.inference.weighted.estimator import Estimator, Reweigh
from jaxinc.inference.weighted.influence import Influence, Spread
from jaxinc.inference.weighted.sampling import PoissonSampling
from jaxinc.inference.weighted.trial import WeightedTrial
from jaxinc.padding import capacity, padded


class WithVariance(eqx.Module):
    """A function of `{"weights": ...}` that has a variance formula of its own."""

    @abc.abstractmethod
    def __call__(self, params: Params) -> Array: ...

    @abc.abstractmethod
    def variance(self, params: Params) -> Array: ...


class Rows(WithVariance):
    """Some of a function's values. Those beyond a quantity's keys are padding."""

    function: WithVariance
    rows: Array

    def __call__(self, params: Params) -> Array:
        return jnp.ravel(self.function(params))[self.rows]

    def variance(self, params: Params) -> Array:
        return jnp.ravel(self.function.variance(params))[self.rows]


@Program
def _by_formula(function: WithVariance, params: Params) -> Spread:
    value = jnp.ravel(function(params))
    return Spread(value, jnp.ravel(function.variance(params)), 0 * value, 0 * value)


class _Weights(Estimator):
    def __call__(self, weights: Array) -> tuple[Params, Array]:
        return {"weights": weights}, jnp.asarray(True)


@dataclass(frozen=True, eq=False)
class Analytic(Influence):
    """The estimator's own variance, or if `robust` the infinitesimal jackknife."""

    robust: bool = True

    intervals = ("delta",)

    @classmethod
    def of(cls, units: int, robust: bool) -> "Analytic":
        weights = padded(np.ones(units), capacity("units followed", units))
        return cls(_Weights(), PoissonSampling(weights), {"weights": weights}, robust=robust)

    def spread(
        self, function: Callable[[Params], Array], *, joint: bool = False, working_size: int = 0
    ) -> Spread:
        if self.robust or not isinstance(function, WithVariance):
            return super().spread(function, joint=joint, working_size=working_size)
        return jax.device_get(_by_formula(function, self.point))

    def trial(self, scale: float) -> Trial:
        return _Study(WeightedTrial.of(self, scale), self.robust)


class _Study(Trial):
    """Each part of a question has the variance that it would have alone."""

    jackknifed: WeightedTrial
    robust: bool = eqx.field(static=True)

    def __call__(self, key: jax.Array, function: Any) -> tuple[dict[str, Array], Array]:
        found, succeeded = zip(*(self._part(key, each) for each in function.functions), strict=True)
        parts = list(zip(found, function.sizes, strict=True))
        joined: dict[str, Array] = {
            name: jnp.concatenate([part[name][:size] for part, size in parts]) for name in found[0]
        }
        return joined, succeeded[0]

    def _part(
        self, key: jax.Array, function: Callable[[Params], Array]
    ) -> tuple[dict[str, Array], Array]:
        if self.robust or not isinstance(function, WithVariance):
            return self.jackknifed(key, function)
        counts, scale = self.jackknifed.reweigh.drawn(key)[0], self.jackknifed.scale
        found = _by_formula(function, {"weights": counts / scale})
        return found._replace(variance=found.variance / scale)._asdict(), counts.sum() > 0

    def limits(self, found: dict[str, np.ndarray], scale: str, level: float) -> Limits:
        return self.jackknifed.limits(found, scale, level)


class _Answer(Estimator):
    function: Callable[[Params], Array]
    size: int = eqx.field(static=True)

    def __call__(self, weights: Array) -> tuple[Params, Array]:
        return {"value": jnp.ravel(self.function({"weights": weights}))}, jnp.asarray(True)

    def working_size(self) -> int:
        return self.size


@dataclass(frozen=True, eq=False)
class Resampled(Uncertainty):
    """Poisson(1) or exponential weights, drawn again from the seed for each question."""

    origin: Influence
    replicates: int
    seed: int
    how: Execution
    bayesian: bool = False

    intervals = ("percentile", "simultaneous")

    @property
    def params(self) -> Params:
        return self.origin.params

    def limits(self, quantity: Quantity, level: float, interval: str) -> Limits:
        sampling = self.origin.sampling
        replicator = Reweigh(
            _Answer(quantity.function, quantity.working_size + sampling.weights.size),
            sampling.bayesian() if self.bayesian else sampling.resampled(),
        )
        found = run_replicates(replicator, self.replicates, self.seed, self.how)
        value = np.ravel(evaluate(quantity.function, self.params))[: len(quantity.keys)]
        return percentile_limits(value, found.draws["value"][:, : value.size], level, interval)
