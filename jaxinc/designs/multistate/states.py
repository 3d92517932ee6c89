"""The questions about states that fitted rates and the Aalen-Johansen estimator both answer."""

import abc
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxinc.arguments import as_numbers
from jaxinc.arrays import float64
from jaxinc.designs.covariates import Values
from jaxinc.designs.multistate.assembly import Assembly
from jaxinc.designs.multistate.questions import Kind, first_age, report_ages
from jaxinc.errors import InputError, collect_notes
from jaxinc.inference.declared import Answer, Composite, quantity
from jaxinc.inference.quantity import Quantity
from jaxinc.inference.results import Result

# The arguments of `question` that follow the kind.
Arguments: TypeAlias = tuple[Any, ...]

# More ages than this are answered in blocks, each with about `_BLOCK_NUMBERS` derivatives.
_FEW_AGES = 256
_BLOCK_NUMBERS = 2**22
_MOST_SIMULTANEOUS = 5000
_MOST_ROWS = 2_000_000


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
    def _assembly(self) -> Assembly:
        return self.model._assembly

    def _states(self, kind: Kind, asked: Arguments, covariates: Values) -> Answer:
        def at(ages: Any) -> Quantity:
            return self._state_quantity(kind, (ages, *asked[1:]), covariates)

        return self._in_blocks(at, self._many_or_given(*asked[:2]), covariates)

    def _many_or_given(self, age: Any, start_age: Any) -> Any:
        """`age`, unless that is the default and stands for enough ages to need blocks."""
        if age is not None or self._assembly.edges.size <= _FEW_AGES:
            return age
        return self._default_ages(first_age(self._assembly, start_age))

    def _default_ages(self, start: float) -> np.ndarray:
        return report_ages(self._assembly, None, start)

    @property
    def _derivatives(self) -> int:
        """How many derivatives of each value are held at once."""
        return 1

    def _in_blocks(self, at: Callable[[Any], Quantity], age: Any, covariates: Values) -> Answer:
        """`at(age)`, whose rows run through the ages fastest, in memory that is linear in those."""
        if age is None or (ages := as_numbers("age", age, infinite=True)).size <= _FEW_AGES:
            return at(age)
        states, profiles = (
            self._assembly.data.graph.states,
            self._assembly.terms.profiles(covariates),
        )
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
