"""What the user has stated about how follow-up is to be read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

from jaxinc.designs.multistate.graph import Transition, as_list, ends_of
from jaxinc.errors import check_choice
from jaxinc.tables.cells import as_text

SameDay: TypeAlias = Literal["separate", "merge", "refuse"]

# Among the labels of censoring, this stands for a `to` that repeats `from`.
STAYS = "from"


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
