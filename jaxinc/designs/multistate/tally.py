"""Events and exposure in every cell of the Lexis diagram."""

from dataclasses import dataclass

import numpy as np

from jaxinc.arrays import Array
from jaxinc.designs.multistate.follow_up import FollowUp
from jaxinc.designs.multistate.lexis import Groups
from jaxinc.designs.multistate.terms import Terms
from jaxinc.likelihoods.multistate import Mesh


@dataclass(frozen=True, eq=False)
class Tally:
    """Arrays [transition, stratum, period, time in state, cell of the mesh].

    Attributes:
        events, exposure: With sampling weights, scaled to a mean of 1.
        followed: The exposure without weights.
        at_nodes: The exposure as [transition, stratum, node of the mesh].
    """

    mesh: Mesh
    events: np.ndarray
    exposure: np.ndarray
    followed: np.ndarray
    at_nodes: np.ndarray

    @classmethod
    def of(
        cls,
        data: FollowUp,
        terms: Terms,
        mesh: Mesh,
        groups: Groups,
        cell: np.ndarray,
        counts: tuple[np.ndarray, ...],
        at_nodes: np.ndarray | None = None,
    ) -> "Tally":
        """`counts` are the three arrays as [group, entry], and `cell` is that of each entry.

        `at_nodes` is the exposure as [group, node], if the cells have several nodes.
        """
        bands = max(terms.periods.size, 1), max(terms.durations.size, 1)
        tally = np.zeros((3, len(data.graph), len(terms.strata), *bands, len(mesh.nodes)))
        keys = groups.transition, groups.stratum, groups.period, groups.duration
        for total, count in zip(tally, counts, strict=True):
            np.add.at(total, (*(key[:, None] for key in keys), cell), count)
        tally[1][tally[2] == 0] = 0
        if at_nodes is None:
            return cls(mesh, tally[0], tally[1], tally[2], tally[1].sum(axis=(2, 3)))
        by_node = np.zeros((*tally.shape[1:3], mesh.nodes.size))
        np.add.at(by_node, keys[:2], at_nodes)
        return cls(mesh, tally[0], tally[1], tally[2], by_node)

    def band_of_cells(self, cuts: Array) -> np.ndarray:
        """The band that each cell of the mesh lies in, among those that `cuts` divide."""
        return np.searchsorted(cuts, np.asarray(self.mesh.nodes)[:, 0])

    def in_bands(self, values: np.ndarray, cuts: Array) -> np.ndarray:
        """One of the arrays, with its cells summed within the bands that `cuts` divide."""
        return sums_by(self.band_of_cells(cuts), values, cuts.size + 1)

    def by_age(self, values: np.ndarray, cuts: Array) -> np.ndarray:
        """Like `in_bands`, as [transition, stratum, band]."""
        return self.in_bands(values.sum(axis=(2, 3)), cuts)


def sums_by(place: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """`values`, with their last axis summed into `count` places."""
    sums = np.zeros((*values.shape[:-1], count))
    np.add.at(sums.T, place, values.T)
    return sums
