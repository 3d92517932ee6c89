"""How the flow of onsets before a survey compares with the flow at the survey.

In one band of age at onset, the flow at `lag` before the survey is g = size × exp(−growth × lag).
Its integral W(y) from 0 to y is the chance, up to a constant, that a case of duration y is alive at
the survey. With a constant flow W(y) = y, which is length bias.
"""

from dataclasses import dataclass

import numpy as np

from jaxinc.rates.quadrature import unit_rule


@dataclass(frozen=True, eq=False)
class History:
    """The known part of the flow.

    Attributes:
        lags, sizes: The size of each band of the population, as [band, lag], relative to its size
            at lag 0. It is linear between the lags and constant after the last.
        horizon: Growth goes back this far and no further. Were it to go back for ever, a falling
            incidence and a long-tailed duration would give infinitely many prevalent cases.
    """

    lags: np.ndarray
    sizes: np.ndarray
    horizon: float

    @property
    def constant(self) -> bool:
        return bool(np.allclose(self.sizes, 1, rtol=0, atol=1e-12))

    def log_size(self, band: np.ndarray, lag: np.ndarray) -> np.ndarray:
        """For each case, at its own band and lag."""
        size = np.empty(lag.shape)
        for z, sizes in enumerate(self.sizes):
            size[band == z] = np.interp(lag[band == z], self.lags, sizes)
        return np.log(size)

    def edges(self) -> np.ndarray:
        """Lags between which the flow is smooth and changes little."""
        return np.union1d(self.lags, np.linspace(0, self.horizon, 9))

    def rule(self, band: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Lags and weights, as [point, node], for the rise in W since the point before.

        The rise is the sum of weight × exp(−growth × lag). `points` increase and hold the `edges`.
        """
        nodes, weights = unit_rule(5)
        width = np.diff(points, prepend=0.0)[:, None]
        lag = points[:, None] - width * nodes
        size = np.interp(lag, self.lags, self.sizes[band])
        return np.minimum(lag, self.horizon), width * weights * size

    def reach(self, band: int, times: np.ndarray, growth: float) -> np.ndarray:
        """W at each of the times."""
        if self.constant and growth == 0:
            return times
        points = np.union1d(times, self.edges())
        lag, weight = self.rule(band, points)
        whole = np.cumsum(np.sum(weight * np.exp(-growth * lag), axis=1))
        return whole[np.searchsorted(points, times)]
