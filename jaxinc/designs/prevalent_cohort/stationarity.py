"""The test that onsets came at a constant rate.

If they did, a case's backward and forward times are exchangeable. Addona and Wolfson (2006) test
that with Wei's paired form of Gehan's statistic, which allows for censored forward times.
"""

import numpy as np
import pandas as pd

from jaxinc.designs.prevalent_cohort.cohort import Cohort
from jaxinc.inference.hypotheses import chi_square_test
from jaxinc.tables.ties import snap


def stationarity_test(cohort: Cohort) -> pd.DataFrame:
    """Compare every backward time with every forward time, by sorting."""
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
