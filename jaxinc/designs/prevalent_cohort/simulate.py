"""Screened samples drawn from a known incidence and duration."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from jaxinc.arguments import as_count, as_increasing, as_number, as_numbers, as_seed
from jaxinc.errors import InputError

# Onsets in an open band of age are spread over this many years.
_OPEN_WIDTH = 10.0


def simulate_prevalent_cohort(
    screened: int,
    incidence: Any,
    duration: Any,
    *,
    follow_up: float,
    loss: float = 0.0,
    growth: float = 0.0,
    cuts: Any = None,
    shares: Any = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Draw a screened sample that `PrevalentCohortModel` reads as it is.

    Args:
        screened: How many people are examined.
        incidence: Onsets per person-year of the whole population, at the time of the survey.
        duration: The time from onset to death, as a SciPy distribution such as
            `scipy.stats.weibull_min(1.5, scale=5)`; or a number, the mean of an exponential.
        follow_up: How long the cases are followed.
        loss: The rate at which they are lost before that.
        growth: The change in log incidence per year.
        cuts, shares: The edges of bands of age at onset, and each band's share of the population.
            `incidence` and `duration` may then be lists, with one for each band.

    Returns:
        A row for each person: diseased; and for the cases backward, forward, event and, with
        `cuts`, onset_age.
    """
    screened = as_count("screened", screened)
    follow_up = as_number("follow_up", follow_up, least=0.0)
    loss, growth = as_number("loss", loss, least=0.0), as_number("growth", growth)
    if (cuts is None) != (shares is None):
        raise InputError("Give both cuts and shares, or neither.")
    edges = as_increasing("cuts", [0, 1] if cuts is None else cuts, infinite=True)
    share = as_numbers("shares", 1 if shares is None else shares)
    rate = as_numbers("incidence", incidence)
    given = duration if isinstance(duration, list | tuple | np.ndarray) else [duration]
    laws = [_distribution(each) for each in given]
    if edges.size != share.size + 1 or {rate.size, len(laws)} - {1, share.size}:
        raise InputError(
            "Give one share for each band, and one incidence and duration, or one each."
        )
    if np.any(share <= 0) or np.any(rate < 0):
        raise InputError("Shares must be positive, and incidence must not be negative.")
    laws *= share.size // len(laws)

    lags, stays = zip(*(_accumulated(law, growth) for law in laws), strict=True)
    chance = rate * share / share.sum() * [stay[-1] for stay in stays]
    if not chance.sum() < 1:
        raise InputError(f"This incidence and duration give a prevalence of {chance.sum():.3g}.")
    random = np.random.default_rng(as_seed(seed))
    band = np.searchsorted(np.cumsum(chance), random.random(screened), side="right")
    backward, forward, event, age = np.full((4, screened), np.nan)
    for z, (law, lag, stay) in enumerate(zip(laws, lags, stays, strict=True)):
        rows = np.flatnonzero(band == z)
        when, death, lost, within = 1 - random.random((4, rows.size))
        backward[rows] = np.interp(when * stay[-1], stay, lag)
        left = np.maximum(law.isf(death * law.sf(backward[rows])) - backward[rows], 0)
        seen = np.minimum(follow_up, -np.log(lost) / loss if loss else np.inf)
        forward[rows], event[rows] = np.minimum(left, seen), left <= seen
        width = _OPEN_WIDTH if np.isinf(edges[z + 1]) else edges[z + 1] - edges[z]
        age[rows] = edges[z] + width * (1 - within)
    diseased = (band < share.size).astype(int)
    frame = pd.DataFrame(
        {"diseased": diseased, "backward": backward, "forward": forward, "event": event}
    )
    return frame if cuts is None else frame.assign(onset_age=age)


def _distribution(duration: Any) -> Any:
    if not hasattr(duration, "isf"):
        return stats.expon(scale=as_number("duration", duration, above=0.0))
    if not duration.sf(0) == 1:
        raise InputError("The distribution of duration must give only positive times.")
    return duration


def _accumulated(law: Any, growth: float) -> tuple[np.ndarray, np.ndarray]:
    """Times before the survey, and the prevalent cases per unit of incidence that began since."""
    knots = law.isf(np.concatenate([np.linspace(1, 0.01, 100), np.geomspace(0.009, 1e-14, 100)]))
    lag = np.interp(np.arange(0, 200.01, 0.02), np.arange(201), np.append(0.0, knots))
    with np.errstate(over="ignore", invalid="ignore"):
        alive = law.sf(lag) * np.exp(-growth * lag)
        stay = np.append(0.0, np.cumsum(np.diff(lag) * (alive[1:] + alive[:-1]) / 2))
        if not stay[-1] - stay[-500] < 1e-3 * stay[-1]:
            raise InputError(
                "With this duration and growth, cases from the far past never die out, so the "
                "prevalence is not finite. Use a duration with a shorter tail."
            )
    return lag, stay
