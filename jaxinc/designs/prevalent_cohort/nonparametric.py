"""Vardi's estimator as a result."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from jaxinc.arrays import Array, Params
from jaxinc.designs.prevalent_cohort.cohort import Cohort
from jaxinc.designs.prevalent_cohort.quantities import CohortQuantities
from jaxinc.designs.prevalent_cohort.reweighting import Estimator, Linearised, Reweight
from jaxinc.errors import FitError, warn
from jaxinc.inference.bayes.posterior import Posterior, Reweighable
from jaxinc.inference.replicates import Replicator
from jaxinc.inference.results import Bootstrap, Resamplable
from jaxinc.likelihoods.prevalent_cohort import Screening
from jaxinc.likelihoods.prevalent_cohort_masses import FreeMasses
from jaxinc.rates.parameter import Parameter, Parameters

# Bounds on the log-likelihood left to gain. A bound g puts every smooth quantity within about
# √(2g) standard errors of its value at the maximum.
FIT_TOLERANCE = 1e-10
REPLICATE_TOLERANCE = 1e-6


class VardiEstimator(Estimator):
    masses: FreeMasses
    screening: Screening
    tolerance: float = eqx.field(static=True)
    gain: Array | None

    def __call__(self, weights: Array, noise: Array) -> tuple[Params, Array]:
        params, gap = self.masses.maximum(
            weights[: self.masses.slot.size], self.tolerance, self.gain
        )
        shares, found = self.screening.maximum(weights)
        inputs = {"inputs": noise} if noise.size else {}
        return params | shares | inputs, found & (gap <= self.tolerance)

    def working_size(self) -> int:
        """The solver's four inputs and four outputs. It works on few replicates at a time."""
        return 8 * self.masses.times.size


class VardiQuantities(CohortQuantities):
    def summary(self, *, level: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """The mean duration, and any prevalence and incidence: term, estimate, se, lower, upper."""
        return self._main_results(level, interval)


class VardiBootstrap(VardiQuantities, Bootstrap):
    """A bootstrap of Vardi's estimator over the people screened."""


class VardiPosterior(VardiQuantities, Posterior):
    """The Bayesian bootstrap of Vardi's estimator."""


class VardiFit(VardiQuantities, Resamplable[VardiBootstrap], Reweighable):
    """The nonparametric maximum likelihood estimate of a `PrevalentCohortModel`.

    Its standard errors come from each person's influence on the estimate.
    """

    _bootstrap_type = VardiBootstrap
    _posterior_type = VardiPosterior

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimate. It is within 10⁻¹⁰ of the maximum."""
        with jax.enable_x64(True):
            return float(self.model.loglik(self.params))

    def _replicator(self) -> Reweight:
        gain = self.model._likelihood.cases.gain(self.params, self._cohort.case_weights)
        return _reweight(self.model, REPLICATE_TOLERANCE, gain)

    def _bayesian_replicator(self) -> Replicator:
        return self._replicator().bayesian()

    def _headline(self) -> list[str]:
        return [f"{type(self).__name__}: {self.model._description}"]


def free_masses(cohort: Cohort, growth: float) -> tuple[FreeMasses, Parameters]:
    """The cases and their parameters, which start with the same mass for each case."""
    masses = FreeMasses.of(
        cohort.backward, cohort.total, cohort.event, cohort.band, cohort.history, growth
    )
    start = np.log(np.bincount(masses.slot, cohort.case_weights)[masses.filled])
    return masses, {"log_mass": Parameter(start)}


def censored_from(cohort: Cohort) -> np.ndarray:
    """Each band's longest time if someone is censored there, and otherwise ∞."""
    longest = np.zeros(cohort.bands)
    np.maximum.at(longest, cohort.band, cohort.total)
    last = (cohort.total == longest[cohort.band]) & ~cohort.event
    return np.where(np.isin(np.arange(cohort.bands), cohort.band[last]), longest, np.inf)


def maximise_masses(model: Any) -> Linearised:
    found = Linearised.of(_reweight(model, FIT_TOLERANCE))
    if not found.found:
        raise FitError(
            "Vardi's estimator did not reach its maximum. Check the times and weights for values "
            "that differ by many orders of magnitude."
        )
    _warn_of_extremes(model, found.point)
    return found


def _reweight(model: Any, tolerance: float, gain: Array | None = None) -> Reweight:
    cohort = model._cohort
    estimator = VardiEstimator(model._likelihood.cases, cohort.screening, tolerance, gain)
    return Reweight(estimator, cohort.sampling, cohort.inputs)


def _warn_of_extremes(model: Any, params: Params) -> None:
    cohort, masses = model._cohort, model._likelihood.cases
    density = masses.masses(params) / masses.reach
    mass = (density / density.sum(axis=1, keepdims=True)).ravel()[masses.slot]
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
        tied = np.sum(masses.slot == masses.slot[k])
        if mass[k] / tied > max(0.1, 20 / rows.size):
            warn(
                f"{cohort.table.name}, row {cohort.table.row(k)}: the shortest time{among} "
                f"({cohort.total[k]:g}) stands for {mass[k]:.0%} of all new cases, since so short "
                "a disease is seldom caught by a survey. Check it, and compare a parametric "
                "duration."
            )
