"""Which rates the kinds of source can tell apart, whatever their size."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from scipy import linalg

from jaxinc.rates.parameter import Parameters

# How each measure at one age responds to incidence, the mortality of the healthy and that of the
# diseased, and remission, in a typical population. Only the rank of these rows matters.
_RESPONSES = {
    "incidence": (1, 0, 0, 0),
    "healthy": (0, 1, 0, 0),
    "diseased": (0, 0, 1, 0),
    "remission": (0, 0, 0, 1),
    "ratio": (0, -2, 1, 0),
    "onsets": (1, 0, 0, 0),
    "first_onsets": (1, 0, 0, 0),
    "general": (0, 0.9, 0.1, 0),
    "prevalence": (1, 0.1, -0.1, -0.11),
    "cases": (1, -0.3, 0, 0),
    "history": (0.7, -1, 1, 0),
}
_WORDS = {
    "incidence": "incidence",
    "healthy": "the mortality of the healthy",
    "diseased": "the mortality of the diseased",
    "ratio": "the mortality ratio",
    "remission": "remission",
}
# In years: about how long ago the onsets were that a prevalence holds.
_LAG = 10.0


def undetermined(
    cells: pd.DataFrame, roles: Collection[str], parameters: Parameters, restarted: bool
) -> str:
    """In words, the rates and trends that could change without any source showing it.

    Args:
        cells: The `measure` and the `year` of all that the sources see.
        roles, parameters: The model's rates, and what is estimated of each.
        restarted: Whether the first prevalence has a curve of its own.
    """
    levels = {role for role in roles if parameters.get(role, {}).keys() - {"trend"}}
    trends = {role for role in roles if "trend" in parameters.get(role, {})}
    seen = []
    for measure, years in (cells.year - cells.year.mean()).fillna(0).groupby(cells.measure):
        times = np.unique(years.round(6))
        if measure == "prevalence":
            times = (times[1:] + times[:-1]) / 2 if restarted else times - _LAG
        seen += [_row(measure, 1, time) for time in (*times[:1], *times[-1:])]

    def loose(levels: set[str], trends: set[str], part: tuple[int, int]) -> list[str]:
        """The roles whose level (1, 0) or trend (0, 1) can move, if only these are free."""
        everything = {*roles, "remission"}
        fixed = [_row(role, 1, 0) for role in everything - levels]
        fixed += [_row(role, 0, 1) for role in everything - trends]
        unseen = linalg.null_space(np.reshape([*seen, *fixed], (-1, 8)), rcond=1e-9)
        moves = (role for role in _WORDS if np.any(np.abs(_row(role, *part) @ unseen) > 1e-6))
        return [_WORDS[role] for role in moves if role in roles]

    rates = loose(levels, set(), (1, 0))
    words = rates + [f"the trend in {w}" for w in loose(levels, trends, (0, 1)) if w not in rates]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _row(measure: str, level: float, trend: float) -> np.ndarray:
    """The response to the four rates' levels, and then to their trends."""
    return np.kron([level, trend], _RESPONSES[measure])
