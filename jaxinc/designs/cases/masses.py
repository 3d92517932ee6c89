"""A nonparametric curve: a mass in each cell of age, with a fixed spread inside the cell."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params, padded
from jaxinc.inference.padding import capacity, room
from jaxinc.process.births import Births
from jaxinc.process.lexis import slice_edges
from jaxinc.rates.parameter import Parameter

# Up to this many distinct ages, each is a cell of its own.
_MOST_UNPOOLED = 1000
# Beyond that, a cell holds at most these shares of the ages below it and of those above it. At an
# age inside a cell, a standard error is too small by at most an eighth of the share.
_OF_YOUNGER, _OF_OLDER = 0.1, 0.25


def pool(ages: np.ndarray) -> np.ndarray:
    """A cell for each of some sorted, distinct ages. No cell straddles a whole age."""
    if ages.size <= _MOST_UNPOOLED:
        return np.arange(ages.size)
    whole = np.searchsorted(ages, slice_edges(ages[0], ages[-1], np.empty(0)), side="right")
    ends, first, size = [0], 0, ages.size
    for year_end in whole.tolist():
        while first < year_end:
            most = min(_OF_YOUNGER * first, (size - first) / (1 + 1 / _OF_OLDER))
            ends.append(first := min(year_end, first + max(1, int(most))))
    return np.repeat(np.arange(len(ends) - 1), np.diff(ends))


def room_for_cells(name: str, cell: np.ndarray, most: float) -> int:
    """The padded number of cells. A smaller table may have more, since its ages are not pooled."""
    if cell.size > _MOST_UNPOOLED:
        capacity(name, _MOST_UNPOOLED)
    return room(name, int(cell[-1]) + 1, most)


@dataclass(frozen=True, eq=False)
class Masses:
    """Pieces of age, each with a `share` of the mass exp(`log_mass`) of its `cell`.

    The shares are those of the estimate, so pooling changes no estimate. A piece's mass lies evenly
    from `lower` to `upper`, which are equal for exact ages. Pieces are in the order of their cells.
    Each method returns a function of the parameters, which are padded to `room` cells.
    Ages that are rounded to a `grain`, such as a month, lie evenly within half of it either side.
    """

    lower: np.ndarray
    upper: np.ndarray
    cell: np.ndarray
    share: np.ndarray
    room: int
    grain: float = 0.0

    by_cohort = False

    @classmethod
    def of(
        cls,
        lower: np.ndarray,
        upper: np.ndarray,
        cell: np.ndarray,
        mass: Any,
        room: int,
        grain: float = 0.0,
    ) -> "Masses":
        total = np.bincount(cell, mass)[cell]
        even = 1 / np.bincount(cell)[cell]
        return cls(
            lower, upper, cell, np.divide(mass, total, out=even, where=total > 0), room, grain
        )

    @property
    def ages(self) -> tuple[float, float]:
        return float(self.lower.min()), float(self.upper.max() + self.grain / 2)

    @property
    def lengths(self) -> dict[str, int]:
        return {"log_mass": int(self.cell[-1]) + 1}

    def point(self, mass: np.ndarray) -> Params:
        """The parameters for a mass in each cell."""
        with np.errstate(divide="ignore"):
            return {"log_mass": np.log(padded(mass, self.room))}

    def parameter(self, mass: np.ndarray) -> Parameter:
        first = self._firsts()
        ends = np.minimum.reduceat(self.lower, first), np.maximum.reduceat(self.upper, first)
        pairs = np.transpose(ends).tolist()
        labels = [f"at {a:g}" if a == b else f"{a:g} to {b:g}" for a, b in pairs]
        if len(set(labels)) < len(labels):
            labels = [f"{k}: {label}" for k, label in enumerate(labels)]
        with np.errstate(divide="ignore"):
            return Parameter(np.log(mass), labels=labels)

    def risk(self, age: np.ndarray, birth: np.ndarray) -> Any:
        """The mass up to and including each age."""
        if np.array_equal(self.lower, self.upper) and not self.grain:
            reached = np.searchsorted(self.lower, age + 1e-11 * np.abs(age), side="right")
            cell = self.cell[np.minimum(reached, self.cell.size - 1)]
            summed = np.concatenate([[0], np.cumsum(self.share)])
            part = np.where(
                reached == self.cell.size, 1, summed[reached] - summed[self._firsts()[cell]]
            )
            return eqx.Partial(_running, cell, part)
        lower = np.maximum(self.lower - self.grain / 2, 0)
        width = self.upper + self.grain / 2 - lower
        return self._linear([self._pooled(np.clip((a - lower) / width, 0, 1)) for a in age])

    def moment(self, birth: np.ndarray) -> Any:
        """Σ age × mass."""
        return self._linear([self._pooled((self.lower + self.upper) / 2)] * len(birth))

    def onsets(self, births: Sequence[Births], start: np.ndarray, stop: np.ndarray) -> Any:
        """The expected number of onsets in each period."""
        middle = (self.lower + self.upper) / 2
        times, place = np.unique([start, stop], return_inverse=True)
        born = np.array([self._pooled(births[0].cumulative(time - middle)) for time in times])
        place = place.reshape(2, -1)
        return self._linear(born[place[1]] - born[place[0]])

    def _firsts(self) -> np.ndarray:
        return np.searchsorted(self.cell, np.arange(self.cell[-1] + 1))

    def _pooled(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(self.share * values, self._firsts())

    def _linear(self, rows: Any) -> Any:
        return eqx.Partial(_weighted, padded(np.transpose(rows), self.room))


def _weighted(matrix: Array, params: Params) -> Array:
    return jnp.exp(params["log_mass"]) @ matrix


def _running(cell: Array, part: Array, params: Params) -> Array:
    """All the mass before each of these cells, and a `part` of its own."""
    mass = jnp.exp(params["log_mass"])
    return (jnp.arange(mass.size) < cell[:, None]) @ mass + part * mass[cell]
