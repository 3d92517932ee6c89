"""What simulated studies give, however they were run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from jaxinc.errors import InputError
from jaxinc.inference.quantity import Limits


class Outcomes(NamedTuple):
    """One answer to the question, the `limits[study, row]` of those that succeeded, and why not."""

    table: pd.DataFrame
    limits: Limits
    reason: str


def answer(question: Callable[[Any], Any], result: Any) -> pd.DataFrame:
    table = question(result)
    if not isinstance(table, pd.DataFrame) or set(Limits._fields) - set(table) or table.empty:
        raise BadQuestion(
            "question must return a table with estimate, se, lower and upper, as quantities do. "
            "Join several with pandas.concat."
        )
    return table.reset_index(drop=True)


class BadQuestion(InputError):
    """A mistake in the question, which no other data would mend."""


def keys_of(table: pd.DataFrame) -> pd.DataFrame:
    return table.drop(columns=list(Limits._fields))
