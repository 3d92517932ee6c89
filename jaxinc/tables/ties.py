"""The one rule for when two times are the same."""

import numpy as np

# Relative to the largest time. On a scale of 100 years it is about 3 seconds.
TIE_TOLERANCE = 1e-9


def snap(*times: np.ndarray) -> list[np.ndarray]:
    """The same arrays, with times that differ only by rounding error made exactly equal.

    Each run of tied times takes the value that appears first, so pass cuts and other given times
    before computed ones. NaN and infinity are left as they are.
    """
    joined = np.concatenate([np.ravel(each) for each in times], dtype=float)
    finite = np.isfinite(joined)
    distinct, first, place = np.unique(joined[finite], return_index=True, return_inverse=True)
    if distinct.size:
        begins = np.diff(distinct, prepend=-np.inf) > TIE_TOLERANCE * np.abs(distinct).max()
        earliest = np.minimum.reduceat(first, np.flatnonzero(begins))
        joined[finite] = joined[finite][earliest][np.cumsum(begins) - 1][place]
    parts = np.split(joined, np.cumsum([np.size(each) for each in times])[:-1])
    return [part.reshape(np.shape(each)) for part, each in zip(parts, times, strict=True)]
