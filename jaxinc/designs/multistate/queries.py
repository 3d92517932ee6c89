"""Fitted rates at the ages and for the people that a question is about."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxinc.arguments import as_numbers
from jaxinc.arrays import Array, Params
from jaxinc.designs.multistate.assembly import Assembly
from jaxinc.designs.multistate.sizes import extended, leading
from jaxinc.designs.multistate.terms import Profiles
from jaxinc.errors import warn
from jaxinc.likelihoods.multistate import Intensities
from jaxinc.padding import shared_capacity

# Without cuts, a smooth rate is reported in five to eleven bands.
_SPARE_BANDS = 6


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
        weights: [age, mean].
        mask: 1, or NaN for a mean that the data cannot estimate.
    """

    surface: Surface
    transitions: Array
    weights: Array
    mask: Array

    def unmasked(self, params: Params) -> Array:
        return jnp.swapaxes(self.surface(params)[self.transitions] @ self.weights, 0, 1)

    def __call__(self, params: Params) -> Array:
        return self.unmasked(params) * self.mask


@dataclass(frozen=True, eq=False)
class Ages:
    """Ages, the matrix that averages over them, and the keys of its columns."""

    age: np.ndarray
    weights: np.ndarray
    keys: pd.DataFrame

    @classmethod
    def exact(cls, assembly: Assembly, age: Any) -> "Ages":
        """An age on a cut is in the band that ends there, but in counts 80-84 holds age 80."""
        ages = as_numbers("age", age)
        inside = np.nextafter(ages, np.inf) if assembly.data.banded else ages
        return cls(inside, np.eye(ages.size), pd.DataFrame({"age": ages}))

    @classmethod
    def bands(cls, assembly: Assembly) -> "Ages":
        """The mean over each of the model's bands, or over the part of it that was followed."""
        mesh, edges = assembly.padded_mesh, assembly.edges
        age = np.ravel(mesh.nodes)
        inside = np.searchsorted(edges[1:-1], age)[:, None] == np.arange(edges.size - 1)
        weights = inside * np.outer(mesh.widths, mesh.rule).reshape(-1, 1)
        weights = weights / np.where(weights.any(axis=0), weights.sum(axis=0), 1)
        return cls(age, weights, band_keys(edges))

    def padded(self) -> "Ages":
        """With further means that have no weight and no key, as many as earlier tables had."""
        room = shared_capacity("bands", len(self.keys), _SPARE_BANDS)
        return Ages(self.age, extended(self.weights, (self.age.size, room)), self.keys)

    def own(self, function: Callable[[Params], Array], values: int) -> Callable[[Params], Array]:
        """A quantity with `values` values, from a function that has the means on its last axis."""
        return leading(function, values, len(self.keys), self.weights.shape[1])

    def middles(self) -> "Ages":
        """One age for each band, at which a log rate is linear in a spline's parameters."""
        return Ages(self.age @ self.weights, np.diag(self.weights.any(axis=0) * 1.0), self.keys)


def band_keys(edges: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"age": edges[:-1], "age_end": edges[1:]})


def surface(assembly: Assembly, profiles: Profiles, age: np.ndarray) -> tuple[Surface, np.ndarray]:
    """The rates, and whether the data bear on each."""
    z = assembly.terms.along(profiles, age)
    known = assembly.binding.known(profiles.stratum, age, z)
    return Surface(assembly.binding.intensities, age, profiles.stratum, z), known


def averages(assembly: Assembly, profiles: Profiles, ages: Ages, transitions: Any) -> Averages:
    rates, known = surface(assembly, profiles, ages.age)
    transitions = np.asarray(transitions)
    usable = (~known[transitions] @ ages.weights == 0) & ages.weights.any(axis=0)
    return Averages(rates, transitions, ages.weights, np.where(usable, 1.0, np.nan).swapaxes(0, 1))


def warn_outside(assembly: Assembly, age: np.ndarray) -> None:
    lower, upper = assembly.span
    beyond = age[(age < lower) | (age > upper)]
    if beyond.size:
        warn(
            f"The data cover the ages {lower:g} to {upper:g}, so what is asked of age "
            f"{beyond[0]:g} is extrapolated."
        )


def warn_of_other_years(assembly: Assembly, profiles: Profiles, age: np.ndarray) -> None:
    cuts = assembly.terms.period_cuts
    years = assembly.terms.years(profiles, age)
    if cuts.size and (years.min() < cuts[0] or years.max() > cuts[-1]):
        warn(f"Years outside {cuts[0]:g} to {cuts[-1]:g} take the rates of the nearest period.")
