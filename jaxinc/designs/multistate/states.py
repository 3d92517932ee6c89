"""The questions about states that fitted rates and the Aalen-Johansen estimator both answer."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxinc.arrays import float64
from jaxinc.designs.multistate.assembly import Assembly
from jaxinc.designs.multistate.questions import Kind
from jaxinc.inference.quantity import Quantity, evaluate
from jaxinc.inference.results import Result

Values: TypeAlias = Mapping[str, Any] | None
# The arguments of `question` that follow the kind.
Arguments: TypeAlias = tuple[Any, ...]


class StateQuantities(Result):
    """Each is about people who are in `state` at `start_age`.

    By default that is the model's first state at the youngest age followed. `state` may be a list.
    """

    def probabilities(
        self,
        age: Any = None,
        *,
        start_age: float | None = None,
        state: str | Sequence[str] | None = None,
        covariates: Values = None,
        level: float = 0.95,
        interval: str | None = None,
    ) -> pd.DataFrame:
        """The chance of being in each state, `to`, at each age.

        Args:
            age: By default, the end of each of the model's bands.
            start_age: By default, the youngest age followed.
            state: Where people are at that age; by default the model's first state.
            covariates: Whom to report on, such as `{"sex": "male"}`.
        """
        return self._states("probability", (age, start_age, state), covariates, level, interval)

    def cumulative_risk(
        self,
        target: str | Sequence[str],
        age: Any = None,
        *,
        start_age: float | None = None,
        state: str | Sequence[str] | None = None,
        covariates: Values = None,
        level: float = 0.95,
        interval: str | None = None,
    ) -> pd.DataFrame:
        """The chance of ever having reached `target` by each age, by any route.

        Death and every other exit compete with it. With several targets, reaching any one counts.
        The other arguments are those of `probabilities`.
        """
        return self._states("risk", (age, start_age, state, target), covariates, level, interval)

    def lifetime_risk(
        self,
        target: str | Sequence[str],
        *,
        start_age: float | None = None,
        state: str | Sequence[str] | None = None,
        covariates: Values = None,
        level: float = 0.95,
        interval: str | None = None,
    ) -> pd.DataFrame:
        """`cumulative_risk` over the rest of life.

        Fitted rates go on as they are at the oldest age followed, as in the last row of a life
        table. The Aalen-Johansen estimator stops at that age, and its `age` says so.
        """
        return self._states("risk", (np.inf, start_age, state, target), covariates, level, interval)

    def expected_years(
        self,
        age: Any = np.inf,
        *,
        start_age: float | None = None,
        state: str | Sequence[str] | None = None,
        covariates: Values = None,
        level: float = 0.95,
        interval: str | None = None,
    ) -> pd.DataFrame:
        """The expected time in each state that can be left, until `age` or over a lifetime.

        The other arguments are those of `probabilities`.
        """
        return self._states("years", (age, start_age, state), covariates, level, interval)

    @property
    def _assembly(self) -> Assembly:
        return self.model._assembly

    @float64
    def _states(
        self, kind: Kind, asked: Arguments, covariates: Values, level: float, interval: str | None
    ) -> pd.DataFrame:
        return self._table(self._state_quantity(kind, asked, covariates), level, interval)

    @float64
    def _estimates(self, kind: Kind, asked: Arguments, covariates: Values) -> pd.DataFrame:
        """The same without intervals, which cost far more at the many ages of a plot."""
        quantity = self._state_quantity(kind, asked, covariates)
        point = self._uncertainty.params
        values = np.ravel(evaluate(quantity.function, point))
        return quantity.keys.assign(estimate=values[: len(quantity.keys)])

    @abc.abstractmethod
    def _state_quantity(self, kind: Kind, asked: Arguments, covariates: Values) -> Quantity: ...
