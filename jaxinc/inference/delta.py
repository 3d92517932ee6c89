"""Intervals and tests from a covariance matrix, by the delta method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxinc.arrays import Array, Params
from jaxinc.errors import warn
from jaxinc.inference.leverage import Leverage
from jaxinc.inference.programs import Program
from jaxinc.inference.quantity import LINKS, Limits, Quantity, Uncertainty
from jaxinc.inference.space import Layout

_BAND_DRAWS = 20_000


@Program
def _linearise(
    function: Callable[[Params], Array], layout: Layout, point: Array
) -> tuple[Array, Array]:
    return jax.jacfwd(lambda x: (jnp.ravel(function(layout(x))),) * 2, has_aux=True)(point)


def critical_value(level: float, df: float = np.inf) -> float:
    """The two-sided quantile of the t distribution, or of the normal for infinite `df`."""
    tail = (1 + level) / 2
    return float(special.ndtri(tail) if np.isinf(df) else special.stdtrit(df, tail))


def symmetric_limits(
    estimate: np.ndarray, se: np.ndarray, scale: str, critical: Any, shift: Any = 0.0
) -> Limits:
    """estimate ± critical × se, on the link's scale. A value without error is its own limit."""
    link = LINKS[scale]
    with np.errstate(all="ignore"):
        centre, half = link.forward(estimate), critical * se * link.slope(estimate)
        lower, upper = link.inverse(centre - half), link.inverse(centre + half)
    lower, upper = (np.where(se == 0, estimate, limit) for limit in (lower, upper))
    return shifted(Limits(estimate, se, lower, upper), scale, shift)


def shifted(limits: Limits, scale: str, shift: Any) -> Limits:
    """Limits moved on the link's scale by a small `shift` of the value. They keep the estimate."""
    if not np.any(shift):
        return limits
    link, estimate = LINKS[scale], limits.estimate
    with np.errstate(all="ignore"):
        move = np.where(limits.se > 0, shift * link.slope(estimate), 0.0)
        lower, upper = (link.inverse(link.forward(limit) + move) for limit in limits[2:])
    return limits._replace(lower=np.minimum(lower, estimate), upper=np.maximum(upper, estimate))


def unless_held(se: Any, value: Any, slopes: Any, vanished: Any) -> Any:
    """`se`, or NaN for a value that rests on a rate held at zero. For NumPy or JAX arrays."""
    held = abs(slopes) @ vanished > 1e-6 * abs(value)
    return se.__array_namespace__().where(held, np.nan, se)


def matrix_root(covariance: np.ndarray) -> np.ndarray:
    """R with R R′ = covariance, which may be singular. It is symmetric, and so unique."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-14 * values.max(initial=0)
    return (vectors * np.sqrt(np.where(kept, values, 0))) @ vectors.T


def band_critical(loadings: np.ndarray, level: float, df: float = np.inf) -> float:
    """The quantile of the largest |z| among z = loadings @ (independent standard normals).

    Each row of `loadings` has length 1. It is found by simulation, with a fixed seed.
    """
    if loadings.shape[1] > len(loadings):
        loadings = matrix_root(loadings @ loadings.T)
    random = np.random.default_rng(0)
    blocks = (random.standard_normal((loadings.shape[1], 1000)) for _ in range(_BAND_DRAWS // 1000))
    largest = np.concatenate([np.abs(loadings @ block).max(axis=0, initial=0) for block in blocks])
    if np.isfinite(df):
        largest /= np.sqrt(random.chisquare(df, largest.size) / df)
    return max(float(np.quantile(largest, level)), critical_value(level, df))


@dataclass(frozen=True, eq=False)
class Normal(Uncertainty):
    """A normal (or t) distribution around `point`, in the layout's scaled units."""

    layout: Layout
    point: np.ndarray
    covariance: np.ndarray
    df: float = np.inf
    # Log rates held at a rate of zero.
    vanished: np.ndarray | None = None
    # From the estimated parameters to the centre of the intervals.
    shift: np.ndarray | None = None
    leverage: Leverage | None = None

    intervals = ("delta", "simultaneous")

    @property
    def params(self) -> Params:
        return self.layout(self.point.copy())

    def linearise(
        self, function: Callable[[Params], Array], point: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The function's values and their Jacobian, at the estimate unless `point` is given."""
        at = self.point if point is None else point
        slopes, value = jax.device_get(_linearise(function, self.layout, at))
        return value, slopes

    def moments(self, function: Callable[[Params], Array]) -> tuple[np.ndarray, np.ndarray]:
        """The function's values and their covariance."""
        value, slopes = self.linearise(function)
        return value, slopes @ self.covariance @ slopes.T

    def limits(self, quantity: Quantity, level: float, interval: str) -> Limits:
        value, slopes = (each[: len(quantity.keys)] for each in self.linearise(quantity.function))
        se = np.sqrt(np.maximum(np.sum(slopes @ self.covariance * slopes, axis=1), 0))
        if self.vanished is not None:
            se = unless_held(se, value, slopes[:, : self.vanished.size], self.vanished)
        critical: Any
        if interval == "simultaneous":
            standardised = slopes[se > 0] / se[se > 0, None]
            critical = band_critical(standardised @ matrix_root(self.covariance), level, self.df)
        else:
            critical = critical_value(level, self.df)
        if self.leverage is not None:
            own = self.leverage.critical(slopes, level)
            critical = critical * np.where(np.isnan(own), 1, own / critical_value(level, self.df))
            if (exact := np.isinf(own) & ~np.isnan(se)).any():
                se = np.where(exact, np.nan, se)
                warn(
                    f"{exact.sum():,} of {own.size:,} values rest on rows that the model "
                    "fits exactly, so they have no sandwich error. Use fewer parameters, or other "
                    "errors."
                )
        return symmetric_limits(value, se, quantity.scale, critical, self.moved(slopes))

    def moved(self, slopes: np.ndarray) -> Any:
        """How far `shift` moves values with this Jacobian."""
        return 0.0 if self.shift is None else slopes[:, : self.shift.size] @ self.shift
