"""The population between censuses, and how the onsets in a band of age follow it.

Both matter where birth cohorts differ in size. A large cohort passes through a band between two
censuses, which a straight line misses. Within a wide band it also moves to ages of higher
incidence.
"""

import numpy as np

# Wider bands do not show the cohorts.
_WIDEST = 5.0
# The years of an open band that hold most of its people.
_OPEN_WIDTH = 10.0
# The weight of the second differences of the cohort effects. It settles only what the censuses
# leave open, such as a wave as long as the time between them.
_ROUGHNESS = 0.3


def shows_cohorts(edges: np.ndarray, years: np.ndarray) -> bool:
    """Whether the bands are fine enough, and the censuses far enough apart, to follow cohorts."""
    return bool(np.count_nonzero(np.diff(edges) <= _WIDEST) > 2 and np.any(np.diff(years) > 1.5))


def intercensal(
    edges: np.ndarray, years: np.ndarray, counts: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """The people as [band, time], from `counts[band, census]`; constant outside the censuses.

    If the bands allow it, an age-cohort model of the log counts gives each cohort's size, and what
    it leaves is interpolated linearly.
    """
    times = times.clip(years[0], years[-1])
    then, now = np.ones(counts.shape), 1.0
    if shows_cohorts(edges, years):
        effects = _cohort_effects(edges, years, counts)
        then, now = (np.exp(_births(edges, years, each) @ effects) for each in (years, times))
    return now * np.stack([np.interp(times, years, row) for row in counts / then])


def _births(edges: np.ndarray, years: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The share of each band that was born in each year, as [band, time, year of birth]."""
    ages = np.where(np.isinf(edges), edges[-2] + _OPEN_WIDTH, edges)
    born = np.arange(np.floor(years[0] - ages[-1]), years[-1] - ages[0] + 1)
    limits = (times - ages[:, None])[..., None]
    return np.diff(born.clip(limits[1:], limits[:-1])) / np.diff(ages)[:, None, None]


def _cohort_effects(edges: np.ndarray, years: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Penalised least squares. Centring each band takes out the age effects."""
    used = (np.diff(edges) <= _WIDEST) & counts.all(axis=1)
    design, logs = _births(edges, years, years)[used], np.log(counts[used])
    design, logs = (each - each.mean(axis=1, keepdims=True) for each in (design, logs))
    penalty = _ROUGHNESS * np.diff(np.eye(design.shape[-1]), 2, axis=0)
    rows = np.vstack([design.reshape(logs.size, -1), penalty])
    return np.linalg.lstsq(rows, np.append(logs, np.zeros(len(penalty))), rcond=1e-10)[0]


def relative_rates(
    lags: np.ndarray, people: np.ndarray, band: np.ndarray, total: np.ndarray
) -> np.ndarray:
    """Each fine band's incidence, up to a constant, from its cases' `total` times since onset.

    A case that lasts y is caught if it began in the last y years, so the cases in a band are its
    rate times the mean of its person-years over those times.
    """
    steps = np.diff(lags) * (people[:, 1:] + people[:, :-1]) / 2
    years = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0)))
    rates = np.zeros(len(people))
    for z in np.unique(band):
        own = total[band == z]
        reach = np.interp(own, lags, years[z]) + people[z, -1] * np.maximum(own - lags[-1], 0)
        rates[z] = own.size / reach.mean() if reach.any() else 0.0
    return rates


def curvature_error(years: np.ndarray, counts: np.ndarray) -> float:
    """The largest relative error of a straight line between censuses, judged by their curvature."""
    if years.size < 3:
        return 0.0
    gaps = np.diff(years)
    second = np.diff(np.diff(counts) / gaps) / ((gaps[1:] + gaps[:-1]) / 2)
    return float(
        np.max(np.abs(second) * np.maximum(gaps[1:], gaps[:-1]) ** 2 / 8 / counts[:, 1:-1])
    )
