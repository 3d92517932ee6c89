"""Errors and intervals from each unit's influence on an estimate: the infinitesimal jackknife."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params
from jaxinc.inference.delta import band_critical, critical_value, matrix_root, symmetric_limits
from jaxinc.inference.estimators import Estimator, with_noise
from jaxinc.inference.programs import Program, batch_size_for
from jaxinc.inference.quantity import LINKS, Limits, Quantity, Uncertainty
from jaxinc.inference.units import Units


class Jackknife(NamedTuple):
    """Some values, their variances or covariance, and how far one more person could move each."""

    estimate: Array
    variance: Array
    up: Array
    down: Array


def jackknife(
    function: Callable[[Params], Array],
    estimator: Callable[[Array], tuple[Params, Array]],
    sampling: Units,
    noise: Array,
    *,
    joint: bool = False,
    batch: int = 1,
) -> tuple[Jackknife, Array]:
    """At the sample's weights and the errors `noise` of any outside inputs; and whether found.

    Memory is linear in the units, since more than `batch` values are taken one by one.
    """

    def values(weights: Array, noise: Array) -> tuple[Array, Array]:
        params, found = estimator(weights)
        return jnp.ravel(function(with_noise(params, noise))), found

    value, pull, found = jax.vjp(values, sampling.weights, noise, has_aux=True)

    def deviations(contrast: Array) -> tuple[tuple[Array, Array], Array]:
        influence, of_noise = pull(contrast)
        influence = jnp.where(sampling.weights > 0, influence, 0.0)
        return (sampling.deviations(influence), of_noise), sampling.of_one(influence)

    def row(k: Array) -> tuple[Array, Array, Array]:
        contrast = jax.nn.one_hot(k, value.size)
        if joint:
            parts, transposed, moves = jax.vjp(deviations, contrast, has_aux=True)
            (variance,) = transposed(parts)
        else:
            parts, moves = deviations(contrast)
            variance = parts[0] @ parts[0] + parts[1] @ parts[1]
        return variance, jnp.max(moves, initial=0), jnp.min(moves, initial=0)

    rows = jnp.arange(value.size)
    each = jax.vmap(row)(rows) if batch >= value.size else jax.lax.map(row, rows)
    return Jackknife(value, *each), found


def standard_errors(estimate: np.ndarray, variance: np.ndarray, scale: str) -> np.ndarray:
    """What is left of the error of a constant, such as survival at onset, is rounding."""
    se = np.sqrt(np.maximum(variance, 0))
    certain = se < 1e-9 * np.abs(estimate)
    certain |= ((scale != "identity") & (estimate == 0)) | ((scale == "logit") & (estimate == 1))
    return np.where(np.isnan(estimate), np.nan, np.where(certain, 0.0, se))


def jackknife_limits(found: Jackknife, scale: str, critical: float, *, adjusted: bool) -> Limits:
    """The delta method's interval, which if `adjusted` allows for the people who were missed.

    Where a few people have great influence, a sample that happens to lack them is off, and has a
    small standard error too. So the adjusted interval is that of a sample with z²/3 more people
    like the most influential in each direction, much as Agresti and Coull (1998) add successes and
    failures. z²/3 is the order of the Cornish-Fisher shift for skewness, and 1.3 at 95%.

    Near the end of a range, the link's slope at the estimate would carry such a step much too far.
    So no limit goes beyond the usual one of a sample with only those people who move it outward.
    """
    estimate, variance, up, down = map(np.asarray, found)
    se = standard_errors(estimate, variance, scale)
    if not adjusted:
        return symmetric_limits(estimate, se, scale, critical)
    link, added = LINKS[scale], critical**2 / 3

    def limit(start: np.ndarray, step: np.ndarray) -> np.ndarray:
        return link.inverse(link.forward(start) + step * link.slope(start))

    def one_sided(move: np.ndarray, side: int) -> np.ndarray:
        """NaN if those people would take the estimate out of its range."""
        return limit(estimate + added * move, side * critical * np.sqrt(se**2 + added * move**2))

    with np.errstate(all="ignore"):
        shift = added * (up + down)
        half = critical * np.sqrt(se**2 + added * (up**2 + down**2))
        lower = np.fmax(limit(estimate, shift - half), one_sided(down, -1))
        upper = np.fmin(limit(estimate, shift + half), one_sided(up, 1))
    lower, upper = (np.where(se == 0, estimate, each) for each in (lower, upper))
    return Limits(estimate, se, lower, upper)


_jackknife = Program(jackknife)


class WithVariance(eqx.Module):
    """A function of the parameters that has a variance formula of its own."""

    @abc.abstractmethod
    def __call__(self, params: Params) -> Array: ...

    @abc.abstractmethod
    def variance(self, params: Params) -> Array: ...


@Program
def by_formula(function: WithVariance, params: Params) -> Jackknife:
    value = jnp.ravel(function(params))
    return Jackknife(value, jnp.ravel(function.variance(params)), 0 * value, 0 * value)


@dataclass(frozen=True, eq=False)
class Influence(Uncertainty):
    """The estimate `point` at the sample's own weights.

    Attributes:
        tangent: The estimator's `near` at those weights, if that is another one.
        robust: If false, a function `WithVariance` has the variance of its own formula.
        adjusted: Whether the default interval is the adjusted one of `jackknife_limits`.
    """

    estimator: Estimator
    sampling: Units
    point: Params
    tangent: Estimator | None = None
    adjusted: bool = False
    robust: bool = True

    @property
    def intervals(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("adjusted",) * self.adjusted + ("delta", "simultaneous")

    @property
    def params(self) -> Params:
        return jax.tree.map(np.array, self.point)

    @property
    def inputs(self) -> int:
        """How many uncertain inputs come from outside the sample."""
        return len(self.point.get("inputs", ()))

    def jackknife(
        self, function: Callable[[Params], Array], *, joint: bool = False, working_size: int = 0
    ) -> Jackknife:
        if isinstance(function, WithVariance) and not self.robust:
            return jax.device_get(by_formula(function, self.point))
        estimator, noise = self.tangent or self.estimator, np.zeros(self.inputs)
        batch = batch_size_for(4 * self.sampling.weights.size + working_size)
        found, _ = _jackknife(function, estimator, self.sampling, noise, joint=joint, batch=batch)
        return jax.device_get(found)

    def moments(self, function: Callable[[Params], Array]) -> tuple[Array, Array]:
        """The function's values and their covariance."""
        return self.jackknife(function, joint=True)[:2]

    def limits(self, quantity: Quantity, level: float, interval: str) -> Limits:
        joint, df = interval == "simultaneous", self.sampling.df
        found = self.jackknife(quantity.function, joint=joint, working_size=quantity.working_size)
        rows = len(quantity.keys)  # Any further values are padding.
        found, critical = Jackknife(*(each[:rows] for each in found)), critical_value(level, df)
        if joint:
            covariance = np.asarray(found.variance[:, :rows])
            found = found._replace(variance=np.diagonal(covariance))
            se = standard_errors(
                np.asarray(found.estimate), np.diagonal(covariance), quantity.scale
            )
            varies = se > 0
            correlation = covariance[np.ix_(varies, varies)] / np.outer(se[varies], se[varies])
            critical = band_critical(matrix_root(correlation), level, df)
        adjusted = self.adjusted and interval != "delta"
        return jackknife_limits(found, quantity.scale, critical, adjusted=adjusted)
