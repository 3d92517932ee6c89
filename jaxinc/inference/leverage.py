"""How much wider a sandwich interval must be when a value rests on few cells of a table.

Such a cell pulls the fit to itself, so its residual is too small, and the variance from a few
residuals is itself uncertain. Both follow from the hat matrix, as in Bell and McCaffrey (2002,
Survey Methodology 28:169). With the plain t quantile, incidence at the oldest ages covered 86%.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxinc.arrays import Array
from jaxinc.inference.programs import Program
from jaxinc.inference.space import Layout
from jaxinc.likelihoods.base import CellLikelihood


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
        """The multiple of its standard error that covers each value with this Jacobian."""
        own = slopes[:, : len(self.root)] @ self.root
        shares, hat = (own @ self.cells.T) ** 2, np.sum(self.cells**2, axis=1)
        # Where the model's variance is right, the sandwich is a quadratic form with these moments.
        true = np.sum(own**2, axis=1)
        mean = self.factor * shares @ (1 - hat) + true - shares.sum(axis=1)
        across = [np.sum((self.cells.T * row @ self.cells) ** 2) for row in shares]
        half_variance = self.factor**2 * (shares**2 @ (1 - 2 * hat) + across)
        with np.errstate(all="ignore"):
            df = np.clip(mean**2 / np.maximum(half_variance, 0), 1, 1e9)
            return special.stdtrit(df, (1 + level) / 2) * np.sqrt(true / mean)


@Program
def _standardised_slopes(likelihood: CellLikelihood, layout: Layout, x: Array) -> Array:
    predict = likelihood.predict
    slopes, prediction = jax.jacfwd(lambda x: (predict(layout.unravel(x)),) * 2, has_aux=True)(x)
    return slopes * jnp.sqrt(likelihood.information_at(prediction))[:, None]
