"""Which rates the kinds of source can tell apart, whatever their size."""

from collections.abc import Collection, Iterable

import numpy as np
from scipy import linalg

# How each measure at one age responds to incidence, the mortality of the healthy and that of the
# diseased, and remission, in a typical population. Only the rank of these rows matters.
_RESPONSES = {
    "incidence": (1, 0, 0, 0),
    "healthy": (0, 1, 0, 0),
    "diseased": (0, 0, 1, 0),
    "remission": (0, 0, 0, 1),
    "ratio": (0, -2, 1, 0),
    "onsets": (1, 0, 0, 0),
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


def undetermined(measures: Iterable[str], free: Collection[str], roles: Collection[str]) -> str:
    """In words, the `free` rates that could change at every age without any source showing it."""
    fixed = {role for role in {*roles, "remission"} if role not in free}
    unseen = linalg.null_space(np.array([_RESPONSES[name] for name in {*measures, *fixed}], float))
    moved = [r for r in _WORDS if r in free and np.any(np.abs(_RESPONSES[r] @ unseen) > 1e-9)]
    words = [_WORDS[role] for role in moved]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
