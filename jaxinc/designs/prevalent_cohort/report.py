"""An analysis of a prevalent cohort, for a report."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from jaxinc.designs.methods import attrition, form
from jaxinc.designs.prevalent_cohort import plots
from jaxinc.designs.prevalent_cohort.nonparametric import ProductLimitResult
from jaxinc.inference.units import SurveyDesign
from jaxinc.process.durations import SmoothDuration
from jaxinc.rates.parametric import Constant, Weibull
from jaxinc.report.base import ATTRITION, Methods, Report, Reported, listed

_DISTRIBUTIONS = {
    "constant": "an exponential",
    "exponential": "an exponential",
    "weibull": "a Weibull",
    "gamma": "a gamma",
    "lognormal": "a log-normal",
}
_FOLLOW_UP = (
    "Survival has not changed with the date of onset, and the disease ends only in death.",
    "Onset is dated correctly, and screening finds recent cases as surely as old ones.",
    "Censoring says nothing about how long a case has been ill or will live.",
)
_ADJUSTED = (
    "Since a survey seldom catches short durations, the limits were adjusted as if z²/3 more cases "
    "had been seen like the most influential in each direction, z being the critical value."
)


class CohortReport(Report):
    def details(self) -> dict[str, pd.DataFrame]:
        cohort = self.model._cohort
        counts = {"deaths": cohort.event.sum(), "censored": len(cohort) - cohort.event.sum()}
        if cohort.earlier:
            counts["earlier onsets"] = cohort.earlier
        return {
            ATTRITION: attrition(cohort.table, **counts).replace("analysed", "cases"),
            "Test of a constant incidence": self.model.stationarity_test(),
        }

    def methods(self, asked: Reported) -> Methods:
        model = self.model
        cohort = model._cohort
        among = f" among {cohort.screened:,} people screened" if cohort.screened else ""
        data = f"The data were {len(cohort):,} prevalent cases{among}, of whom "
        data += f"{cohort.event.sum():,} died during follow-up."
        if cohort.earlier:
            data += (
                f" Another {cohort.earlier:,} began before age {cohort.census.edges[0]:g}. They "
                "counted as diseased, and their times were not used."
            )
        complex_sample = isinstance(cohort.sampling, SurveyDesign)
        resampling = f"{'everyone screened was' if cohort.screened else 'the cases were'} resampled"
        jackknife = "the infinitesimal jackknife"
        if complex_sample:
            resampling = "the sampling units were redrawn by Rao and Wu's rescaling method"
            jackknife = "the variance between the sampling units, linearised"
        design = [name for name in ("weights", "strata", "clusters") if model._arguments.get(name)]
        sample = f"The analysis allowed for the sample's {listed(design)}." * complex_sample
        adjusted = [_ADJUSTED * (self.intervals.default == "adjusted")]

        if isinstance(self.result, ProductLimitResult):
            method = (
                "Survival from onset was estimated by the product-limit method with delayed entry, "
                "which allows any past incidence."
            )
            title = "Product-limit survival of a prevalent cohort"
            return Methods(
                title, data, [method, sample], _FOLLOW_UP, resampling, jackknife, adjusted
            )
        outside = cohort.has_prevalence and not cohort.screened
        error = "with its stated standard error" if cohort.inputs else "as known without error"
        return Methods(
            f"{'Incidence and survival' if cohort.has_prevalence else 'Survival'} from a prevalent "
            "cohort",
            data,
            [
                *_duration(self),
                "Incidence was estimated as prevalence over mean duration, following Addona, "
                "Asgharian and Wolfson." * cohort.has_prevalence,
                f"The prevalence was taken from another source, {error}." * outside,
                "Results by age at onset used the age distribution of a census."
                * bool(cohort.census),
                sample,
            ],
            [
                _onsets(model),
                *_FOLLOW_UP,
                "The duration has the chosen form, also beyond the times observed."
                * model._parametric,
                "The given prevalence is that of the cohort's population, and independent of the "
                "cohort." * outside,
            ],
            resampling,
            "" if model._parametric else jackknife,
            adjusted,
        )

    def plots(self) -> Mapping[str, Callable[..., None]]:
        return plots.kinds(self.result)

    def printed(self) -> dict[str, pd.DataFrame]:
        test = self.model.stationarity_test()
        test[["statistic", "p_value"]] = test[["statistic", "p_value"]].map("{:.4g}".format)
        tables = {"Test of a constant incidence": test}
        if self.intervals.estimate is not None:
            tables["Fit"] = test[[]].assign(loglik=self.fit.loglik, aic=self.fit.aic).round(4)
        return tables


def _duration(report: Report) -> list[str]:
    model = report.model
    growth = ""
    if model._growth is True:
        growth = "The likelihood allowed for an exponential trend in onsets, which was estimated."
    elif model._growth:
        growth = f"The log of the flow of onsets was taken to change by {model._growth:g} a year."
    if not model._parametric:
        return [
            "Survival from onset was estimated by the nonparametric maximum-likelihood method of "
            "Vardi (1989), which corrects for the length bias of prevalent cases.",
            growth,
        ]
    given = model._arguments["duration"]
    if not isinstance(given, str | Constant | Weibull):
        text = f"The death rate was modelled as {form(given, report, 'time since onset')}"
    else:
        name = given if isinstance(given, str) else type(given).__name__.lower()
        text = f"The duration of disease was given {_DISTRIBUTIONS[name]} distribution"
    covariates = listed(model._covariates.columns)
    return [
        f"{text}, with effects of {covariates}." if covariates else f"{text}.",
        "After the longest time observed, it was taken to stay as it was there."
        * isinstance(model._likelihood.cases.duration, SmoothDuration),
        report.fitted_by("the length-biased likelihood of the prevalent cases"),
        growth,
    ]


def _onsets(model: Any) -> str:
    if model._growth:
        size = "a constant factor" if model._growth is True else "the stated factor"
        return f"Onsets have changed by {size} a year throughout the past."
    if not model._cohort.history.constant:
        return (
            "Incidence at each age has been constant, while the population followed the censuses."
        )
    return (
        "Onsets have come at a constant rate. If they have been rising, the duration is "
        "underestimated. The test of a constant incidence checks this."
    )
