"""Events and person-time in every cell of the Lexis diagram, as sums over episodes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd

from jaxinc.arrays import Array
from jaxinc.designs.multistate.covariates import ModelMatrix
from jaxinc.designs.multistate.weighted_sums import FEW_ROWS
from jaxinc.follow_up.data import FollowUp
from jaxinc.follow_up.lexis import locate, split
from jaxinc.inference.padding import as_before
from jaxinc.likelihoods.multistate import Mesh


class Entries(NamedTuple):
    """Add `values` at `place` to the sums that begin at `offset`, for the episodes in `rows`."""

    offset: int
    place: np.ndarray
    values: np.ndarray
    rows: Any


class Sums(eqx.Module):
    """Reads the vector of moments that `Tabulation` fills, in NumPy or in JAX.

    Episodes with one state, stratum and x have one pattern. A pattern and a transition out of its
    state are a pair, and a pair in one band of period and of time in state is a group.

    Attributes:
        pattern: That of each pair.
    """

    mesh: Mesh
    pattern: Array
    patterns: int = eqx.field(static=True)
    bands: int = eqx.field(static=True)

    @property
    def shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Those of the moments of exposure and of events: [band, power, pattern or pair, cell]."""
        cells, points = self.mesh.nodes.shape
        return (
            (self.bands, points + 1, self.patterns, cells),
            (self.bands, points, self.pattern.size, cells),
        )

    @property
    def size(self) -> int:
        return int(sum(map(np.prod, self.shapes)))

    def moments(self, sums: Array) -> tuple[Array, Array]:
        """Those of events and of exposure, as [group, cell, power]."""
        first, second = self.shapes
        exposure = sums[: np.prod(first)].reshape(first)[:, :, self.pattern]
        events = sums[np.prod(first) :].reshape(second)
        events, exposure = (
            each.transpose(0, 2, 3, 1).reshape(-1, each.shape[3], each.shape[1])
            for each in (events, exposure)
        )
        return events, exposure

    def at_nodes(self, sums: Array) -> tuple[Array, Array]:
        """Events and exposure, as [group, node]."""
        events, exposure = self.moments(sums)
        rows = len(events), -1
        return self.mesh.events(events).reshape(rows), self.mesh.exposure(exposure).reshape(rows)

    def in_cells(self, sums: np.ndarray) -> np.ndarray:
        """Events and exposure, as [2, group, cell]. Without weights, an empty cell is exactly 0."""
        events, exposure = self.moments(sums)
        share = exposure[..., 1] - exposure[..., 0].cumsum(axis=1)
        return np.stack([events[..., 0], self.mesh.widths * share])


@dataclass(frozen=True, eq=False)
class TableGroups:
    """What each group of a table has in common."""

    transition: np.ndarray
    stratum: np.ndarray
    x: np.ndarray
    period: np.ndarray
    duration: np.ndarray


class Tabulation:
    """The sums of episodes by group. Unless `by_x`, the groups do not tell values of x apart."""

    def __init__(self, data: FollowUp, matrix: ModelMatrix, mesh: Mesh) -> None:
        self._data, self._matrix, self._mesh = data, matrix, mesh
        graph, spells = data.graph, data.spells
        periods, durations = max(matrix.periods.size, 1), max(matrix.durations.size, 1)
        coarse = spells.origin * len(matrix.strata) + matrix.stratum
        # A table larger than this is no quicker to evaluate than the episodes themselves.
        room = np.clip(len(spells) // 2, 30_000, 200_000) // (mesh.nodes.size * periods * durations)
        fine = _patterns(coarse, matrix.x, room)
        # A smaller group follows a larger one, if its bootstrap draws the same weights either way.
        if as_before(f"episodes with {matrix.names}", fine is None) and data.units < FEW_ROWS:
            fine = None
        self.by_x = fine is not None
        self._pattern, example = _consecutive(coarse if fine is None else fine)

        pattern, transition = np.nonzero(spells.origin[example][:, None] == graph.origin)
        self._pair = np.full((example.size, len(graph)), -1)
        self._pair[pattern, transition] = np.arange(pattern.size)
        self.layout = Sums(mesh, pattern, example.size, periods * durations)
        period, duration, pair = np.indices((periods, durations, pattern.size)).reshape(3, -1)
        row = example[pattern[pair]]
        self.groups = TableGroups(
            transition[pair], matrix.stratum[row], matrix.x[row], period, duration
        )

    def sums(self, weight: np.ndarray | None) -> np.ndarray:
        sums = np.zeros(self.layout.size)
        for offset, place, values, _ in self.entries(weight):
            added = np.bincount(place, values)
            sums[offset : offset + added.size] += added
        return sums

    def entries(self, weight: np.ndarray | None) -> Iterator[Entries]:
        """What each episode adds to the sums."""
        (_, powers, patterns, cells), (_, points, pairs, _) = self.layout.shapes
        events_begin = self.layout.bands * powers * patterns * cells
        for band, pieces in enumerate(
            split(self._data, self._matrix.period_cuts, self._matrix.duration_cuts)
        ):
            pattern = self._pattern[pieces.rows]
            for sign, times in ((-1.0, pieces.start), (1.0, pieces.stop)):
                cell, share = locate(self._mesh, times)
                place = pattern * cells + cell
                values = np.full(times.size, sign) if weight is None else sign * weight[pieces.rows]
                for power in range(powers):
                    values = values * share if power else values
                    offset = (band * powers + power) * patterns * cells
                    yield Entries(offset, place, values, pieces.rows)
            ends = np.flatnonzero(pieces.transition >= 0)
            rows = ends if isinstance(pieces.rows, slice) else pieces.rows[ends]
            place = self._pair[pattern[ends], pieces.transition[ends]] * cells + cell[ends]
            values = np.ones(ends.size) if weight is None else weight[rows]
            for power in range(points):
                values = values * share[ends] if power else values
                offset = events_begin + (band * points + power) * pairs * cells
                yield Entries(offset, place, values, rows)


def _patterns(codes: np.ndarray, x: np.ndarray, most: int) -> np.ndarray | None:
    """A code for each distinct row of `codes` and `x`, unless there are more than `most`."""
    for column in x.T:
        if np.unique(column[: 4 * most]).size > most:
            return None
        own, values = pd.factorize(column)
        codes, distinct = pd.factorize(codes * values.size + own)
        if distinct.size > most:
            return None
    return codes


def _consecutive(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The codes without gaps, and a row that has each."""
    example = np.full(codes.max() + 1, -1)
    example[codes] = np.arange(codes.size)
    used = example >= 0
    return codes if used.all() else (np.cumsum(used) - 1)[codes], example[used]


@dataclass(frozen=True, eq=False)
class LexisTable:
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
        matrix: ModelMatrix,
        mesh: Mesh,
        groups: TableGroups,
        cell: np.ndarray,
        counts: tuple[np.ndarray, ...],
        at_nodes: np.ndarray | None = None,
    ) -> "LexisTable":
        """`counts` are the three arrays as [group, entry], and `cell` is that of each entry.

        `at_nodes` is the exposure as [group, node], if the cells have several nodes.
        """
        bands = max(matrix.periods.size, 1), max(matrix.durations.size, 1)
        lexis = np.zeros((3, len(data.graph), len(matrix.strata), *bands, len(mesh.nodes)))
        keys = groups.transition, groups.stratum, groups.period, groups.duration
        for total, count in zip(lexis, counts, strict=True):
            np.add.at(total, (*(key[:, None] for key in keys), cell), count)
        lexis[1][lexis[2] == 0] = 0
        if at_nodes is None:
            return cls(mesh, lexis[0], lexis[1], lexis[2], lexis[1].sum(axis=(2, 3)))
        by_node = np.zeros((*lexis.shape[1:3], mesh.nodes.size))
        np.add.at(by_node, keys[:2], at_nodes)
        return cls(mesh, lexis[0], lexis[1], lexis[2], by_node)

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
