"""Fitted rates at chosen ages, and their means over ages, weighted by person-time or evenly.

The weights are at the nodes of a `Mesh`, so that Σ weight × rate is ∫ Y(t) λ(t) dt. A single
node's weight may be negative, but that of a cell is not.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxinc.arguments import as_numbers
from jaxinc.arrays import Array, Params, padded
from jaxinc.designs.multistate.covariates import Profiles
from jaxinc.designs.multistate.data import ModelFrame
from jaxinc.designs.multistate.layout import extended
from jaxinc.designs.multistate.tabulation import sums_by
from jaxinc.errors import warn
from jaxinc.follow_up.lexis import CELLS, POINTS, cell_edges, least_time, locate, step_cuts
from jaxinc.inference.padding import room, shared_capacity
from jaxinc.inference.quantity import leading
from jaxinc.likelihoods.multistate import Intensities, Mesh

# Without cuts, a smooth rate is reported in five to eleven bands.
_SPARE_BANDS = 6


def mesh_over(frames: Sequence[ModelFrame], breaks: np.ndarray, span: tuple[float, float]) -> Mesh:
    """Cells in which all these models' rates are smooth. It ignores their reporting bands."""
    baselines = [each for one in frames for each in one.binding.intensities.baselines]
    if frames[0].data.aggregated:
        breaks = np.concatenate([breaks, *(_bands_of_counts(one, span[1]) for one in frames)])
        return Mesh.of(cell_edges(*span, [], breaks, 1, 0.0), 1)
    if all(one.stepped and not one.matrix.trends for one in frames):
        return Mesh.of(cell_edges(*span, baselines, breaks, 1, 0.0), 1)
    least = min(least_time(one.data.spells) for one in frames)
    return Mesh.of(cell_edges(*span, baselines, breaks, CELLS, least), POINTS)


def followed_span(frame: ModelFrame) -> tuple[float, float]:
    """The first and the last age followed, not rounded. An open band of counts is closed."""
    return float(frame.mesh.edges[0]), float(frame.mesh.edges[-1])


def person_time(frame: ModelFrame, mesh: Mesh, rows: Any = slice(None)) -> np.ndarray:
    """Of the spells in `rows`, as [transition, stratum, node]. It carries any sampling weights."""
    data, strata = frame.data, len(frame.matrix.strata)
    if data.aggregated:
        return _spread_evenly(frame, mesh, rows)
    spells, (cells, points), states = data.spells, mesh.nodes.shape, len(data.graph.states)
    group = (spells.origin * strata + frame.matrix.stratum)[rows]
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


def node_ages(frame: ModelFrame, mesh: Mesh) -> np.ndarray:
    """Where the rates are taken. For counts, that is the age which stands for a row's band."""
    age = np.ravel(mesh.nodes)
    if not frame.data.aggregated:
        return age
    edges = _bands_of_counts(frame, mesh.edges[-1])
    own = np.ravel(frame.mesh.nodes)[np.searchsorted(edges[1:-1], age)]
    return np.where((age > edges[0]) & (age < edges[-1]), own, age)


def even_weights(mesh: Mesh) -> np.ndarray:
    """The person-time at each node of one person who is there throughout."""
    return np.outer(mesh.widths, mesh.rule).ravel()


def _bands_of_counts(frame: ModelFrame, end: Any) -> np.ndarray:
    """Their edges. An open band reaches to `end`."""
    edges = np.asarray(frame.mesh.edges)
    return np.append(edges[:-1], end) if np.isinf(frame.span[1]) else edges


def _spread_evenly(frame: ModelFrame, mesh: Mesh, rows: Any) -> np.ndarray:
    """Counts do not say where in a band their exposure lies."""
    data, age = frame.data, np.ravel(mesh.nodes)
    edges = _bands_of_counts(frame, mesh.edges[-1])
    density = np.zeros((len(data.graph), len(frame.matrix.strata), edges.size + 1))
    band = np.searchsorted(edges, data.spells.start[rows])
    np.add.at(
        density,
        (data.transition[rows], frame.matrix.stratum[rows], band + 1),
        data.spells.exposure[rows] / np.diff(edges)[band],
    )
    return density[..., np.searchsorted(edges, age)] * np.asarray(mesh.widths)


class Surface(eqx.Module):
    """The rates as [transition, profile, age]. `z` is [profile, age, column]."""

    intensities: Intensities
    age: Array
    stratum: Array
    z: Array

    def __call__(self, params: Params) -> Array:
        factor = jnp.einsum("gak,tk->tga", self.z, self.intensities.coefficients(params))
        return jnp.exp(self.intensities.baseline(params, self.age)[:, self.stratum] + factor)


class Averages(eqx.Module):
    """Weighted means of rates over age, as [profile, transition, mean].

    Attributes:
        place: The mean to which each age belongs.
        weights: [transition, profile, age].
        mask: 1, or NaN for a mean that the data cannot estimate.
    """

    surface: Surface
    transitions: Array
    place: Array
    weights: Array
    mask: Array

    def __call__(self, params: Params) -> Array:
        weighted = jnp.transpose(self.surface(params)[self.transitions] * self.weights)
        sums = jax.ops.segment_sum(weighted, self.place, self.mask.shape[-1])
        return jnp.moveaxis(sums, 0, -1) * self.mask


@dataclass(frozen=True, eq=False)
class Ages:
    """Ages, and how they are averaged into one mean for each row of `keys`.

    Attributes:
        place: The mean to which each age belongs.
        weights: Anything that broadcasts to [transition, profile, age]. Their sum is immaterial.
        spare: How many further means there are, without weight or key, to share compiled code.
    """

    age: np.ndarray
    place: np.ndarray
    weights: np.ndarray
    keys: pd.DataFrame
    spare: int = 0

    @classmethod
    def exact(cls, frame: ModelFrame, age: Any) -> "Ages":
        """An age on a cut is in the band that ends there, but in counts 80-84 holds age 80."""
        ages = as_numbers("age", age)
        inside = np.nextafter(ages, np.inf) if frame.data.banded else ages
        return cls(inside, np.arange(ages.size), np.ones(ages.size), pd.DataFrame({"age": ages}))

    @classmethod
    def bands(cls, frame: ModelFrame, profiles: Profiles) -> "Ages":
        """The mean over each of the model's bands, weighted by the stratum's own time at risk.

        In a band where it has none, the ages that others were followed at count alike.
        """
        matrix, edges, jumps = frame.matrix, frame.edges, frame.matrix.jumps(profiles)
        drifts = frame.stepped and matrix.trends and "year" in profiles.values
        if frame.data.aggregated or not (drifts or jumps.size):
            mesh, time = frame.padded_mesh, frame.lexis.at_nodes
            time = extended(time, (*time.shape[:2], mesh.nodes.size))
        else:
            mesh = mesh_over([frame], np.append(edges, jumps), followed_span(frame))
            time = person_time(frame, mesh)
        age, time = np.ravel(mesh.nodes), time[:, profiles.stratum]
        place, count = np.searchsorted(edges[1:-1], age), edges.size - 1
        weights = np.where(sums_by(place, time, count)[..., place] > 0, time, even_weights(mesh))
        spare = shared_capacity("bands", count, _SPARE_BANDS) - count
        found = cls(age, place, weights, band_keys(edges), spare)
        return found if mesh is frame.padded_mesh else found.with_room()

    @classmethod
    def middles(cls, frame: ModelFrame) -> "Ages":
        """One age in each piece of a piecewise rate, or else in each band.

        At one age, a log rate is linear in a spline's parameters.
        """
        mesh, cuts = frame.padded_mesh, frame.edges[1:-1]
        if frame.stepped:
            cuts = np.union1d(cuts, step_cuts(frame.binding.intensities.baselines))
        age, weights = np.ravel(mesh.nodes), even_weights(mesh)
        count = shared_capacity("bands tested", cuts.size + 1, _SPARE_BANDS)
        total, moment = sums_by(
            np.searchsorted(cuts, age), np.stack([weights, age * weights]), count
        )
        middle = np.where(total > 0, moment / np.where(total > 0, total, 1), age[0])
        return cls(middle, np.arange(count), 1.0 * (total > 0), pd.DataFrame(index=range(count)))

    def with_room(self) -> "Ages":
        """With further ages that have no weight, so that other data have as many."""
        size = room("ages that are averaged", self.age.size, least=16)
        weights = extended(self.weights, (*self.weights.shape[:-1], size))
        age, place = padded(self.age, size, None), padded(self.place, size, None)
        return replace(self, age=age, place=place, weights=weights)

    def own(self, function: Callable[[Params], Array], values: int) -> Callable[[Params], Array]:
        """A quantity with `values` values, from a function that has the means on its last axis."""
        return leading(function, values, len(self.keys), len(self.keys) + self.spare)


def band_keys(edges: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"age": edges[:-1], "age_end": edges[1:]})


def surface(frame: ModelFrame, profiles: Profiles, age: np.ndarray) -> tuple[Surface, np.ndarray]:
    """The rates, and whether the data bear on each."""
    z = frame.matrix.along(profiles, age)
    known = frame.binding.known(profiles.stratum, age, z)
    return Surface(frame.binding.intensities, age, profiles.stratum, z), known


def averages(frame: ModelFrame, profiles: Profiles, ages: Ages, transitions: Any) -> Averages:
    rates, known = surface(frame, profiles, ages.age)
    transitions, count = np.asarray(transitions), len(ages.keys) + ages.spare
    weights = np.broadcast_to(ages.weights, known.shape)[transitions]
    total = sums_by(ages.place, weights, count)
    usable = (total > 0) & (sums_by(ages.place, (weights != 0) & ~known[transitions], count) == 0)
    weights = weights / np.where(total > 0, total, 1)[..., ages.place]
    mask = np.where(usable, 1.0, np.nan).swapaxes(0, 1)
    return Averages(rates, transitions, ages.place, weights, mask)


def warn_outside(frame: ModelFrame, age: np.ndarray) -> None:
    lower, upper = frame.span
    beyond = age[(age < lower) | (age > upper)]
    if beyond.size:
        warn(
            f"The data cover the ages {lower:g} to {upper:g}, so what is asked of age "
            f"{beyond[0]:g} is extrapolated."
        )


def warn_of_other_years(frame: ModelFrame, profiles: Profiles, age: np.ndarray) -> None:
    cuts = frame.matrix.period_cuts
    years = frame.matrix.years(profiles, age)
    if cuts.size and (years.min() < cuts[0] or years.max() > cuts[-1]):
        warn(f"Years outside {cuts[0]:g} to {cuts[-1]:g} take the rates of the nearest period.")
    spells = frame.data.spells
    for name in profiles.given & {"year", "birth"} if frame.matrix.trends else ():
        ages = np.stack([spells.start, spells.stop])
        if frame.data.aggregated:
            year, ages = spells.birth + spells.age, np.where(np.isinf(ages), spells.age, ages)
            times = year if name == "year" else year - ages
        else:
            times = spells.birth + ages if name == "year" else spells.birth
        first, last, asked = np.floor(times.min()), np.floor(times.max()), profiles.values[name]
        for time in asked[(asked < first - 1) | (asked > last + 1)][:1]:
            warn(
                f"In the data, {name} runs from {first:g} to {last:g}, so what is asked of "
                f"{time:g} extrapolates the trend."
            )
