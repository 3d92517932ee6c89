"""A joint analysis of several sources, for a report."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from jaxinc.designs.joint import plots
from jaxinc.designs.joint.dynamics import is_zero
from jaxinc.designs.methods import covariate_names, form
from jaxinc.process.joint_lattice import MEASURES
from jaxinc.report.base import ATTRITION, Methods, Report, Reported, listed
from jaxinc.tables.matching import describe

_RATES = {
    "incidence": "Incidence",
    "healthy": "The mortality of the disease-free",
    "diseased": "The mortality of the diseased",
    "ratio": "The mortality ratio of diseased to disease-free",
    "remission": "The rate of remission",
}
_BANDS = {
    None: "Any band of age up to five years wide was taken at its midpoint, and any wider one was "
    "averaged over its people.",
    "midpoint": "Any band of age was taken at its midpoint.",
    "average": "Any band of age was averaged over its people.",
}


class JointReport(Report):
    def details(self) -> dict[str, pd.DataFrame]:
        model, fit = self.model, self.fit
        cells = model._data.cells.groupby("source", sort=False).size().rename("cells").reset_index()
        cells["step"] = [
            "analysed" if name in model.sources else "left out" for name in cells.source
        ]
        tables = {ATTRITION: cells}
        if hasattr(fit, "goodness_of_fit"):
            tables["Goodness of fit, and conflict between the sources"] = (
                fit.goodness_of_fit().round(4)
            )
        return tables

    def methods(self, asked: Reported) -> Methods:
        model = self.model
        dynamics, families = model._dynamics, model._families
        given = [role for role in families if role not in dynamics.parameters]
        start = f"Birth cohorts were followed from a prevalence of 0 at age {dynamics.start_age:g}."
        if dynamics.start_year is not None:
            start = (
                f"The prevalence in {dynamics.start_year:g} was estimated as a curve of its own."
            )
        youngest, oldest = model._data.ages
        return Methods(
            "Rates from several sources at once",
            f"The sources were {listed(map(repr, model.sources))}, at ages {youngest:g} to "
            f"{oldest:g}" + (f", for {describe(model._labels)}." if model._labels else "."),
            [
                "We described all sources by one illness-death model.",
                *(_rate(role, family, self) for role, family in families.items()),
                _BANDS[model._setting.band],
                start * _follows_cohorts(model),
                self.fitted_by("the product of the sources' likelihoods"),
            ],
            [
                "All sources describe one population, with one definition of a case.",
                "Each covariate multiplies its rate by the same factor at all ages."
                * bool(dynamics.populations.columns),
                "The sources are independent. If the same people are in several, the intervals are "
                "too narrow.",
                _over_time(model),
                f"Nobody falls ill before age {dynamics.start_age:g}." * (dynamics.start_age > 0),
                "Rates depend on age and calendar time, and not on how long someone has been ill.",
                "Migrants have the prevalence of those who stay." * _follows_cohorts(model),
                "Those who have recovered have the rates of those who were never ill."
                if "remission" in families
                else "Nobody recovers.",
                "All deaths in the sources are due to the disease." * is_zero(families["healthy"]),
                *(f"{_RATES[role]} is as given, without error." for role in given),
            ],
            resampling="every source was drawn anew from the fitted model",
        )

    def plots(self) -> Mapping[str, Callable[..., None]]:
        return plots.kinds(self.result)


def _follows_cohorts(model: Any) -> bool:
    """Whether any source needs the prevalence, and not only the rates."""
    return bool(model._data.terms.measure.isin(list(MEASURES)).any())


def _rate(role: str, family: Any, report: Report) -> str:
    trend = ""
    if family.trend is True:
        trend = ", and had an estimated log-linear calendar trend"
    elif family.trend:
        trend = f", and its log was taken to change by {family.trend:g} a year"
    if family.covariates:
        trend += f", with proportional effects of {covariate_names(family.covariates)}"
    return f"{_RATES.get(role, role)} was modelled as {form(family, report)}{trend}."


def _over_time(model: Any) -> str:
    dynamics = model._dynamics
    rates = "Rates follow their trends" if dynamics.changing else "Rates are the same in all years"
    if dynamics.start_year is not None:
        return f"{rates} from {dynamics.start_year:g} on. Nothing is assumed of earlier years."
    return (
        f"{rates}, back to each cohort's birth. That is a strong assumption for the prevalence, "
        "and no interval shows its failure."
    )
