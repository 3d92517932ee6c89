"""The birth process: how many were born in any stretch of calendar time."""

from dataclasses import dataclass

import numpy as np

# In years: farther beyond a series than any life or projection reaches.
_FAR = 1000.0


@dataclass(frozen=True, eq=False)
class Births:
    """Births spread evenly within consecutive periods of one length.

    The first and last periods' rates continue outside the series. A caller that must not rely on
    that checks `start` and `stop`.

    Attributes:
        edges: Where the periods begin, and where the last ends.
        rates: Births per year in each period.
        endless: Whether the rate is known to hold at all times.
    """

    edges: np.ndarray
    rates: np.ndarray
    endless: bool = False

    @classmethod
    def constant(cls, rate: float, near: float) -> "Births":
        return cls(np.array([near, near + 1]), np.array([rate]), endless=True)

    @property
    def start(self) -> float:
        return -np.inf if self.endless else float(self.edges[0])

    @property
    def stop(self) -> float:
        return np.inf if self.endless else float(self.edges[-1])

    def continued(self) -> "Births":
        """For projections: a year's mean rate goes on at each end, not that of a single month."""
        step = self.edges[1] - self.edges[0]
        each = round(1 / step)
        edges = np.concatenate([self.edges[:1] - step, self.edges, self.edges[-1:] + step])
        rates = np.concatenate(
            [[self.rates[:each].mean()], self.rates, [self.rates[-each:].mean()]]
        )
        return Births(edges, rates, self.endless)

    def rate(self, time: np.ndarray) -> np.ndarray:
        return self.rates[self._period(time)]

    def cumulative(self, time: np.ndarray) -> np.ndarray:
        """The number born before `time`, counted from the first edge."""
        if self.endless:
            return self.rates[0] * (time - self.edges[0])
        edges = np.concatenate([self.edges[:1] - _FAR, self.edges, self.edges[-1:] + _FAR])
        born = np.cumsum(np.pad(self.rates, 1, mode="edge") * np.diff(edges))
        return np.interp(time, edges, np.append(0, born) - born[0])

    def between(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """The number born in [start, stop); 0 if that is empty."""
        return np.maximum(self.cumulative(stop) - self.cumulative(start), 0)

    def exposed(self, window: tuple[float, float], age: np.ndarray) -> np.ndarray:
        """W(y): the number born who could have had onset at age y inside the window."""
        return self.between(window[0] - age, window[1] - age)

    def rule(
        self, start: np.ndarray, stop: np.ndarray, pieces: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Times and weights for ∫ φ(u) g(u) du over each [start, stop), along a new last axis.

        Each of the pieces has two times, a standard deviation either side of its mean time of
        birth, so the rule is exact for a quadratic g however uneven the births are.
        """
        edges = start[:, None] + np.maximum(stop - start, 0)[:, None] * np.linspace(
            0, 1, pieces + 1
        )
        born, first, second = (np.diff(self._moment(edges, power)) for power in range(3))
        divisor = np.where(born > 0, born, 1.0)
        mean = np.clip(self.edges[0] + first / divisor, edges[:, :-1], edges[:, 1:])
        variance = second / divisor - (first / divisor) ** 2
        spread = np.minimum(np.sqrt(np.maximum(variance, 0)), np.diff(edges) / 2)
        return np.hstack([mean - spread, mean + spread]), np.hstack([born, born]) / 2

    def _moment(self, time: np.ndarray, power: int) -> np.ndarray:
        """∫ φ(u) (u − e)^power du up to `time`, from e, the first edge."""
        period = self._period(time)
        at_edges, at_time = ((x - self.edges[0]) ** (power + 1) for x in (self.edges, time))
        whole = np.concatenate([[0.0], np.cumsum(self.rates * np.diff(at_edges))])
        return (whole[period] + self.rates[period] * (at_time - at_edges[period])) / (power + 1)

    def _period(self, time: np.ndarray) -> np.ndarray:
        steps = (time - self.edges[0]) / (self.edges[1] - self.edges[0])
        return np.clip(steps, 0, self.rates.size - 1).astype(int)
