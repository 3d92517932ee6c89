"""Intervals around a maximum beyond the delta method: by the profile, and near 100%.

A limit is the smallest or largest value that the quantity takes among all parameters whose
log-likelihood lies within χ²/2 of the maximum.

There the logit is about the cumulative hazard, a sum of rates of which the last are barely known.
It is skewed, and a symmetric interval reaches far below what younger ages have already shown. The
limit is instead the least prevalence in the Wald ellipsoid, which the delta method linearises.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxinc.arrays import Array, Params
from jaxinc.errors import InputError, warn
from jaxinc.inference.delta import Normal, critical_value, matrix_root, shifted
from jaxinc.inference.estimate import Estimate
from jaxinc.inference.newton import Objective
from jaxinc.inference.programs import Program
from jaxinc.inference.quantity import LINKS, Asked, Limits, Quantity, Uncertainty

# A likelihood that has not fallen far enough within this many standard errors is taken as flat.
_REACH = 200.0

_Curve = Callable[[tuple[float, ...]], tuple[float, np.ndarray]]
_STEPS = 12
# Among more rows than this, each takes the least value from the searches of its neighbours.
_MOST_SEARCHES = 200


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
        corrections = found.on_boundary, found.shift, found.leverage
        return Normal(found.space.layout, found.point, found.covariance, found.df, *corrections)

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


def with_saturated_limits(table: pd.DataFrame, asked: Asked) -> pd.DataFrame:
    """The `finish` of a prevalence: a fit's table, with that limit wherever it is needed."""
    if not isinstance(around := asked.uncertainty, AroundMaximum):
        return table
    # A profile needs no help, unless it is moved by a linear estimate of the smoothing bias.
    linear = asked.interval != "profile" or around.estimate.shift is not None
    if linear and (rows := _saturated(table)).size:
        reach = critical_value(asked.level, around.estimate.df)
        if asked.interval == "simultaneous":
            reach = max(reach, _critical_value_of(table))
        table.loc[rows, "lower"] = _least_values(around.normal, asked.quantity, rows, reach)
    return table


def _saturated(table: pd.DataFrame) -> np.ndarray:
    """The rows above 90% whose −log(1 − p) has a standard error of more than a tenth of itself."""
    p, se = table.estimate.to_numpy(), table.se.to_numpy()
    return np.flatnonzero((p > 0.9) & (se > -0.1 * special.xlog1py(1 - p, -p)))


def _critical_value_of(table: pd.DataFrame) -> float:
    """How many standard errors a table's limits reach on the logit scale."""
    with np.errstate(all="ignore"):
        half = (special.logit(table.upper) - special.logit(table.lower)) / 2
        used = half * table.estimate * (1 - table.estimate) / table.se
    return float(np.nan_to_num(used[np.isfinite(used)].median()))


def _least_values(normal: Normal, share: Quantity, rows: np.ndarray, radius: float) -> np.ndarray:
    """For these rows: turn from the centre towards the steepest fall, until the two agree."""
    root, centre = matrix_root(normal.covariance), normal.point.copy()
    if normal.shift is not None:
        centre[: normal.shift.size] += normal.shift
    least, first = normal.linearise(share.function)
    for row in rows[:: -(-rows.size // _MOST_SEARCHES)]:
        direction, slopes = np.zeros(centre.size), first
        for step in range(_STEPS):
            fall = -slopes[row] @ root
            if not np.linalg.norm(fall) > 0:
                break
            direction += fall / np.linalg.norm(fall) / (1 + step / 2)
            direction /= np.linalg.norm(direction)
            values, slopes = normal.linearise(share.function, centre + radius * root @ direction)
            least = np.fmin(least, values)
    return least[rows]
