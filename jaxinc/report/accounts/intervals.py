"""Where a result's intervals come from, in words and as diagnostics."""

from typing import Any

import numpy as np
import pandas as pd

from jaxinc.inference.bayes.posterior import Posterior
from jaxinc.inference.results import Bootstrap, Fit
from jaxinc.report.accounts.words import Account, origin_of

_VARIANCES = {
    "model": "the inverse of the observed information",
    "sandwich": "a robust (sandwich) variance",
    "overdispersed": "the variance scaled by the Pearson dispersion",
}


def uncertainty(result: Any) -> dict[str, Any]:
    """The `method` of the intervals, with the size and seed of anything random."""
    if isinstance(result, Posterior):
        sample = result._sample
        return {
            "method": "posterior",
            "sampler": sample.method,
            "draws": sample.count,
            "chains": sample.chains,
            "seed": sample.seed,
        }
    # A nonparametric bootstrap may draw its replicates anew for each question.
    drawn = result if isinstance(result, Bootstrap) else result._uncertainty
    if getattr(drawn, "bayesian", False):
        counts = {"draws": drawn.replicates, "chains": 1, "seed": drawn.seed}
        return {"method": "posterior", "sampler": "the Bayesian bootstrap", **counts}
    if isinstance(getattr(drawn, "replicates", None), int):
        counts = {"replicates": drawn.replicates, "failed": getattr(drawn, "failed", 0)}
        return {"method": "bootstrap", **counts, "seed": drawn.seed}
    errors = {"errors": result._estimate.errors} if isinstance(result, Fit) else {}
    return {"method": "delta", **errors}


def source(result: Any) -> str:
    """Completes "intervals are from ..."."""
    how = uncertainty(result)
    if how["method"] == "posterior":
        return f"the posterior ({how['draws']:,} draws by {how['sampler']})"
    return f"{how['replicates']:,} bootstrap replicates" if "replicates" in how else "the fit"


def sentences(result: Any, account: Account, level: float) -> list[str]:
    how, percent = uncertainty(result), f"{100 * level:g}%"
    if how["method"] == "posterior":
        return _of_posterior(result, how, percent)
    fit = origin_of(result)
    penalised = isinstance(fit, Fit) and fit._estimate.shift is not None
    centred = "They are centred on the estimate less its estimated bias from smoothing." * penalised
    if how["method"] == "bootstrap":
        adjusted = result._uncertainty.intervals[0] == "adjusted"
        basis = "use the standard error" if adjusted else "are percentiles"
        return [
            f"The {percent} confidence intervals {basis} of {how['replicates']:,} "
            f"bootstrap replicates (seed {how['seed']}), in which {account.resampling}.",
            f"Of these, {how['failed']:,} failed and were left out." * bool(how["failed"]),
            centred,
        ]
    variance, quantiles = account.variance, ""
    if isinstance(result, Fit):
        variance = variance or _VARIANCES[how["errors"]]
        if penalised and how["errors"] == "model":
            variance = "the inverse of the penalised information"
        quantiles = " and t quantiles" * bool(np.isfinite(result._estimate.df))
    method = f"the delta method, with {variance}{quantiles}"
    return [f"The {percent} confidence intervals are from {method}.", centred]


def _of_posterior(result: Any, how: dict[str, Any], percent: str) -> list[str]:
    chains = f" in {how['chains']} chains" * (how["sampler"] == "NUTS" and how["chains"] > 1)
    drawn = (
        f"equal-tailed {percent} credible intervals, from {how['draws']:,} draws{chains} by "
        f"{how['sampler']} (seed {how['seed']})."
    )
    if not isinstance(result, Posterior):
        return [f"Estimates are those of the observed data, with {drawn}"]
    spreads = {name.rpartition(".")[2] for name in result._sample.spreads}
    return [
        f"Estimates are posterior medians with {drawn}",
        "Neighbouring bands were smoothed by a random-walk prior." * ("step" in spreads),
        "Groups were pooled by a hierarchical prior." * ("spread" in spreads),
        "The priors are tabulated with the diagnostics." * bool(len(result.priors())),
    ]


def assumptions(result: Any) -> list[str]:
    if isinstance(result, Posterior) and len(result.priors()):
        return ["The priors are reasonable. Where data are sparse, the estimates lean on them."]
    return []


def diagnostics(result: Any) -> dict[str, pd.DataFrame]:
    tables, fit = {}, origin_of(result)
    if isinstance(fit, Fit):
        tables["Fit"] = pd.DataFrame(
            {"loglik": [fit.loglik], "edf": fit.edf, "aic": fit.aic, "bic": fit.bic}
        ).round(3)
    if isinstance(result, Bootstrap):
        tables["Bootstrap"] = pd.DataFrame([uncertainty(result)]).drop(columns="method")
    if isinstance(result, Posterior):
        checks = result.diagnostics()
        if result._sample.stats:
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
