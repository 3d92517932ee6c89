"""The model for prevalence tables."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import Any, Literal, get_args

import equinox as eqx
import numpy as np

from jaxinc.arguments import as_number
from jaxinc.arrays import Array, Params, float64, padded
from jaxinc.designs.base import Model, Observed
from jaxinc.designs.known import KnownTable
from jaxinc.designs.prevalence.cells import AgeStructure, Band
from jaxinc.designs.prevalence.checks import (
    settle_start,
    warn_of_conflict,
    warn_of_misfit,
    warn_of_other_years,
    warn_of_scatter,
    warn_of_too_many_deaths,
    warn_of_wide_bands,
)
from jaxinc.designs.prevalence.curves import FirstSurvey
from jaxinc.designs.prevalence.data import SURVEY_ROLES, Survey
from jaxinc.designs.prevalence.dynamics import NEGATIVE, Dynamics, prevalence_of
from jaxinc.designs.prevalence.inputs import KnownInputs, mortality_and_remission
from jaxinc.designs.prevalence.plug_in import PlugInResult, fit_plug_in
from jaxinc.designs.prevalence.quantities import PrevalenceResult
from jaxinc.designs.prevalence.report import PrevalenceReport
from jaxinc.errors import (
    FitError,
    InputError,
    check_choice,
    collect_notes,
    on_command_line,
    option,
    warn,
)
from jaxinc.inference.bayes.posterior import Predictive, Sampling
from jaxinc.inference.estimate import Errors, Estimate, estimate
from jaxinc.inference.profile import AroundMaximum
from jaxinc.inference.quantity import evaluate
from jaxinc.inference.schemes import Binomial
from jaxinc.inference.space import Space
from jaxinc.likelihoods.prevalence import PrevalenceLikelihood, log_binomial_coefficient
from jaxinc.rates.family import Family, bind, check_family
from jaxinc.rates.spline import Spline
from jaxinc.rates.terms import Domain
from jaxinc.tables.ages import AgeLabels
from jaxinc.tables.matching import describe
from jaxinc.tables.read import Source, as_table

_DEFAULT_SPLINE = Spline()


class PrevalenceModel(Model[PrevalenceResult], result=PrevalenceResult, report=PrevalenceReport):
    """Incidence from prevalence by age, and mortality.

    With one survey, rates are taken to be steady over calendar time unless `incidence` states a
    trend. With two or more, each cohort is followed from the first survey's prevalence.

    Args:
        survey: A table with `age`, `cases`, `n` and optional `year`. Counts need not be whole.
            In place of `cases` it may have `prevalence`, with `n` or with the 95% limits `lower`
            and `upper`.
        incidence: A rate family, with any trend and covariates.
        mortality: None if the disease does not change mortality. Otherwise two of `general`,
            `healthy`, `diseased` and `ratio`, or `excess` alone: as the columns of a table with
            `age` and optional `year`, or as a dict whose values are numbers, functions of (age)
            or (age, year), or such tables.
        remission: A number, a function, or a table with a column `remission`.
        start_age: The age at which prevalence is 0. By default it is the start of the first band,
            or birth if the youngest bands have too many cases for that.
        band: Take each band at its "midpoint", or "average" prevalence over it.
        population: A table with `age`, `population`, and optional `year` and groups. It weights
            the ages within a band for `band="average"`, and is the default of `mean_incidence`.
        uncertainty: The standard error of the log of a whole input curve, such as
            `{"ratio": 0.1}`. For independent errors by row, give a table a column ROLE_se.
        mortality_per: The unit of a mortality table, such as 1000.
        prevalence_per: The unit of a `prevalence` column and its limits, such as 100.
        columns: The survey's column for each role, such as `{"cases": "diabetics"}`.
        age_labels: What plain numbers in `age` are: a band's "start" or "midpoint", or "exact".
        open_age: The mean age in an open band such as 85+.
        population_open_age: The same for the open band of `population`.
        step: The solver's longest step. `fit` checks it and halves it as needed.
    """

    _likelihood: PrevalenceLikelihood

    def __init__(
        self,
        survey: Source,
        incidence: Family = _DEFAULT_SPLINE,
        mortality: Any = None,
        *,
        remission: Any = None,
        start_age: float | None = None,
        band: Band = "midpoint",
        uncertainty: Mapping[str, float] | None = None,
        mortality_per: float | None = None,
        prevalence_per: float | None = None,
        columns: Mapping[str, str] | None = None,
        age_labels: AgeLabels | None = None,
        open_age: float | None = None,
        step: float | None = None,
        population: Source | None = None,
        population_open_age: float | None = None,
    ) -> None:
        check_family("incidence", incidence)
        check_choice("band", band, get_args(Band))
        if step is not None:
            step = as_number("step", step, above=0.0)
        table = as_table(survey, "the survey", columns, SURVEY_ROLES, age_labels)
        self._survey = data = Survey(
            table, incidence.covariates, start_age, open_age, prevalence_per
        )
        self._family, self._band = incidence, band
        self._census = _census(population, population_open_age)
        self._rows = data.cells.points(data.groups, band == "average", self._census)
        self._points = self._rows.padded("the survey")
        self._own_terms = np.arange(data.n.size)
        inputs = KnownInputs(
            mortality_and_remission(mortality, remission, mortality_per), uncertainty
        )
        smoothed = isinstance(incidence, Spline) and not (incidence.df or incidence.knots)
        with collect_notes() as self._start_notes:
            self._late_start = settle_start(data, inputs, smoothed or data.years.size > 1)

        self._domain = _domain(data, self._points.age, self._points.year)
        rate, own = bind(incidence, self._domain)
        self._changes = rate.changes
        parameters: dict[str, Any] = {"incidence": own}
        baseline = FirstSurvey(data, self._domain) if data.years.size > 1 else None
        if baseline is not None:
            parameters["baseline"] = baseline.parameter
        self._check_time(inputs, rate.needs_calendar)
        steady = baseline is None and not self._changes
        steady_until = data.years[0] if steady else -np.inf

        self._space = Space.of(parameters, inputs.size)
        self._dynamics = Dynamics(rate, inputs, data.start_age, baseline, steady_until, step)
        cases, n = (padded(each, self._points.count) for each in (data.cases, data.n))
        cumhaz, constant = self._dynamics.cumhaz(self._points), log_binomial_coefficient(cases, n)
        self._likelihood = PrevalenceLikelihood(cumhaz, cases, n, constant)
        self._scheme = Binomial(n)
        warn_of_too_many_deaths(data, inputs)
        if steady or baseline is not None:
            warn_of_conflict(data, inputs)

    @property
    def sample_size(self) -> float:
        """The number of people surveyed."""
        return float(self._survey.n.sum())

    @float64
    def fit(self, *, errors: Errors = "model") -> PrevalenceResult:
        """Maximise the likelihood.

        Args:
            errors: "model" trusts the binomial variance. "overdispersed" widens the intervals by
                the Pearson dispersion, if that is above 1. "sandwich" takes each row's variance
                from its own residual, and needs many rows.
        """
        with collect_notes() as notes:
            self._check_data()
            model, found = self._maximise(errors)
            warn_of_misfit(self._survey, found)
            self._check_cumhaz(found.prediction)
        return model._result(AroundMaximum(found), notes)

    @float64
    def plug_in(
        self,
        curve: int | Spline = _DEFAULT_SPLINE,
        *,
        method: Literal["likelihood", "least_squares"] = "likelihood",
        errors: Errors = "model",
    ) -> PlugInResult:
        """The paper's estimator: smooth the prevalence, then solve the equation for incidence.

        It does not use the model's incidence family, but for its covariates: each group gets its
        own curve. With several surveys the logit of prevalence is linear in time at each age.

        Args:
            curve: The logit of prevalence in age: a `Spline`, or the degree of a polynomial.
            method: The binomial "likelihood", or "least_squares" on the empirical logits, whose
                variance then comes from the residuals.
            errors: As in `fit`.
        """
        return fit_plug_in(self, curve, method, errors)

    def __repr__(self) -> str:
        data, known = self._survey, ", ".join(self._dynamics.inputs.rates) or "equal mortality"
        return (
            f"PrevalenceModel({len(data.table)} rows, {data.years.size} survey(s), ages "
            f"{data.start_age:g} to {data.oldest:g}, "
            f"{type(self._family).__name__} incidence, {known})"
        )

    def _sample(self, how: Sampling) -> PrevalenceResult:
        """Sample on a grid that is fine enough at the posterior mean."""
        posterior = self._sampled(how, self._higher_starts())
        cumhaz = evaluate(self._likelihood.cumhaz, posterior.params)
        if not self._dynamics.is_accurate(self._points, posterior.params, cumhaz):
            return self._with(self._dynamics.refined())._sample(how)
        with collect_notes() as notes:
            # The edf of a smooth curve is not at hand, so this counts none and errs on silence.
            warn_of_scatter(self._survey, cumhaz, float(np.count_nonzero(self._survey.n)))
            self._check_cumhaz(cumhaz)
        return self._result(posterior._uncertainty, [*posterior.notes, *notes])

    def _check_data(self) -> None:
        if self._late_start is not None:
            raise InputError(self._late_start)

    def _check_cumhaz(self, cumhaz: np.ndarray) -> None:
        """Warn of what the fitted H = −log(1 − p) in each row speaks against."""
        if cumhaz.min() < 0:
            warn(NEGATIVE)
        if self._band == "midpoint" or self._census is None:
            warn_of_wide_bands(self._survey, cumhaz, self._band == "average")

    def _predictive(self) -> Sequence[Predictive]:
        data = self._survey
        labels = [describe(row) for row in data.cells.keys().to_dict("records")]
        expected = eqx.Partial(_expected_cases, self._likelihood, self._own_terms)
        return [Predictive("cases", labels, data.cases, expected, data.n)]

    def _pointwise_name(self) -> str:
        return "cases"

    def _observed(self) -> Mapping[str, Observed]:
        return {name: Observed(attrgetter(name), self._own_terms) for name in ("cases", "n")}

    def _with_open_inputs(self) -> "PrevalenceModel":
        inputs = copy.copy(self._dynamics.inputs)
        inputs.is_open = True
        return self._with(dataclasses.replace(self._dynamics, inputs=inputs))

    def _with(self, dynamics: Dynamics) -> "PrevalenceModel":
        likelihood = dataclasses.replace(self._likelihood, cumhaz=dynamics.cumhaz(self._points))
        return self._but(_dynamics=dynamics, _likelihood=likelihood)

    def _maximise(self, errors: Errors) -> tuple["PrevalenceModel", Estimate]:
        """Fit, on a grid that is fine enough at the estimate."""
        if not self._survey.cases.any():
            raise FitError(
                f"{self._survey.table.name} has no cases, so the best incidence is 0 at every age "
                "and its parameters cannot be identified."
            )
        likelihood, starts = self._likelihood, self._higher_starts()
        found = estimate(likelihood, self._space, errors=errors, scheme=self._scheme, starts=starts)
        if self._dynamics.is_accurate(self._points, found.params, found.prediction):
            return self, found
        return self._with(self._dynamics.refined())._maximise(errors)

    def _higher_starts(self) -> list[np.ndarray]:
        """With general and healthy mortality, too low an incidence makes prevalence negative."""
        return [self._start_at(factor) for factor in (4, 16, 64)]

    def _start_at(self, factor: float) -> np.ndarray:
        params = self.initial_params()
        own = params["incidence"]
        for name, sign in (("log_rate", 1), ("intercept", 1), ("log_scale", -1)):
            if name in own:
                own[name] = own[name] + sign * np.log(factor)
        return self._space.layout.ravel(params)

    def _check_time(self, inputs: KnownInputs, incidence_uses_year: bool) -> None:
        data = self._survey
        if data.cells.year is None and (inputs.uses_year or incidence_uses_year):
            dated = [r for r in inputs.rates.values() if isinstance(r, KnownTable) and r.uses_year]
            choice = (
                f": pass {dated[0].table.reading.where_option('year', 'YEAR')}" if dated else ""
            )
            raise InputError(
                f"A rate depends on the year, but {data.table.name} has no year column. Add one, "
                f"or give the rates of a single period{choice}."
            )
        if self._family.trend is True and data.years.size < 3:
            stated = option("trend", 0.02)
            if not on_command_line.get():
                stated = f"Spline({stated})"
            raise InputError(
                f"incidence.trend cannot be identified from {data.years.size} survey(s): one gives "
                "no change over time, and two give the incidence of one period. It takes three. "
                f"You can state a trend instead, as in {stated}."
            )
        if data.years.size == 1 and not self._changes:
            assumed = data.start_age > 0 and not data.start_is_stated
            warn(
                "With one survey, rates are assumed to be in a steady state, the same in all past "
                "years. If incidence has risen or mortality has fallen, the estimate can be far "
                "off and its interval will not show it. Add a second survey, or state a trend."
                + f" Prevalence is taken to be 0 at age {data.start_age:g}."
                * assumed
            )
        followed_back = data.years.size == 1 and self._changes
        earliest = (data.year - data.age + data.start_age).min() if followed_back else data.years[0]
        warn_of_other_years(np.array([earliest, data.years[-1]]), inputs)

    def _observations(self) -> Sequence[np.ndarray]:
        data = self._survey
        rows = np.stack([data.age, data.year, data.cases, data.n])
        return [rows[:, np.lexsort(rows)]]


def _census(population: Source | None, open_age: float | None) -> AgeStructure | None:
    if population is None and open_age is not None:
        raise InputError(f"{option('population_open_age')} needs {option('population')}.")
    return None if population is None else AgeStructure(population, open_age, "population_open_age")


def _expected_cases(likelihood: PrevalenceLikelihood, own: Array, params: Params) -> Array:
    return (likelihood.n * prevalence_of(likelihood.cumhaz, params))[own]


def _domain(survey: Survey, ages: np.ndarray, years: np.ndarray) -> Domain:
    """The ages through which the survey's cohorts are followed, and a crude incidence."""
    lower = survey.start_age
    if survey.years.size > 1:
        lower = max(lower, float(np.min(ages - (years - survey.years[0]))))
    exposure = survey.n @ (survey.age - survey.start_age)
    return Domain(
        lower=lower,
        upper=survey.oldest,
        ages=np.unique(survey.age),
        crude=float(survey.n @ survey.observed_cumhaz()[0] / exposure) if exposure > 0 else 1.0,
        year=float(survey.years[[0, -1]].mean()),
        year_span=float(np.ptp(survey.years)) or 1.0,
        covariates=survey.covariates.terms,
        factors=survey.covariates.factors,
        name="incidence",
    )
