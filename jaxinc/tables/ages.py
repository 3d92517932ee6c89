"""A column of age labels as bands."""

import itertools
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from jaxinc.tables.age_labels import Kind, before_excel, read_label

AgeLabels: TypeAlias = Literal["start", "midpoint", "exact"]

_MOST_DAMAGED = 8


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
    read = [read_label(label) or (None, np.nan, np.nan) for label in labels]
    lower, upper = (np.array([each[end] for each in read], dtype=float) for end in (1, 2))
    plain, ranges, closed, above = (
        np.array([each[0] is kind for each in read], dtype=bool)
        for kind in (Kind.NUMBER, Kind.RANGE, Kind.CLOSED, Kind.ABOVE)
    )
    if np.isin(upper[closed] + 1, lower).any():
        ranges |= closed

    # 0-10, 10-20 share their ends. 0-9, 10-19 count completed years.
    ends = upper[ranges]
    shared = np.isin(ends, lower[~above]) & (ends > lower[ranges])
    if np.all(np.floor(ends) == ends) and shared.sum() <= np.isin(ends + 1, lower).sum():
        upper[ranges] += 1
    lower[above] += np.isin(lower[above] + 1, np.where(plain, lower + 1, upper))
    lower[(upper <= lower) & ~plain] = np.nan
    if plain.any():
        upper[plain] = _ends_of_numbers(lower[plain], lower[~plain], meaning)
    return Bands(lower, upper)


def bands_of_numbers(ages: np.ndarray, meaning: AgeLabels | None) -> Bands:
    """Like `parse_bands`, for distinct plain numbers."""
    good = np.isfinite(ages) & (ages >= 0)
    lower, upper = np.where(good, ages, np.nan), np.full(ages.shape, np.nan)
    if good.all():
        upper = _ends_of_numbers(ages, np.empty(0), meaning)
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
    # A bad label is the fault to report first, and may be what leaves a gap.
    if np.mean(following - ages == 1) > 0.5 or np.isnan(others).any():
        return ages + 1
    raise AmbiguousAges


def undo_excel(labels: list[str]) -> dict[str, str]:
    """The band for each label that became a date, if just one choice leaves no gap or overlap."""
    choices = {label: found for label in labels if (found := before_excel(label))}
    if not 0 < len(choices) <= _MOST_DAMAGED or len(choices) == len(labels):
        return {}
    fitting = []
    for chosen in itertools.product(*choices.values()):
        mended = dict(zip(choices, chosen, strict=True))
        try:
            bands = parse_bands(list({mended.get(label, label) for label in labels}), None)
        except AmbiguousAges:
            continue
        order = np.argsort(bands.lower)
        if np.array_equal(bands.upper[order[:-1]], bands.lower[order[1:]]):
            fitting.append(mended)
    return fitting[0] if len(fitting) == 1 else {}
