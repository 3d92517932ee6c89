"""The state of the population at many points, from one lattice of ages and birth cohorts.

The cohorts share their steps of age. A point is interpolated along the step that holds it, and
across the six cohorts around it. If no rate changes with time, one cohort stands for all.
Each population has cohorts of its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params
from jaxinc.process.grid import Grid
from jaxinc.process.joint import SharedRates, cumulative, hermite, solve_shares
from jaxinc.rates.terms import At, Term

_NEIGHBOURS = np.arange(-2, 4)
# It bounds the memory that the derivatives at very many points take.
_POINTS_AT_ONCE = 4096


class State(NamedTuple):
    """S exp(∫ m0), C exp(∫ m0), ∫ m0, ∫ (m1 − m0) and ∫ i, at each point."""

    healthy: Array
    diseased: Array
    mortality: Array
    excess: Array
    incidence: Array


class Lattice(eqx.Module):
    """The steps to solve, and the weights that interpolate each point from them.

    Attributes:
        ages, years: As [step, node, cohort]. The ages have one cohort.
        population: That of each cohort.
        step, cohort: For each point, its step and the cohorts around it.
        weights: As [point, cohort around it, 4].
    """

    widths: Array
    ages: Array
    years: Array
    population: Array
    step: Array
    cohort: Array
    weights: Array

    @classmethod
    def through(
        cls,
        grid: Grid,
        spacing: float | None,
        age: np.ndarray,
        birth: np.ndarray,
        population: np.ndarray,
    ) -> "Lattice":
        """`grid` has the steps of one cohort, and `spacing` is the time between cohorts, if any."""
        edges = grid.edges[:, 0]
        step = np.clip(np.searchsorted(edges, age) - 1, 0, edges.size - 2)
        along = hermite((age - edges[step]) / np.maximum(np.diff(edges)[step], 1e-300))
        if spacing is None:
            births, cohort, across = np.zeros(1), np.zeros((age.size, 1), int), np.ones((1, 1))
        else:
            below, fraction = np.divmod(birth / spacing, 1)
            cohort = (below - below.min()).astype(int)[:, None] + np.arange(_NEIGHBOURS.size)
            births = spacing * (below.min() + _NEIGHBOURS[0] + np.arange(cohort.max() + 1))
            powers = np.vander(fraction, _NEIGHBOURS.size)
            across = powers @ np.linalg.inv(np.vander(_NEIGHBOURS))
        present, own = np.unique(population, return_inverse=True)
        cohort, whose = cohort + births.size * own[:, None], present.repeat(births.size)
        births = np.tile(births, present.size)
        # A cohort stops where it is last needed, since a trend may run wild in the far future.
        last = np.zeros(births.size, dtype=int)
        np.maximum.at(last, cohort, step[:, None])
        widths = grid.widths * (np.arange(edges.size - 1)[:, None] <= last)
        weights = across[:, :, None] * along[:, None]
        return cls(widths, grid.ages, grid.ages + births, whose, step, cohort, weights)

    def __call__(self, rates: SharedRates, params: Params) -> State:
        found = rates(params, self.ages, self.years, self.population)
        born = np.outer([1.0, 0.0], np.ones(self.widths.shape[1]))
        curves = [
            *solve_shares(self.widths, found, born),
            *(cumulative(self.widths, found[role]) for role in ("healthy", "excess", "incidence")),
        ]

        def at(point: tuple[Array, Array, Array]) -> State:
            step, cohort, weights = point
            return State(*(jnp.sum(weights * curve[step, cohort]) for curve in curves))

        points = self.step, self.cohort, self.weights
        if self.step.size <= 2 * _POINTS_AT_ONCE:
            return jax.vmap(at)(points)
        return jax.lax.map(at, points, batch_size=_POINTS_AT_ONCE)


class Restart(eqx.Module):
    """Puts an estimated prevalence, at one time, in the place of all earlier history.

    Its odds are (age − start age) × `curve`. Without remission, the cases that this adds or takes
    away only die out, so each point needs just the state of its own cohort at that time.

    Attributes:
        age: The age of each point's cohort at that time, and at least the start age.
        stratum: That of its population, which has a curve of its own.
    """

    curve: Term
    age: Array
    stratum: Array

    def __call__(self, params: Params, start_age: Array, both: State) -> State:
        """`both` holds the points, and then their cohorts at the time of the restart."""
        now, then = (State(*part) for part in jnp.split(jnp.stack(both), 2, axis=1))
        curve = self.curve.factor(params["baseline"], At(self.age, self.age, stratum=self.stratum))
        added = (self.age - start_age) * curve * then.healthy - then.diseased
        return now._replace(diseased=now.diseased + added * jnp.exp(then.excess - now.excess))


def _prevalence(state: State) -> Array:
    return state.diseased / (state.healthy + state.diseased)


def _first_onsets(state: State, rate: dict[str, Array]) -> Array:
    """Among the living. Those who have never been ill are exp(−∫ (i + m0)) of those born."""
    return jnp.exp(-state.incidence) / (state.healthy + state.diseased) * rate["incidence"]


# What a source can see, other than a rate itself. "cases" are first onsets for each birth.
# "history" is C exp(∫ m1), so that its value at y over that at a is the share of the cases aged a
# whose onset was before y. Its factor exp(∫ (m1 − m0)) may overflow, and is left to that division.
MEASURES: dict[str, Callable[[State, dict[str, Array]], Array]] = {
    "prevalence": lambda state, rate: _prevalence(state),
    "onsets": lambda state, rate: (1 - _prevalence(state)) * rate["incidence"],
    "first_onsets": _first_onsets,
    "general": lambda state, rate: rate["healthy"] + _prevalence(state) * rate["excess"],
    "cases": lambda state, rate: jnp.exp(-state.incidence - state.mortality) * rate["incidence"],
    "history": lambda state, rate: state.diseased,
}


class LatticeSums(eqx.Module):
    """For each cell, Σ weight × value / divisor over its terms, as a function of the parameters.

    Attributes:
        age, year, population: The distinct points. The first `solved` need the lattice.
        value, divisor: Places in a vector that holds 1, and then each of `measures` at every point.
    """

    rates: SharedRates
    lattice: Lattice | None
    restart: Restart | None
    age: Array
    year: Array
    population: Array
    value: Array
    divisor: Array
    weight: Array
    cell: Array
    measures: tuple[str, ...] = eqx.field(static=True)
    solved: int = eqx.field(static=True)
    cells: int = eqx.field(static=True)

    def __call__(self, params: Params) -> Array:
        found = self.rates(params, self.age, self.year, self.population)
        if self.lattice is not None:
            state = self.lattice(self.rates, params)
            if self.restart is not None:
                state = self.restart(params, self.rates.start_age, state)
            there = {role: rate[: self.solved] for role, rate in found.items()}
            for name in sorted(MEASURES.keys() & set(self.measures)):
                found[name] = jnp.pad(
                    MEASURES[name](state, there), (0, self.age.size - self.solved)
                )
        values = jnp.concatenate([jnp.ones(1), *(found[name] for name in self.measures)])
        terms = self.weight * values[self.value] / values[self.divisor]
        if "history" in self.measures:
            later, earlier = (
                jnp.asarray(state.excess).at[(place - 1) % self.age.size].get(mode="clip")
                for place in (self.divisor, self.value)
            )
            terms *= jnp.exp(jnp.where(self.divisor > 0, earlier - later, 0.0))
        return jnp.zeros(self.cells).at[self.cell].add(terms)

    def working_size(self) -> int:
        """Roughly how many numbers one gradient holds at once."""
        size = 16 * (self.age.size + self.cell.size)
        if self.lattice is None:
            return size
        return size + 200 * self.lattice.widths.size + 8 * self.lattice.weights.size
