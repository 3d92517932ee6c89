"""Vardi's estimator as a result."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxinc.arrays import Array, Params
from jaxinc.designs.prevalent_cohort.checks import warn_of_early_deaths
from jaxinc.designs.prevalent_cohort.data import Cohort
from jaxinc.designs.prevalent_cohort.quantities import CohortResult
from jaxinc.errors import FitError, option, warn
from jaxinc.inference.estimators import Estimator
from jaxinc.inference.influence import Influence
from jaxinc.inference.programs import Program
from jaxinc.inference.results import of_fit
from jaxinc.likelihoods.prevalent_cohort import Screening
from jaxinc.likelihoods.prevalent_cohort_masses import FreeMasses
from jaxinc.likelihoods.vardi import Point
from jaxinc.padding import padded, room
from jaxinc.rates.parameter import Parameter, Parameters

# Bounds on the log-likelihood left to gain. A bound g puts every smooth quantity within about
# √(2g) standard errors of its value at the maximum.
FIT_TOLERANCE = 1e-10
REPLICATE_TOLERANCE = 1e-6


class VardiEstimator(Estimator):
    masses: FreeMasses
    screening: Screening
    tolerance: float = eqx.field(static=True)
    gain: Array | None = None

    def __call__(self, weights: Array) -> tuple[Params, Array]:
        point, converged = self._maximum(weights)
        shares, found = self.screening.maximum(weights)
        return self.masses.params(point) | shares, found & converged

    def near(self, weights: Array) -> tuple[Estimator, Array]:
        point, converged = self._maximum(weights)
        return _Tangent(self.masses, self.screening, weights, point), converged

    def working_size(self) -> int:
        """The solver's four inputs and four outputs. It works on few replicates at a time."""
        return 9 * self.masses.times.size

    def _maximum(self, weights: Array) -> tuple[Point, Array]:
        return self.masses.maximum(self.screening.timed(weights), self.tolerance, self.gain)


class _Tangent(Estimator):
    masses: FreeMasses
    screening: Screening
    weights: Array
    point: Point

    def __call__(self, weights: Array) -> tuple[Params, Array]:
        more = self.screening.timed(weights - self.weights)
        shares, found = self.screening.maximum(weights)
        return self.masses.params(self.point, more) | shares, found


@Program
def _solved(estimator: VardiEstimator, weights: Array) -> tuple[Estimator, Params, Array]:
    tangent: Any
    tangent, converged = estimator.near(weights)
    shares, found = estimator.screening.maximum(weights)
    return tangent, estimator.masses.params(tangent.point) | shares, jnp.all(converged & found)


class VardiResult(CohortResult):
    """The nonparametric maximum likelihood estimate of a `PrevalentCohortModel`.

    Its standard errors come from each person's influence on the estimate.
    """

    def summary(self, *, level: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """The mean duration, and any prevalence and incidence: term, estimate, se, lower, upper."""
        return self._main_results(level, interval)

    @of_fit
    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimate. It is within 10⁻¹⁰ of the maximum."""
        with jax.enable_x64(True):
            return float(self.model.loglik(self.params))

    def _estimator(self) -> Estimator:
        estimator: Any = self._uncertainty.estimator
        weights = padded(self._cohort.case_weights, self._cohort.slots)
        gain = estimator.masses.gain(self._uncertainty.point, weights)
        return dataclasses.replace(estimator, tolerance=REPLICATE_TOLERANCE, gain=gain)

    def _describe_fit(self) -> str:
        return self.model._description


def free_masses(cohort: Cohort, growth: float) -> tuple[FreeMasses, Parameters]:
    """The cases and their parameters, which start with the same mass for each case."""
    masses = FreeMasses.of(
        cohort.backward, cohort.total, cohort.event, cohort.band, cohort.history, growth
    )
    start = np.log(np.bincount(masses.slot, cohort.case_weights)[masses.filled])
    slots = length = room("distinct totals", masses.times.shape[1], cohort.slots)
    if cohort.bands > 1:
        length = room("distinct totals of all bands", start.size, cohort.slots)
    return masses.padded(cohort.slots, slots, length), {"log_mass": Parameter(start)}


def with_all_cells(cohort: Cohort) -> Screening:
    """The screening, with a cell for each pair of bands that a case could have."""
    return cohort.screening.with_cells(
        cohort.bands * (cohort.bands + 1 + 2 * bool(cohort.earlier)) // 2
    )


def censored_from(cohort: Cohort) -> np.ndarray:
    """Each band's longest time if someone is censored there, and otherwise ∞."""
    longest = np.zeros(cohort.bands)
    np.maximum.at(longest, cohort.band, cohort.total)
    last = (cohort.total == longest[cohort.band]) & ~cohort.event
    return np.where(np.isin(np.arange(cohort.bands), cohort.band[last]), longest, np.inf)


def maximise_masses(model: Any) -> Influence:
    cohort, likelihood = model._cohort, model._likelihood
    estimator = VardiEstimator(likelihood.cases, likelihood.screening, FIT_TOLERANCE)
    tangent, params, found = jax.device_get(_solved(estimator, cohort.sampling.weights))
    if not found:
        raise FitError(
            "Vardi's estimator did not reach its maximum. Check the times and weights for values "
            "that differ by many orders of magnitude."
        )
    _warn_of_extremes(model, params)
    warn_of_early_deaths(cohort, "Compare a Weibull or gamma duration.")
    if cohort.inputs:
        params["inputs"] = np.zeros(cohort.inputs)
    return Influence(estimator, cohort.sampling, params, tangent, adjusted=True)


def _warn_of_extremes(model: Any, params: Params) -> None:
    cohort, masses = model._cohort, model._likelihood.cases
    density = masses.masses(params) / masses.reach
    slot = masses.slot[: len(cohort)]
    mass = (density / density.sum(axis=1, keepdims=True)).ravel()[slot]
    brief = np.sum(density * (masses.times < 2 * cohort.follow_up.rounding)) / density.sum()
    if brief > 0.2:
        warn(
            f"{cohort.table.name} gives times only to the year or the month, and {brief:.0%} of "
            "new cases die within two of those. Vardi's estimator rests on the shortest times, so "
            "the mean duration may be some per cent too high. Compare "
            f"{option('duration', 'weibull')}."
        )
    for z in range(cohort.bands):
        rows = np.flatnonzero(cohort.band == z)
        among = f" with onset at ages {cohort.census.labels[z]}" if cohort.census else ""
        if np.isfinite(longest := model._known_until[z]):
            k = rows[(cohort.total[rows] == longest) & ~cohort.event[rows]][0]
            warn(
                f"{cohort.table.name}, row {cohort.table.row(k)}: the longest time{among} "
                f"({longest:g}) is censored. The {100 * mass[k]:.2g}% of new cases who live that "
                "long are taken to die then, so the mean duration may be too low and incidence too "
                "high. Compare a parametric duration."
            )
        k = rows[cohort.total[rows].argmin()]
        tied = np.sum(slot == slot[k])
        if mass[k] / tied > max(0.1, 20 / rows.size):
            warn(
                f"{cohort.table.name}, row {cohort.table.row(k)}: the shortest time{among} "
                f"({cohort.total[k]:g}) stands for {mass[k]:.0%} of all new cases, since so short "
                "a disease is seldom caught by a survey. Check it, and compare a parametric "
                "duration."
            )
