"""The lower limit of a prevalence near 100%, where the delta method fails.

There the logit is about the cumulative hazard, a sum of rates of which the last are barely known.
It is skewed, and a symmetric interval reaches far below what younger ages have already shown. The
limit is instead the least prevalence in the Wald ellipsoid, which the delta method linearises.
"""

import numpy as np
import pandas as pd
from scipy import special

from jaxinc.inference.delta import Normal, critical_value, matrix_root
from jaxinc.inference.profile import AroundMaximum
from jaxinc.inference.quantity import Asked, Quantity

_STEPS = 12
# Among more rows than this, each takes the least value from the searches of its neighbours.
_MOST_SEARCHES = 200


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
