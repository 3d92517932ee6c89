"""What simulated studies give, however they were run."""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from jaxinc.cluster import spread
from jaxinc.errors import InputError
from jaxinc.inference.execution import Execution
from jaxinc.inference.quantity import Limits
from jaxinc.inference.replicates import progress_bar

_T = TypeVar("_T")
_R = TypeVar("_R")
# Studies to a task: enough that sending it to a worker costs little.
_BATCH = 20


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


def one_by_one(
    work: Callable[[Sequence[_T]], list[_R]], studies: Sequence[_T], how: Execution, title: str
) -> Generator[_R, None, None]:
    """What `work` finds for each study, in order. It is mostly Python, so threads gain nothing."""
    batches = (studies[first : first + _BATCH] for first in range(0, len(studies), _BATCH))
    done = (
        (work(each) for each in batches)
        if how.client is None
        else spread(work, batches, how.client)
    )
    with progress_bar(title, len(studies), how.progress) as advance, closing(done):
        for batch in done:
            advance(len(batch))
            yield from batch
