"""The check for a death rate that is highest just after onset.

A case of duration y stands for 1/y new cases. If the death rate has no bound near onset, as with a
Weibull shape below 1, those weights have no variance. Most samples then lack the short durations
that matter most, and no interval can tell how many there are.
"""

import numpy as np
from scipy import special

from jaxinc.designs.prevalent_cohort.cohort import Cohort
from jaxinc.errors import warn

# One study in a hundred with a constant death rate is below this.
_CLEARLY = -2.33


def falling_rate_score(cohort: Cohort) -> float:
    """The standardised score for a Weibull shape against 1, over the first 3/4 of the deaths.

    It uses only the time at risk after recruitment, and gives each band a rate of its own.
    """
    limit = np.quantile(cohort.total[cohort.event], 0.75)
    start, stop = (np.minimum(times / limit, 1) for times in (cohort.backward, cohort.total))
    died, weights = cohort.event & (cohort.total <= limit), cohort.case_weights

    def by_band(values: np.ndarray) -> np.ndarray:
        return np.bincount(cohort.band, weights * values)[cohort.band]

    time, first, second = _moments(stop) - _moments(start)
    exposure = np.maximum(by_band(time), 1e-300)
    rate, mean = by_band(died) / exposure, by_band(first) / exposure
    variance = weights**2 * rate @ (second - 2 * mean * first + mean**2 * time)
    score = weights * died @ (np.log(stop) - mean)
    return float(score / np.sqrt(variance)) if variance > 0 else 0.0


def _moments(time: np.ndarray) -> np.ndarray:
    """The integrals of 1, log t and log² t from 0 to each time."""
    once = special.xlogy(time, time)
    return np.stack([time, once - time, special.xlogy(once, time) - 2 * once + 2 * time])


def warn_of_early_deaths(cohort: Cohort, remedy: str) -> None:
    if (score := falling_rate_score(cohort)) < _CLEARLY:
        warn(
            f"The death rate is highest just after onset (p = {special.ndtr(score):.2g}). A survey "
            "seldom catches those who die so soon, so survival and the mean duration may be too "
            f"high, incidence too low, and their intervals too narrow. {remedy}"
        )
