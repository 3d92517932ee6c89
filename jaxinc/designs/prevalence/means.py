"""Incidence over bands of age: the ages at which it is needed, and the people that weight them."""

from collections.abc import Callable
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params
from jaxinc.designs.population import AgeDistribution
from jaxinc.designs.prevalence.cells import Census, Points
from jaxinc.designs.prevalence.data import Survey, has_people
from jaxinc.designs.prevalence.dynamics import Load
from jaxinc.errors import InputError, option, warn

# A survey with this many people is a census or a register, and no sample.
_WHOLE_POPULATION = 1_000_000
_NODES = 3


class Mean(eqx.Module):
    """The mean `rate` in each `row` among `people`, less the diseased if `load` is given."""

    rate: Callable[[Params], Array]
    load: Load | None
    people: Array
    row: Array
    rows: int = eqx.field(static=True)

    def __call__(self, params: Params) -> Array:
        well = jnp.asarray(self.people)
        if self.load is not None:
            load = self.load(params)
            least = jax.lax.stop_gradient(jax.ops.segment_min(load, self.row, self.rows))
            well = well * jnp.exp(least[self.row] - load)
        onsets = jax.ops.segment_sum(well * self.rate(params), self.row, self.rows)
        return onsets / jax.ops.segment_sum(well, self.row, self.rows)


@dataclass(frozen=True, eq=False)
class Weights:
    """Points, the people that each stands for, and its row of the result."""

    points: Points
    people: np.ndarray
    row: np.ndarray

    @classmethod
    def of_survey(
        cls, survey: Survey, rows: Points, edges: np.ndarray, jumps: np.ndarray
    ) -> "Weights":
        """The survey's disease-free people, of all groups and years together."""
        bands, well = survey.cells.bands, survey.n - survey.cases
        if np.isfinite(edges[-1]) and edges[-1] > survey.oldest and not survey.cells.is_open.any():
            raise InputError(f"cuts must be ages from {survey.start_age:g} to {survey.oldest:g}.")
        if bands.exact:
            # An age on a cut begins a band here, while a rate that jumps there has it end one.
            ages, people = np.nextafter(survey.age, np.inf), well
            shared = bool(np.any(np.histogram(np.unique(survey.age), edges)[0] > 1))
        else:
            held = bands.upper > bands.lower
            everyone = AgeDistribution(bands.lower[held], bands.upper[held], well[held])
            ages, people = _quadrature(everyone, edges, jumps)
            inner = bands.lower[(bands.lower > edges[0]) & (bands.lower < edges[-1])]
            shared = not np.isin(inner[inner > bands.lower.min()], edges).all()
        if shared:
            _say_what_weighs(survey)
        sections = [(ages, people)] * (rows.age.size // (edges.size - 1))
        return cls._joined(rows, edges, sections, "The survey has nobody disease-free")

    @classmethod
    def of_census(
        cls, census: Census, dated: bool, rows: Points, edges: np.ndarray, jumps: np.ndarray
    ) -> "Weights":
        """Each group's own people in each year, with or without the disease."""
        sections = []
        for first in range(0, rows.age.size, edges.size - 1):
            group, year = rows.groups.labels[rows.group[first]], rows.year[first]
            people = census.covering(group, year if dated else None, edges[0], edges[-1])
            sections.append(_quadrature(people, edges, jumps))
        return cls._joined(rows, edges, sections, f"{census.table.name} has nobody")

    @classmethod
    def _joined(
        cls,
        rows: Points,
        edges: np.ndarray,
        sections: list[tuple[np.ndarray, np.ndarray]],
        nobody: str,
    ) -> "Weights":
        """`sections` hold the ages and people of each group and year, in the order of `rows`."""
        count = edges.size - 1
        ages, people = map(np.concatenate, zip(*sections, strict=True))
        section = np.repeat(np.arange(len(sections)), [each[0].size for each in sections])
        band = np.searchsorted(edges, ages, "right") - 1
        used = (people > 0) & (band >= 0) & (band < count)
        row = (section * count + band)[used]
        for empty in np.flatnonzero(np.bincount(row, minlength=rows.age.size) == 0) % count:
            raise InputError(f"{nobody} from {edges[empty]:g} to {edges[empty + 1]:g}.")
        points = Points(rows.groups, rows.group[row], ages[used], rows.year[row])
        return cls(points, people[used], row)


def _quadrature(
    people: AgeDistribution, edges: np.ndarray, jumps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    ends = np.minimum(edges, people.upper.max())
    return people.quadrature(np.append(ends, jumps.clip(ends[0], ends[-1])), _NODES)


def _say_what_weighs(survey: Survey) -> None:
    """For a mean over several rows: refuse weights that are no people, and name a sample's."""
    remedy = f"pass {option('population')}, a table with age and population."
    if not has_people(survey.table):
        raise InputError(
            f"{survey.table.name} gives prevalence with limits, which do not say how many people "
            f"there are at each age. For a mean over ages, {remedy}"
        )
    if survey.n.sum() / survey.years.size < _WHOLE_POPULATION or np.ptp(survey.n) == 0:
        warn(
            f"Ages are weighted by the disease-free people in {survey.table.name}, n − cases. If n "
            f"is not in proportion to the population, as where some ages were oversampled, {remedy}"
        )
