"""The one rule for when two times are the same."""

import numpy as np
import pandas as pd

# Relative to the largest time. On a scale of 100 years it is about 3 seconds.
TIE_TOLERANCE = 1e-9


def snap(*times: np.ndarray) -> list[np.ndarray]:
    """The same arrays, with times that differ only by rounding error made exactly equal.

    Each run of tied times takes the value that appears first, so pass cuts and other given times
    before computed ones. NaN and infinity are left as they are.
    """
    joined = np.concatenate([np.ravel(each) for each in times], dtype=float)
    distinct = np.unique(joined[np.isfinite(joined)])
    follows = np.diff(distinct, prepend=-np.inf) <= TIE_TOLERANCE * np.abs(distinct).max(initial=0)
    if follows.any():  # Few times are in a run of several, and only those need their order.
        in_run = follows | np.append(follows[1:], False)
        values, run = distinct[in_run], np.cumsum(~follows[in_run]) - 1
        place = pd.Index(values).get_indexer(joined)
        moved = np.flatnonzero(place >= 0)
        own = run[place[moved]]
        earliest = np.full(run[-1] + 1, joined.size)
        np.minimum.at(earliest, own, moved)
        joined[moved] = joined[earliest[own]]
    parts = np.split(joined, np.cumsum([np.size(each) for each in times])[:-1])
    return [part.reshape(np.shape(each)) for part, each in zip(parts, times, strict=True)]
