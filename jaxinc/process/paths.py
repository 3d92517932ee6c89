"""Drawing people's paths between states, by inverting each transition's cumulative rate."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from jaxinc.errors import InputError

_MOST_MOVES = 10_000


@dataclass(frozen=True, eq=False)
class Hazard:
    """One transition.

    Attributes:
        ages, cumulative: Its cumulative rate, which is linear between these ages.
        factor: What multiplies the rate for each person.
        cuts, ratios: Bands of time in state from 0 to ∞, and what multiplies the rate in each.
    """

    origin: int
    target: int
    ages: np.ndarray
    cumulative: np.ndarray
    factor: np.ndarray
    cuts: np.ndarray
    ratios: np.ndarray

    def draw(
        self, random: np.random.Generator, people: np.ndarray, arrived: np.ndarray
    ) -> np.ndarray:
        """The age at which each would make the transition if nothing else came first, or ∞."""
        left = random.exponential(size=people.size) / self.factor[people]
        age = np.full(people.size, np.inf)
        for band, ratio in zip(pairwise(self.cuts), self.ratios, strict=True):
            low, high = (np.interp(arrived + cut, self.ages, self.cumulative) for cut in band)
            inside = (left >= 0) & (left < ratio * (high - low))
            age[inside] = np.interp(low[inside] + left[inside] / ratio, self.cumulative, self.ages)
            left = left - ratio * (high - low)
        return age


def draw_paths(
    random: np.random.Generator, hazards: Sequence[Hazard], state: int, age: float, end: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Every stay of people who begin in `state` at `age`, each followed to their `end`.

    Returns:
        Arrays person, start, stop, state and next state, which is −1 if the stay is cut short.
    """
    people = np.arange(end.size)
    states, ages = np.full(end.size, state), np.full(end.size, age)
    stays = []
    for _ in range(_MOST_MOVES):
        stop, target = end[people], np.full(people.size, -1)
        for hazard in hazards:
            here = np.flatnonzero(states == hazard.origin)
            drawn = hazard.draw(random, people[here], ages[here])
            sooner = drawn < stop[here]
            stop[here[sooner]], target[here[sooner]] = drawn[sooner], hazard.target
        stays.append((people, ages, stop, states, target))
        going = np.isin(target, [hazard.origin for hazard in hazards])
        if not going.any():
            return tuple(np.concatenate(column) for column in zip(*stays, strict=True))
        people, states, ages = people[going], target[going], stop[going]
    raise InputError(f"Someone changes state over {_MOST_MOVES:,} times. Check the rates' unit.")
