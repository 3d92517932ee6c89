"""Where the search for the maximum begins.

From flat rates, it can explain the rise of deaths with age by the mortality of the few who are
diseased, and never find its way back. So a rough fit comes first, by least squares on the log
scale, where the means are nearly linear in the parameters. In it the mortality ratio is first held
near a usual value, and then let go. Where the mortality of the healthy is known, that mistake
cannot be made, and the ratio is left alone: it may be far from usual, or undefined.
"""

import numpy as np
from scipy import optimize

from jaxinc.designs.joint.dynamics import Dynamics
from jaxinc.designs.joint.source import terms
from jaxinc.designs.joint.sources import Sources
from jaxinc.inference.delta import Normal, matrix_root
from jaxinc.inference.space import Space
from jaxinc.likelihoods.joint import LOGNORMAL, JointLikelihood
from jaxinc.rates.penalty import TYPICAL_SIGMA

_USUAL_RATIO = 2.0
# The standard deviation of the log ratio around that, in each round.
_LEEWAY = (0.01, 1.0)
# The same for every parameter around its own start, in scaled units.
_SPREAD = 10.0
_MOST_STEPS = 12


def rough_fit(
    likelihood: JointLikelihood, space: Space, dynamics: Dynamics, data: Sources
) -> np.ndarray:
    normal = Normal(space.layout, space.start, np.empty(0))
    ages = np.tile(np.linspace(*data.ages, 12)[1:-1], 2)
    ratio = dynamics.sums(terms(np.arange(20), "ratio", ages, np.repeat(data.years, 10)))
    held = bool(dynamics.parameters.get("healthy", {}).keys() - {"trend"})
    used = np.asarray(likelihood.used)
    observed, counted = likelihood.observed[used], likelihood.law[used] != LOGNORMAL
    weight = np.sqrt(np.where(counted, observed + 1, likelihood.size[used]))
    precision = (
        space.penalties.sum(axis=0) / TYPICAL_SIGMA**2 + np.eye(space.start.size) / _SPREAD**2
    )
    prior = matrix_root(precision)
    latest: dict[bytes, tuple[np.ndarray, ...]] = {}

    def parts(x: np.ndarray) -> tuple[np.ndarray, ...]:
        if x.tobytes() not in latest:
            latest.clear()
            mean, slopes = normal.linearise(likelihood.mean, x)
            ratios = normal.linearise(ratio, x) if held else (np.empty(0), np.empty((0, x.size)))
            latest[x.tobytes()] = (mean[used].clip(0) + counted, slopes[used], *ratios)
        return latest[x.tobytes()]

    def residuals(x: np.ndarray, leeway: float) -> np.ndarray:
        mean, _, ratios, _ = parts(x)
        misfit = weight * np.log(mean / (observed + counted))
        drift = np.log(ratios.clip(1e-9) / _USUAL_RATIO) / leeway
        return np.concatenate([misfit, drift, prior @ (x - space.start)])

    def jacobian(x: np.ndarray, leeway: float) -> np.ndarray:
        mean, slopes, ratios, ratio_slopes = parts(x)
        drift = ratio_slopes / (leeway * ratios.clip(1e-9))[:, None]
        return np.vstack([slopes * (weight / mean)[:, None], drift, prior])

    x = space.start
    with np.errstate(all="ignore"):
        if not np.isfinite(residuals(x, 1.0)).all():
            return x
        for leeway in _LEEWAY if held else _LEEWAY[-1:]:
            x = optimize.least_squares(
                residuals, x, jacobian, ftol=1e-3, max_nfev=_MOST_STEPS, args=(leeway,)
            ).x
    return x
