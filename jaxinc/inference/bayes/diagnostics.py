"""Whether the chains can be trusted, in plain words."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy import special, stats

from jaxinc.errors import warn
from jaxinc.inference.bayes.samplers import Chains

# The limits of Vehtari et al. (2021, Bayesian Analysis 16:667).
_HIGHEST_R_HAT = 1.01
_LEAST_ESS = 400


def diagnose(chains: Chains, names: Sequence[str]) -> pd.DataFrame:
    """term, r_hat and ess, from split chains of normal scores. It warns of what is wrong."""
    values = np.concatenate([chains.x, chains.log_sigma], axis=2)
    count = values[..., 0].size
    if not chains.stats:
        return pd.DataFrame({"term": names, "r_hat": np.nan, "ess": float(count)})
    ranks = stats.rankdata(values.reshape(count, -1), axis=0).reshape(values.shape)
    scores = special.ndtri((ranks - 3 / 8) / (count + 1 / 4))
    with np.errstate(all="ignore"):  # A chain that never moved has no variance.
        r_hat = np.nan_to_num(split_gelman_rubin(scores), nan=np.inf, posinf=np.inf)
        ess = np.nan_to_num(effective_sample_size(scores))
    # Draws that alternate can push the estimate without bound, or past it to below 0.
    most = count * np.log10(count)
    ess = np.where(ess < 0, most, np.minimum(ess, most))

    divergent = int(chains.stats["diverging"].sum())
    if divergent:
        warn(
            f"The sampler diverged in {divergent:,} of {count:,} draws: it met a part of the "
            "posterior that it could not explore, so the intervals may miss that part. Narrower "
            "priors or a simpler model usually help."
        )
    if r_hat.max() > _HIGHEST_R_HAT:
        warn(
            f"The chains disagree about {names[int(r_hat.argmax())]} (R-hat "
            f"{r_hat.max():.3f}, where "
            f"up to {_HIGHEST_R_HAT} is good), so they have not settled. Ask for more draws."
        )
    if ess.min() < _LEAST_ESS:
        warn(
            f"The draws of {names[int(ess.argmin())]} are worth only {ess.min():.0f} independent "
            f"ones (the effective sample size), and a steady interval needs {_LEAST_ESS}. "
            "Ask for more draws."
        )
    return pd.DataFrame({"term": names, "r_hat": r_hat, "ess": ess})
