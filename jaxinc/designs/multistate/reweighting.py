"""Intervals for quantities that are functions of one weight for each person or cluster.

The weights are themselves the parameters, since what is estimated depends on the question.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params, padded
from jaxinc.inference.draws import percentile_limits
from jaxinc.inference.estimators import Estimator, Replicate
from jaxinc.inference.influence import Influence, WithVariance
from jaxinc.inference.padding import capacity
from jaxinc.inference.quantity import Limits, Quantity, Uncertainty, evaluate
from jaxinc.inference.replicates import Execution, run_replicates
from jaxinc.inference.units import Units


class Selected(WithVariance):
    """Some of a function's values. Those beyond a quantity's keys are padding."""

    function: WithVariance
    rows: Array

    def __call__(self, params: Params) -> Array:
        return jnp.ravel(self.function(params))[self.rows]

    def variance(self, params: Params) -> Array:
        return jnp.ravel(self.function.variance(params))[self.rows]


class _Weights(Estimator):
    def __call__(self, weights: Array) -> tuple[Params, Array]:
        return {"weights": weights}, jnp.asarray(True)


@dataclass(frozen=True, eq=False)
class Analytic(Influence):
    """The estimator's own variance, or if `robust` the infinitesimal jackknife."""

    intervals = ("delta",)

    @classmethod
    def of(cls, units: int, robust: bool) -> "Analytic":
        weights = padded(np.ones(units), capacity("units followed", units))
        return cls(_Weights(), Units(weights), {"weights": weights}, robust=robust)

    def headline(self) -> str:
        return f"{'sandwich' if self.robust else 'model'} errors"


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
    kind = "Bootstrap"

    @property
    def params(self) -> Params:
        return self.origin.params

    def provenance(self) -> dict[str, Any]:
        if not self.bayesian:
            counts = {"replicates": self.replicates, "failed": 0, "seed": self.seed}
            return {"method": "bootstrap", **counts}
        counts = {"draws": self.replicates, "chains": 1, "seed": self.seed}
        return {"method": "posterior", "sampler": "the Bayesian bootstrap", **counts}

    def headline(self) -> str:
        kind = "Bayesian draws" if self.bayesian else "replicates"
        return f"{self.replicates:,} {kind}, seed {self.seed}"

    def limits(self, quantity: Quantity, level: float, interval: str) -> Limits:
        sampling = self.origin.sampling
        replicator = Replicate(
            _Answer(quantity.function, quantity.working_size + sampling.weights.size),
            sampling.bayesian() if self.bayesian else sampling.bootstrap(),
        )
        found = run_replicates(replicator, self.replicates, self.seed, self.how)
        value = np.ravel(evaluate(quantity.function, self.params))[: len(quantity.keys)]
        return percentile_limits(value, found.draws["value"][:, : value.size], level, interval)
