"""Vardi's estimator, and the product limit, which holds whatever incidence did in the past."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxinc.arguments import as_number
from jaxinc.arrays import Array, Params, padded
from jaxinc.designs.prevalent_cohort.checks import warn_of_early_deaths
from jaxinc.designs.prevalent_cohort.data import Cohort
from jaxinc.designs.prevalent_cohort.quantities import CohortResult, times_asked
from jaxinc.errors import FitError, InputError, collect_notes, option, warn
from jaxinc.inference.declared import quantity
from jaxinc.inference.estimators import Estimator
from jaxinc.inference.influence import Influence
from jaxinc.inference.padding import room
from jaxinc.inference.programs import Program
from jaxinc.inference.quantity import Quantity
from jaxinc.inference.results import Result, of_fit
from jaxinc.likelihoods.aalen_johansen import RiskSets, running_sum
from jaxinc.likelihoods.prevalent_cohort import Screening
from jaxinc.likelihoods.prevalent_cohort_masses import FreeMasses
from jaxinc.likelihoods.vardi import Point
from jaxinc.rates.parameter import Parameter, Parameters
from jaxinc.tables.times import snap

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


class ProductLimit(Estimator):
    """Its parameters are the `hazard` at each time of death."""

    risk_sets: RiskSets
    event: Array

    @classmethod
    def of(cls, entry: np.ndarray, stop: np.ndarray, event: np.ndarray) -> "ProductLimit":
        """Each case is at risk on (entry, stop]."""
        stop, event = np.maximum(entry, stop), event & (stop > entry)
        return cls(RiskSets.of(entry, stop, np.unique(stop[event])), event)

    def padded(self, cases: int, times: int) -> "ProductLimit":
        return ProductLimit(self.risk_sets.padded(cases, times), padded(self.event, cases))

    def __call__(self, weights: Array) -> tuple[Params, Array]:
        own = weights[: self.event.size]
        return {"hazard": self.risk_sets.hazard(own, self.event)}, jnp.sum(own) > 0


_estimate = Program(ProductLimit.__call__)


class ProductLimitResult(Result):
    """The Kaplan-Meier estimate with delayed entry, with errors from each person's influence."""

    def __init__(self, model: Any, start: float) -> None:
        cohort = model._cohort
        start = float(snap(cohort.total, np.array([as_number("start", start, least=0.0)]))[1][0])
        entry = np.maximum(cohort.backward, start)
        estimator = ProductLimit.of(entry, cohort.total, cohort.event)
        if not np.any(estimator.event):
            raise InputError(
                f"{cohort.table.name} has no deaths after both recruitment and time {start:g}."
            )
        self._deaths = deaths = estimator.risk_sets.times
        estimator = estimator.padded(
            cohort.slots, room("times of death", deaths.size, cohort.slots)
        )
        with collect_notes() as notes:
            _warn_of_thin_risk_sets(cohort, entry, start)
            if start == 0:
                warn_of_early_deaths(cohort, f"Start later, with {option('start')}.")
        point = jax.device_get(_estimate(estimator, cohort.sampling.weights)[0])
        influence = Influence(estimator, cohort.sampling, point, adjusted=True)
        super().__init__(model, influence, notes, {"hazard": deaths.size})

    @quantity(
        "Product-limit survival, which does not assume a constant incidence",
        name="survival_product_limit",
        default=True,
    )
    def survival(self, time: Any = None) -> Quantity:
        """The chance of living longer than `time` after onset, for a case alive at `start`.

        It is empty beyond the longest time, unless it has reached 0.
        """
        cohort, fit = self.model._cohort, self._fit
        times, reached = times_asked(cohort, time)
        passed = np.searchsorted(fit._deaths, reached, side="right")
        ended = np.append(False, np.logical_or.accumulate(fit.params["hazard"] > 1 - 1e-9))[passed]
        known = ended | (
            snap(cohort.total, padded(times, reached.size, None))[1] <= cohort.total.max()
        )
        function = eqx.Partial(_survival, passed, known)
        return Quantity(function, pd.DataFrame({"time": times}), "logit")

    def summary(self, *, level: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """Survival at a few round times."""
        return self.survival(level=level, interval=interval)


def _survival(passed: Array, known: Array, params: Params) -> Array:
    # Sums of weights carry rounding error, so the last one at risk may die with a hazard below 1.
    ends = params["hazard"] > 1 - 1e-9
    logs = running_sum(jnp.log1p(-jnp.where(ends, 0.0, params["hazard"])))
    ended = jnp.any(ends) & (jnp.argmax(ends) < passed)
    return jnp.where(known, jnp.where(ended, 0.0, jnp.exp(jnp.append(0.0, logs)[passed])), jnp.nan)


def _warn_of_thin_risk_sets(cohort: Cohort, entry: np.ndarray, start: float) -> None:
    table, remedy = cohort.table, f"Start later, with {option('start')}."
    if (at_once := cohort.event & (cohort.total == cohort.backward) & (cohort.total > start)).any():
        warn(
            f"{table.name}: death comes at recruitment in {table.rows(at_once)}. With no time at "
            "risk, the product-limit estimate leaves those out."
        )
    followed = np.flatnonzero(cohort.total > entry)
    followed = followed[np.argsort(entry[followed])]
    reached = np.maximum.accumulate(cohort.total[followed])[:-1]
    following = entry[followed[1:]]
    for k in np.flatnonzero(following >= reached)[:1]:
        last = followed[: k + 1][cohort.total[followed[: k + 1]] == reached[k]]
        if cohort.event[last].all():
            warn(
                f"{table.name}: everyone at risk at {reached[k]:g} dies, so the product-limit "
                f"estimate is 0 from then on, though {following.size - k:,} enter later. {remedy}"
            )
        elif following[k] > reached[k]:
            warn(
                f"{table.name}: nobody is at risk from {reached[k]:g} to {following[k]:g}, so the "
                f"product-limit estimate takes it that nobody dies then. {remedy}"
            )
