"""Checks of a prevalent cohort: of stationarity, of early deaths, and of its youngest age."""

import numpy as np
import pandas as pd
from scipy import special

from jaxinc.designs.prevalent_cohort.data import Cohort
from jaxinc.designs.prevalent_cohort.times import ages_at_onset
from jaxinc.errors import option, warn
from jaxinc.inference.hypotheses import chi_square_test
from jaxinc.tables.times import snap

# One study in a hundred with a constant death rate is below this.
_CLEARLY = -2.33


def stationarity_test(cohort: Cohort) -> pd.DataFrame:
    """If onsets came at a constant rate, a case's backward and forward times are exchangeable.

    Addona and Wolfson (2006) test that with Wei's paired form of Gehan's statistic, which allows
    for censored forward times. Every backward time is compared with every forward one, by sorting.
    """
    backward, forward = snap(cohort.backward, cohort.total - cohort.backward)
    event, total = cohort.event, cohort.case_weights.sum()
    share = cohort.case_weights / total
    # A pair scores 1 if the forward time is known to be the longer, and −1 if the backward one is.
    # Someone censored at a time outlives it.
    longer = _share_below(-forward, share * event, -backward, "left")
    longer += _share_below(-forward, share * ~event, -backward, "right")
    by_backward = longer - _share_below(forward, share * event, backward, "left")
    by_forward = np.where(
        event,
        _share_below(backward, share, forward, "left")
        - _share_below(-backward, share, -forward, "left"),
        _share_below(backward, share, forward, "right"),
    )
    difference = float(share @ by_backward)
    influence = np.zeros((1, cohort.sampling.weights.size))
    influence[0, : len(cohort)] = (by_backward + by_forward - 2 * difference) / total
    variance = float(cohort.sampling.covariance(influence)[0, 0])
    statistic = difference**2 / variance if variance > 1e-20 else np.nan
    test = chi_square_test(statistic, 1, cohort.sampling.df)
    return test.assign(
        direction="rising" if difference > 0 else "falling" if difference else "none"
    )


def _share_below(
    values: np.ndarray, share: np.ndarray, limits: np.ndarray, side: str
) -> np.ndarray:
    """The share of the values below each limit; with the side "right", at or below it."""
    order = np.argsort(values)
    places = np.searchsorted(values[order], limits, "left" if side == "left" else "right")
    return np.append(0.0, np.cumsum(share[order]))[places]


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
    """A case of duration y stands for 1/y new cases. If the death rate has no bound near onset,
    those weights have no variance: most samples lack the short durations that matter most."""
    if (score := falling_rate_score(cohort)) < _CLEARLY:
        warn(
            f"The death rate is highest just after onset (p = {special.ndtr(score):.2g}). A survey "
            "seldom catches those who die so soon, so survival and the mean duration may be too "
            f"high, incidence too low, and their intervals too narrow. {remedy}"
        )


def warn_of_youngest_age(cohort: Cohort) -> None:
    if cohort.census is None:
        _warn_of_earlier_onsets(cohort)
    elif cohort.census.edges[0] > 0 and not cohort.earlier and cohort.screened:
        _warn_of_none_earlier(cohort)


def _warn_of_earlier_onsets(cohort: Cohort) -> None:
    """Without a census, P/μ takes those who come into the survey's ages ill for onsets there."""
    table = cohort.table
    if table.has("onset_age"):
        if isinstance(
            (given := table.values("onset_age", missing=True)).dtype, pd.CategoricalDtype
        ):
            return
        age = given.to_numpy()
    elif table.has("birth") and not table.missing("birth").any():
        age = ages_at_onset(table, cohort.follow_up)
    else:
        return
    if age is None or len(cohort) < 50 or np.isnan(age).any():
        return
    youngest = np.min(age + cohort.backward)
    if (share := np.mean(age < youngest - 1)) > 0.1 and youngest < 100:
        warn(
            f"No case was recruited before age {youngest:.0f}, but {share:.0%} began earlier. If "
            "only older people were screened, those are no onsets among them, and incidence and "
            f"duration are wrong. Pass {option('census')} with the ages that were screened."
        )


def _warn_of_none_earlier(cohort: Cohort) -> None:
    """The cases that began in the first band show how many should have begun just before it."""
    assert cohort.census is not None
    first = cohort.case_weights[cohort.band == 0].sum() / np.sum(cohort.sampling.weights)
    if first / cohort.census.share[0] > 0.04:
        warn(
            f"No case began before age {cohort.census.edges[0]:g}, though the disease is common "
            "just after it. If such cases were left out, put them back: they now count as "
            "disease-free, so prevalence and incidence among the disease-free are too low."
        )
