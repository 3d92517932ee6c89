"""Regions of the Lexis diagram, and quadrature over the births that pass through them."""

from collections.abc import Sequence
from dataclasses import dataclass

import equinox as eqx
import numpy as np

from jaxinc.arrays import Array, padded, unit_rule
from jaxinc.process.births import Births
from jaxinc.process.grid import runs

# The longest stretch of births, in years, that one pair of nodes stands for.
_LONGEST_PIECE = 4.0
# Ages that span more whole numbers than this are not in years, and are sliced more coarsely.
_MOST_SLICES = 200


class Nodes(eqx.Module):
    """∫∫ φ(u) f(y | u) over a region is the sum of weight × f(age | birth) over its nodes.

    Attributes:
        region, age: For each node.
        birth, weight: [node, time of birth].
        exact: Whether each region is one node.
        group: That of each node, if people have covariates.
    """

    region: Array
    age: Array
    birth: Array
    weight: Array
    regions: int = eqx.field(static=True)
    exact: bool = eqx.field(static=True)
    group: Array | None = None

    def padded(self, nodes: int, regions: int) -> "Nodes":
        """With more nodes and regions, which have no weight."""
        region, age, birth = (
            padded(each, nodes, None) for each in (self.region, self.age, self.birth)
        )
        group = None if self.group is None else padded(self.group, nodes, None)
        return Nodes(region, age, birth, padded(self.weight, nodes), regions, self.exact, group)


def slice_edges(lower: float, upper: float, breaks: np.ndarray) -> np.ndarray:
    """Every whole age from `lower` to `upper`, those two, and the `breaks` between them."""
    step = np.ceil((upper - lower) / _MOST_SLICES) or 1.0
    ages = np.concatenate([np.arange(np.ceil(lower), upper, step), np.ravel(breaks)])
    return np.unique(np.concatenate([[lower, upper], ages[(ages > lower) & (ages < upper)]]))


def lexis_split(follow_up: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The deaths and the person-time between each two edges, which must span all the times.

    `follow_up` is [entry, exit, dead, count; row].
    """
    entry, exit, dead, count = follow_up

    def until(time: np.ndarray) -> np.ndarray:
        ended, sums = (np.histogram(time, edges, weights=count * w)[0] for w in (1, time))
        return sums - ended * edges[:-1] + (count.sum() - ended.cumsum()) * np.diff(edges)

    return np.histogram(exit, edges, weights=count * dead)[0], until(exit) - until(entry)


@dataclass(frozen=True, eq=False)
class Regions:
    """Sets of lives, each given by limits on age, time of birth and time of onset.

    Each attribute is [2, region], the lower and the upper limits. Either all ages are exact, with
    equal limits, or none is. Only regions of exact age may have an exact onset.
    """

    age: np.ndarray
    birth: np.ndarray
    onset: np.ndarray

    @classmethod
    def periods(cls, start: np.ndarray, stop: np.ndarray, ages: tuple[float, float]) -> "Regions":
        """All onsets at these ages, in each period of calendar time."""
        each = np.ones(start.size)
        return cls(np.outer(ages, each), np.outer([-np.inf, np.inf], each), np.stack([start, stop]))

    def __len__(self) -> int:
        return self.age.shape[1]

    @property
    def exact(self) -> bool:
        return bool(np.all(self.age[0] == self.age[1]))

    def take(self, rows: np.ndarray) -> "Regions":
        return Regions(self.age[:, rows], self.birth[:, rows], self.onset[:, rows])

    def born(self, region: np.ndarray, age: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """When those were born who are in these regions at these ages."""
        return (
            np.maximum(self.birth[0, region], self.onset[0, region] - age),
            np.minimum(self.birth[1, region], self.onset[1, region] - age),
        )

    def slices(self, breaks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The regions cut at whole ages, corners and `breaks`: each slice's region and ages."""
        corners = np.concatenate([np.ravel(self.onset - self.birth), np.ravel(self.age), breaks])
        edges = slice_edges(self.age.min(), self.age.max(), corners)
        first, last = np.searchsorted(edges, self.age)
        region, within = runs(last - first)
        place = first[region] + within
        return region, edges[place], edges[place + 1]

    def nodes(
        self,
        births: Sequence[Births],
        breaks: np.ndarray,
        by_cohort: bool,
        group: np.ndarray | None = None,
    ) -> Nodes:
        """The quadrature rule. `breaks` are ages at which f is not smooth.

        Each region has the `births` of its `group`, which by default is the first.
        Unless f depends on the cohort, one time of birth stands for all. An exact case has the
        weight 1, which leaves a constant out of its likelihood.
        """
        if self.exact:
            region, age, width = np.arange(len(self)), self.age[0], np.ones(len(self))
        else:
            points, weights = unit_rule(3)
            region, lower, upper = self.slices(breaks)
            age = (lower[:, None] + np.outer(upper - lower, points)).ravel()
            region, width = np.repeat(region, points.size), np.outer(upper - lower, weights).ravel()
        start, stop = self.born(region, age)
        own = None if group is None else group[region]
        if self.exact and np.all(self.onset[0] == self.onset[1]):
            return Nodes(region, age, start[:, None], np.ones((age.size, 1)), len(self), True, own)
        pieces = int(np.ceil(np.max(stop - start) / _LONGEST_PIECE))
        birth, weight = np.empty((2, age.size, 2 * pieces if by_cohort else 1))
        for k, series in enumerate(births):
            rows = slice(None) if own is None else own == k
            first, last = start[rows], stop[rows]
            if by_cohort:
                birth[rows], weight[rows] = series.rule(first, last, pieces)
            else:
                birth[rows, 0], weight[rows, 0] = (first + last) / 2, series.between(first, last)
        return Nodes(region, age, birth, weight * width[:, None], len(self), self.exact, own)
