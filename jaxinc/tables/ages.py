"""Age labels as bands."""

import re
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

AgeLabels: TypeAlias = Literal["start", "midpoint", "exact"]

_NUMBER = r"(\d+(?:\.\d+)?)"
_RANGE = re.compile(rf"{_NUMBER}\s*[-–—]\s*{_NUMBER}")
_INTERVAL = re.compile(rf"[\[(]\s*{_NUMBER}\s*,\s*(\d+(?:\.\d+)?|inf)\s*[\])]", re.IGNORECASE)
_OPEN = re.compile(rf"{_NUMBER}\s*\+")
_BELOW = re.compile(rf"<\s*{_NUMBER}")


@dataclass(frozen=True, eq=False)
class Bands:
    """Each row's ages [lower, upper). An exact age has lower = upper; an open band ends at ∞."""

    lower: np.ndarray
    upper: np.ndarray

    @property
    def exact(self) -> bool:
        return bool(np.all(self.lower == self.upper))

    def label(self, row: int) -> str:
        lower, upper = self.lower[row], self.upper[row]
        return f"{lower:g}" if lower == upper else f"[{lower:g}, {upper:g})"


class AmbiguousAges(Exception):
    """Whole numbers in wide steps, which may be the starts or the midpoints of bands."""


def parse_bands(labels: list[str], meaning: AgeLabels | None) -> Bands:
    """Read distinct labels together, since one alone may be ambiguous. NaN marks a bad label."""
    lower, upper = np.full((2, len(labels)), np.nan)
    ranges, plain = np.zeros((2, len(labels)), dtype=bool)
    for k, label in enumerate(labels):
        if match := _RANGE.fullmatch(label):
            lower[k], upper[k], ranges[k] = float(match[1]), float(match[2]), True
        elif match := _INTERVAL.fullmatch(label):
            lower[k], upper[k] = float(match[1]), float(match[2])
        elif match := _OPEN.fullmatch(label):
            lower[k], upper[k] = float(match[1]), np.inf
        elif match := _BELOW.fullmatch(label):
            lower[k], upper[k] = 0.0, float(match[1])
        elif re.fullmatch(_NUMBER, label):
            lower[k], plain[k] = float(label), True

    # 0-10, 10-20 share their ends. 0-9, 10-19 count completed years.
    ends = upper[ranges]
    shared = np.isin(ends, lower) & (ends > lower[ranges])
    if np.all(ends % 1 == 0) and shared.sum() <= np.isin(ends + 1, lower).sum():
        upper[ranges] += 1
    lower[upper <= lower] = np.nan
    if plain.any():
        upper[plain] = _ends_of_numbers(lower[plain], lower[~plain], meaning)
    return Bands(lower, upper)


def _ends_of_numbers(ages: np.ndarray, others: np.ndarray, meaning: AgeLabels | None) -> np.ndarray:
    starts = np.unique(np.concatenate([ages, others[~np.isnan(others)]]))
    steps = np.diff(starts)
    following = np.append(starts[1:], starts[-1] + (steps[-1] if steps.size else 1))
    following = following[np.searchsorted(starts, ages)]
    if meaning == "start":
        return following
    if meaning is not None or np.any(ages % 1 != 0):
        return ages
    if np.mean(following - ages == 1) > 0.5:
        return ages + 1
    raise AmbiguousAges
