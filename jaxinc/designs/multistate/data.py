"""From checked follow-up and a specification to a likelihood and its parameters."""

from functools import cached_property
from typing import Any

import numpy as np

from jaxinc.designs.multistate.covariates import ModelMatrix
from jaxinc.designs.multistate.layout import (
    Capacities,
    episode_likelihood,
    padded_table,
    with_cells,
)
from jaxinc.designs.multistate.parameters import Binding, draft
from jaxinc.designs.multistate.tabulation import LexisTable, TableGroups, Tabulation
from jaxinc.errors import InputError, option
from jaxinc.follow_up.data import FollowUp
from jaxinc.follow_up.lexis import mesh_for, usual_cells
from jaxinc.follow_up.specification import Specification
from jaxinc.inference.padding import capacity, is_sharing
from jaxinc.inference.space import Space
from jaxinc.likelihoods.multistate import TableLikelihood, is_stepwise
from jaxinc.likelihoods.multistate_episodes import EpisodeLikelihood

_MOST_PARAMETERS = 5000
_MOST_CELLS = 20_000_000
_FEW_GROUPS = 32


class ModelFrame:
    """Everything that a model computes from its data before it is fitted.

    Attributes:
        span: The ages followed, in round numbers.
        edges: Those of the bands by which results are reported. The outer two may be infinite.
        stepped: Whether all rates are constant within the cells of the mesh.
        stated_bands: Whether the user, or a table of counts, gave the bands.
        one_rate: For each transition, whether it has no family and one band, so that its rate is
            the same at all ages by default and not by choice.
        tabulation: For episodes.
        kept: Which of its groups the likelihood has, if that is a table.
        padded_mesh: The mesh as compiled code sees it. `table` and `by_episode` are padded too.
        own_terms: Which terms of the likelihood are not padding.
    """

    def __init__(self, data: FollowUp, specification: Specification, open_age: bool) -> None:
        data = data.timed(specification.time_in_state)
        self.data, spells = data, data.spells
        self.matrix = matrix = ModelMatrix(data, specification)
        self.span = _span(data, specification.cuts)
        given = specification.cuts
        if not given.size and data.banded:
            given = np.unique([spells.start, spells.stop])
        self.stated_bands = given.size > 0
        self.one_rate = np.array(
            [
                family is None and given.size <= 2 and not matrix.follows_age(k)
                for k, family in enumerate(specification.families)
            ]
        )
        drafts = [draft(data, specification, k, given[1:-1]) for k in range(len(data.graph))]
        baselines = [baseline for baseline, _ in drafts]
        steps = [baseline.jumps() for baseline in baselines if is_stepwise(baseline)]
        self.stepped = len(steps) == len(drafts) and "period" not in matrix.trends
        needs_age = len(steps) < len(drafts) or "cohort" in matrix.trends
        if data.aggregated and needs_age and np.isinf(spells.stop).any() and not open_age:
            raise InputError(
                f"A smooth rate or a cohort trend needs an age for the open band from "
                f"{spells.start.max():g}. Give the mean age in it as {option('open_age')}."
            )
        self.edges = given if given.size else _edges(self.span, steps, len(steps) < len(drafts))
        self.mesh = mesh_for(spells, baselines, self.edges, not self.stepped)
        model = f"{sorted(data.graph.names)} by {matrix.names}, stepped: {self.stepped}"
        self.sizes = Capacities(
            model,
            capacity(f"rows of {model}", len(spells)),
            max(matrix.periods.size, 1) * max(matrix.durations.size, 1),
            int(np.bincount(data.graph.origin).max()),
        )
        cells = len(self.mesh.nodes)
        size = len(data.graph) * len(matrix.strata) * self.sizes.bands * self.mesh.nodes.size
        if size > _MOST_CELLS:
            raise InputError(
                f"The table of events and exposure would have {size:,} cells, and the limit is "
                f"{_MOST_CELLS:,}. Use fewer strata, bands or periods, or analyse each group apart."
            )
        if self.mesh.rule.size > 1:
            cells = usual_cells(np.asarray(self.mesh.edges), baselines, self.edges.size)
        self.padded_mesh = with_cells(self.mesh, self.sizes.fixed("cells", cells))

        if data.aggregated:
            groups, node, events, exposure = self._from_counts()
        else:
            groups, node, events, exposure = self._from_episodes()
        self.binding = Binding(data, specification, matrix, self.lexis, drafts, self.span)
        size = sum(
            np.size(p.start) for own in self.binding.parameters.values() for p in own.values()
        )
        if size > _MOST_PARAMETERS:
            raise InputError(
                f"The model has {size:,} parameters, and the limit is {_MOST_PARAMETERS:,}. Use "
                "fewer strata or bands, or analyse each group apart."
            )
        self.space = Space.of(self.binding.parameters)
        self.table: TableLikelihood | None = None
        if not (data.aggregated or self.tabulation.by_x):
            self.own_terms = np.arange(data.units)
        else:
            table = TableLikelihood(
                self.binding.intensities,
                np.ravel(self.mesh.nodes),
                groups.transition,
                groups.stratum,
                matrix.z(groups.x, groups.period, groups.duration),
                node,
                events,
                exposure,
                self.mesh.rule.size,
            )
            self.table, self.own_terms = padded_table(
                table, self._room_for_groups(groups), self.padded_mesh, by_node=not data.aggregated
            )

    @property
    def closed(self) -> bool:
        """Whether every rate is its events over its exposure."""
        return self.stepped and not self.matrix.size

    def room_for(self, name: str, size: int, a_row: int) -> int:
        """For a number of patterns or groups, which only covariates of episodes make vary."""
        if self.data.aggregated or not self.matrix.size:
            return self.sizes.fixed(name, size)
        return self.sizes.varying(name, size, a_row)

    def _room_for_groups(self, groups: TableGroups) -> int:
        """A few categories need no more than a group for each of them and each transition."""
        sizes, size = self.sizes, groups.transition.size
        if sizes.bands == 1 and size <= _FEW_GROUPS and not (self.data.aggregated or is_sharing()):
            kinds = np.unique(np.column_stack([groups.stratum, groups.x]), axis=0)
            return len(kinds) * len(self.data.graph)
        return self.room_for("groups", size, sizes.exits * sizes.bands)

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[int, int]]:
        """The unit, place and value of everything that is tabulated, and how many there are."""
        data, parts = self.data, list(self.tabulation.entries(self.data.weight))
        return (
            np.concatenate([data.unit[part.rows] for part in parts]),
            np.concatenate([part.offset + part.place for part in parts]),
            np.concatenate([part.values for part in parts]),
            (data.units, self.tabulation.layout.size),
        )

    @cached_property
    def by_episode(self) -> EpisodeLikelihood:
        """The likelihood whose terms are people or clusters."""
        meshes, rates = (self.mesh, self.padded_mesh), self.binding.intensities
        return episode_likelihood(self.data, self.matrix, rates, *meshes, self.sizes)

    def _from_counts(self) -> tuple[TableGroups, np.ndarray, np.ndarray, np.ndarray]:
        data, matrix, spells = self.data, self.matrix, self.data.spells
        period = np.zeros(len(spells), dtype=int)
        if matrix.periods.size:
            period = np.searchsorted(matrix.period_cuts[1:-1], spells.birth + spells.age, "right")
        groups = TableGroups(
            data.transition, matrix.stratum, matrix.x, period, data.duration_bands()
        )
        cell = np.searchsorted(self.mesh.edges, spells.start)[:, None]
        events, exposure = spells.events[:, None], spells.exposure[:, None]
        self.lexis = LexisTable.of(
            data, matrix, self.mesh, groups, cell, (events, exposure, exposure)
        )
        return groups, cell, events, exposure

    def _from_episodes(self) -> tuple[TableGroups, np.ndarray, Any, Any]:
        data, mesh = self.data, self.mesh
        self.tabulation = tabulation = Tabulation(data, self.matrix, mesh)
        groups, layout = tabulation.groups, tabulation.layout
        sums = tabulation.sums(data.weight)
        followed = layout.in_cells(sums if data.weight is None else tabulation.sums(None))[1]
        counts = (*layout.in_cells(sums), followed)
        live = np.repeat(followed > 0, mesh.rule.size, axis=1)
        events, exposure = (np.asarray(each) * live for each in layout.at_nodes(sums))
        cells = np.arange(len(mesh.nodes))
        self.lexis = LexisTable.of(data, self.matrix, mesh, groups, cells, counts, exposure)
        self.kept = np.flatnonzero(followed.any(axis=1))
        self.live, events, exposure = (each[self.kept] for each in (live, events, exposure))
        groups = TableGroups(**{name: values[self.kept] for name, values in vars(groups).items()})
        return groups, np.arange(mesh.nodes.size)[None], events, exposure


def _span(data: FollowUp, cuts: np.ndarray) -> tuple[float, float]:
    lower, upper = float(data.spells.start.min()), float(data.spells.stop.max())
    if not data.banded:
        digits = 1 - int(np.floor(np.log10(upper - lower)))
        unit = 10.0**-digits
        lower = round(float(np.floor(lower / unit + 1e-9) * unit), digits)
        upper = round(float(np.ceil(upper / unit - 1e-9) * unit), digits)
    return (max(lower, cuts[0]), min(upper, cuts[-1])) if cuts.size else (lower, upper)


def _edges(span: tuple[float, float], steps: list[Any], smooth: bool) -> np.ndarray:
    """The rates' own cuts, or about ten round ones if some rate is smooth and none has any."""
    inner = np.unique(np.concatenate([np.empty(0), *steps]))
    if smooth and not inner.size:
        least = (span[1] - span[0]) / 10
        widths = np.array([1, 2, 5, 10]) * 10.0 ** np.floor(np.log10(least))
        width = widths[np.argmax(widths >= least)]
        inner = np.round(np.arange(np.floor(span[0] / width), span[1] / width) * width, 12)
    return np.array([span[0], *inner[(inner > span[0]) & (inner < span[1])], span[1]])
