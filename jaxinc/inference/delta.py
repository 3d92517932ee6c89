"""Intervals from a covariance by the delta method, with a sandwich's correction for leverage.

A cell of a table with high leverage pulls the fit to itself,
 so its residual is too small, and the variance from a few
residuals is itself uncertain. Both follow from the hat matrix, as in Bell and McCaffrey (2002,
Survey Methodology 28:169). They match a t distribution to two moments, which is too wide when one
or two cells dominate. Here the quantile is that of the ratio's own distribution.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxinc.arrays import Array, Params
from jaxinc.errors import warn
from jaxinc.inference.programs import Program
from jaxinc.inference.quantity import LINKS, Limits, Quantity, Uncertainty
from jaxinc.inference.space import Layout
from jaxinc.likelihoods.base import CellLikelihood

# The cells that bear most on a value are taken one by one, and the others together.
_LEADING = 128
_NODES = 128
_BAND_DRAWS = 20_000


@dataclass(frozen=True, eq=False)
class Leverage:
    """R is a root of the inverse of the expected, penalised information.

    Attributes:
        root: R.
        cells: X R, for the slopes X of the standardised predictions. The hat matrix is its square.
        factor: What the sum of squared scores was multiplied by.
    """

    root: np.ndarray
    cells: np.ndarray
    factor: float

    @classmethod
    def of(
        cls, likelihood: CellLikelihood, layout: Layout, x: Array, penalty: Array, factor: float
    ) -> "Leverage":
        slopes = np.asarray(_standardised_slopes(likelihood, layout, x))
        values, vectors = np.linalg.eigh(slopes.T @ slopes + penalty)
        kept = values > 1e-14 * values.max()
        root = vectors[:, kept] / np.sqrt(values[kept])
        return cls(root, slopes @ root, factor)

    def critical(self, slopes: np.ndarray, level: float) -> np.ndarray:
        """The multiple of its standard error that covers each value with this Jacobian.

        It is NaN for a value that the cells have no bearing on.
        """
        own = slopes[:, : len(self.root)] @ self.root
        hat, found = np.sum(self.cells**2, axis=1), np.full(len(own), np.nan)
        true = np.sum(own**2, axis=1)
        for row in np.flatnonzero(np.isfinite(true) & (true > 0)):
            shares = (self.cells @ own[row]) ** 2 / true[row]
            found[row] = _quantile(*self._chi_squares(shares, hat), level)
        return found

    def _chi_squares(self, shares: np.ndarray, hat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means and scales of independent χ² that add up to sandwich over true variance.

        That holds if the model's variance is right. Each cell has its share of the true variance.
        """
        weights = self.factor * shares
        mean = weights @ (1 - hat) + 1 - shares.sum()
        across = np.sum((self.cells.T * weights @ self.cells) ** 2)
        half_variance = weights**2 @ (1 - 2 * hat) + across

        leading = np.argsort(-weights)[:_LEADING]
        loadings = np.sqrt(weights[leading, None]) * self.cells[leading]
        scales = np.linalg.eigvalsh(np.diag(weights[leading]) - loadings @ loadings.T).clip(0)
        rest = max(mean - scales.sum(), 0.0)
        scale = min((half_variance - scales @ scales) / max(rest, 1e-300), rest)
        return np.append(scales, rest), np.append(scales, scale).clip(1e-300)


def _quantile(means: np.ndarray, scales: np.ndarray, level: float) -> float:
    """Of |z| / √(the sum of scaled χ²), or ∞ if the residuals say nothing of the variance.

    Craig's formula writes the normal tail as an integral of exp(−x² / 2 sin²θ) over θ. The mean of
    that over a χ² has a closed form.
    """
    from scipy.optimize import brentq

    if means.sum() < 1e-10:
        return np.inf
    nodes, weights = _angles()

    def excess(log_critical: float) -> float:
        t = np.exp(2 * log_critical) / np.sin(nodes[:, None]) ** 2
        return weights @ np.exp(-np.log1p(t * scales) / scales @ means / 2) - (1 - level)

    return float(np.exp(brentq(excess, -60, 60, xtol=1e-11)))


@cache
def _angles() -> tuple[np.ndarray, np.ndarray]:
    """Points from 0 to π/2, and weights that average over them."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return (nodes + 1) * np.pi / 4, weights / 2


@Program
def _standardised_slopes(likelihood: CellLikelihood, layout: Layout, x: Array) -> Array:
    predict = likelihood.predict
    slopes, prediction = jax.jacfwd(lambda x: (predict(layout.unravel(x)),) * 2, has_aux=True)(x)
    return slopes * jnp.sqrt(likelihood.information_at(prediction))[:, None]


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


def unless_held(se: Any, value: Any, slopes: Any, on_boundary: Any) -> Any:
    """`se`, or NaN for a value that rests on a rate held at zero. For NumPy or JAX arrays."""
    held = abs(slopes) @ on_boundary > 1e-6 * abs(value)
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
    on_boundary: np.ndarray | None = None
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
        if self.on_boundary is not None:
            se = unless_held(se, value, slopes[:, : self.on_boundary.size], self.on_boundary)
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
