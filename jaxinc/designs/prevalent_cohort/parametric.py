"""Setting up, fitting and resampling a parametric duration."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params
from jaxinc.designs.covariates import Covariates
from jaxinc.designs.prevalent_cohort.cohort import Cohort
from jaxinc.designs.prevalent_cohort.quantities import ParametricQuantities, with_bands
from jaxinc.errors import InputError, option, warn
from jaxinc.inference.bayes.posterior import Posterior
from jaxinc.inference.estimate import Estimate, estimate
from jaxinc.inference.objective import Objective
from jaxinc.inference.programs import Program
from jaxinc.inference.refitted import Refitted
from jaxinc.inference.replicates import Refit, Replicator, Resampler
from jaxinc.inference.results import Bootstrap, Fit
from jaxinc.inference.space import Layout, Space
from jaxinc.inference.trials import Trial
from jaxinc.inference.weighted.estimator import Draw, Estimator, Reweigh
from jaxinc.inference.weighted.trial import OwnInputs
from jaxinc.likelihoods.prevalent_cohort import CohortLikelihood, Screening
from jaxinc.likelihoods.prevalent_cohort_parametric import ParametricCases, Quadrature
from jaxinc.padding import padded, room
from jaxinc.process import durations
from jaxinc.rates.family import Family, bind
from jaxinc.rates.parameter import Parameter, Parameters, ratios
from jaxinc.rates.parametric import Constant, Weibull
from jaxinc.rates.piecewise import Piecewise
from jaxinc.rates.terms import Domain
from jaxinc.tables.ties import snap

_NAMES = ("exponential", "weibull", "gamma", "lognormal")
# So few profiles come from categories, which tables of one kind have in common. More are padded.
_FEW_PROFILES = 16


def check_duration(duration: Any, covariates: str | Sequence[str]) -> str | Sequence[str]:
    """Refuse any other description of the duration, and return its covariates."""
    if isinstance(duration, Constant | Weibull | Piecewise):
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
            f"duration must be None, one of {', '.join(_NAMES)}, or one of Constant(), Weibull() "
            f"and Piecewise(cuts); got {duration!r}."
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
    domain = Domain(
        0.0, longest, cohort.total, 1 / typical, covariates=terms, factors=covariates.factors
    )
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
            return durations.GammaDuration(rate), own | {
                "log_mean": centre,
                "log_shape": Parameter(0.5),
            }
        spread = Parameter(-0.3)
        return durations.LogNormalDuration(rate), own | {"log_median": centre, "log_sigma": spread}
    if isinstance(family, Weibull):
        return durations.WeibullDuration(rate), own
    return durations.StepDuration(rate), own


def _warn_of_no_deaths(cohort: Cohort, covariates: Covariates) -> None:
    for name, column in covariates.frame.items():
        if column.dtype == "category" or column.nunique() == 2:
            for k in column[~column.isin(column[cohort.event])].drop_duplicates().index:
                warn(
                    f"{cohort.table.name} has no deaths with {name} = "
                    f"{cohort.table.cell(name, k)}. That group's duration rests on its backward "
                    "times and on the form of the model."
                )


def maximise_parametric(model: Any, errors: str) -> Estimate:
    """The maximum; with sandwich errors, the covariance follows the design of the sample."""
    found = estimate(model._likelihood, model._space)
    if errors == "model":
        return found
    layout, sampling = model._space.layout, model._cohort.sampling
    scores, of_mix = jax.device_get(_unit_scores(model._likelihood, layout, found.x))
    noise = np.zeros((layout.inputs - len(of_mix), len(scores)))
    bread = found.covariance[: layout.size, : layout.size]
    covariance = sampling.covariance(np.vstack([bread @ scores.T, noise, of_mix])).copy()
    outside = layout.size + np.arange(len(noise))
    covariance[outside, outside] = 1.0
    return dataclasses.replace(found, errors="sandwich", covariance=covariance, df=sampling.df)


@Program
def _unit_scores(likelihood: Any, layout: Layout, x: Array) -> tuple[Array, Array]:
    """Each unit's score, and its influence on the inputs that stand for the mix of covariates."""
    scores = jax.jacfwd(lambda x: likelihood.unit_terms(layout.unravel(x)))(x)
    cases = likelihood.cases
    if not cases.mixed:
        return scores, jnp.empty((0, len(scores)))
    of_mix = jax.jacrev(cases.mix_inputs, argnums=1)(layout.unravel(x), cases.weights)
    return scores, jnp.pad(
        likelihood.screening.timed(of_mix), ((0, 0), (0, likelihood.screening.others))
    )


class _AsItIs(Resampler):
    def __call__(self, key: jax.Array, likelihood: Any) -> Any:
        return likelihood


class _InStudy(Resampler):
    draw: Draw
    scale: Array

    def __call__(self, key: jax.Array, likelihood: Any) -> Any:
        return dataclasses.replace(likelihood, weights=self.draw(key) / self.scale)


class _ParametricEstimator(Estimator):
    """Only the duration and the growth need a search. The screening has a closed form."""

    refit: Refit
    screening: Screening

    def __call__(self, weights: Array) -> tuple[Params, Array]:
        cases: Any = self.refit.objective.likelihood.cases  # type: ignore[attr-defined]
        own = self.screening.timed(weights)
        refit = eqx.tree_at(lambda refit: refit.objective.likelihood.weights, self.refit, own)
        params, converged = refit(jax.random.key(0))
        shares, found = self.screening.maximum(weights)
        mix = {"inputs": cases.mix_inputs(params, own)} if cases.mixed else {}
        return params | shares | mix, converged & found

    def working_size(self) -> int:
        cases: Any = self.refit.objective.likelihood.cases  # type: ignore[attr-defined]
        nodes = 0 if cases.quadrature is None else cases.quadrature.times.size * len(cases.x)
        per_case = 48 if isinstance(cases.duration, durations.GammaDuration) else 2
        return 8 * (nodes + per_case * cases.total.size)


class ParametricCohortBootstrap(ParametricQuantities, Bootstrap):
    """A bootstrap of a parametric `PrevalentCohortModel` over the people screened."""


class ParametricCohortPosterior(ParametricQuantities, Posterior):
    """The posterior of a `PrevalentCohortModel` with a parametric duration."""


class ParametricCohortFit(ParametricQuantities, Fit[ParametricCohortBootstrap]):
    """A fitted `PrevalentCohortModel` with a parametric duration."""

    _bootstrap_type = ParametricCohortBootstrap

    def _replicator(self) -> Replicator:
        found, cohort = self._estimate, self._cohort
        layout = Space.of(self.model._case_parameters).layout
        # The duration and the growth come first in the vector, which is in alphabetical order.
        size = layout.size
        likelihood = CohortLikelihood(self._cases, None, padded(cohort.case_weights, cohort.slots))
        objective = Objective(
            likelihood, layout, np.zeros(0), np.asarray(1.0), np.zeros((size, size)), np.zeros(size)
        )
        own = dataclasses.replace(
            found,
            objective=objective,
            x=found.x[:size],
            information=found.information[:size, :size],
            vanished=found.vanished[:size],
        )
        refit = Refit.of(own, _AsItIs())
        estimator = _ParametricEstimator(refit, cohort.screening)
        return Reweigh(estimator, cohort.sampling.resampled(), cohort.inputs)

    def _study_resampler(self, scale: float) -> Resampler:
        return _InStudy(self._cohort.sampling.study(scale), np.asarray(float(scale)))

    def _trial(self, scale: float) -> Trial:
        """The mix of covariates is the study's own, and an outside prevalence is not."""
        outside, inputs = self._cohort.inputs, self.model._space.layout.inputs
        trial = super()._refitted(scale)
        errors = np.where(np.arange(inputs) < outside, 1.0, scale**-0.5)
        return OwnInputs(trial, errors) if inputs > outside else trial

    def _refitted(self, scale: float) -> Refitted:
        if self.model._likelihood.cases.mixed:
            raise OwnInputs.only_by_default()
        return super()._refitted(scale)
