"""The maximum, with few solutions of the cohorts' equations.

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

from jaxinc.arrays import Array, Params
from jaxinc.inference.delta import Normal
from jaxinc.inference.estimate import Errors, Estimate, estimate
from jaxinc.inference.space import Space
from jaxinc.likelihoods.joint import LEAST_MEAN, JointLikelihood

_MOST_ROUNDS = 25
# The squared length of the last move, in standard errors.
_TOLERANCE = 1e-8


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
        here = dataclasses.replace(space, start=x, may_vanish=np.zeros(x.size, dtype=bool))
        found = estimate(dataclasses.replace(likelihood, mean=linear), here, errors=errors)
        move, x = found.x - x, found.x
        if move @ np.linalg.solve(found.covariance, move) < _TOLERANCE:
            objective = dataclasses.replace(found.objective, likelihood=likelihood)
            return dataclasses.replace(found, space=space, objective=objective)
    return None
