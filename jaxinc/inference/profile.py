"""Profile-likelihood intervals for any quantity.

A limit is the smallest or largest value that the quantity takes among all parameters whose
log-likelihood lies within χ²/2 of the maximum.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from jaxinc.arrays import Array, Params
from jaxinc.errors import InputError, warn
from jaxinc.inference.delta import Normal, critical_value, matrix_root, shifted
from jaxinc.inference.estimate import Estimate
from jaxinc.inference.objective import Objective
from jaxinc.inference.programs import Program
from jaxinc.inference.quantity import LINKS, Limits, Quantity, Uncertainty

# A likelihood that has not fallen far enough within this many standard errors is taken as flat.
_REACH = 200.0

_Curve = Callable[[tuple[float, ...]], tuple[float, np.ndarray]]


@Program
def _height(objective: Objective, x: Array) -> tuple[Array, Array]:
    value, gradient, _ = objective.first_order(x)
    return value, gradient


@dataclass(frozen=True, eq=False)
class AroundMaximum(Uncertainty):
    """The uncertainty of a maximum-likelihood fit: the delta method, or the profile on request."""

    estimate: Estimate

    intervals = (*Normal.intervals, "profile")

    @property
    def normal(self) -> Normal:
        found = self.estimate
        return Normal(
            found.space.layout,
            found.point,
            found.covariance,
            found.df,
            found.vanished,
            found.shift,
            found.leverage,
        )

    @property
    def params(self) -> Params:
        return self.normal.params

    def provenance(self) -> dict[str, Any]:
        return {"method": "delta", "errors": self.estimate.errors}

    def limits(self, quantity: Quantity, level: float, interval: str) -> Limits:
        if interval != "profile":
            return self.normal.limits(quantity, level, interval)
        if self.estimate.errors == "sandwich" or self.estimate.space.layout.inputs:
            raise InputError(
                "A profile interval comes from the likelihood alone, so it cannot carry sandwich "
                "errors or uncertain inputs. Use the default interval or the bootstrap."
            )
        delta = self.normal.limits(quantity, level, "delta")
        lower, upper = delta.lower.copy(), delta.upper.copy()
        critical = critical_value(level, self.estimate.df)
        for row in np.flatnonzero(delta.se > 0).tolist():
            lower[row], upper[row] = (self._limit(quantity, row, s, critical) for s in (-1, 1))
        lost = np.count_nonzero((delta.se > 0) & np.isnan(lower + upper))
        if lost:
            warn(
                f"A profile limit was not found for {lost} of {lower.size} values and "
                "is left empty."
            )
        shift = self.normal.moved(self.normal.linearise(quantity.function)[1][: lower.size])
        return shifted(delta._replace(lower=lower, upper=upper), quantity.scale, shift)

    def _limit(self, quantity: Quantity, row: int, side: int, critical: float) -> float:
        """One limit, searched in coordinates z in which the covariance is the identity."""
        found, link, normal = self.estimate, LINKS[quantity.scale], self.normal
        root = matrix_root(found.covariance)
        floor = float(_height(found.objective, found.x)[0]) - critical**2 / 2

        @lru_cache(maxsize=2)
        def room(z: tuple[float, ...]) -> tuple[float, np.ndarray]:
            value, gradient = jax.device_get(_height(found.objective, found.x + root @ z))
            if not np.isfinite(value):
                return -1e6, -np.array(z)
            return value - floor, gradient @ root

        @lru_cache(maxsize=2)
        def linked(z: tuple[float, ...]) -> tuple[float, np.ndarray]:
            values, slopes = normal.linearise(quantity.function, found.x + root @ z)
            with np.errstate(all="ignore"):
                slope = link.slope(values[row]) * slopes[row] @ root
                return side * float(link.forward(values[row])), side * slope

        return float(link.inverse(np.asarray(side * _largest(linked, room, root, critical))))


def _largest(target: _Curve, room: _Curve, root: np.ndarray, critical: float) -> float:
    """The largest `target` where `room` ≥ 0: infinite if unbounded, NaN if the search fails."""
    from scipy.optimize import minimize

    centre, slope = target((0.0,) * len(root))
    se = float(np.linalg.norm(slope))
    for reach in (1.0, 0.3):
        with np.errstate(all="ignore"):
            search = minimize(
                lambda z: ((centre - target(tuple(z))[0]) / se, -target(tuple(z))[1] / se),
                reach * critical * slope / se,
                jac=True,
                method="SLSQP",
                bounds=[(-_REACH, _REACH)] * len(root),
                constraints={
                    "type": "ineq",
                    "fun": lambda z: room(tuple(z))[0],
                    "jac": lambda z: room(tuple(z))[1],
                },
                options={"ftol": 1e-9, "maxiter": 200},
            )
        left, value = room(tuple(search.x))[0], target(tuple(search.x))[0]
        if left > -1e-5 and (np.abs(search.x).max() > 0.999 * _REACH or value == np.inf):
            return np.inf
        if search.success and left > -1e-5:
            return value
    return np.nan
