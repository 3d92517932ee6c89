"""Choosing the cells of age on which rates are integrated, and placing times in them."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from jaxinc.designs.multistate.spells import Spells
from jaxinc.likelihoods.multistate import Mesh, is_stepwise
from jaxinc.rates.terms import Rate
from jaxinc.tables.ties import TIE_TOLERANCE

# With these, a smooth rate's integrals have a relative error of about 1e-7 or less.
POINTS = 6
CELLS = 24
_GRADING = 1.5
# Results have at most this many edges of bands unless the user gives more.
_USUAL_BREAKS = 11


def cell_edges(
    lower: float,
    upper: float,
    baselines: Sequence[Rate],
    breaks: np.ndarray,
    cells: int,
    least: float,
) -> np.ndarray:
    """At least `cells` cells, with an edge at each of `breaks` and wherever a rate is not smooth.

    A rate that may have a pole at 0 gets ever shorter cells towards it, finely so down to `least`.
    """
    own, pole = [each.knots() for each in baselines], any(each.has_pole() for each in baselines)
    slack = TIE_TOLERANCE * max(abs(lower), abs(upper))
    inner = np.unique(np.concatenate([breaks, *own]))
    inner = inner[(inner > lower + slack) & (inner < upper - slack)]
    fixed = [lower, *inner[np.diff(inner, prepend=-np.inf) > slack], upper]

    edges = [np.array([lower])]
    for low, high in pairwise(fixed):
        piece = np.linspace(low, high, 1 + int(np.ceil(cells * (high - low) / (upper - lower))))
        for a, b in pairwise(piece):
            graded = pole and a >= 0 and b > _GRADING * a
            edges.append(_towards_zero(a, b, least) if graded else np.array([b]))
    return np.concatenate(edges)


def step_cuts(baselines: Sequence[Rate]) -> np.ndarray:
    """Where any of the piecewise rates change."""
    return np.unique(
        np.concatenate([[], *(each.jumps() for each in filter(is_stepwise, baselines))])
    )


def usual_cells(
    edges: np.ndarray, baselines: Sequence[Rate], breaks: int, cells: int = CELLS
) -> int:
    """A number of cells that holds these from `cell_edges`, and those of most other data too."""
    knots = sum(each.knots().size for each in baselines if not is_stepwise(each))
    most = cells + max(breaks, _USUAL_BREAKS) + step_cuts(baselines).size + knots
    graded = max(edges.size - 1 - most, 0)
    return most + graded + -graded % 16


def _towards_zero(low: float, high: float, least: float) -> np.ndarray:
    """The edges after `low`."""
    first = low or min(least, high / _GRADING)
    edges = np.geomspace(first, high, 1 + int(np.ceil(np.log(high / first) / np.log(_GRADING))))
    return edges[1:] if low else np.concatenate([first * 4.0 ** np.arange(-24, 0), edges])


def mesh_for(spells: Spells, baselines: Sequence[Rate], breaks: np.ndarray, smooth: bool) -> Mesh:
    """For counts, their own bands. For episodes, one node a cell unless a rate is `smooth`."""
    if spells.person is None:
        edges = np.unique([spells.start, spells.stop])
        if np.isinf(edges[-1]):
            edges[-1] = 2 * spells.age.max() - edges[-2]
        mesh = Mesh.of(edges, 1)
        np.asarray(mesh.nodes)[np.searchsorted(edges, spells.start), 0] = spells.age
        return mesh
    lower, upper = spells.start.min(), spells.stop.max()
    if not smooth:
        return Mesh.of(cell_edges(lower, upper, baselines, breaks, 1, 0.0), 1)
    return Mesh.of(cell_edges(lower, upper, baselines, breaks, CELLS, least_time(spells)), POINTS)


def least_time(spells: Spells) -> float:
    """The smallest positive start or stop."""
    return min(np.min(t, where=t > 0, initial=np.inf) for t in (spells.start, spells.stop))


def locate(mesh: Mesh, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each time's cell and the share of it before the time. A time on an edge ends its cell."""
    edges, widths = np.asarray(mesh.edges), np.asarray(mesh.widths)
    slack = np.minimum(TIE_TOLERANCE * np.abs(edges).max(), 1e-3 * widths)
    limits = edges[1:-1] + slack[:-1]
    if limits.size > 100:
        cell = np.searchsorted(limits, times)
    else:  # Several times faster than a binary search, which mispredicts its branches.
        count = np.zeros(times.shape, dtype=np.uint8)
        for limit in limits:
            count += (times > limit).view(np.uint8)
        cell = count.astype(np.intp)
    share = (times - edges[cell]) / widths[cell]
    share[share > (1 - slack / widths)[cell]] = 1.0
    return cell, share
