"""Steps along birth cohorts: a grid that holds every jump of a rate and every age asked for."""

from dataclasses import dataclass

import numpy as np

from jaxinc.errors import InputError
from jaxinc.rates.quadrature import unit_rule

# Rates are evaluated at these fractions of each step. None is on an edge, where a rate may jump.
NODES = unit_rule(3)[0]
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
    order = np.argsort(cohort, kind="stable")
    members = np.split(order, np.cumsum(np.bincount(cohort, minlength=birth.size))[:-1])
    lines, edge_of_point = [], np.zeros(age.size, dtype=int)
    for start, born, points in zip(first_age, birth, members, strict=True):
        stops = np.concatenate([age[points], jumps, year_jumps - born])
        stops = np.sort(np.append(stops[(stops > start) & (stops <= age[points].max())], start))
        stops = stops[np.diff(stops, prepend=-np.inf) > tolerance]
        parts = np.ceil(np.diff(stops) / longest - 1e-9).clip(1) * 2**halvings
        if parts.sum() * birth.size > _MOST_STEPS:
            raise InputError(
                f"Following {birth.size:,} cohorts would take more than {_MOST_STEPS:,} "
                "steps of at "
                f"most {longest / 2**halvings:.3g}. Check the units of mortality and remission, "
                "or use fewer ages, years and groups at once."
            )
        position = np.append(0, np.cumsum(parts)).astype(int)
        lines.append(np.interp(np.arange(position[-1] + 1), position, stops))
        edge_of_point[points] = position[
            np.searchsorted(stops, age[points] + tolerance, "right") - 1
        ]
    length = max(2, *map(len, lines))
    edges = np.stack([np.pad(line, (0, length - line.size), mode="edge") for line in lines], axis=1)
    return Grid(edges, edge_of_point)
