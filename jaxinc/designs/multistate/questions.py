"""A question about states: who starts where and when, and what is asked of them."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from jaxinc.arguments import as_number, as_numbers
from jaxinc.designs.multistate.assembly import Assembly
from jaxinc.designs.multistate.graph import as_list, means_death
from jaxinc.errors import InputError, column_option, on_command_line, option, some, warn
from jaxinc.inference.quantity import Scale

Kind: TypeAlias = Literal["probability", "risk", "years"]

# A result for a lifetime is in doubt if more than this share outlive the ages followed.
MANY_LEFT = 0.05


@dataclass(frozen=True, eq=False)
class Question:
    """Asked of people who are in each of `initial` at the age `start`.

    Attributes:
        final: States that nobody is allowed to leave, so that being there is having been there.
        moves: The transitions that bear on the answer.
        readout: [state, value]: the states that each value adds up.
        keys: Those of the answer for one profile: from, to, start_age and age.
    """

    kind: Kind
    start: float
    ages: np.ndarray
    initial: np.ndarray
    final: np.ndarray
    moves: np.ndarray
    readout: np.ndarray
    keys: pd.DataFrame

    @property
    def scale(self) -> Scale:
        return "log" if self.kind == "years" else "logit"


def first_age(assembly: Assembly, start: Any) -> float:
    return assembly.span[0] if start is None else as_number("start_age", start)


def report_ages(assembly: Assembly, age: Any, start: float) -> np.ndarray:
    """Those asked for, or else the ends of the model's bands."""
    if age is None:
        ages = np.unique(np.clip(assembly.edges, *assembly.span))
        ages = ages[ages > start] if ages[-1] > start else np.array([start])
        return ages[np.isfinite(ages)] if np.isfinite(ages[0]) else ages
    ages = as_numbers("age", age, infinite=True)
    if ages.min() < start:
        name = option("start_age").rstrip("=")
        raise InputError(f"age ({ages.min():g}) is before {name} ({start:g}). Lower {name}.")
    return ages


def question(
    assembly: Assembly, kind: Kind, age: Any, start: Any, state: Any, target: Any = None
) -> Question:
    graph, start = assembly.data.graph, first_age(assembly, start)
    ages, names = report_ages(assembly, age, start), np.array(graph.states, dtype=object)
    initial = np.array([graph.state(name) for name in as_list(state)] or [0])
    final = np.array([graph.state(name) for name in as_list(target)], dtype=int)
    for name in names[initial[graph.absorbing[initial]]]:
        raise InputError(f"Nobody leaves {name!r}, so nothing can start from there.")
    for name in names[np.intersect1d(initial, final)]:
        raise InputError(
            f"{name!r} is where people start, so all have reached it. Change {option('state')}."
        )
    reached = graph.reachable(initial, final)
    moves = np.flatnonzero(reached[graph.origin] & ~np.isin(graph.origin, final))
    if kind == "risk":
        if not reached[final].any():
            raise InputError(
                f"No transitions lead from {some(list(names[initial]))} to "
                f"{some(list(names[final])) or 'a target'}."
            )
        readout, labels = (
            1.0 * np.isin(np.arange(names.size), final)[:, None],
            [" or ".join(names[final])],
        )
    else:
        shown = reached & (~graph.absorbing if kind == "years" else True)
        readout, labels = np.eye(names.size)[:, shown], list(names[shown])
    _warn_of_missing_exits(assembly, reached, final)
    keys = pd.MultiIndex.from_product(
        [names[initial], labels, [start], ages], names=["from", "to", "start_age", "age"]
    )
    return Question(kind, start, ages, initial, final, moves, readout, keys.to_frame(index=False))


def _warn_of_missing_exits(assembly: Assembly, reached: np.ndarray, final: np.ndarray) -> None:
    data, graph = assembly.data, assembly.data.graph
    left = {name for k, name in enumerate(graph.states) if reached[k] and k not in final}
    omitted = ["->".join(pair) for pair in data.omitted if pair[0] in left]
    ends = reached & graph.absorbing
    ends[final] = reached[final]
    names = [graph.states[k] for k in np.flatnonzero(ends)]
    rivals = len(names) - (reached[final].sum() if final.size else 1)
    if omitted:
        warn(
            f"The model leaves out {some(omitted)}, so these results are as if that never happened."
        )
    elif rivals <= 0 and not any(map(means_death, names)):
        what = "No state in these data is final, so"
        if names:
            what = f"Nothing competes with {' or '.join(map(repr, names))}. Unless that is death,"
        how = "Add the rows for death to allow for it."
        if not data.banded:
            where = "" if on_command_line.get() else " where the persons are read"
            how = (
                "To allow for death, end episodes in it; or if the data are persons, name their "
                f"column of dates of death with {column_option('death')}{where}."
            )
        warn(f"{what} these results are as if nobody died. {how}")
