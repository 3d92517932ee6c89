"""The fitted curve of onset on a grid of ages, with its errors as uncertain inputs."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params
from jaxinc.inference.delta import matrix_root
from jaxinc.process.births import Births

# The ages of onset are divided into this many groups, each of which has one relative error.
_GROUPS = 32
# One more for the trend.
INPUTS = _GROUPS + 1


class OnsetAges(eqx.Module):
    """The risk of onset in each step of age, for those born at `reference`.

    Attributes:
        group: That of each step.
        loadings: [group and then the trend, input]: how they move with standard normal errors.
    """

    mass: Array
    group: Array
    trend: Array
    reference: Array
    loadings: Array

    @classmethod
    def of(cls, fit: Any, edges: np.ndarray) -> "OnsetAges":
        """From the fit of a `CasesModel`."""
        curve = fit._curve
        rate = getattr(getattr(curve, "density", None), "rate", None)
        reference = np.asarray(0.0 if rate is None else curve.reference)

        def between(ends: np.ndarray) -> Any:
            risk = curve.risk(np.append(ends[:-1], np.inf), np.full(ends.size, reference))
            return eqx.Partial(_masses_and_trend, risk, rate)

        youngest, oldest = curve.ages
        last = np.searchsorted(edges[1:-1], np.linspace(youngest, oldest, _GROUPS + 1)[1:])
        group = np.minimum(np.searchsorted(last, np.arange(edges.size - 1)), _GROUPS - 1)
        moments = getattr(fit._uncertainty, "normal", fit._uncertainty).moments
        total, covariance = moments(between(edges[last + 1]))
        divisor = np.append(np.where(total[:-1] > 1e-12 * total[:-1].max(), total[:-1], np.inf), 1)
        loadings = matrix_root(covariance / np.outer(divisor, divisor))
        mass = np.maximum(fit._at_estimate(between(edges[1:]))[:-1], 0)
        return cls(mass, group, np.asarray(total[-1]), reference, loadings)

    def masses(self, params: Params) -> Array:
        """The errors are additive, as those of counts are."""
        return self.mass * jnp.maximum(1 + self.loadings[:-1] @ params["inputs"], 0)[self.group]

    def summed(self, params: Params, born: Array, birth: Array, each: Array) -> Array:
        """Σ over the steps of a number `born` at about `birth`, times `each` for the reference."""
        trend = self.trend + self.loadings[-1] @ params["inputs"]
        return born * jnp.exp(trend * (birth - self.reference)) @ each


def _masses_and_trend(risk: Any, rate: Any, params: Params) -> Array:
    trend = 0.0 if rate is None else rate.trend(params["onset"])
    return jnp.append(jnp.diff(risk(params), prepend=0.0), trend)


def cohorts_at(
    births: Births, time: np.ndarray, edges: Array, limits: Any = (-np.inf, np.inf)
) -> tuple[np.ndarray, np.ndarray]:
    """[row, step]: the yearly births of those in each step of age at `time`, and when they were.

    Only those born within `limits` count. `time` and each limit are a number, or one for each row.
    """
    birth = np.reshape(time, (-1, 1)) - edges
    within = np.clip(birth, *(np.reshape(limit, (-1, 1)) for limit in limits))
    return -np.diff(births.cumulative(within)) / np.diff(edges), (birth[:, :-1] + birth[:, 1:]) / 2
