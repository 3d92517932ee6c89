"""A multistate analysis, for a report."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from jaxinc.designs.methods import form
from jaxinc.designs.multistate import plots
from jaxinc.designs.multistate.checks import unadjusted
from jaxinc.designs.multistate.nonparametric import NonparametricResult
from jaxinc.report.base import ATTRITION, Methods, Report, Reported, listed

_OF_STATES = {"probability", "cumulative_risk", "lifetime_risk", "expected_years"}
_STANDARDS = {
    "pooled": "the pooled time at risk",
    "europe": "the European Standard Population of 2013",
}


class MultistateReport(Report):
    def methods(self, asked: Reported) -> Methods:
        model = self.model
        data, matrix = model._frame.data, model._frame.matrix
        totals, strata = data.totals(), listed(matrix.strata.columns)
        size = "in a table of counts" if data.banded else f"among {totals.people:,} people"
        unit = "person" if data.clusters is None else "cluster"
        nonparametric = isinstance(self.result, NonparametricResult)
        variance = ""
        if nonparametric:
            methods = [
                "We estimated cumulative transition rates by the Nelson-Aalen estimator, and the "
                "probabilities of the states by the Aalen-Johansen estimator, both with delayed "
                "entry."
            ]
            robust = getattr(self.result._uncertainty, "robust", False)
            variance = (
                "the infinitesimal jackknife" if robust else "Aalen's and Greenwood's variances"
            )
        else:
            methods = _rates(self, asked)
        return Methods(
            "Nonparametric estimates from follow-up" if nonparametric else "Rates between states",
            f"The data were {totals.events:,.0f} events {size}, in {totals.exposure:,.0f} "
            "person-years (or other units of time).",
            [
                *methods,
                f"Each group of {strata} had its own rates by age." if strata else "",
                "People carried sampling weights." * (data.weights is not None),
            ],
            _assumptions(model, asked),
            resampling="each row's events were drawn as a Poisson count"
            if data.aggregated
            else f"each {unit} had a Poisson(1) weight",
            variance=variance,
            intervals=[
                "The intervals allow for clustering."
                * (data.clusters is not None and _robust(self)),
                "A rate without events has an exact Poisson upper limit." * _has_empty_bands(self),
                "For the table of rates, the limits are exact Poisson ones."
                * bool(asked.options.get("exact") and not nonparametric),
            ],
        )

    def plots(self) -> Mapping[str, Callable[..., None]]:
        return plots.kinds(self.result)

    def completed(self, asked: dict[str, Any]) -> dict[str, Any]:
        """Each covariate with categories is at the first of them."""
        return asked | {
            "covariates": self.model._frame.matrix.reference_values(asked.get("covariates"))
        }

    def printed(self) -> dict[str, pd.DataFrame]:
        tested = hasattr(self.fit, "test_terms") and "rate_ratio" in self.defaults()
        return {ATTRITION: self.model.attrition()} | (
            {"Wald tests of the terms": self.fit.test_terms()} if tested else {}
        )

    def details(self) -> dict[str, pd.DataFrame]:
        return self.printed() | {"Events and time at risk": self.model.counts()}

    def plot_options(
        self, quantities: Mapping[str, pd.DataFrame], options: Mapping[str, Any]
    ) -> Mapping[str, Mapping[str, Any]]:
        return plots.plot_options(self.result, quantities, options)

    def defaults(self) -> list[str]:
        """Rates come before what follows from them."""
        return sorted(super().defaults(), key=_OF_STATES.__contains__)


def _has_empty_bands(report: Report) -> bool:
    found = report.intervals.estimate
    return found is not None and bool(found.on_boundary.any())


def _robust(report: Report) -> bool:
    """Whether the intervals respect clusters: the user may have asked for the model's own."""
    own = getattr(report.result._uncertainty, "robust", True)
    return own and report.intervals.record.get("errors", "sandwich") == "sandwich"


def _rates(report: Report, asked: Reported) -> list[str]:
    model = report.model
    frame, given = model._frame, model._arguments.get("rates")
    matrix, graph = frame.matrix, frame.data.graph
    families = [given] * len(graph)
    if isinstance(given, Mapping):
        own = {graph.transition(name): family for name, family in given.items()}
        families = [own.get(k) for k in range(len(graph))]
    forms: dict[str, list[str]] = {}
    baselines = frame.binding.intensities.baselines
    for name, family, baseline in zip(graph.names, families, baselines, strict=True):
        text = _steps(baseline.jumps().tolist()) if family is None else form(family, report)
        if family is not None and not isinstance(family.trend, bool):
            text += f", and its log was taken to change by {family.trend:g} a year"
        forms.setdefault(text, []).append(f"from {name.replace('->', ' to ')}")
    effects = list(dict.fromkeys(name for ratios in frame.binding.ratios for name in ratios))
    standard = _STANDARDS.get(asked.options.get("standard", ""), "a standard population")
    tabulated = frame.data.aggregated and not frame.data.banded
    return [
        "We estimated the rates of a multistate model from left-truncated and right-censored "
        "follow-up, following Weißbach et al.",
        *(
            f"{'Each' if len(names) > 1 else 'The'} rate {listed(names)} was modelled as {text}."
            for text, names in forms.items()
        ),
        "Follow-up was tabulated, and smooth rates were taken at the middle of each band of age."
        * (tabulated and not frame.stepped),
        f"Each transition had its own rate ratios, for {listed(effects)}."
        * bool(effects and matrix.size),
        report.fitted_by("the likelihood of the follow-up, given each state at entry"),
        f"Rates were standardised directly to {standard}."
        * ("standardised_rate" in asked.quantities),
        "Comparisons were adjusted for age with the weights of Mantel and Haenszel."
        * ("adjusted_ratio" in asked.quantities and not unadjusted(frame).any()),
        "Within each band of age, rates were averaged over the time at risk."
        * ("rate" in asked.quantities and not frame.stepped),
        "Probabilities and times in each state were computed from the fitted rates."
        * bool(_OF_STATES & set(asked.quantities) and "cumulative_rate" not in asked.quantities),
    ]


def _steps(cuts: list[float]) -> str:
    return f"a step function of age that changes at {listed(cuts)}" if cuts else "a constant"


def _assumptions(model: Any, asked: Reported) -> list[str]:
    data, matrix = model._frame.data, model._frame.matrix
    past = " and the time spent in it" * bool(matrix.durations.size)
    return [
        "When people enter and leave follow-up says nothing about their rates, given their age, "
        "state and any covariates in the model.",
        f"Rates depend on a person's past only through the present state{past}.",
        "Rates at each age do not change over calendar time."
        * (not matrix.trends and not matrix.periods.size),
        "Each rate ratio is the same at all ages, unless a term says otherwise."
        * bool(matrix.size),
        "People are independent." if data.clusters is None else "Clusters are independent.",
        "Transitions that were not modelled count as censoring." * bool(data.omitted),
        "A lifetime continues the rates of the oldest age followed."
        * ("lifetime_risk" in asked.quantities and "cumulative_rate" not in asked.quantities),
    ]
