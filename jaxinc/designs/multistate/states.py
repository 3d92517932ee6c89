"""Probabilities of states and years in them: what is asked, and the quantities that answer it."""

import abc
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from jaxinc.arguments import as_number, as_numbers
from jaxinc.arrays import float64
from jaxinc.designs.multistate.data import ModelFrame
from jaxinc.errors import (
    InputError,
    collect_notes,
    column_option,
    on_command_line,
    option,
    some,
    warn,
)
from jaxinc.follow_up.graph import as_list, means_death
from jaxinc.inference.declared import Answer, Composite, quantity
from jaxinc.inference.quantity import Quantity, Scale
from jaxinc.inference.results import Result
from jaxinc.tables.covariates import Values

Kind: TypeAlias = Literal["probability", "risk", "years"]

# A result for a lifetime is in doubt if more than this share outlive the ages followed.
MANY_LEFT = 0.05
# The arguments of `question` that follow the kind.
Arguments: TypeAlias = tuple[Any, ...]
# More ages than this are answered in blocks, each with about `_BLOCK_NUMBERS` derivatives.
_FEW_AGES = 256
_BLOCK_NUMBERS = 2**22
_MOST_SIMULTANEOUS = 5000
_MOST_ROWS = 2_000_000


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


def first_age(frame: ModelFrame, start: Any) -> float:
    return frame.span[0] if start is None else as_number("start_age", start)


def report_ages(frame: ModelFrame, age: Any, start: float) -> np.ndarray:
    """Those asked for, or else the ends of the model's bands."""
    if age is None:
        ages = np.unique(np.clip(frame.edges, *frame.span))
        ages = ages[ages > start] if ages[-1] > start else np.array([start])
        return ages[np.isfinite(ages)] if np.isfinite(ages[0]) else ages
    ages = as_numbers("age", age, infinite=True)
    if ages.min() < start:
        name = option("start_age").rstrip("=")
        raise InputError(f"age ({ages.min():g}) is before {name} ({start:g}). Lower {name}.")
    return ages


def question(
    frame: ModelFrame, kind: Kind, age: Any, start: Any, state: Any, target: Any = None
) -> Question:
    graph, start = frame.data.graph, first_age(frame, start)
    ages, names = report_ages(frame, age, start), np.array(graph.states, dtype=object)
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
        readout = 1.0 * np.isin(np.arange(names.size), final)[:, None]
        labels = [" or ".join(names[final])]
    else:
        shown = reached & (~graph.absorbing if kind == "years" else True)
        readout, labels = np.eye(names.size)[:, shown], list(names[shown])
    _warn_of_missing_exits(frame, reached, final)
    keys = pd.MultiIndex.from_product(
        [names[initial], labels, [start], ages], names=["from", "to", "start_age", "age"]
    )
    return Question(kind, start, ages, initial, final, moves, readout, keys.to_frame(index=False))


def _warn_of_missing_exits(frame: ModelFrame, reached: np.ndarray, final: np.ndarray) -> None:
    data, graph = frame.data, frame.data.graph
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


class StateResult(Result):
    """Each is about people who are in `state` at `start_age`.

    By default that is the model's first state at the youngest age followed. `state` may be a list.
    """

    _has_rates = False

    @quantity(
        "Probability of being in each state",
        name="probability",
        default=lambda result: not result._has_rates,
    )
    def probabilities(
        self,
        age: Any = None,
        *,
        start_age: float | None = None,
        state: str | Sequence[str] | None = None,
        covariates: Values = None,
    ) -> Answer:
        """The chance of being in each state, `to`, at each age.

        Args:
            age: By default, the end of each of the model's bands.
            start_age: By default, the youngest age followed.
            state: Where people are at that age; by default the model's first state.
            covariates: Whom to report on, such as `{"sex": "male"}`.
        """
        return self._states("probability", (age, start_age, state), covariates)

    @quantity("Risk of having reached the state")
    def cumulative_risk(
        self,
        target: str | Sequence[str],
        age: Any = None,
        *,
        start_age: float | None = None,
        state: str | Sequence[str] | None = None,
        covariates: Values = None,
    ) -> Answer:
        """The chance of ever having reached `target` by each age, by any route.

        Death and every other exit compete with it. With several targets, reaching any one counts.
        The other arguments are those of `probabilities`.
        """
        return self._states("risk", (age, start_age, state, target), covariates)

    @quantity("Lifetime risk of reaching the state")
    def lifetime_risk(
        self,
        target: str | Sequence[str],
        *,
        start_age: float | None = None,
        state: str | Sequence[str] | None = None,
        covariates: Values = None,
    ) -> Answer:
        """`cumulative_risk` over the rest of life.

        Fitted rates go on as they are at the oldest age followed, as in the last row of a life
        table. The Aalen-Johansen estimator stops at that age, and its `age` says so.
        """
        return self._states("risk", (np.inf, start_age, state, target), covariates)

    @quantity("Expected time in each state")
    def expected_years(
        self,
        age: Any = np.inf,
        *,
        start_age: float | None = None,
        state: str | Sequence[str] | None = None,
        covariates: Values = None,
    ) -> Answer:
        """The expected time in each state that can be left, until `age` or over a lifetime.

        The other arguments are those of `probabilities`.
        """
        return self._states("years", (age, start_age, state), covariates)

    @property
    def _frame(self) -> ModelFrame:
        return self.model._frame

    def _states(self, kind: Kind, asked: Arguments, covariates: Values) -> Answer:
        def at(ages: Any) -> Quantity:
            return self._state_quantity(kind, (ages, *asked[1:]), covariates)

        return self._in_blocks(at, self._many_or_given(*asked[:2]), covariates)

    def _many_or_given(self, age: Any, start_age: Any) -> Any:
        """`age`, unless that is the default and stands for enough ages to need blocks."""
        if age is not None or self._frame.edges.size <= _FEW_AGES:
            return age
        return self._default_ages(first_age(self._frame, start_age))

    def _default_ages(self, start: float) -> np.ndarray:
        return report_ages(self._frame, None, start)

    @property
    def _derivatives(self) -> int:
        """How many derivatives of each value are held at once."""
        return 1

    def _in_blocks(self, at: Callable[[Any], Quantity], age: Any, covariates: Values) -> Answer:
        """`at(age)`, whose rows run through the ages fastest, in memory that is linear in those."""
        if age is None or (ages := as_numbers("age", age, infinite=True)).size <= _FEW_AGES:
            return at(age)
        states = self._frame.data.graph.states
        profiles = self._frame.matrix.profiles(covariates)
        width = len(profiles) * len(states) ** 2 * self._derivatives
        return _Blocks(at, ages, int(np.clip(_BLOCK_NUMBERS // (8 * width), 32, 2048)))

    @float64
    def _estimates(self, kind: Kind, asked: Arguments, covariates: Values) -> pd.DataFrame:
        """The same without intervals, which cost far more at the many ages of a plot."""
        quantity = self._state_quantity(kind, asked, covariates, plotted=True)
        values = np.ravel(self._at_estimate(quantity.function))
        return quantity.keys.assign(estimate=values[: len(quantity.keys)])

    @abc.abstractmethod
    def _state_quantity(
        self, kind: Kind, asked: Arguments, covariates: Values, *, plotted: bool = False
    ) -> Quantity: ...


@dataclass(frozen=True, eq=False)
class _Blocks(Composite):
    """The blocks have one size, and each ranges over all the ages, so the first warns for all."""

    at: Callable[[Any], Quantity]
    ages: np.ndarray
    most: int

    def parts(self) -> Sequence[Quantity]:
        return [self.at(self.ages)]

    def table(
        self, of: Callable[[Quantity], pd.DataFrame], level: float, interval: str | None
    ) -> pd.DataFrame:
        ages, count = self.ages, -(-self.ages.size // self.most)
        if interval == "simultaneous":
            if ages.size > _MOST_SIMULTANEOUS:
                raise InputError(
                    f"A simultaneous band takes at most {_MOST_SIMULTANEOUS:,} ages; got "
                    f"{ages.size:,}. Ask for fewer."
                )
            return of(self.at(ages))
        order = np.argsort(ages)
        tables, places = [], []
        for block in range(count):
            own = np.minimum(block + count * np.arange(-(-ages.size // count)), ages.size - 1)
            own = order[[0, *own, -1]]
            with collect_notes(quiet=True) if block else nullcontext():
                tables.append(of(self.at(ages[own])))
            series = len(tables[0]) // own.size
            if series * ages.size > _MOST_ROWS:
                raise InputError(
                    f"That is {series * ages.size:,} rows of results, and the limit is "
                    f"{_MOST_ROWS:,}. Ask for fewer ages."
                )
            places.append(np.ravel(np.arange(series)[:, None] * ages.size + own))
        rows = np.unique(np.concatenate(places), return_index=True)[1]
        return pd.concat(tables).iloc[rows].reset_index(drop=True)
