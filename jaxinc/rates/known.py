"""Known inputs inside a likelihood or a quantity: tables by age and year, and their errors."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxinc.arrays import Array, Params
from jaxinc.rates.parameter import Parameters
from jaxinc.rates.terms import At, Domain, Shape

_T = TypeVar("_T")


class KnownInput(eqx.Module):
    """A part of a pytree that holds rates which are given, and which `model.data` shows by name."""

    @abc.abstractmethod
    def stated(self) -> Mapping[str, Array]:
        """The values that the user gave."""

    @abc.abstractmethod
    def given(self, data: Mapping[str, Array]) -> Any:
        """The same part, with the values that `data` has under those names."""


def known_inputs(tree: Any) -> dict[str, Array]:
    found = filter(_is_known, jax.tree.leaves(tree, is_leaf=_is_known))
    return {name: values for each in found for name, values in each.stated().items()}


def with_known_inputs(tree: _T, data: Mapping[str, Array]) -> _T:
    """The pytree with those of its known inputs that are in `data` replaced."""

    def given(node: Any) -> Any:
        return node.given({**node.stated(), **data}) if _is_known(node) else node

    return jax.tree.map(given, tree, is_leaf=_is_known)


def _is_known(node: Any) -> bool:
    return isinstance(node, KnownInput)


class Input(eqx.Module):
    """values × exp(Σ loadings × z[slots]), where z is the model's vector of uncertain inputs.

    `slots` and `loadings` have one more axis than `values`. It is empty for a certain rate.
    """

    values: Array
    slots: Array
    loadings: Array

    def __call__(self, params: Params) -> Array:
        if not self.slots.shape[-1]:
            return self.values
        deviates = jnp.asarray(params["inputs"])[self.slots]
        return self.values * jnp.exp(jnp.sum(self.loadings * deviates, axis=-1))


class OpenInput(Input, KnownInput):
    """One whose `values` are a function, `derived`, of the numbers that the user stated."""

    name: str = eqx.field(static=True)
    source: Array
    derived: Callable[[Array], Array] = eqx.field(static=True)

    def stated(self) -> Mapping[str, Array]:
        return {self.name: self.source}

    def given(self, data: Mapping[str, Array]) -> Input:
        return Input(self.derived(data[self.name]), self.slots, self.loadings)


def _neighbours(xp: ModuleType, points: Array, x: Array) -> tuple[Array, Array, Array]:
    """The two points around each x, or the two nearest, and the linear weight of the upper one."""
    points = xp.asarray(points)
    below = xp.clip(xp.searchsorted(points, x, side="right") - 1, 0, max(points.size - 2, 0))
    above = xp.minimum(below + 1, points.size - 1)
    gap = points[above] - points[below]
    return below, above, xp.where(gap > 0, (x - points[below]) / xp.where(gap > 0, gap, 1), 0)


class Lookup(Shape, KnownInput):
    """A table of rates without parameters.

    Bands of age are steps, and exact ages are interpolated. The rate is constant within a calendar
    year. Years between those of the table are interpolated, and years outside it take the nearest.
    Interpolation is on the log scale, which is exact for a Gompertz rate, unless a neighbour is 0.

    Attributes:
        ages: The start of each band, or the exact ages.
        years: The middle of each of the table's periods.
        column, rows: The table's rates by row, and the row of each year and age.
        new_years: The calendar times at which the rate changes.
    """

    name: str = eqx.field(static=True)
    ages: Array
    years: Array
    column: Array
    rows: Array
    new_years: Array
    banded: bool = eqx.field(static=True)

    def stated(self) -> Mapping[str, Array]:
        return {self.name: self.column}

    def given(self, data: Mapping[str, Array]) -> "Lookup":
        return dataclasses.replace(self, column=data[self.name])

    def cells(self, xp: ModuleType, age: Array, year: Array) -> tuple[Array, Array]:
        """For each point, four places in the flattened `rows` and their weights.

        `xp` is `numpy` or `jax.numpy`.
        """
        age, year = xp.broadcast_arrays(age, year)
        young, old, older = _neighbours(xp, self.ages, age)
        if self.banded:
            older = xp.where(older >= 1, 1.0, 0.0)
        early, late, later = _neighbours(xp, self.years, xp.floor(year) + 0.5)
        later = xp.clip(later, 0, 1)
        corners = [
            (y * self.ages.size + a, u * v)
            for y, u in ((early, 1 - later), (late, later))
            for a, v in ((young, 1 - older), (old, older))
        ]
        places, weights = zip(*corners, strict=True)
        return xp.stack(places, axis=-1), xp.stack(weights, axis=-1)

    def blend(self, xp: ModuleType, places: Array, weights: Array) -> Array:
        table = xp.asarray(self.column)[xp.ravel(self.rows)]
        values = table[places]
        positive = xp.all((values > 0) | (weights == 0), axis=-1)
        geometric = xp.prod(xp.where(values > 0, values, 1) ** weights, axis=-1)
        linear = xp.clip(xp.sum(values * weights, axis=-1), table.min(), table.max())
        return xp.where(positive, geometric, linear)

    def factor(self, params: Params, at: At) -> Array:
        return self.blend(jnp, *self.cells(jnp, at.age, at.year))

    def log_rate(self, params: Params, age: Array, year: Array) -> Array:
        return jnp.log(jnp.maximum(self.factor(params, At(age, year)), 1e-300))

    def jumps(self) -> Array:
        return self.ages

    def year_jumps(self) -> Array:
        return self.new_years

    def depends_on(self) -> set[str]:
        return {"age", "year"} if self.years.size > 1 else {"age"}

    def parameters(self, domain: Domain) -> Parameters:
        return {}
