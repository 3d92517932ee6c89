"""Steps along birth cohorts: a grid that holds every jump of a rate and every age asked for."""

from dataclasses import dataclass

import numpy as np

from jaxinc.arrays import unit_rule
from jaxinc.errors import InputError

# Rates are evaluated at these fractions of each step. None is on an edge, where a rate may jump.
NODES = unit_rule(3)[0]
# Takes a rate at those nodes to the coefficients of the parabola through them.
TO_PARABOLA = np.linalg.inv(np.vander(NODES, increasing=True))
_MOST_STEPS = 2_000_000


@dataclass(frozen=True, eq=False)
class Grid:
    """The ages that bound each step, as `edges[edge, cohort]`, and each point's edge.

    Cohorts that need fewer steps than the longest end with steps of no length.
    """

    edges: np.ndarray
    edge_of_point: np.ndarray

    @property
    def widths(self) -> np.ndarray:
        return np.diff(self.edges, axis=0)

    @property
    def ages(self) -> np.ndarray:
        """Where rates are evaluated, as [step, node, cohort]."""
        return self.edges[:-1, None] + self.widths[:, None] * NODES[:, None]


def lay_grid(
    first_age: np.ndarray,
    birth: np.ndarray,
    cohort: np.ndarray,
    age: np.ndarray,
    jumps: np.ndarray,
    year_jumps: np.ndarray,
    longest: float,
    halvings: int = 0,
) -> Grid:
    """Steps from each cohort's `first_age` to the points (`cohort`, `age`).

    No step is longer than `longest`, and each is then halved `halvings` times.
    """
    tolerance = 1e-10 * max(float(np.abs(age).max()), longest)
    cohorts, last = np.arange(birth.size), np.array(first_age, dtype=float)
    np.maximum.at(last, cohort, age)

    def check(steps: float) -> None:
        if steps * birth.size > _MOST_STEPS:
            raise InputError(
                f"Following {birth.size:,} cohorts would take more than {_MOST_STEPS:,} steps of "
                f"at most {longest / 2**halvings:.3g}. Check the units of mortality and remission, "
                "or use fewer ages, years and groups at once."
            )

    owners, stops = [cohort, cohorts], [age, first_age]
    for times, shift in ((np.unique(jumps), np.zeros(birth.size)), (np.unique(year_jumps), birth)):
        begin, end = (np.searchsorted(times, each + shift, "right") for each in (first_age, last))
        check(np.max(end - begin))
        owner, place = runs(end - begin)
        owners.append(owner)
        stops.append(times[begin[owner] + place] - shift[owner])
    owner = np.concatenate(owners)
    stop = np.clip(np.concatenate(stops), first_age[owner], last[owner])

    order = np.lexsort((stop, owner))
    owner, stop = owner[order], stop[order]
    distinct = (np.diff(owner, prepend=-1) > 0) | (np.diff(stop, prepend=-np.inf) > tolerance)
    stop_of_point = np.empty_like(order)
    stop_of_point[order] = np.cumsum(distinct) - 1
    owner, stop = owner[distinct], stop[distinct]

    is_last, gap = np.diff(owner, append=birth.size) > 0, np.diff(stop, append=0.0)
    parts = np.where(is_last, 0, np.ceil(gap / longest - 1e-9).clip(1) * 2**halvings)
    steps = np.bincount(owner, parts)
    check(steps.max())
    position = (np.cumsum(parts) - parts - (np.cumsum(steps) - steps)[owner]).astype(int)
    edges = np.tile(stop[is_last], (max(2, int(steps.max()) + 1), 1))
    left, part = runs(parts.astype(int))
    edges[position[left] + part, owner[left]] = gap[left] / parts[left] * part + stop[left]
    return Grid(edges, position[stop_of_point[: age.size]])


def runs(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths laid end to end: each entry's run, and its place in that run."""
    run = np.repeat(np.arange(lengths.size), lengths)
    return run, np.arange(run.size) - (np.cumsum(lengths) - lengths)[run]
