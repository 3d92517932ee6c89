"""Lexis splitting: by age, calendar period and time in state, without a row for each band.

Each band of period and of time in state is one pass over the episodes. Age needs no pass of its
own, since `Mesh` recovers the exposure in every cell from where episodes start and stop.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxinc.follow_up.data import FollowUp
from jaxinc.follow_up.spells import Spells, age_at_cut, overlap
from jaxinc.likelihoods.multistate import Mesh, is_stepwise
from jaxinc.rates.terms import Rate
from jaxinc.tables.times import TIE_TOLERANCE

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


class Pieces(NamedTuple):
    """The parts of some episodes that lie in one band of period and one of time in state."""

    period: int
    duration: int
    rows: Any
    start: np.ndarray
    stop: np.ndarray
    transition: np.ndarray


def split(data: FollowUp, period_cuts: np.ndarray, duration_cuts: np.ndarray) -> Iterator[Pieces]:
    """One set of pieces at a time, for each period and then each time in state."""
    spells, tolerance = data.spells, data.tolerance()
    if not period_cuts.size and not duration_cuts.size:
        yield Pieces(0, 0, slice(None), spells.start, spells.stop, data.transition)
        return
    whole = [(-np.inf, np.inf)]
    ages = (age_at_cut(spells, cut, tolerance) for cut in period_cuts)
    years: Iterable[Any] = pairwise(ages) if period_cuts.size else whole
    stays = [*pairwise(duration_cuts), *whole]
    # Not `product`, which would hold the ages at all cuts at once.
    bands = ((*year, *stay) for year in enumerate(years) for stay in enumerate(stays))
    for period, (lower, upper), duration, stay in bands:
        if duration < len(stays) - 1:  # An unknown entry gives NaN, which nothing overlaps.
            lower = np.maximum(lower, spells.entered + stay[0])
            upper = np.minimum(upper, spells.entered + stay[1])
        elif duration_cuts.size:
            upper = np.where(np.isnan(spells.entered), upper, -np.inf)
        with np.errstate(invalid="ignore"):
            rows, start, stop, ends = overlap(spells, lower, upper, tolerance)
        yield Pieces(period, duration, rows, start, stop, np.where(ends, data.transition[rows], -1))
