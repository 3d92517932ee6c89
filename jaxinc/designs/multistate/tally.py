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
    """

    mesh: Mesh
    events: np.ndarray
    exposure: np.ndarray
    followed: np.ndarray

    @classmethod
    def of(
        cls,
        data: FollowUp,
        terms: Terms,
        mesh: Mesh,
        groups: Groups,
        cell: np.ndarray,
        counts: tuple[np.ndarray, ...],
    ) -> "Tally":
        """`counts` are the three arrays as [group, entry], and `cell` is that of each entry."""
        bands = max(terms.periods.size, 1), max(terms.durations.size, 1)
        tally = np.zeros((3, len(data.graph), len(terms.strata), *bands, len(mesh.nodes)))
        keys = groups.transition, groups.stratum, groups.period, groups.duration
        for total, count in zip(tally, counts, strict=True):
            np.add.at(total, (*(key[:, None] for key in keys), cell), count)
        tally[1][tally[2] == 0] = 0
        return cls(mesh, *tally)

    def band_of_cells(self, cuts: Array) -> np.ndarray:
        """The band that each cell of the mesh lies in, among those that `cuts` divide."""
        return np.searchsorted(cuts, np.asarray(self.mesh.nodes)[:, 0])

    def in_bands(self, values: np.ndarray, cuts: Array) -> np.ndarray:
        """One of the arrays, with its cells summed within the bands that `cuts` divide."""
        return values @ (self.band_of_cells(cuts)[:, None] == np.arange(cuts.size + 1))

    def by_age(self, values: np.ndarray, cuts: Array) -> np.ndarray:
        """Like `in_bands`, as [transition, stratum, band]."""
        return self.in_bands(values.sum(axis=(2, 3)), cuts)
