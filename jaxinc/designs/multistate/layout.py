"""The arrays that compiled code sees: a table of cells, or episodes in chunks.

Both are padded. With few rows the sizes follow from the number of rows, which new data of one shape
share. With many, that would waste too much, and the counts are only rounded up.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxinc.arrays import padded
from jaxinc.designs.multistate.covariates import ModelMatrix
from jaxinc.designs.multistate.tabulation import Sums
from jaxinc.errors import InputError, option
from jaxinc.follow_up.data import FollowUp
from jaxinc.follow_up.lexis import locate, split
from jaxinc.inference.padding import capacity, is_sharing, shared_capacity
from jaxinc.likelihoods.multistate import Intensities, Mesh, TableLikelihood
from jaxinc.likelihoods.multistate_episodes import EpisodeLikelihood, EpisodeTimes

_FEW_ROWS = 2**15
_CHUNK = 4096
_MOST_INDICATORS = 100_000_000


@dataclass(frozen=True)
class Capacities:
    """The lengths of one model's arrays.

    Attributes:
        model: What sets it apart from models that could not share its code in any case.
        rows: Room for the table's rows.
        bands: Into how many pieces calendar time and time in state can split a row.
        exits: The most transitions out of one state.
    """

    model: str
    rows: int
    bands: int
    exits: int

    def fixed(self, name: str, size: int) -> int:
        """For a size that is the same in new data of this shape."""
        return shared_capacity(f"{name} of {self.model}", size, size // 8)

    def varying(self, name: str, size: int, a_row: int, *, full: bool = False) -> int:
        """For a size of at most `a_row` for each row. If `full`, filling all that is cheap."""
        name, most = f"{name} of {self.model} and {self.rows} rows", a_row * self.rows
        if full and (self.rows <= _FEW_ROWS or (is_sharing() and a_row == 1)):
            return most
        if self.rows > _FEW_ROWS:
            return capacity(name, size)
        room = most if 2 * size > most else max(2, 1 << (size - 1).bit_length())
        return shared_capacity(name, size, room - size) if is_sharing() else room

    def pieces(self, name: str, size: int, a_piece: int = 1) -> int:
        """For a size of at most `a_piece` for each piece of a row."""
        return self.varying(name, size, a_piece * self.bands, full=self.bands == 1)


def with_cells(mesh: Mesh, cells: int) -> Mesh:
    """The mesh, ending in cells of no width."""
    edges, nodes = padded(mesh.edges, cells + 1, None), padded(mesh.nodes, cells, None)
    return Mesh(edges, nodes, mesh.rule, mesh.value)


def extended(values: Any, shape: tuple[int, ...], mode: Any = "constant") -> np.ndarray:
    """`values`, with zeros after them along every axis."""
    return np.pad(
        values, [(0, new - old) for new, old in zip(shape, values.shape, strict=True)], mode
    )


def padded_table(
    table: TableLikelihood, groups: int, mesh: Mesh, *, by_node: bool
) -> tuple[TableLikelihood, np.ndarray]:
    """The table with groups and cells that nobody is in, and the places of its own terms.

    It has a column for each node if `by_node`, and otherwise one node for each group.
    """
    shape = (groups, mesh.nodes.size if by_node else 1)
    transition, stratum, z = (
        padded(each, groups, None) for each in (table.transition, table.stratum, table.z)
    )
    larger = dataclasses.replace(
        table,
        ages=np.ravel(mesh.nodes),
        transition=transition,
        stratum=stratum,
        z=z,
        node=extended(table.node, (1, shape[1]) if by_node else shape, "edge"),
        events=extended(table.events, shape),
        exposure=extended(table.exposure, shape),
    )
    matrix = np.arange(larger.events.size // table.points).reshape(groups, -1)
    return larger, matrix[: len(table.events), : table.events.shape[1] // table.points].ravel()


def padded_layout(layout: Sums, mesh: Mesh, patterns: int, pairs: int) -> tuple[Sums, np.ndarray]:
    """A larger layout of sums, and the place in it of each of the smaller one's."""
    larger = Sums(mesh, padded(layout.pattern, pairs), patterns, layout.bands)
    blocks = np.split(np.arange(larger.size), [np.prod(larger.shapes[0])])
    places = (
        block.reshape(new)[tuple(map(slice, old))].ravel()
        for block, new, old in zip(blocks, larger.shapes, layout.shapes, strict=True)
    )
    return larger, np.concatenate(list(places))


def episode_likelihood(
    data: FollowUp,
    matrix: ModelMatrix,
    rates: Intensities,
    mesh: Mesh,
    padded_mesh: Mesh,
    sizes: Capacities,
) -> EpisodeLikelihood:
    weight = np.ones(len(data.spells)) if data.weight is None else data.weight
    parts, indicators = [], 0
    for pieces in split(data, matrix.period_cuts, matrix.duration_cuts):
        # The first few bands are not counted, so that no number of episodes is too large by itself.
        indicators += pieces.stop.size * max(matrix.periods.size + matrix.durations.size - 32, 0)
        if indicators > _MOST_INDICATORS:
            raise InputError(
                "These episodes cannot be split into so many bands of calendar time and time in "
                f"state. Give fewer {option('period_cuts')} or {option('time_in_state')}."
            )
        cell, share = locate(mesh, np.stack([pieces.start, pieces.stop], axis=1))
        rows = pieces.rows
        place = (matrix.stratum[rows][:, None] * len(padded_mesh.nodes) + cell).astype(np.int32)
        z = matrix.z(matrix.x[rows], pieces.period, pieces.duration)
        unit = data.unit[rows].astype(np.int32)
        parts.append(
            (place, share, z, weight[rows], unit, data.spells.origin[rows], pieces.transition)
        )
    *columns, origin, transition = (np.concatenate(each) for each in zip(*parts, strict=True))

    ends = np.flatnonzero(transition >= 0)
    room = sizes.varying("events", ends.size, 1, full=True)
    place, share, *others = (padded(column.take(ends, axis=0), room) for column in columns)
    events = EpisodeTimes(place[:, 1], share[:, 1], *others)

    states = np.unique(data.graph.origin)
    rows, state, own = _chunks(origin, states, sizes.pieces("pieces", origin.size))
    place, share, z, weight, unit = (column.take(rows, axis=0) for column in columns)
    place, share = (np.ascontiguousarray(each.swapaxes(1, 2)) for each in (place, share))
    tasks = np.argwhere(state[:, None] == data.graph.origin)
    return EpisodeLikelihood(
        rates,
        padded_mesh,
        EpisodeTimes(place, share, z, np.where(own, weight, 0.0), unit),
        padded(tasks, len(rows) * sizes.exits, -1),
        events,
        padded(transition[ends], room),
        sizes.varying("units", data.units, 1),
    )


def _chunks(origin: np.ndarray, states: np.ndarray, room: int) -> tuple[np.ndarray, ...]:
    """Rows as [chunk, place], the state of each chunk in use, and which places are not padding.

    The chunks would hold `room` rows, however those were divided among the states.
    """
    size = min(_CHUNK, max(64, 2 ** int(np.log2(room) - 2)))
    own = (np.flatnonzero(origin == state) for state in states)
    chunks = [padded(rows, rows.size + -rows.size % size, -1).reshape(-1, size) for rows in own]
    rows = padded(np.concatenate(chunks), room // size + states.size, -1)
    return np.maximum(rows, 0), np.repeat(states, list(map(len, chunks))), rows >= 0
