"""How much wider a sandwich interval must be when a value rests on few cells of a table.

Such a cell pulls the fit to itself, so its residual is too small, and the variance from a few
residuals is itself uncertain. Both follow from the hat matrix, as in Bell and McCaffrey (2002,
Survey Methodology 28:169). They match a t distribution to two moments, which is too wide when one
or two cells dominate. Here the quantile is that of the ratio's own distribution.
"""

from dataclasses import dataclass
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array
from jaxinc.inference.programs import Program
from jaxinc.inference.space import Layout
from jaxinc.likelihoods.base import CellLikelihood

# The cells that bear most on a value are taken one by one, and the others together.
_LEADING = 128
_NODES = 128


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
