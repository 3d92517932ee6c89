"""From rates and a history to a function that gives prevalence at any points."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params, padded
from jaxinc.designs.prevalence.cells import Groups, Points
from jaxinc.designs.prevalence.inputs import KnownInputs
from jaxinc.errors import FitError, InputError
from jaxinc.inference.padding import shared_capacity
from jaxinc.inference.quantity import Combined, evaluate
from jaxinc.process.grid import Grid, lay_grid
from jaxinc.process.mortality import excess_and_remission
from jaxinc.process.prevalence import BandAverage, CohortPrevalence
from jaxinc.rates.terms import Rate

CumulativeHazard = Callable[[Params], Array]

# Halving every step must move no prevalence by more than this share of itself.
_ACCURACY = 1e-6
_MOST_HALVINGS = 8

NEGATIVE = (
    "These rates make prevalence negative: general mortality exceeds that of the healthy by more "
    "than the disease can explain. Give the mortality ratio instead."
)


class Baseline(Protocol):
    """The prevalence at one time, from which cohorts are followed."""

    @property
    def year(self) -> float: ...

    def cumhaz(self, groups: Groups, group: np.ndarray, age: np.ndarray) -> CumulativeHazard:
        """H at these ages. It is 0 at the start age."""


@dataclass(frozen=True)
class Change:
    """A what-if: incidence is multiplied by `factor` from the time `year` on."""

    factor: float
    year: float


@dataclass(frozen=True, eq=False)
class Dynamics:
    """Everything that determines prevalence, but for the parameters.

    Attributes:
        incidence: None if incidence is among the known `inputs`.
        baseline: None if every cohort is followed from the start age.
        steady_until: In a steady state, the time before which all rates were as they are then.
        step: The longest step of the solver, if the user has set it.
    """

    incidence: Rate | None
    inputs: KnownInputs
    start_age: float
    baseline: Baseline | None = None
    steady_until: float = -np.inf
    step: float | None = None
    halvings: int = 0

    def cumhaz(self, points: Points, change: Change | None = None) -> CumulativeHazard:
        """H = −log(1 − p) at the points, or in their bands, as a function of the parameters."""
        if points.age.min() < self.start_age:
            raise InputError(
                f"Age {points.age.min():g} is below the start age ({self.start_age:g}), "
                "where prevalence is 0 and the model begins."
            )
        if self.baseline is not None and points.year.min() < self.baseline.year - 1e-9:
            raise InputError(
                f"Prevalence is followed forward from {self.baseline.year:.14g}, so it is not "
                f"known at {points.year.min():.14g}. A whole year means its middle."
            )
        steady = np.isfinite(self.steady_until) and not self.inputs.uses_year
        timeless = change is None and bool(steady or points.year.max() <= self.steady_until)
        born = np.zeros(points.age.size) if timeless else np.round(points.year - points.age, 9)
        cohorts, cohort = np.unique(np.stack([points.group, born]), axis=1, return_inverse=True)
        group, birth = cohorts[0].astype(int), cohorts[1]
        first_age = np.full(birth.size, self.start_age)
        if self.baseline is not None:
            first_age = np.maximum(first_age, self.baseline.year - birth)
        grid = self._grid(points, cohort, first_age, birth, timeless, change)
        if points.purpose is not None:
            grid = _padded(grid, points.purpose)
            size = grid.edges.shape[1]
            group, birth, first_age = (padded(x, size, None) for x in (group, birth, first_age))

        first: CumulativeHazard = Combined(jnp.asarray, np.zeros(birth.size))
        if self.baseline is not None:
            first = self.baseline.cumhaz(points.groups, group, first_age)
        ages = grid.ages
        calendar = np.full_like(ages, -np.inf) if timeless else birth + ages
        years = np.maximum(calendar, self.steady_until)
        factor = (
            np.ones(()) if change is None else np.where(calendar > change.year, change.factor, 1.0)
        )
        solved = CohortPrevalence(
            incidence=self.incidence,
            first=first,
            widths=grid.widths,
            ages=ages,
            years=years,
            covariates=points.groups.x[group],
            known=self.inputs.at(points.groups, group, ages, years),
            change=factor,
            points=grid.edge_of_point * birth.size + cohort,
            from_birth=bool(self.start_age == 0),
        )
        return solved if points.weights is None else BandAverage(solved, points.weights)

    def refined(self) -> "Dynamics":
        if self.halvings == _MOST_HALVINGS:
            raise FitError(
                "The prevalence equation cannot be solved accurately. A rate may jump (give a "
                "Custom rate its `jumps`, and other steps as a table), or be far too large."
            )
        return dataclasses.replace(self, halvings=self.halvings + 1)

    def is_accurate(
        self, points: Points, params: Params, coarse: np.ndarray, change: Change | None = None
    ) -> bool:
        """Whether the cumulative hazard on this grid, `coarse`, survives halving its steps."""
        if points.purpose is not None:
            points = dataclasses.replace(points, purpose=f"the check of {points.purpose}")
        fine = evaluate(self.refined().cumhaz(points, change), params)
        return bool(np.all(np.abs(fine - coarse) <= _ACCURACY * np.abs(fine) + 1e-15))

    def accurate_cumhaz(
        self, points: Points, params: Params, change: Change | None = None
    ) -> CumulativeHazard:
        """Like `cumhaz`, on a grid that has been checked at these parameters."""
        cumhaz = self.cumhaz(points, change)
        values = evaluate(cumhaz, params)
        if not self.is_accurate(points, params, values, change):
            return self.refined().accurate_cumhaz(points, params, change)
        refuse_negative(values)
        return cumhaz

    def _grid(
        self,
        points: Points,
        cohort: np.ndarray,
        first_age: np.ndarray,
        birth: np.ndarray,
        timeless: bool,
        change: Change | None,
    ) -> Grid:
        self.inputs.require(points.groups, points.group, first_age[cohort], points.age)
        jumps, year_jumps = self.inputs.jumps(points.groups)
        if self.incidence is not None:
            jumps = np.append(jumps, self.incidence.pieces())
            year_jumps = np.append(year_jumps, self.incidence.year_jumps())
        year_jumps = year_jumps[year_jumps > self.steady_until]
        if self.inputs.uses_year:
            year_jumps = np.append(year_jumps, self.steady_until)
        if change is not None:
            year_jumps = np.append(year_jumps, change.year)
        longest = self.step or self._longest_step(points)
        return lay_grid(
            first_age,
            birth,
            cohort,
            points.age,
            jumps,
            year_jumps[: 0 if timeless else None],
            longest,
            self.halvings,
        )

    def _longest_step(self, points: Points) -> float:
        """An eighth of the ages, or less where excess mortality and remission are fast."""
        known = self.inputs.at(points.groups, points.group, points.age, points.year)
        removal = excess_and_remission({role: rate.values for role, rate in known.items()})
        fastest = np.max(np.abs(removal.get("share", 0.0)) + np.abs(removal.get("odds", 0.0)))
        span = float(points.age.max()) - self.start_age
        return 1 / max(8 / span if span > 0 else 1.0, float(fastest))


def _padded(grid: Grid, purpose: str) -> Grid:
    """With steps of no length and copies of the last cohort, up to the size of earlier grids."""
    edges, cohorts = grid.edges.shape
    more = (
        (0, shared_capacity(f"edges of {purpose}", edges, edges // 4 + 4) - edges),
        (0, shared_capacity(f"cohorts of {purpose}", cohorts, cohorts // 6) - cohorts),
    )
    return Grid(np.pad(grid.edges, more, mode="edge"), grid.edge_of_point)


def refuse_negative(cumhaz: np.ndarray) -> None:
    if cumhaz.min() < 0:
        raise InputError(NEGATIVE)


def prevalence_of(cumhaz: CumulativeHazard, params: Params) -> Array:
    return -jnp.expm1(-cumhaz(params))
