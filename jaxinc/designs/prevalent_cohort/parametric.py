"""Setting up, fitting, resampling and checking a parametric duration."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params, padded
from jaxinc.designs.known import Known
from jaxinc.designs.prevalent_cohort.data import Cohort
from jaxinc.errors import InputError, option, warn
from jaxinc.inference.bayes.posterior import Predictive
from jaxinc.inference.estimate import Estimate
from jaxinc.inference.estimators import Estimator, Refit, with_noise
from jaxinc.inference.newton import Objective
from jaxinc.inference.padding import room
from jaxinc.inference.space import Space
from jaxinc.likelihoods.prevalent_cohort import CohortLikelihood, Screening
from jaxinc.likelihoods.prevalent_cohort_parametric import ParametricCases, Quadrature
from jaxinc.process import durations
from jaxinc.rates.family import Family, bind
from jaxinc.rates.parameter import Parameter, Parameters, ratios
from jaxinc.rates.parametric import Constant, Weibull
from jaxinc.rates.piecewise import Piecewise
from jaxinc.rates.terms import Domain
from jaxinc.tables.covariates import Covariates
from jaxinc.tables.times import snap

_NAMES = ("exponential", "weibull", "gamma", "lognormal")
# So few profiles come from categories, which tables of one kind have in common. More are padded.
_FEW_PROFILES = 16
_BANDS = 10


def check_duration(duration: Any, covariates: str | Sequence[str]) -> str | Sequence[str]:
    """Refuse any other description of the duration, and return its covariates."""
    if isinstance(duration, Known):
        raise InputError("The duration is to be estimated, so it cannot be Known.")
    if isinstance(duration, Family):
        if duration.trend is not False:
            raise InputError(
                f"The duration cannot have a trend. For one in incidence, pass {option('growth')}."
            )
        if len(covariates) and len(duration.covariates):
            raise InputError("Give the covariates to the duration or to the model, not to both.")
        return covariates if len(covariates) else duration.covariates
    if duration is None and len(covariates):
        raise InputError(
            f"Covariates need a parametric duration, such as {option('duration', 'weibull')}. "
            "With Vardi's estimator, analyse each group apart."
        )
    if duration is not None and not (isinstance(duration, str) and duration in _NAMES):
        raise InputError(
            f"duration must be None, one of {', '.join(_NAMES)}, or a rate family such as "
            f"Spline(); got {duration!r}."
        )
    return covariates


def parametric_cases(
    cohort: Cohort, given: Family | str, covariates: Covariates, growth: bool | float
) -> tuple[ParametricCases, Parameters]:
    """The cases under this duration, and their parameters. Each band has a term of its own."""
    x = with_bands(covariates.matrix, cohort.band, cohort.bands)
    terms = dict(covariates.terms)
    for z, label in enumerate(cohort.census.labels[1:] if cohort.census else [], start=1):
        terms[f"onset_age {label}"] = float(np.std(cohort.band == z))
    _warn_of_no_deaths(cohort, covariates)
    # Length bias makes the totals longer than the durations, and censoring makes them shorter.
    typical = float(np.mean(cohort.total) / 1.5)
    longest = float(cohort.total.max())
    effects: dict[str, Any] = {"covariates": terms, "factors": covariates.factors}
    domain = Domain(0.0, longest, cohort.total, 1 / typical, since_onset=True, **effects)
    duration, own = _bind(given, domain)
    parameters: Parameters = {"duration": own}
    if growth is True:
        parameters["growth"] = ratios(1 / typical, "the ratio of incidence per unit of time")
    stated = 0.0 if growth is True else float(growth)
    steady = growth is not True and stated == 0 and cohort.history.constant
    profiles, profile = np.unique(np.column_stack([cohort.band, x]), axis=0, return_inverse=True)
    cases = ParametricCases(
        duration=duration,
        backward=cohort.backward,
        total=snap(np.asarray(duration.jumps()), cohort.total)[1],
        event=cohort.event,
        log_size=cohort.history.log_size(cohort.band, cohort.backward),
        profile=profile.ravel(),
        weights=cohort.case_weights,
        band=profiles[:, 0].astype(int),
        x=profiles[:, 1:],
        stated_growth=np.asarray(stated),
        quadrature=None
        if steady
        else Quadrature.of(cohort.history, cohort.total, duration.jumps()),
        bands=cohort.bands,
        mixed=len(profiles) > cohort.bands and cohort.has_prevalence,
    )
    size = len(profiles)
    if size > max(_FEW_PROFILES, cohort.bands):
        size = room("profiles of cases", size, cohort.slots, least=4 * _FEW_PROFILES)
    return cases.padded(cohort.slots, size), parameters


def _bind(given: Family | str, domain: Domain) -> tuple[durations.Duration, Parameters]:
    family = given if isinstance(given, Family) else Weibull() if given == "weibull" else Constant()
    rate, own = bind(family, domain)
    if given in ("gamma", "lognormal"):
        centre = Parameter(-own.pop("log_rate").start)
        if given == "gamma":
            own |= {"log_mean": centre, "log_shape": Parameter(0.5)}
            return durations.GammaDuration(rate), own
        spread = Parameter(-0.3)
        return durations.LogNormalDuration(rate), own | {"log_median": centre, "log_sigma": spread}
    if isinstance(family, Weibull):
        return durations.WeibullDuration(rate), own
    if isinstance(family, Constant | Piecewise):
        return durations.StepDuration(rate), own
    if rate.changes:
        raise InputError("The death rate is a function of the time since onset alone, not of year.")
    return durations.SmoothDuration.of(rate, domain.upper), own


def _warn_of_no_deaths(cohort: Cohort, covariates: Covariates) -> None:
    for name, column in covariates.frame.items():
        if column.dtype == "category" or column.nunique() == 2:
            for k in column[~column.isin(column[cohort.event])].drop_duplicates().index:
                warn(
                    f"{cohort.table.name} has no deaths with {name} = "
                    f"{cohort.table.cell(name, k)}. That group's duration rests on its backward "
                    "times and on the form of the model."
                )


class ParametricEstimator(Estimator):
    """Only the duration and the growth need a search. The screening has a closed form."""

    refit: Refit
    screening: Screening
    outside: int = eqx.field(static=True)

    @classmethod
    def of(cls, model: Any, found: Estimate) -> "ParametricEstimator":
        cohort, layout = model._cohort, Space.of(model._case_parameters).layout
        # The duration and the growth come first in the vector, which is in alphabetical order.
        own, weights = slice(layout.size), padded(cohort.case_weights, cohort.slots)
        objective = Objective.of(CohortLikelihood(model._likelihood.cases, None, weights), layout)
        part = dataclasses.replace(
            found,
            objective=dataclasses.replace(objective, penalty=found.objective.penalty[own, own]),
            x=found.x[own],
            inverse_curvature=found.inverse_curvature[own, own],
        )
        return cls(Refit.of(part, parametric=False), cohort.screening, cohort.inputs)

    @property
    def noise(self) -> int:
        return self.outside + self.refit.noise

    def __call__(self, weights: Array) -> tuple[Params, Array]:
        return self.replicate(weights, np.zeros(self.noise))

    def replicate(self, drawn: Array, noise: Array) -> tuple[Params, Array]:
        cases: Any = self.refit.objective.likelihood.cases  # type: ignore[attr-defined]
        own = self.screening.timed(drawn)
        params, converged = self.refit.replicate(own, noise[self.outside :])
        shares, found = self.screening.maximum(drawn)
        mix = {"inputs": cases.mix_inputs(params, own)} if cases.mixed else {}
        return with_noise(params | shares | mix, noise[: self.outside]), converged & found

    def working_size(self) -> int:
        cases: Any = self.refit.objective.likelihood.cases  # type: ignore[attr-defined]
        nodes = 0 if cases.quadrature is None else cases.quadrature.times.size * len(cases.x)
        sizes: dict[type, int] = {durations.GammaDuration: 48, durations.SmoothDuration: 12}
        per_case = sizes.get(type(cases.duration), 2)
        return 8 * (nodes + per_case * cases.total.size)


def with_bands(x: np.ndarray, band: np.ndarray, bands: int) -> np.ndarray:
    """The covariate terms, followed by an indicator of each band but the first."""
    return np.hstack([x, band[:, None] == np.arange(1, bands)])


def predicted_deaths(cases: ParametricCases, count: int) -> Predictive:
    """Deaths during follow-up, given the time at risk, in tenths of the total times.

    The cases after the first `count` are padding.
    """
    total, event = np.asarray(cases.total[:count]), np.asarray(cases.event[:count])
    edges = np.append(0, np.unique(np.quantile(total, np.linspace(0, 1, _BANDS + 1)[1:])))
    observed = np.bincount(np.searchsorted(edges[1:], total[event]), minlength=edges.size - 1)
    labels = [f"{k}: {edges[k]:.4g} to {edges[k + 1]:.4g}" for k in range(observed.size)]
    passed = np.clip(edges[:, None], np.maximum(cases.backward[:count], 1e-12 * total), total)
    return Predictive("deaths", labels, observed, eqx.Partial(_expected, cases, passed))


def _expected(cases: ParametricCases, passed: Array, params: Params) -> Array:
    own = params["duration"]
    shift = cases.shift(params, cases.x)[cases.profile[: passed.shape[1]]]
    return -jnp.diff(cases.duration.log_survival(own, passed, shift), axis=0).sum(axis=1)
