"""Person-time by age: the weights of every mean of a rate over ages.

They are weights at the nodes of a `Mesh`, so that Σ weight × rate is ∫ Y(t) λ(t) dt. A single
node's weight may be negative, but that of a cell is not.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxinc.designs.multistate.assembly import Assembly
from jaxinc.designs.multistate.meshes import CELLS, POINTS, cell_edges, least_time, locate
from jaxinc.likelihoods.multistate import Mesh


def mesh_over(
    assemblies: Sequence[Assembly], breaks: np.ndarray, span: tuple[float, float]
) -> Mesh:
    """Cells in which all these models' rates are smooth. It ignores their reporting bands."""
    baselines = [each for one in assemblies for each in one.binding.intensities.baselines]
    if assemblies[0].data.aggregated:
        breaks = np.concatenate([breaks, *(_bands_of_counts(one, span[1]) for one in assemblies)])
        return Mesh.of(cell_edges(*span, [], breaks, 1, 0.0), 1)
    if all(one.stepped and not one.terms.trends for one in assemblies):
        return Mesh.of(cell_edges(*span, baselines, breaks, 1, 0.0), 1)
    least = min(least_time(one.data.spells) for one in assemblies)
    return Mesh.of(cell_edges(*span, baselines, breaks, CELLS, least), POINTS)


def followed_span(assembly: Assembly) -> tuple[float, float]:
    """The first and the last age followed, not rounded. An open band of counts is closed."""
    return float(assembly.mesh.edges[0]), float(assembly.mesh.edges[-1])


def person_time(assembly: Assembly, mesh: Mesh, rows: Any = slice(None)) -> np.ndarray:
    """Of the spells in `rows`, as [transition, stratum, node]. It carries any sampling weights."""
    data, strata = assembly.data, len(assembly.terms.strata)
    if data.aggregated:
        return _spread_evenly(assembly, mesh, rows)
    spells, (cells, points), states = data.spells, mesh.nodes.shape, len(data.graph.states)
    group = (spells.origin * strata + assembly.terms.stratum)[rows]
    weight = np.ones(group.size) if data.weights is None else data.weights[spells.row[rows]]
    moments = np.zeros((states * strata * cells, points + 1))
    for sign, times in ((-1, spells.start), (1, spells.stop)):
        cell, share = locate(mesh, times[rows])
        place, values = group * cells + cell, sign * weight
        for power in range(points + 1):
            moments[:, power] += np.bincount(place, values, len(moments))
            values = values * share
    time = np.asarray(mesh.exposure(moments.reshape(states, strata, cells, -1)))
    # Where nobody is, the weights of those who came and went cancel only to rounding.
    time[time.sum(axis=-1) < 1e-13 * weight.sum() * mesh.widths] = 0
    return time[data.graph.origin].reshape(len(data.graph), strata, -1)


def node_ages(assembly: Assembly, mesh: Mesh) -> np.ndarray:
    """Where the rates are taken. For counts, that is the age which stands for a row's band."""
    age = np.ravel(mesh.nodes)
    if not assembly.data.aggregated:
        return age
    edges = _bands_of_counts(assembly, mesh.edges[-1])
    own = np.ravel(assembly.mesh.nodes)[np.searchsorted(edges[1:-1], age)]
    return np.where((age > edges[0]) & (age < edges[-1]), own, age)


def even_weights(mesh: Mesh) -> np.ndarray:
    """The person-time at each node of one person who is there throughout."""
    return np.outer(mesh.widths, mesh.rule).ravel()


def _bands_of_counts(assembly: Assembly, end: Any) -> np.ndarray:
    """Their edges. An open band reaches to `end`."""
    edges = np.asarray(assembly.mesh.edges)
    return np.append(edges[:-1], end) if np.isinf(assembly.span[1]) else edges


def _spread_evenly(assembly: Assembly, mesh: Mesh, rows: Any) -> np.ndarray:
    """Counts do not say where in a band their exposure lies."""
    data, age = assembly.data, np.ravel(mesh.nodes)
    edges = _bands_of_counts(assembly, mesh.edges[-1])
    density = np.zeros((len(data.graph), len(assembly.terms.strata), edges.size + 1))
    band = np.searchsorted(edges, data.spells.start[rows])
    np.add.at(
        density,
        (data.transition[rows], assembly.terms.stratum[rows], band + 1),
        data.spells.exposure[rows] / np.diff(edges)[band],
    )
    return density[..., np.searchsorted(edges, age)] * np.asarray(mesh.widths)
