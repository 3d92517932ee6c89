"""Starting values, and the search for the maximum with few solutions of the cohorts' equations.

From flat rates, a search can explain the rise of deaths with age by the mortality of the few who
are diseased, and never find its way back. So a rough fit comes first, by least squares on the log
scale, where the means are nearly linear in the parameters. In it the mortality ratio is first held
near a usual value, and then let go. Where the mortality of the healthy is known, that mistake
cannot be made, and the ratio is left alone: it may be far from usual, or undefined.

Choosing the smoothness and the dispersion takes hundreds of Newton steps. They are taken on a
stand-in whose log means are linear in the parameters, which is then made anew at its maximum. Where
that stops moving, the stand-in has the likelihood's own value, score and expected information.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from jaxinc.arrays import Array, Params
from jaxinc.designs.joint.cells import terms
from jaxinc.designs.joint.data import Sources
from jaxinc.designs.joint.dynamics import JointDynamics
from jaxinc.inference.delta import Normal, matrix_root
from jaxinc.inference.estimate import Errors, Estimate, estimate
from jaxinc.inference.space import Space
from jaxinc.likelihoods.joint import LEAST_MEAN, LOGNORMAL, JointLikelihood
from jaxinc.rates.parameter import TYPICAL_SIGMA

_USUAL_RATIO = 2.0
# The standard deviation of the log ratio around that, in each round.
_LEEWAY = (0.01, 1.0)
# The same for every parameter around its own start, in scaled units.
_SPREAD = 10.0
_MOST_STEPS = 12
_MOST_ROUNDS = 25
# The squared length of the last move, in standard errors.
_TOLERANCE = 1e-8


def rough_fit(
    likelihood: JointLikelihood, space: Space, dynamics: JointDynamics, data: Sources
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


class _LogLinear(eqx.Module):
    mean: Array
    slopes: Array
    centre: Array

    def __call__(self, params: Params) -> Array:
        values = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(params)])
        return self.mean * jnp.exp(jnp.dot(self.slopes, values - self.centre))


def by_stand_ins(likelihood: JointLikelihood, space: Space, errors: Errors) -> Estimate | None:
    """The maximum near `space.start`, or None if the rounds do not settle.

    A rate of zero is beyond a stand-in, and raises a FitError like any other flat likelihood.
    """
    x, scale = space.start, space.layout.scale
    normal = Normal(space.layout, x, np.empty(0))
    for _ in range(_MOST_ROUNDS):
        mean, slopes = normal.linearise(likelihood.mean, x)
        if not np.isfinite(slopes).all():
            return None
        slopes = slopes / np.where(mean > LEAST_MEAN, mean, np.inf)[:, None]
        linear: Any = _LogLinear(mean, slopes / scale, x * scale)
        here = dataclasses.replace(space, start=x, may_be_zero=np.zeros(x.size, dtype=bool))
        found = estimate(dataclasses.replace(likelihood, mean=linear), here, errors=errors)
        move, x = found.x - x, found.x
        if move @ np.linalg.solve(found.covariance, move) < _TOLERANCE:
            objective = dataclasses.replace(found.objective, likelihood=likelihood)
            return dataclasses.replace(found, space=space, objective=objective)
    return None
