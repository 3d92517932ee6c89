"""Whether the chains can be trusted: the diagnostics of Vehtari et al. (2021), in plain words.

The paper is Bayesian Analysis 16:667. The values equal ArviZ's, which is not imported for them:
version 0.23 loads pyplot, warns of its own redesign, and fails where it cannot write its cache.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpyro.diagnostics import autocovariance, gelman_rubin
from scipy import special, stats

from jaxinc.errors import on_command_line, warn
from jaxinc.inference.bayes.samplers import Chains

# The paper's limits.
_HIGHEST_R_HAT = 1.01
_LEAST_ESS = 400


def diagnose(chains: Chains, names: Sequence[str]) -> pd.DataFrame:
    """term, r_hat, and the bulk and tail effective sample sizes. It warns of what is wrong."""
    values = np.concatenate([chains.x, np.exp(chains.log_sigma)], axis=2)
    count = values[..., 0].size
    if not chains.stats:
        independent = {"r_hat": np.nan, "ess": float(count), "ess_tail": float(count)}
        return pd.DataFrame({"term": names, **independent})
    halves = _split(values)
    scores = _normal_scores(halves)
    # Folding the draws about their median shows chains that differ in spread.
    folded = _normal_scores(np.abs(halves - np.median(halves, axis=(0, 1))))
    tails = stats.mstats.mquantiles(values.reshape(count, -1), [0.05, 0.95], 1, 1, axis=0).data
    with np.errstate(all="ignore"):  # A chain that never moved has no variance.
        r_hat = np.fmax(gelman_rubin(scores), gelman_rubin(folded))
        bulk = _effective_size(scores)
        tail = np.minimum(*(_effective_size(1.0 * (halves <= limit)) for limit in tails))
    r_hat, ess = np.where(np.isnan(r_hat), np.inf, r_hat), np.minimum(bulk, tail)

    if on_command_line.get():  # Which has no options for the sampler.
        priors = draws = "Use --bootstrap in place of --bayes."
    else:
        priors, draws = "Narrower priors or a simpler model usually help.", "Ask for more draws."
    divergent = int(chains.stats["diverging"].sum())
    if divergent:
        warn(
            f"The sampler diverged in {divergent:,} of {count:,} draws: it met a part of the "
            f"posterior that it could not explore, so the intervals may miss that part. {priors}"
        )
    if r_hat.max() > _HIGHEST_R_HAT:
        warn(
            f"The chains disagree about {names[int(r_hat.argmax())]} (R-hat "
            f"{r_hat.max():.3f}, where "
            f"up to {_HIGHEST_R_HAT} is good), so they have not settled. {draws}"
        )
    if ess.min() < _LEAST_ESS:
        warn(
            f"The draws of {names[int(ess.argmin())]} are worth only {ess.min():.0f} independent "
            f"ones (the effective sample size), and a steady interval needs {_LEAST_ESS}. {draws}"
        )
    return pd.DataFrame({"term": names, "r_hat": r_hat, "ess": bulk, "ess_tail": tail})


def _split(values: np.ndarray) -> np.ndarray:
    """Each half of each chain as a chain, so that a drift shows as disagreement."""
    half = values.shape[1] // 2
    return np.concatenate([values[:, :half], values[:, -half:]])


def _normal_scores(values: np.ndarray) -> np.ndarray:
    count = values[..., 0].size
    ranks = stats.rankdata(values.reshape(count, -1), axis=0).reshape(values.shape)
    return special.ndtri((ranks - 3 / 8) / (count + 1 / 4))


def _effective_size(values: np.ndarray) -> np.ndarray:
    """Of [chain, draw, term], with Geyer's initial monotone sequence of autocorrelations."""
    chains, draws, terms = values.shape
    covariance = autocovariance(values, axis=1)
    # A chain that is constant has no autocorrelation to scale.
    covariance = np.nan_to_num(covariance).mean(axis=0)
    within = covariance[0] * draws / (draws - 1)
    total = covariance[0] + values.mean(axis=1).var(axis=0, ddof=1)
    rho = 1 - (within - covariance) / total
    rho[0] = 1
    even, odd = (rho[first : 2 * ((draws - 1) // 2) : 2] for first in (0, 1))
    pairs = even + odd
    # The sum ends before the first pair that is not positive, or else before the last.
    end = np.minimum(np.logical_and.accumulate(pairs > 0).sum(axis=0), len(pairs) - 1)
    kept = np.where(np.arange(len(pairs))[:, None] < end, np.minimum.accumulate(pairs), 0)
    last = end, np.arange(terms)
    # Of that pair the even lag still counts, which matters for draws that alternate.
    extra = np.where(pairs[last] >= 0, even[last], np.maximum(even[last], 0))
    count = chains * draws
    time = np.maximum(2 * kept.sum(axis=0) + extra - 1, 1 / np.log10(count))
    return np.where(total > 0, count / time, count)
