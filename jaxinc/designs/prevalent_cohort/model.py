"""The model for a prevalent cohort with follow-up."""

from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxinc.arguments import as_number
from jaxinc.arrays import Params, float64
from jaxinc.designs.base import Model, Observed, padded_params
from jaxinc.designs.prevalent_cohort.checks import stationarity_test, warn_of_youngest_age
from jaxinc.designs.prevalent_cohort.data import COHORT_ROLES, Cohort
from jaxinc.designs.prevalent_cohort.nonparametric import (
    ProductLimitResult,
    VardiResult,
    censored_from,
    free_masses,
    maximise_masses,
    with_all_cells,
)
from jaxinc.designs.prevalent_cohort.parametric import (
    check_duration,
    parametric_cases,
    predicted_deaths,
)
from jaxinc.designs.prevalent_cohort.quantities import ParametricCohortResult
from jaxinc.designs.prevalent_cohort.report import CohortReport
from jaxinc.errors import InputError, check_choice, collect_notes, on_command_line, option, warn
from jaxinc.inference.bayes.posterior import Predictive, Sampling
from jaxinc.inference.estimate import estimate
from jaxinc.inference.profile import AroundMaximum
from jaxinc.inference.space import Space
from jaxinc.inference.units import SurveyDesign
from jaxinc.likelihoods.prevalent_cohort import Cases, CohortLikelihood
from jaxinc.rates.family import Family
from jaxinc.rates.parameter import Parameter, Parameters
from jaxinc.tables.covariates import Covariates
from jaxinc.tables.read import Source, as_table

# exp(growth × time) stays well inside the range of a float, and within the quadrature's accuracy.
_MOST_LOG_GROWTH = 50.0


class PrevalentCohortModel(Model[Any], result=ParametricCohortResult, report=CohortReport):
    """Incidence and survival from prevalent cases who are asked for their onset and followed.

    Without `screened`, `prevalence` or a row for everyone screened, it gives survival and mean
    duration only. Each of `screened`, `prevalence` and `prevalence_se` may also name a column that
    holds its value in every case's row.

    Args:
        cohort: A table with `event`, 1 for a death, and one of: `backward` and `forward` times;
            the dates `onset`, `recruitment` and `exit`; or `entry` and `exit` as times since
            onset. A table of everyone screened also has `diseased`, 1 for a case.
        duration: None for Vardi's nonparametric estimator; "exponential", "weibull", "gamma" or
            "lognormal"; or the death rate since onset as a rate family, such as `Spline()` or
            `Piecewise(cuts)`. But for a Weibull, it stays as it is at the longest time.
        screened: How many people were examined, the cases included.
        prevalence, prevalence_se: A prevalence from elsewhere, as a share, and its standard error.
        covariates: Column names or a formula, for a parametric duration.
        growth: `True` estimates an exponential trend in incidence, with a parametric duration.
            A number states it, as the change in log incidence per unit of time.
        census: A table with `age` bands, `population` and optional `year`, for results by age at
            onset. The cohort then needs `onset_age`, or the date `birth`, and times in years. A
            case that began before the census's ages counts as diseased, and not as an onset.
        cuts: The limits of wider bands than the census has, such as `[65, 75, 85, inf]`.
        year: When the survey was, for a census of several years; by default, the mean date of
            recruitment. A whole number means the middle of that year.
        weights, strata, clusters: The columns that describe a complex sample.
        end: The last date of follow-up. Later, empty and open-ended exits are censored there.
        columns: The column for each role, such as `{"event": "died"}`.
    """

    def __init__(
        self,
        cohort: Source,
        duration: Family | str | None = None,
        *,
        screened: int | str | None = None,
        prevalence: float | str | None = None,
        prevalence_se: float | str | None = None,
        covariates: str | Sequence[str] = (),
        growth: bool | float = False,
        census: Source = None,
        cuts: Sequence[float] | None = None,
        year: float | None = None,
        weights: str | None = None,
        strata: str | None = None,
        clusters: str | None = None,
        end: Any = None,
        columns: Mapping[str, str] | None = None,
    ) -> None:
        covariates = check_duration(duration, covariates)
        if growth is True and duration is None:
            raise InputError(
                "Estimating growth needs a parametric duration, such as "
                f"{option('duration', 'weibull')}. Vardi's estimator takes a stated one, such as "
                f"{option('growth', 0.02)}."
            )
        self._cohort = data = Cohort(
            as_table(cohort, "the cohort", columns, COHORT_ROLES),
            screened=screened,
            prevalence=prevalence,
            prevalence_se=prevalence_se,
            census=census,
            cuts=cuts,
            year=year,
            weights=weights,
            strata=strata,
            clusters=clusters,
            end=end,
        )
        self._growth = growth if isinstance(growth, bool) else _stated_growth(growth, data)
        self._covariates = Covariates(data.table, covariates)
        self._parametric = duration is not None
        cases: Cases
        if duration is None:
            cases, own = free_masses(data, float(growth))
        else:
            cases, own = parametric_cases(data, duration, self._covariates, self._growth)
        self._known_until = censored_from(data) if duration is None else np.full(data.bands, np.inf)
        effects = own.get("duration", {}).get("effects")
        self._terms = list(effects.labels) if effects else []
        self._case_parameters = own
        cells = data.screening if self._parametric else with_all_cells(data)
        self._likelihood = CohortLikelihood(cases, cells, data.sampling.weights)
        self._own_terms = np.flatnonzero(data.sampling.weights)
        inputs = data.inputs + data.bands * getattr(cases, "mixed", False)
        self._space = Space.of(own | _screening_parameters(data), inputs, inputs - data.inputs)
        self._scheme = data.sampling
        screening = f" among {data.screened:,} screened" if data.screened else ""
        form = duration if isinstance(duration, str) else type(duration).__name__
        self._description = (
            f"{len(data) + data.earlier:,} cases{screening}, {data.event.sum():,} deaths, "
            f"{form if duration else 'nonparametric'} duration"
        )

    @property
    def sample_size(self) -> float:
        """The number of cases."""
        return float(len(self._cohort))

    @float64
    def fit(
        self, *, errors: Literal["model", "sandwich"] | None = None
    ) -> VardiResult | ParametricCohortResult:
        """Maximise the likelihood.

        Args:
            errors: "model" trusts a parametric likelihood, and is the default for one. "sandwich"
                takes the variance from each person's influence. Vardi's estimator, and any sample
                with weights, strata or clusters, always has that.
        """
        robust = not self._parametric or isinstance(self._cohort.sampling, SurveyDesign)
        errors = errors or ("sandwich" if robust else "model")
        check_choice("errors", errors, ["sandwich"] if robust else ["model", "sandwich"])
        with collect_notes() as notes:
            self._check_data()
            if not self._parametric:
                influence = maximise_masses(self)
                lengths = {k: own for k, (own, _) in self._lengths().items()}
                return VardiResult(self, influence, [*self._notes, *notes], lengths)
            found = estimate(self._likelihood, self._space, errors=errors, scheme=self._scheme)
        return self._result(AroundMaximum(found), notes)

    def stationarity_test(self) -> pd.DataFrame:
        """Test that onsets came at a constant rate, by comparing backward and forward times.

        The test uses the times and the design of the sample, and no model. A trend in survival or
        in the size of the population, or late recall of onset, also makes it reject.

        Returns:
            One row: statistic (χ²), df, p_value, and the `direction` in which the times point:
            "rising" or "falling" onsets.
        """
        return stationarity_test(self._cohort)

    @float64
    def product_limit(self, start: float = 0.0) -> ProductLimitResult:
        """Survival by the Kaplan-Meier method with delayed entry, which allows any past incidence.

        It pools all cases, and does not use the model's duration or covariates.

        Args:
            start: Estimate survival among those who live this long after onset. Few cases are at
                risk soon after onset, where a single death can pull the whole curve down.
        """
        return ProductLimitResult(self, start)

    def __repr__(self) -> str:
        return f"PrevalentCohortModel({self._description})"

    def _is_nonparametric(self) -> bool:
        return not self._parametric

    def _sample(self, how: Sampling) -> Any:
        self._cohort.sampling.bayesian()  # A survey design refuses.
        return self._sampled(how)

    def _lengths(self) -> dict[str, tuple[int, int]]:
        """The true and the padded lengths of Vardi's parameters."""
        likelihood: Any = self._likelihood
        room = {
            "log_mass": likelihood.cases.filled.size,
            "log_share": likelihood.screening.onset_band.shape[1] - 1,
        }
        return {
            k: (np.size(own.start), room[k]) for k, own in self._space.leaves.items() if k in room
        }

    def _padded(self, params: Params) -> Params:
        return params if self._parametric else padded_params(params, self._lengths())

    def _observed(self) -> Mapping[str, Observed]:
        """Times at which Vardi's masses lie, or at which censuses were read, cannot change."""
        names = ["backward"] * self._cohort.history.constant + ["total", "event"]
        own = {
            name: Observed(attrgetter(f"cases.{name}"), np.arange(len(self._cohort)))
            for name in names * self._parametric
        }
        return {**own, **super()._observed()}

    def _predictive(self) -> Sequence[Predictive]:
        likelihood: Any = self._likelihood
        return [predicted_deaths(likelihood.cases, len(self._cohort))]

    def _check_data(self) -> None:
        warn_of_youngest_age(self._cohort)
        if self._growth or not self._cohort.history.constant:
            return
        test = self.stationarity_test().iloc[0]
        if test.p_value < 0.01:
            warn(
                f"The backward and forward times differ (p = {test.p_value:.2g}), as they do when "
                f"onsets have been {test.direction}. These estimates assume a constant incidence. "
                "Compare the product-limit estimate, or estimate the growth: pass "
                f"{option('growth', 'estimate' if on_command_line.get() else True)} with a "
                f"parametric duration, such as {option('duration', 'weibull')}."
            )

    def _observations(self) -> Sequence[np.ndarray]:
        data = self._cohort
        rows = np.stack([data.backward, data.total, data.event, data.cell, data.case_weights])
        others = np.asarray(data.sampling.weights[data.slots :])
        return [rows[:, np.lexsort(rows)], np.sort(others[others > 0]), data.cases_by_cell]


def _stated_growth(growth: Any, cohort: Cohort) -> float:
    rate = as_number("growth", growth)
    if abs(rate) * cohort.history.horizon > _MOST_LOG_GROWTH:
        raise InputError(
            f"growth ({rate:g}) is too steep for onsets up to {cohort.backward.max():g} ago. It is "
            "the change in log incidence per unit of the table's time: 0.02 for 2%."
        )
    return rate


def _screening_parameters(cohort: Cohort) -> Parameters:
    """They start at their maximum."""
    parameters: Parameters = {}
    counts = cohort.cases_by_cell
    if counts.size > 1 and cohort.census is not None:
        screening, names = cohort.screening, np.array(cohort.census.labels, dtype=object)
        onset, current = (
            names[x.argmax(0)] for x in (screening.onset_band, screening.current_band)
        )
        onset[~screening.onset_band.any(axis=0)] = f"before {cohort.census.edges[0]:g}"
        labels = [
            f"onset {then}" + f", now {now}" * (cohort.census.current_band is not None)
            for then, now in zip(onset, current, strict=True)
        ]
        parameters["log_share"] = Parameter(np.log(counts[1:] / counts[0]), labels=labels[1:])
    if cohort.screening.others:
        others = np.sum(cohort.sampling.weights[cohort.slots :])
        parameters["logit_prevalence"] = Parameter(
            float(np.log(counts.sum() / others)), meaning="the prevalence"
        )
    return parameters
