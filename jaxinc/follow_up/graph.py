"""States, the transitions between them, and what the user has stated about both."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from jaxinc.errors import InputError, check_choice, some
from jaxinc.tables.cells import as_text

# "healthy->stroke", or ("healthy", "stroke").
Transition: TypeAlias = str | tuple[str, str]

_DEATHS = ("dead", "death", "died", "deceased")
_MOST_STATES = 100
SameDay: TypeAlias = Literal["separate", "merge", "refuse"]
# Among the labels of censoring, this stands for a `to` that repeats `from`.
STAYS = "from"


def means_death(state: str) -> bool:
    return state.casefold() in _DEATHS


def check_states(states: Sequence[str]) -> None:
    if len(states) > _MOST_STATES:
        raise InputError(
            f"There are {len(states):,} states ({some(states)}), and the limit is {_MOST_STATES}. "
            "Check that from and to hold states, or merge some."
        )


def as_list(names: Any) -> list[Any]:
    """One name or several as a list, and None as an empty one."""
    if names is None:
        return []
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def ends_of(transition: Any) -> tuple[str, str]:
    """The names of a transition's two states."""
    parts = transition.split("->") if isinstance(transition, str) else as_list(transition)
    names = [str(part).strip() for part in parts]
    if len(names) != 2 or not all(names) or names[0] == names[1]:
        raise InputError(
            f'A transition names two different states, as in "healthy->stroke"; got {transition!r}.'
        )
    return names[0], names[1]


@dataclass(frozen=True, eq=False)
class Graph:
    """States in order from first to final, and each transition's two places among them."""

    states: tuple[str, ...]
    origin: np.ndarray
    target: np.ndarray

    @classmethod
    def of(cls, pairs: Iterable[tuple[str, str]], preferred: Sequence[str] = ()) -> "Graph":
        """States that the transitions leave unordered follow `preferred`, and then `pairs`."""
        pairs = list(dict.fromkeys(pairs))
        used = [name for pair in pairs for name in pair]
        check_states(list(dict.fromkeys(used)))
        states = [name for name in dict.fromkeys([*preferred, *used]) if name in used]
        rough = cls._ordered(states, pairs)
        ancestors = np.sum([rough.reachable([k]) for k in range(len(states))], axis=0)
        order = np.lexsort(np.array([ancestors, list(map(means_death, states)), rough.absorbing]))
        return cls._ordered([states[k] for k in order], pairs)

    @classmethod
    def _ordered(cls, states: list[str], pairs: list[tuple[str, str]]) -> "Graph":
        origin, target = np.array(sorted((states.index(a), states.index(b)) for a, b in pairs)).T
        return cls(tuple(states), origin, target)

    def __len__(self) -> int:
        return self.origin.size

    @property
    def names(self) -> tuple[str, ...]:
        pairs = zip(self.origin, self.target, strict=True)
        return tuple(f"{self.states[a]}->{self.states[b]}" for a, b in pairs)

    @property
    def absorbing(self) -> np.ndarray:
        return ~np.isin(np.arange(len(self.states)), self.origin)

    def keys(self) -> pd.DataFrame:
        states = np.array(self.states, dtype=object)
        return pd.DataFrame({"from": states[self.origin], "to": states[self.target]})

    def state(self, name: Any) -> int:
        if str(name) not in self.states:
            raise InputError(f"{name!r} is not a state. They are: {some(self.states, 12)}.")
        return self.states.index(str(name))

    def transition(self, transition: Transition) -> int:
        name = "->".join(ends_of(transition))
        if name not in self.names:
            raise InputError(f"There is no transition {name}. They are: {some(self.names, 12)}.")
        return self.names.index(name)

    def reachable(self, starts: Any, final: Any = ()) -> np.ndarray:
        """Which states can be reached from `starts`, if nobody leaves those that are `final`."""
        reached = np.isin(np.arange(len(self.states)), starts)
        for _ in self.states:
            reached[self.target[reached[self.origin] & ~np.isin(self.origin, final)]] = True
        return reached


class OfAllGroups(list[str]):
    """The transitions of a whole table, for one of its groups, which may lack some states."""


@dataclass(frozen=True, eq=False)
class Rules:
    """The arguments of `MultistateModel` that bear on reading.

    Attributes:
        groups: The columns whose groups are analysed apart, so that a total among them may stay.
        has_cuts: Whether the bands of age are stated.
        offered: Whether the caller has these options, so that a message may name them.
    """

    transitions: Transition | Sequence[Transition] = ()
    absorbing: str | Sequence[str] = ()
    censored: Any = None
    same_day: SameDay = "separate"
    groups: Sequence[str] = ()
    has_cuts: bool = False
    offered: bool = True

    def __post_init__(self) -> None:
        check_choice("same_day", self.same_day, get_args(SameDay))

    @property
    def in_group(self) -> bool:
        return isinstance(self.transitions, OfAllGroups)

    @property
    def pairs(self) -> list[tuple[str, str]]:
        return named_transitions(self.transitions)

    @property
    def final(self) -> list[str]:
        return list(map(as_text, as_list(self.absorbing)))

    @property
    def marks(self) -> list[str]:
        """The labels that are stated to mean censoring."""
        return list(map(as_text, as_list(self.censored)))

    def if_offered(self, remedy: str) -> str:
        return remedy if self.offered else ""


def named_transitions(transitions: Any) -> list[tuple[str, str]]:
    """A pair of plain names is one transition."""
    given = as_list(transitions)
    plain = len(given) == 2 and all(isinstance(x, str) and "->" not in x for x in given)
    return list(map(ends_of, [given] if plain else given))


NO_OPTIONS = Rules(offered=False)
