"""The counts that check a parametric duration: deaths by time since onset."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params
from jaxinc.inference.bayes.posterior import Predictive
from jaxinc.likelihoods.prevalent_cohort_parametric import ParametricCases

_BANDS = 10


def predicted_deaths(cases: ParametricCases, count: int) -> Predictive:
    """Deaths during follow-up, given the time at risk, in tenths of the total times.

    The cases after the first `count` are padding.
    """
    total, event = np.asarray(cases.total[:count]), np.asarray(cases.event[:count])
    edges = np.append(0, np.unique(np.quantile(total, np.linspace(0, 1, _BANDS + 1)[1:])))
    observed = np.bincount(np.searchsorted(edges[1:], total[event]), minlength=edges.size - 1)
    labels = [f"{k}: {edges[k]:.4g} to {edges[k + 1]:.4g}" for k in range(observed.size)]
    passed = np.clip(edges[:, None], np.maximum(cases.backward[:count], 1e-12 * total), total)
    return Predictive("deaths", labels, observed, eqx.Partial(_expected, cases, passed))


def _expected(cases: ParametricCases, passed: Array, params: Params) -> Array:
    own = params["duration"]
    shift = cases.shift(params, cases.x)[cases.profile[: passed.shape[1]]]
    return -jnp.diff(cases.duration.log_survival(own, passed, shift), axis=0).sum(axis=1)
