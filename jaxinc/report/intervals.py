"""Where a result's intervals come from, in words and as diagnostics."""

from typing import Any

import numpy as np
import pandas as pd

from jaxinc.report.base import Methods, Report

_VARIANCES = {
    "model": "the inverse of the observed information",
    "sandwich": "a robust (sandwich) variance",
    "overdispersed": "the variance scaled by the Pearson dispersion",
}


def source(report: Report) -> str:
    """Completes "intervals are from ..."."""
    how = report.intervals.record
    if how["method"] == "posterior":
        return f"the posterior ({how['draws']:,} draws by {how['sampler']})"
    return f"{how['replicates']:,} bootstrap replicates" if "replicates" in how else "the fit"


def sentences(report: Report, account: Methods, level: float) -> list[str]:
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
            f"bootstrap replicates (seed {how['seed']}), in which {account.resampling}.",
            f"Of these, {how['failed']:,} failed and were left out." * bool(how["failed"]),
            centred,
        ]
    variance, quantiles = account.variance, ""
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
    spreads = {name.rpartition(".")[2] for name in posterior.spreads}
    return [
        f"Estimates are posterior medians with {drawn}",
        "Neighbouring bands were smoothed by a random-walk prior." * ("step" in spreads),
        "Groups were pooled by a hierarchical prior." * ("spread" in spreads),
        "The priors are tabulated with the diagnostics." * bool(len(posterior.priors)),
    ]


def assumptions(report: Report) -> list[str]:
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
