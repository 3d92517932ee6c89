"""Padding the arrays that compiled code sees, so that other follow-up can use the same code.

How many people, events and patterns of covariates a table has depends on its values. With few
rows, the sizes therefore follow from the number of rows, which new data of one shape share. With
many, that would waste too much, and the counts are only rounded up.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxinc.designs.multistate.lexis import Sums
from jaxinc.likelihoods.multistate import Mesh, TableLikelihood
from jaxinc.padding import capacity, is_sharing, padded, shared_capacity

_FEW_ROWS = 2**15


@dataclass(frozen=True)
class Sizes:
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
    terms = np.arange(larger.events.size // table.points).reshape(groups, -1)
    return larger, terms[: len(table.events), : table.events.shape[1] // table.points].ravel()


def padded_layout(layout: Sums, mesh: Mesh, patterns: int, pairs: int) -> tuple[Sums, np.ndarray]:
    """A larger layout of sums, and the place in it of each of the smaller one's."""
    larger = Sums(mesh, padded(layout.pattern, pairs), patterns, layout.bands)
    blocks = np.split(np.arange(larger.size), [np.prod(larger.shapes[0])])
    places = (
        block.reshape(new)[tuple(map(slice, old))].ravel()
        for block, new, old in zip(blocks, larger.shapes, layout.shapes, strict=True)
    )
    return larger, np.concatenate(list(places))
