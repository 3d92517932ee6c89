"""The words of a report: its assumptions, its methods, and where its intervals come from."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxinc import __version__
from jaxinc.report.analysis import Analysis, Group, Outcome
from jaxinc.report.base import Methods, Report, Reported, listed
from jaxinc.tables.matching import describe

_VARIANCES = {
    "model": "the inverse of the observed information",
    "sandwich": "a robust (sandwich) variance",
    "overdispersed": "the variance scaled by the Pearson dispersion",
}
_REFERENCES = {
    "Addona, Asgharian and Wolfson": "Addona V, Asgharian M, Wolfson DB. On the "
    "incidence-prevalence relation and length-biased sampling.",
    "Efron and Petrosian (1999)": "Efron and Petrosian (1999). Journal of the American Statistical "
    "Association 94:824.",
    "Støvring and Wang (2005)": "Støvring H, Wang M-C (2005). Estimation and projection of "
    "incidence and prevalence based on doubly truncated data with application to "
    "pharmacoepidemiological databases. Johns Hopkins University, Department of Biostatistics "
    "Working Paper 88.",
    "Støvring and Wang (2007)": "Støvring H, Wang M-C (2007). BMC Medical Research Methodology "
    "7:53.",
    "Vardi (1989)": "Vardi Y (1989). Multiplicative censoring, renewal processes, deconvolution "
    "and decreasing density: nonparametric estimation. Biometrika 76(4):751-761.",
    "Voß, Hoyer and Brinks (2025)": "Voß S, Hoyer A, Brinks R (2025). Maximum likelihood "
    "estimation of age-specific incidence rate from prevalence. PLoS One 20(5):e0321924. "
    "doi:10.1371/journal.pone.0321924.",
    "Weißbach et al.": "Weißbach et al. Left-truncated health insurance claims data: theoretical "
    "review and empirical application.",
    "Wood and Fasiolo (2017)": "Wood and Fasiolo (2017). Biometrics 73:1071.",
}


def source(report: Report) -> str:
    """Completes "intervals are from ..."."""
    how = report.intervals.record
    if how["method"] == "posterior":
        return f"the posterior ({how['draws']:,} draws by {how['sampler']})"
    return f"{how['replicates']:,} bootstrap replicates" if "replicates" in how else "the fit"


def on_intervals(report: Report, methods_text: Methods, level: float) -> list[str]:
    how, percent = report.intervals.record, f"{100 * level:g}%"
    if how["method"] == "posterior":
        return _of_posterior(report, how, percent)
    found = report.intervals.estimate
    penalised = found is not None and found.shift is not None
    centred = "They are centred on the estimate less its estimated bias from smoothing." * penalised
    if how["method"] == "bootstrap":
        adjusted = report.intervals.default == "adjusted"
        basis = "use the standard error" if adjusted else "are percentiles"
        return [
            f"The {percent} confidence intervals {basis} of {how['replicates']:,} "
            f"bootstrap replicates (seed {how['seed']}), in which {methods_text.resampling}.",
            f"Of these, {how['failed']:,} failed and were left out." * bool(how["failed"]),
            centred,
        ]
    variance, quantiles = methods_text.variance, ""
    if found is not None:
        variance = variance or _VARIANCES[how["errors"]]
        if penalised and how["errors"] == "model":
            variance = "the inverse of the penalised information"
        quantiles = " and t quantiles" * bool(np.isfinite(found.df))
    method = f"the delta method, with {variance}{quantiles}"
    return [f"The {percent} confidence intervals are from {method}.", centred]


def _of_posterior(report: Report, how: dict[str, Any], percent: str) -> list[str]:
    chains = f" in {how['chains']} chains" * (how["sampler"] == "NUTS" and how["chains"] > 1)
    drawn = (
        f"equal-tailed {percent} credible intervals, from {how['draws']:,} draws{chains} by "
        f"{how['sampler']} (seed {how['seed']})."
    )
    if (posterior := report.intervals.posterior) is None:
        return [f"Estimates are those of the observed data, with {drawn}"]
    spreads = {name.rpartition(".")[2] for name in posterior.sigmas}
    return [
        f"Estimates are posterior medians with {drawn}",
        "Neighbouring bands were smoothed by a random-walk prior." * ("step" in spreads),
        "Groups were pooled by a hierarchical prior." * ("spread" in spreads),
        "The priors are tabulated with the diagnostics." * bool(len(posterior.priors)),
    ]


def assumed_by_intervals(report: Report) -> list[str]:
    if report.intervals.posterior is not None and len(report.result.priors()):
        return ["The priors are reasonable. Where data are sparse, the estimates lean on them."]
    return []


def diagnostics(report: Report) -> dict[str, pd.DataFrame]:
    tables, result, fit, posterior = {}, report.result, report.fit, report.intervals.posterior
    if report.intervals.estimate is not None:
        tables["Fit"] = pd.DataFrame(
            {"loglik": [fit.loglik], "edf": fit.edf, "aic": fit.aic, "bic": fit.bic}
        ).round(3)
    if fit is not result:
        tables["Bootstrap"] = pd.DataFrame([report.intervals.record]).drop(columns="method")
    if posterior is not None:
        checks = result.diagnostics()
        if posterior.stats:
            tables["Sampler"] = pd.DataFrame(
                {
                    "divergences": [result.divergences],
                    "highest r_hat": round(checks.r_hat.max(), 3),
                    "lowest ess": round(checks.ess.min()),
                    "lowest tail ess": round(checks.ess_tail.min()),
                }
            )
        if len(result.priors()):
            tables["Priors"] = result.priors()
    return tables


def cited_in(text: str) -> list[str]:
    return [reference for citation, reference in _REFERENCES.items() if citation in text]


@dataclass(frozen=True)
class Prose:
    """Each assumption and paragraph comes with the groups it holds for, or "" if for all."""

    title: str
    assumptions: list[tuple[str, str]]
    methods: list[tuple[str, str]]
    references: list[str]


def prose_of(analysis: Analysis) -> Prose:
    assumptions: dict[str, dict[str, None]] = {}
    methods: dict[str, dict[str, None]] = {}
    titles = []
    for group, outcome in analysis.outcomes:
        title, paragraph, assumed = _told(analysis, group, outcome)
        titles.append(title)
        methods.setdefault(paragraph, {})[describe(group)] = None
        for text in assumed:
            assumptions.setdefault(text, {})[describe(group)] = None

    def with_groups(texts: dict[str, dict[str, None]]) -> list[tuple[str, str]]:
        every = len(analysis.outcomes)
        return [("" if len(own) == every else "; ".join(own), text) for text, own in texts.items()]

    references = cited_in(" ".join(methods))
    return Prose(titles[0], with_groups(assumptions), with_groups(methods), references)


def _told(analysis: Analysis, group: Group, outcome: Outcome) -> tuple[str, str, list[str]]:
    asked = Reported(list(outcome.quantities), analysis.options)
    reports = outcome.reports
    texts = [report.methods(asked) for report in reports]
    # Each group's size is in the attrition, so that one paragraph can serve them all.
    by = f" of {listed(group)}" * (analysis.command is not None)
    sentences = [f"Each group{by} was analysed separately." * bool(group)]
    assumed, said = [], set()
    pairs = list(zip(reports, texts, strict=True))
    limits = [[*on_intervals(*pair, analysis.level), *pair[1].intervals] for pair in pairs]
    # Results whose intervals are alike share the sentences on them.
    for (report, methods_text), mine, following in zip(
        pairs, limits, [*limits[1:], None], strict=True
    ):
        own = [
            text
            for text in (methods_text.data * (not group), *methods_text.methods)
            if text not in said
        ]
        said.update(own)
        sentences += own if mine == following else [*own, *mine]
        assumed += [*methods_text.assumptions, *assumed_by_intervals(report)]
    sentences.append(f"We used jaxinc {__version__}.")
    return texts[0].title, " ".join(filter(None, sentences)), list(filter(None, assumed))
