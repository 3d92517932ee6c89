"""The plug-in estimator: fit p = expit(f(t, a)), then solve the prevalence equation for i."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

from jaxinc.arguments import as_count
from jaxinc.arrays import Array, Params
from jaxinc.designs.prevalence.cells import Points
from jaxinc.designs.prevalence.checks import warn_of_misfit
from jaxinc.designs.prevalence.curves import Basis, GroupCurves, Polynomial
from jaxinc.designs.prevalence.dynamics import CumulativeHazard, prevalence_of
from jaxinc.designs.prevalence.quantities import INCIDENCE, PREVALENCE, SurveyResult, query
from jaxinc.errors import InputError, check_choice, collect_notes, some, warn
from jaxinc.inference.declared import quantity
from jaxinc.inference.estimate import Errors, Estimate, estimate
from jaxinc.inference.profile import AroundMaximum
from jaxinc.inference.quantity import Asked, Quantity
from jaxinc.inference.results import of_maximum
from jaxinc.inference.schemes import Scheme
from jaxinc.inference.space import Space
from jaxinc.likelihoods.base import Likelihood
from jaxinc.likelihoods.prevalence import LogitLeastSquares
from jaxinc.process.mortality import excess_and_remission, removal_rate
from jaxinc.process.prevalence import BandAverage
from jaxinc.rates.known import Input
from jaxinc.rates.spline import Spline
from jaxinc.tables.axes import warn_outside


class LogitSurface(eqx.Module):
    """f(t, a) = logit(a) + (t − reference) × change(a) at fixed points. Calling it gives H."""

    design: Array
    slope_design: Array
    time: Array

    def __call__(self, params: Params) -> Array:
        return jax.nn.softplus(self._apply(self.design, params))

    def along_cohort(self, params: Params) -> Array:
        """∂f/∂a + ∂f/∂t."""
        slope = self._apply(self.slope_design, params)
        return slope + self.design @ params["change"] if "change" in params else slope

    def _apply(self, design: Array, params: Params) -> Array:
        value = design @ params["logit"]
        return value + self.time * (design @ params["change"]) if "change" in params else value


def plug_in_incidence(surface: LogitSurface, known: dict[str, Input], params: Params) -> Array:
    """i = p f′ + loss. With m0, m1 and r that is p (f′ + m1 − m0) + r p / (1 − p)."""
    cumhaz = surface(params)
    removal = excess_and_remission({role: rate(params) for role, rate in known.items()})
    return -jnp.expm1(-cumhaz) * surface.along_cohort(params) + removal_rate(cumhaz, removal)


def _surface(model: Any, curves: GroupCurves, points: Points) -> LogitSurface:
    where = (points.groups, points.group, points.age)
    time = points.year - model._domain.year
    return LogitSurface(curves.design(*where), curves.design(*where, derivative=True), time)


class PlugInResult(SurveyResult):
    """The fitted logit of prevalence, and the incidence that it implies.

    The arguments of its quantities are those of the forward model's.
    """

    _curves: GroupCurves

    @quantity(INCIDENCE, default=True)
    def incidence(
        self, age: Any = None, year: Any = None, *, covariates: Mapping[str, Any] | None = None
    ) -> Quantity:
        """Incidence. It can be negative, which is reported as a conflict and never clipped.

        For that reason a delta-method interval is symmetric here.
        """
        points, keys = self._query(age, year, covariates, each_survey=False)
        inputs = self.model._dynamics.inputs
        inputs.require(points.groups, points.group, points.age, points.age)
        known = inputs.at(points.groups, points.group, points.age, points.year)
        function = eqx.Partial(plug_in_incidence, _surface(self.model, self._curves, points), known)
        return Quantity(function, keys, finish=_warn_of_negative)

    @quantity(PREVALENCE, default=True)
    def prevalence(
        self, age: Any = None, year: Any = None, *, covariates: Mapping[str, Any] | None = None
    ) -> Quantity:
        """The smoothed prevalence; by default at each survey's year."""
        points, keys = self._query(age, year, covariates, each_survey=True)
        function = eqx.Partial(prevalence_of, _surface(self.model, self._curves, points))
        return Quantity(function, keys, "logit")

    @of_maximum
    @property
    def loglik(self) -> float:
        """The binomial log-likelihood; NaN after least squares."""
        return np.nan if self._by_least_squares else self._estimate.loglik

    @property
    def _by_least_squares(self) -> bool:
        return isinstance(self._fit._estimate.objective.likelihood, LogitLeastSquares)

    @property
    def _scheme(self) -> Scheme:
        self._binomial("The bootstrap, like a simulation,")
        return self.model._scheme

    def _binomial(self, purpose: str) -> Estimate:
        if self._by_least_squares:
            raise InputError(f'{purpose} needs method="likelihood".')
        return self._estimate

    def _prevalence(self, cumhaz: CumulativeHazard, keys: pd.DataFrame) -> Quantity:
        return Quantity(eqx.Partial(prevalence_of, cumhaz), keys, "logit")

    def _cumhaz(self) -> CumulativeHazard:
        return self._fit._estimate.objective.likelihood.cumhaz  # type: ignore[attr-defined]

    def _query(
        self, age: Any, year: Any, covariates: Any, each_survey: bool
    ) -> tuple[Points, pd.DataFrame]:
        survey = self._survey
        points, keys = query(survey, age, year, covariates, each_survey)
        warn_outside(points.age, survey.cells.bands.lower.min(), survey.oldest)
        return points.padded("prevalence" if each_survey else "incidence"), keys


def fit_plug_in(model: Any, curve: int | Spline, method: str, errors: Errors) -> PlugInResult:
    check_choice("method", method, ("likelihood", "least_squares"))
    survey, points = model._survey, model._points
    if method == "least_squares":  # It has no weights, with which padding could count for nothing.
        points = model._rows
    if survey.years.size == 1 and model._changes:
        raise InputError(
            "From one survey the plug-in estimator assumes a steady state; it cannot use a trend "
            "in incidence. Leave out the trend, or use the forward fit."
        )
    if np.unique(survey.age).size < 2:
        raise InputError("The plug-in estimator needs at least two ages, to see a slope.")
    basis: Basis
    if isinstance(curve, Spline):
        if curve.trend or curve.covariates:
            raise InputError("Give covariates to the model's incidence, and no trend, for plug_in.")
        lower = max(model._domain.lower, survey.first_age)
        basis = curve._shape(dataclasses.replace(model._domain, lower=lower))
    else:
        degree = as_count("A polynomial's degree", curve, most=12)
        basis = Polynomial(degree, float(survey.age.min()), float(survey.age.max()))
    curves = GroupCurves(basis, survey)
    overall = (survey.cases.sum() + 0.5) / (survey.n.sum() + 1)
    parameters = {"logit": curves.parameter(float(special.logit(overall)))}
    if survey.years.size > 1:
        parameters["change"] = curves.parameter(0.0, 1 / model._domain.year_span)
    space = Space.of(parameters, model._dynamics.inputs.size)
    surface = _surface(model, curves, points)
    cumhaz = surface if points.weights is None else BandAverage(surface, points.weights)

    likelihood: Likelihood
    with collect_notes() as notes:
        if method == "likelihood":
            likelihood = dataclasses.replace(model._likelihood, cumhaz=cumhaz)
            found = estimate(likelihood, space, errors=errors, scheme=model._scheme)
            warn_of_misfit(survey, found)
            model._check_cumhaz(found.prediction)
        else:
            survey.table.reject(
                (survey.cases == 0) | (survey.cases == survey.n),
                'a prevalence of 0 or 1 has no logit. Use method="likelihood".',
            )
            likelihood = LogitLeastSquares(cumhaz, special.logit(survey.cases / survey.n))
            errors = "sandwich" if errors == "sandwich" else "overdispersed"
            found = estimate(
                likelihood, space, errors=errors, scheme=model._scheme, least_dispersion=1e-12
            )
    earlier = [note for note in model._notes if note not in model._start_notes]
    # The logit plunges where prevalence begins, and that bend sets the smoothness. A sandwich is
    # left alone, since its correction for leverage counts on the whole penalty.
    found = found if found.errors == "sandwich" else found.centred()
    return PlugInResult(model, AroundMaximum(found), [*earlier, *notes])._but(_curves=curves)


def _warn_of_negative(table: pd.DataFrame, asked: Asked) -> pd.DataFrame:
    negative = [f"{age:g}" for age in table.age[table.estimate < 0].unique()]
    if negative:
        warn(
            f"The plug-in incidence is negative at age {some(negative)}. "
            "The prevalence there is "
            "in conflict with the mortality and remission given."
        )
    return table
