"""Rate ratios against a reference group that has no events.

Such a ratio is infinite, which the usual coding reaches only as the baseline falls to zero and
every other group's effect rises. So the transition is coded against a group that has events, and
the reference gets an indicator whose effect alone runs to zero. Ratios are differences of effects.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxinc.follow_up.data import FollowUp


class Recoding(NamedTuple):
    """One covariate of one transition.

    Attributes:
        columns: The covariate's own columns of x.
        base: The one of those that has no effect, since it has become the reference.
        indicator: The column of x that is 1 in the group without events.
        step: For a number with two values, that with events less that without. Otherwise 1.
    """

    columns: list[int]
    base: int
    indicator: int
    step: float


class ReferenceGroups:
    """The indicators that follow the covariates in x. Each is linear in those.

    Attributes:
        recodings: For each transition.
    """

    def __init__(
        self, data: FollowUp, x: np.ndarray, names: Sequence[str], own: Sequence[np.ndarray]
    ) -> None:
        self.names: list[str] = []
        self.recodings: list[list[Recoding]] = [[] for _ in own]
        self._offsets, self._slopes = np.zeros(0), np.zeros((x.shape[1], 0))
        for transition, columns in enumerate(own):
            if not columns.size:
                continue
            at_risk, ends = rows_of(data, transition)
            for stem, members in _covariates(names, columns) if ends.any() else ():
                with_events = x[:, members][ends]
                is_number = len(members) == 1 and np.ptp(with_events) == 0
                if not (is_number or np.all(with_events.sum(axis=1) == 1)):
                    continue
                values, full, empty = np.unique(x[:, members][at_risk]), 1.0, 0.0
                if is_number and values.size == 2:
                    full = with_events[0, 0]
                    empty = values[values != full][0]
                # An indicator whose own group has no events needs no recoding.
                if values.size != 2 or set(values) != {full, empty} or (full, empty) == (0, 1):
                    continue
                base = members[with_events.sum(axis=0).argmax()]
                recoding = Recoding(members, base, x.shape[1] + len(self.names), full - empty)
                self.recodings[transition].append(recoding)
                self.names.append(f"{stem}[without events]")
                self._offsets = np.append(self._offsets, full / recoding.step)
                slopes = np.isin(np.arange(x.shape[1]), members) / -recoding.step
                self._slopes = np.column_stack([self._slopes, slopes])

    def encode(self, x: np.ndarray) -> np.ndarray:
        """The indicators, from the covariates on the last axis."""
        return np.round(self._offsets + x @ self._slopes, 9)


def rows_of(data: FollowUp, transition: int) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the spells at risk of a transition, and of those in which it happens."""
    spells, ends = data.spells, data.transition == transition
    if data.aggregated:
        return ends & (spells.exposure > 0), ends & (spells.events > 0)
    return spells.origin == data.graph.origin[transition], ends


def covariate_of(term: str) -> str:
    """A term's name without its categories."""
    return re.sub(r"\[.*?\]", "", term)


def _covariates(names: Sequence[str], columns: np.ndarray) -> Iterator[tuple[str, list[int]]]:
    stems: dict[str, list[int]] = {}
    for column in columns.tolist():
        stems.setdefault(covariate_of(names[column]), []).append(column)
    yield from stems.items()
