"""A prevalence analysis, for a report."""

from typing import Any

import numpy as np
import pandas as pd

from jaxinc.designs.prevalence.counts import has_people
from jaxinc.designs.prevalence.plug_in import PlugInQuantities
from jaxinc.inference.results import Fit
from jaxinc.rates.spline import SplineShape
from jaxinc.report.accounts import words
from jaxinc.report.accounts.words import Account, Reported, listed
from jaxinc.report.headings import PREVALENCE

HEADINGS = PREVALENCE

_INPUTS = {
    "general": "general mortality",
    "healthy": "the mortality of the disease-free",
    "diseased": "the mortality of the diseased",
    "ratio": "the mortality ratio of diseased to disease-free",
    "excess": "the excess mortality of the diseased",
    "remission": "the rate of remission",
}


def quantities(result: Any, level: float) -> dict[str, pd.DataFrame]:
    tables = {
        "incidence": result.incidence(level=level),
        "prevalence": result.prevalence(level=level),
    }
    family = result.model._family
    if hasattr(result, "rate_ratio") and (family.covariates or family.trend is True):
        tables["rate_ratio"] = result.rate_ratio(level=level)
    return tables


def details(result: Any) -> dict[str, pd.DataFrame]:
    survey, fit = result.model._survey, words.origin_of(result)
    counts = {"people": survey.n.sum(), "cases": survey.cases.sum()}
    if not has_people(survey.table):  # Effective sizes are no people.
        counts = {}
    tables = {words.ATTRITION: words.attrition(survey.table, **counts)}
    if isinstance(fit, Fit) and not getattr(fit, "_by_least_squares", False):
        tables["Goodness of fit"] = fit.goodness_of_fit().round(4)  # type: ignore[attr-defined]
    return tables


def account(result: Any, asked: Reported) -> Account:
    model, fit = result.model, words.origin_of(result)
    survey, inputs = model._survey, model._dynamics.inputs
    plug_in = isinstance(result, PlugInQuantities)
    scattered = isinstance(fit, Fit) and fit._estimate.errors != "model"
    corrected = plug_in and fit._estimate.shift is not None and fit._estimate.errors != "sandwich"
    known = listed(_INPUTS[role] for role in inputs.rates)
    methods = [
        "We estimated incidence from prevalence through the differential equation of the "
        "illness-death model, following Voß, Hoyer and Brinks (2025).",
        *(_plug_in(result, fit) if plug_in else _forward(result)),
        f"The equation took {known} as given." if known else "",
        ""
        if set(inputs.rates) - {"remission"}
        else "The disease was taken not to affect mortality.",
    ]
    return Account(
        "Incidence from prevalence",
        _data(survey),
        methods,
        [
            *_over_time(model, plug_in),
            *_of_inputs(inputs),
            "Migrants have the prevalence of those who stay, and the definition of a case does "
            "not change.",
            "Rows are independent samples"
            + (", which may scatter more than binomial ones." if scattered else ", and binomial."),
            "Each covariate multiplies incidence by the same factor at all ages."
            * bool(model._family.covariates and not plug_in),
        ],
        resampling="each row's cases were drawn around the fitted prevalence"
        + (", with the estimated overdispersion" if scattered else " from a binomial distribution"),
        intervals=[
            "Standard errors are those of that centre, with an allowance for the bias that remains."
            * (corrected and result is fit),
            "Where prevalence is above 90% and poorly determined, its lower limit is the least "
            "value in the confidence ellipsoid of the parameters."
            * (result is fit and isinstance(fit, Fit) and not plug_in and _nears_all(fit)),
            "The intervals include the stated uncertainty of the given rates." * bool(inputs.size),
        ],
    )


def _nears_all(fit: Any) -> bool:
    return bool(np.any(-np.expm1(-fit._estimate.prediction) > 0.9))


def _data(survey: Any) -> str:
    count = survey.years.size
    table, surveys = survey.table, "one survey" if count == 1 else f"{count} surveys"
    if not has_people(table):
        return (
            f"The data were {len(table):,} estimates of prevalence from {surveys}, whose intervals "
            "gave effective sample sizes."
        )
    return (
        f"The data were {survey.cases.sum():,.0f} prevalent cases among {survey.n.sum():,.0f} "
        f"people, {'in' if count == 1 else 'summed over'} {surveys}."
    )


def _forward(result: Any) -> list[str]:
    model = result.model
    family, survey = model._family, model._survey
    trend = ""
    if family.trend is True:
        trend = "A log-linear calendar trend was estimated."
    elif family.trend:
        trend = f"Log incidence was taken to change by {family.trend:g} a year."
    start = (
        f"Birth cohorts were followed from a prevalence of 0 at age {survey.start_age:g}."
        if survey.years.size == 1
        else "Birth cohorts were followed from a smooth curve of the first survey's prevalence."
    )
    covariates = words.covariate_names(family.covariates)
    band = (
        "averaged over each age band" if model._band == "average" else "at each row's central age"
    )
    if model._band == "average" and model._census is not None:
        band += " with the weights of the population"
    return [
        f"Incidence was modelled as {words.form(family, result)}.",
        trend,
        f"It had proportional effects of {covariates}." if covariates else "",
        start,
        words.fitted_by(result, f"the binomial likelihood of the cases, with prevalence {band}"),
    ]


def _plug_in(result: Any, fit: Any) -> list[str]:
    basis, survey = fit._curves._basis, result.model._survey
    if isinstance(basis, SplineShape):
        curve = f"a natural cubic spline in age with {basis.breaks.size} knots"
        curve += f", {words.smoothing(result)}" * basis.smoothed
    else:
        curve = f"a polynomial of degree {basis.degree} in age"
    how = (
        "least squares on the empirical logits" if fit._by_least_squares else "binomial likelihood"
    )
    return [
        f"We used their plug-in estimator: the logit of prevalence was fitted by {how} as {curve}, "
        "and the equation was solved for incidence.",
        "The logit was linear in calendar time at each age." * (survey.years.size > 1),
        f"Each group of {listed(survey.covariates.columns)} had its own curve."
        * bool(survey.covariates.columns),
    ]


def _over_time(model: Any, plug_in: bool) -> list[str]:
    survey, trend = model._survey, model._family.trend
    start = f"Nobody has the disease at age {survey.start_age:g}"
    unseen = "This is a strong assumption, and no interval shows its failure."
    if survey.years.size == 1 and not model._changes:
        return [
            "Rates are in a steady state: each was the same in all past years. One survey cannot "
            f"check that. {unseen}",
            "" if plug_in else f"{start}.",
        ]
    if survey.years.size == 1:
        return [f"Incidence has changed as stated throughout these lives. {unseen}", f"{start}."]
    if plug_in:
        return ["At each age, the logit of prevalence changes linearly between the surveys."]
    change = "is the same throughout the period between the surveys"
    if model._changes:
        change = "changes " + ("by a constant factor a year" if trend else "as its function says")
    return [
        f"Incidence at each age {change}. Nothing is assumed of earlier years.",
        f"{start}, in cohorts that reach that age after the first survey.",
    ]


def _of_inputs(inputs: Any) -> list[str]:
    known = listed(_INPUTS[role] for role in inputs.rates)
    error = (
        "The intervals hold only the uncertainty that was stated for them."
        if inputs.size
        else "The intervals hold no uncertainty about them."
    )
    return [
        "People with the disease die at the same rate as those without it. If they die sooner, "
        "incidence is underestimated." * (not set(inputs.rates) - {"remission"}),
        "Nobody recovers." * ("remission" not in inputs.rates),
        f"The given rates ({known}) are right for this population. {error}" if known else "",
    ]
