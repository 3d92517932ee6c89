"""The weight that a standard population gives each age, for direct standardisation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxinc.arguments import as_numbers
from jaxinc.designs.multistate.averages import (
    Ages,
    even_weights,
    mesh_over,
    node_ages,
    person_time,
)
from jaxinc.designs.multistate.checks import remedy, unadjusted
from jaxinc.designs.multistate.data import ModelFrame
from jaxinc.designs.multistate.tabulation import sums_by
from jaxinc.designs.population import POPULATION_ROLES, AgeDistribution
from jaxinc.errors import InputError, some, warn
from jaxinc.follow_up.lexis import step_cuts
from jaxinc.likelihoods.multistate import Mesh, is_stepwise
from jaxinc.tables.axes import OLDEST_AGE
from jaxinc.tables.read import as_table, is_table

STANDARD_ROLES = POPULATION_ROLES
NAMED_STANDARDS = ("pooled", "europe")

# Eurostat (2013), Revision of the European Standard Population: ages 0, 1-4, 5-9, ..., 95+.
_EDGES = np.array([0, 1, *range(5, 100, 5), np.inf])
_PEOPLE = [10, 40, 55, 55, 55, 60, 60, 65, 70, 70, 70, 70, 65, 60, 55, 50, 40, 25, 15, 8, 2]
_EUROPE = AgeDistribution(_EDGES[:-1], _EDGES[1:], 100.0 * np.array(_PEOPLE))


@dataclass(frozen=True, eq=False)
class Standard:
    """One set of weights for all the models whose rates are to be compared.

    Attributes:
        weights: Those of the mesh's nodes.
        cuts: Where any of the models' piecewise rates change.
        shared: For tables of counts that differ in their bands, the edges that suit them all.
        keys: The ages that have weight.
        own: Whether the weights are the time at risk of the only group that there is.
    """

    mesh: Mesh
    weights: np.ndarray
    cuts: np.ndarray
    shared: np.ndarray | None
    keys: pd.DataFrame
    own: bool

    @classmethod
    def of(
        cls, models: Sequence[Any], standard: Any, covariates: Mapping[str, Any] | None
    ) -> "Standard":
        """Within a band of the standard, people are spread as the pooled time at risk is.

        A band that the data cover in part counts in proportion, and one that they do not cover is
        left out.
        """
        frames: list[ModelFrame] = [model._frame for model in models]
        first = frames[0]
        span = min(one.span[0] for one in frames), max(one.span[1] for one in frames)
        bands = np.unique(np.concatenate([one.edges for one in frames]))
        people = _population(standard, frames, bands, span)
        ends = np.empty(0) if people is None else np.union1d(people.lower, people.upper)
        top = span[1]
        if np.isinf(top):
            last = max(float(one.mesh.edges[-1]) for one in frames)
            top = np.max(ends, where=ends < np.inf, initial=last) + 1
        jumps = [one.matrix.jumps(one.matrix.profiles(covariates)) for one in frames]
        mesh = mesh_over(frames, np.concatenate([ends, *jumps]), (span[0], top))
        baselines = [each for one in frames for each in one.binding.intensities.baselines]
        cuts = step_cuts(baselines)
        weights = np.sum([_pooled(one, mesh) for one in frames], axis=0)
        if people is not None:
            weights = _shared_out(people, mesh, weights, cuts)
        used = np.flatnonzero(np.reshape(weights, mesh.nodes.shape).any(axis=1))
        lower = max(bands[np.searchsorted(bands, mesh.edges[used[0]], "right") - 1], span[0])
        upper = bands[np.searchsorted(bands, mesh.edges[used[-1] + 1])]
        if people is not None:
            lower = max(lower, ends[0])
            upper = min(upper, ends[-1] if ends[-1] < span[1] else upper)
        alone = len(frames) == len(first.matrix.strata) == len(set(first.data.graph.origin)) == 1
        own = people is None and alone and not first.matrix.size
        keys = pd.DataFrame({"age": [lower], "age_end": [upper]})
        return cls(mesh, weights, cuts, _shared_edges(frames), keys, own)

    def ages(self, frame: ModelFrame) -> Ages:
        """The weights for each of a model's transitions. One that cannot take them gets none."""
        age, names = np.ravel(self.mesh.nodes), np.array(frame.data.graph.names)
        flat = unadjusted(frame) & (not self.own)
        problem = (
            f"{some(names[flat].tolist())}: one rate stands for all ages, so a standardised rate "
            f"would be the crude one. {remedy(frame)}"
        )
        if flat.all():
            raise InputError(problem)
        if flat.any():
            warn(f"Some standardised rates are empty. {problem}")
        # A piecewise rate says nothing of a band that only another group reaches.
        band = np.searchsorted(self.cuts, age[self.weights != 0])
        first, last = np.searchsorted(self.cuts, np.ravel(frame.mesh.nodes)[[0, -1]])
        short = band[0] < first or (band[-1] > last and np.isfinite(frame.span[1]))
        pieces = [
            is_stepwise(each) and each.jumps().size > 0
            for each in frame.binding.intensities.baselines
        ]
        usable = ~flat & ~(np.array(pieces) & short)
        weights = self.weights
        if self.shared is not None:  # Merged bands have their events over their exposure.
            band, time = np.searchsorted(self.shared, age), _pooled(frame, self.mesh)
            people, total = sums_by(band, np.stack([weights, time]), self.shared.size + 1)[:, band]
            weights = np.where(total > 0, people * time / np.where(total > 0, total, 1), weights)
        weights = usable[:, None, None] * weights
        place = np.zeros(age.size, dtype=int)
        return Ages(node_ages(frame, self.mesh), place, weights, self.keys).with_room()


def _population(
    standard: Any, frames: Sequence[ModelFrame], bands: np.ndarray, span: tuple[float, float]
) -> AgeDistribution | None:
    """None for the pooled time at risk."""
    named = isinstance(standard, str) and standard in NAMED_STANDARDS
    if named and standard == "pooled":
        return None
    if named or is_table(standard) or isinstance(standard, Mapping):
        people = _EUROPE
        if not named:  # A standard is the same for every group, so it is matched to none.
            people = AgeDistribution.read(as_table(standard, "the standard population"), {})
        for frame in frames if people.lower.max() <= OLDEST_AGE else ():
            _check_time_is_age(frame)
        return people
    weights, edges = as_numbers("standard", standard), np.clip(bands, *span)
    if weights.size != bands.size - 1 or weights.min() < 0 or not weights.any():
        raise InputError(
            f"standard must be {' or '.join(NAMED_STANDARDS)}, a table with age and "
            f"population, or a weight of 0 or more for each of the {bands.size - 1} bands."
        )
    inside = np.diff(edges) > 0
    if weights[~inside].any():
        raise InputError("The standard gives weight to a band in which nobody was followed.")
    return AgeDistribution(edges[:-1][inside], edges[1:][inside], weights[inside])


def _check_time_is_age(frame: ModelFrame) -> None:
    spells, table = frame.data.spells, frame.data.table
    doubt = None
    if (last := np.max(spells.stop, where=spells.stop < np.inf, initial=0)) > 2 * OLDEST_AGE:
        doubt = f"they reach {last:g}"
    elif spells.person is not None and table.find("age") is not None:
        entries = spells.start[np.append(True, np.diff(spells.person) != 0)]
        ages = pd.to_numeric(table.frame[table.column("age")], errors="coerce")
        if not entries.any() and ages.min() > 0:
            doubt = f"everyone enters at 0, and there is a column {table.column('age')!r}"
    if doubt:
        raise InputError(
            f"The standard population is by age in years, which the times in {table.name} are not: "
            f"{doubt}. Give them as ages in years."
        )


def _shared_edges(frames: Sequence[ModelFrame]) -> np.ndarray | None:
    """Those that lie inside no table's band, if some others do."""
    if not frames[0].data.banded:
        return None
    own = [np.unique([one.data.spells.start, one.data.spells.stop]) for one in frames]
    edges = np.unique(np.concatenate(own))
    suit = np.all([np.isin(edges, x) | (edges < x[0]) | (edges > x[-1]) for x in own], axis=0)
    return None if suit.all() else edges[suit]


def _pooled(frame: ModelFrame, mesh: Mesh) -> np.ndarray:
    """The time at risk at each node, in all states and strata."""
    one_for_each_state = np.unique(frame.data.graph.origin, return_index=True)[1]
    return person_time(frame, mesh)[one_for_each_state].sum(axis=(0, 1))


def _shared_out(
    people: AgeDistribution, mesh: Mesh, pooled: np.ndarray, cuts: np.ndarray
) -> np.ndarray:
    """The standard's people at each node. In a band without time at risk they are spread evenly."""
    age, edges = np.ravel(mesh.nodes), np.asarray(mesh.edges)

    def is_followed(limits: np.ndarray) -> np.ndarray:
        place = np.searchsorted(limits, age)
        return sums_by(place, pooled, limits.size + 1)[place] > 0

    ends = np.union1d(people.lower, people.upper)
    spread = np.where(is_followed(ends), pooled, even_weights(mesh) * is_followed(cuts))
    spread = spread.reshape(mesh.nodes.shape)
    in_cells = spread.sum(axis=1)
    weights = people.between(edges, in_cells)
    if not weights.any():
        raise InputError(f"The standard has nobody aged {edges[0]:g} to {edges[-1]:g}.")
    begun, ended = (np.searchsorted(np.sort(each), age) for each in (people.lower, people.upper))
    if np.any((begun == ended) & (pooled != 0)):
        warn("The standard population lacks some ages that the data have. They get no weight.")
    gap = age[(begun > ended) & ~is_followed(ends) & ~is_followed(cuts)]
    gap = gap[(gap > age[pooled != 0][0]) & (gap < age[pooled != 0][-1])]
    if gap.size:
        warn(
            f"Nobody is at risk around age {gap[0]:.4g}, so that part of the standard is left out."
        )
    return np.ravel(spread * (weights / np.where(in_cells > 0, in_cells, 1))[:, None])
