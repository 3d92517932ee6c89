"""A prevalence analysis, for a report."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from jaxinc.designs.methods import attrition, covariate_names, form, smoothing
from jaxinc.designs.prevalence import plots
from jaxinc.designs.prevalence.data import has_people
from jaxinc.designs.prevalence.plug_in import PlugInResult
from jaxinc.rates.spline import SplineShape
from jaxinc.report.base import ATTRITION, Methods, Report, Reported, listed

_INPUTS = {
    "general": "general mortality",
    "healthy": "the mortality of the disease-free",
    "diseased": "the mortality of the diseased",
    "ratio": "the mortality ratio of diseased to disease-free",
    "excess": "the excess mortality of the diseased",
    "remission": "the rate of remission",
}


class PrevalenceReport(Report):
    def details(self) -> dict[str, pd.DataFrame]:
        survey, fit = self.model._survey, self.fit
        counts = {"people": survey.n.sum(), "cases": survey.cases.sum()}
        if not has_people(survey.table):  # Effective sizes are no people.
            counts = {}
        tables = {ATTRITION: attrition(survey.table, **counts)}
        if self.intervals.estimate and not getattr(fit, "_by_least_squares", False):
            tables["Goodness of fit"] = fit.goodness_of_fit().round(4)
        return tables

    def methods(self, asked: Reported) -> Methods:
        model, fit, found = self.model, self.fit, self.intervals.estimate
        survey, inputs = model._survey, model._dynamics.inputs
        plug_in = isinstance(self.result, PlugInResult)
        scattered = found is not None and found.errors != "model"
        corrected = found is not None and found.of_centre and found.shift is not None
        known = listed(_INPUTS[role] for role in inputs.rates)
        methods = [
            "We estimated incidence from prevalence through the differential equation of the "
            "illness-death model, following Voß, Hoyer and Brinks (2025).",
            *(_plug_in(self, fit) if plug_in else _forward(self)),
            f"The equation took {known} as given." if known else "",
            ""
            if set(inputs.rates) - {"remission"}
            else "The disease was taken not to affect mortality.",
        ]
        return Methods(
            "Incidence from prevalence",
            _data(survey),
            methods,
            [
                *_over_time(model, plug_in),
                *_of_inputs(inputs),
                "Migrants have the prevalence of those who stay, and the definition of a case does "
                "not change.",
                "Rows are independent samples"
                + (
                    ", which may scatter more than binomial ones."
                    if scattered
                    else ", and binomial."
                ),
                "Each covariate multiplies incidence by the same factor at all ages."
                * bool(model._family.covariates and not plug_in),
            ],
            resampling="each row's cases were drawn around the fitted prevalence"
            + (
                ", with the estimated overdispersion"
                if scattered
                else " from a binomial distribution"
            ),
            intervals=[
                "Standard errors are those of that centre, with an allowance for the bias that "
                "remains." * (corrected and self.result is fit),
                "Where prevalence is above 90% and poorly determined, its lower limit is the least "
                "value in the confidence ellipsoid of the parameters."
                * (
                    self.result is fit
                    and found is not None
                    and not plug_in
                    and bool(found.cell_means().max() > 0.9)
                ),
                "The intervals include the stated uncertainty of the given rates."
                * bool(inputs.size),
            ],
        )

    def printed(self) -> dict[str, pd.DataFrame]:
        table = self.fit.goodness_of_fit().assign(loglik=self.fit.loglik, aic=self.fit.aic)
        return {"Goodness of fit": table.round(4)}

    def plots(self) -> Mapping[str, Callable[..., None]]:
        return {"incidence": plots.incidence, "prevalence": plots.prevalence}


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


def _forward(report: Report) -> list[str]:
    model = report.model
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
    covariates = covariate_names(family.covariates)
    band = (
        "averaged over each age band" if model._band == "average" else "at each row's central age"
    )
    if model._band == "average" and model._census is not None:
        band += " with the weights of the population"
    return [
        f"Incidence was modelled as {form(family, report)}.",
        trend,
        f"It had proportional effects of {covariates}." if covariates else "",
        start,
        report.fitted_by(f"the binomial likelihood of the cases, with prevalence {band}"),
    ]


def _plug_in(report: Report, fit: Any) -> list[str]:
    basis, survey = fit._curves._basis, report.model._survey
    if isinstance(basis, SplineShape):
        curve = f"a natural cubic spline in age with {basis.breaks.size} knots"
        curve += f", {smoothing(report)}" * basis.smoothed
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
