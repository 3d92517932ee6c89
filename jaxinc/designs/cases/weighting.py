"""Estimators that are pure functions of weights, with their standard errors and bootstrap."""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params
from jaxinc.inference.batches import batch_size_for
from jaxinc.inference.bayes.posterior import Reweighable
from jaxinc.inference.counts import Counts, gamma_weights, poisson_weights
from jaxinc.inference.delta import (
    Normal,
    band_critical,
    critical_value,
    matrix_root,
    symmetric_limits,
)
from jaxinc.inference.programs import Program
from jaxinc.inference.quantity import Limits, Quantity, Uncertainty
from jaxinc.inference.replicates import Replicator
from jaxinc.inference.results import Resamplable

Total: TypeAlias = Literal["poisson", "fixed"]

# A table of Poisson probabilities takes 8 kB for each count.
_MOST_TABULATED = 8192


class Estimator(eqx.Module):
    """Takes a weight for each unit to the parameters. The observed weights are `count`."""

    count: Array

    @abc.abstractmethod
    def __call__(self, weights: Array) -> tuple[Params, Array]:
        """The parameters, and whether they could be computed."""

    def linearised(self, weights: Array) -> Params:
        """Any function with the same value and derivative at `count`."""
        return self(weights)[0]

    def recount(self, total: Total) -> Callable[[jax.Array], Array]:
        """What draws the weights of a bootstrap replicate."""
        return Recount.of(np.asarray(self.count), total)


class Recount(eqx.Module):
    """Poisson counts around the observed ones; if `fixed`, scaled to the observed total."""

    count: Array
    table: Counts | None
    single: bool = eqx.field(static=True)
    fixed: bool = eqx.field(static=True)

    @classmethod
    def of(cls, count: np.ndarray, total: Total) -> "Recount":
        single = bool(np.all(count == 1))
        table = None if single or count.size > _MOST_TABULATED else Counts.poisson(count)
        return cls(count, table, single, total == "fixed")

    def __call__(self, key: jax.Array) -> Array:
        drawn: Array
        if self.single:
            drawn = poisson_weights(key, self.count.size)
        elif self.table is not None:
            drawn = self.table(key)
        else:
            drawn = jax.random.poisson(key, self.count).astype(float)
        return drawn * jnp.sum(self.count) / jnp.sum(drawn) if self.fixed else drawn


class Reweigh(Replicator):
    estimator: Estimator
    draw: Callable[[jax.Array], Array]

    def __call__(self, key: jax.Array) -> tuple[Params, Array]:
        weights = self.draw(key)
        params, succeeded = self.estimator(weights)
        return params, succeeded & jnp.isfinite(jnp.sum(weights))

    def working_size(self) -> int:
        return 16 * self.estimator.count.size


@Program
def _spread(
    function: Callable[[Params], Array], estimator: Estimator, joint: bool, batch: int
) -> tuple[Array, Array]:
    """The function's values, and their variances or, if `joint`, their covariance."""

    def of_weights(weights: Array) -> Array:
        return jnp.ravel(function(estimator.linearised(weights)))

    value, pull = jax.vjp(of_weights, estimator.count)

    def row(k: Array) -> Array:
        (influence,) = pull(jax.nn.one_hot(k, value.size))
        if joint:
            return jax.jvp(of_weights, (estimator.count,), (estimator.count * influence,))[1]
        return estimator.count @ influence**2

    rows = jnp.arange(value.size)
    return value, jax.vmap(row)(rows) if batch >= value.size else jax.lax.map(row, rows)


@dataclass(frozen=True, eq=False)
class Influence(Uncertainty):
    """The delta method for independent Poisson counts: Σ count × (∂ value / ∂ count)².

    For an estimator that depends only on their proportions, it is the infinitesimal jackknife.
    """

    estimator: Estimator
    point: Params

    intervals = Normal.intervals

    @property
    def params(self) -> Params:
        return jax.tree.map(np.array, self.point)

    def moments(self, function: Callable[[Params], Array], joint: bool = True) -> Any:
        """The function's values, and their covariance or only its diagonal."""
        batch = batch_size_for(self.estimator.count.size)
        return jax.device_get(_spread(function, self.estimator, joint, batch))

    def limits(self, quantity: Quantity, level: float, interval: str) -> Limits:
        joint = interval == "simultaneous"
        value, spread = self.moments(quantity.function, joint)
        se = np.sqrt(np.maximum(np.diagonal(spread) if joint else spread, 0))
        critical = critical_value(level)
        if joint:
            varies = se > 1e-12 * np.abs(value)
            correlation = spread[np.ix_(varies, varies)] / np.outer(se[varies], se[varies])
            critical = band_critical(matrix_root(correlation), level)
        return symmetric_limits(value, se, quantity.scale, critical)


class WeightedFit(Resamplable[Any], Reweighable):
    """The result of an `Estimator`."""

    _total: Total = "poisson"

    def __init__(
        self, model: Any, estimator: Estimator, point: Params, notes: Sequence[str]
    ) -> None:
        super().__init__(model, Influence(estimator, point), notes)
        self._estimator = estimator

    def _replicator(self) -> Replicator:
        return Reweigh(self._estimator, self._estimator.recount(self._total))

    def _bayesian_replicator(self) -> Replicator:
        return Reweigh(self._estimator, gamma_weights(np.asarray(self._estimator.count)))
