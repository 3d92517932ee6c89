"""An analysis of a register of cases, for a report."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from jaxinc.designs.cases import plots
from jaxinc.designs.cases.checks import NOT_STATIONARY, trend_remedy
from jaxinc.designs.cases.follow_up import FollowUpResult
from jaxinc.designs.duration.mortality import MortalityResult
from jaxinc.designs.duration.nonparametric import AgesResult
from jaxinc.designs.duration.quantities import DurationResult, WeibullResult
from jaxinc.designs.methods import attrition, covariate_names, form
from jaxinc.errors import JaxincError, warn
from jaxinc.rates.parametric import Gompertz, Weibull
from jaxinc.report.base import ATTRITION, Methods, Report, Reported

_POISSON_COUNTS = "the counts taken as Poisson"
_POISSON_WEIGHTS = "each case had a Poisson(1) weight"


class CasesReport(Report):
    def details(self) -> dict[str, pd.DataFrame]:
        model, fit = self.model, self.fit
        if isinstance(self.result, DurationResult):
            data = model._patients
            tables = {ATTRITION: attrition(data.table, cases=data.count.sum())}
            return tables | (
                {} if isinstance(self.result, AgesResult) else {"Cases": model.contributions()}
            )
        if isinstance(self.result, FollowUpResult):
            return {}
        tables = {ATTRITION: attrition(model._register.table, cases=model._register.total)}
        if model._basis == "known" and model._register.dated:
            tables |= _stationarity(fit)
        return tables

    def methods(self, asked: Reported) -> Methods:
        if isinstance(self.result, DurationResult):
            return _duration(self)
        return _follow_up() if isinstance(self.result, FollowUpResult) else _onsets(self, asked)

    def plots(self) -> Mapping[str, Callable[..., None]]:
        return plots.kinds(self.result)

    def printed(self) -> dict[str, pd.DataFrame]:
        if isinstance(self.result, DurationResult):
            by_age = not isinstance(self.result, WeibullResult)
            return {"Cases": self.model._patients.contributions(by_age)}
        tested = "cohort_trend" in self.defaults()
        return {"Test of stationarity": self.fit.stationarity_test()} if tested else {}


def _stationarity(fit: Any) -> dict[str, pd.DataFrame]:
    """The test of the design's main assumption, where the register can give one."""
    try:
        tested = fit if hasattr(fit, "stationarity_test") else fit.model._with_trend().fit()
        test = tested.stationarity_test()
    except JaxincError:
        return {}
    said = any(note.startswith(NOT_STATIONARY) for note in fit.notes)
    if test.p_value[0] < 0.01 and not (fit.model._curve.by_cohort or said):
        warn(
            f"{NOT_STATIONARY} (p = {test.p_value[0]:.2g}), though these estimates assume that it "
            f"does not. To estimate the change, pass {trend_remedy()}."
        )
    return {"Test of stationarity": test}


def _onsets(report: Report, asked: Reported) -> Methods:
    model = report.model
    register, basis, deaths = model._register, model._basis, model._deaths
    seen = "each seen only within its own limits of age"
    if register.limits is None:
        seen = "with onset from the start of {:g} to the start of {:g}".format(*register.window)
        if any(end % 1 for end in register.window):
            seen = "with onset from {:.2f} to {:.2f}".format(*register.window)
    resampling = "each case had an exponential weight" if basis == "unknown" else _POISSON_WEIGHTS
    if report.fit._fixed_total:
        resampling += " and the total number of cases was held fixed"
    variance = "the infinitesimal jackknife" if basis == "unknown" else _POISSON_COUNTS
    return Methods(
        "Onset from a register of cases",
        f"The data were {register.total:,.0f} cases, {seen}.",
        [
            *_estimator(report),
            "National births were scaled by the region's share." * bool(asked.options.get("share")),
            "Years missing from the series of births were extrapolated."
            * bool(asked.options.get("extend_births")),
            "Lifetime risk was the diseased share of deaths ({:,.0f} of {:,.0f}).".format(*deaths)
            if deaths
            else "",
        ],
        _assumptions(model, asked),
        resampling=resampling + ", and the deaths were drawn anew" * bool(deaths),
        variance=variance if model._family is None else "",
        intervals=[
            "For lifetime risk the interval is Clopper and Pearson's."
            * bool(deaths and hasattr(report.result, "bootstrap"))
        ],
    )


def _estimator(report: Report) -> list[str]:
    model = report.model
    family = model._family
    if model._basis == "unknown":
        return [
            "We estimated the distribution of the age at onset from these doubly truncated data by "
            "the nonparametric method of Efron and Petrosian (1999)."
        ]
    births = "past births" if model._basis == "known" else "a constant flow of births"
    start = f"We linked the cases to {births}, following Støvring and Wang (2007)."
    if family is None:
        return [
            start,
            "The curve of onset was nonparametric: each case was weighted by the inverse of the "
            "births who could have been seen to fall ill at that age.",
        ]
    curve = f"The density of onset was modelled as {form(family, report)}."
    if isinstance(family, Weibull | Gompertz):
        curve = f"The age at onset had a truncated {type(family).__name__} distribution."
    trend = ""
    if family.trend is True:
        trend = "A log-linear trend in risk by year of birth was estimated."
    elif family.trend:
        trend = f"Log risk was taken to change by {family.trend:g} per year of birth."
    likelihood = "the likelihood of a Poisson process of onsets in age and time"
    if family.covariates:
        effects = covariate_names(family.covariates)
        curve += f" It had proportional effects of {effects}, each group with its own births."
    return [start, curve, trend, report.fitted_by(likelihood)]


def _assumptions(model: Any, asked: Reported) -> list[str]:
    cohorts = "Every birth cohort has the same risk at each age."
    if model._curve.by_cohort:
        cohorts = (
            "Risk changes from one birth cohort to the next by one factor at all ages. A steady "
            "change by period, such as better detection, would look the same."
        )
    births = {
        "known": "The births are those of the register's population, and are known without error. "
        "An error of 5% in them is one of 5% in the risk, and no interval shows it.",
        "constant": "The number of births has been the same in every year.",
        "unknown": "The ages at which a case could be seen are unrelated to its age at onset.",
    }
    return [
        "The register is complete and holds first onsets only. The results speak only of the ages "
        "that it covers.",
        cohorts,
        "Each covariate multiplies the risk by the same factor at all ages."
        * bool(model._groups.covariates.columns),
        births[model._basis],
        "Migration into and out of each birth cohort balances." * (model._basis != "unknown"),
        "The population is in a steady state, and the disease is recorded at every death of "
        "someone who has it." * bool(model._deaths),
        "In projections the fitted risks last, and later births stay at the last year's level."
        * ("onsets" in asked.quantities),
    ]


def _follow_up() -> Methods:
    return Methods(
        "Risk from follow-up of the disease-free",
        "",
        [
            "Risk was estimated from follow-up of the disease-free, through Nelson-Aalen rates of "
            "onset and of death as a competing event, as in Støvring and Wang (2007)."
        ],
        [
            "Risk from follow-up describes a cohort that meets this period's incidence and "
            "mortality throughout life.",
            "When people enter and leave follow-up says nothing about their rates.",
        ],
        resampling="the people, or the counts of events, had Poisson weights",
        variance="the variance from the influence of each person or count",
    )


def _duration(report: Report) -> Methods:
    model, free = report.model, isinstance(report.result, AgesResult)
    data = model._patients
    if free:
        methods = [
            "The duration of disease was estimated nonparametrically, from the birth-weighted "
            "distributions of the ages at onset and at death. This adapts Støvring and Wang "
            "(2005), and takes the mortality of the diseased from the difference of the two."
        ]
        assumptions = [
            "Incidence and mortality are the same for all birth cohorts, and the mortality of the "
            "diseased depends on age alone.",
            "The table holds every death with the disease in the window, of prevalent cases too.",
        ]
    elif isinstance(report.result, MortalityResult):
        methods = [
            f"Mortality with the disease was modelled as {form(model._mortality, report)}.",
            report.fitted_by("the likelihood of the cases' deaths, with delayed entry"),
            "Cases from before the window were listed only if they died in it, and the likelihood "
            "was conditional on that." * bool(data.only_if_dead.any()),
            "Survival and the mean duration were averaged over a birth cohort's ages at onset.",
        ]
        assumptions = [
            "The mortality of the diseased depends on age alone, not on the time since onset, and "
            "has been the same in all years.",
            "Censoring says nothing about a case's chance of dying.",
        ]
    else:
        methods = [
            "The duration of disease was given a Weibull distribution, following Støvring and "
            "Wang (2005).",
            report.fitted_by("the likelihood of the cases' deaths and censoring times"),
        ]
        assumptions = [
            "The duration has one Weibull distribution at all ages and times of onset. Its tail, "
            "on which the mean and the prevalence depend, is extrapolated beyond the follow-up.",
            "Censoring says nothing about a case's chance of dying.",
        ]
    methods += [
        "Times known only to a year or a month were taken within that span." * any(data.rounding),
        "The fit was compared with the cases in the table who were ill when the window opened."
        * bool(data.count @ ~data.incident),
    ]
    onsets = _assumptions(model.onsets.model, Reported())
    return Methods(
        "Duration of disease from a register of cases",
        f"The durations rest on {data.count.sum():,.0f} cases with {data.count @ data.dead:,.0f} "
        "deaths.",
        methods,
        [*assumptions, "The disease ends only in death.", *onsets],
        resampling=_POISSON_WEIGHTS,
        variance=_POISSON_COUNTS if free else "",
        intervals=["They include the uncertainty of the curve of onset."],
    )
