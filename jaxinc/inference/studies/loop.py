"""Studies one after another, as the user's function simulates them, and what all studies give."""

from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from jaxinc.cluster import distribute
from jaxinc.errors import FitError, InputError, JaxincError, collect_notes
from jaxinc.inference.padding import shared_capacities
from jaxinc.inference.quantity import Limits
from jaxinc.inference.replicates import Execution, progress_bar

_T = TypeVar("_T")
_R = TypeVar("_R")
# Studies to a task: enough that sending it to a worker costs little.
_BATCH = 20
# If this many studies fail before any succeeds, the fault is not in their random data.
_PATIENCE = 40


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
        else distribute(work, batches, how.client)
    )
    with progress_bar(title, len(studies), how.progress) as advance, closing(done):
        for batch in done:
            advance(len(batch))
            yield from batch


def from_function(
    simulate: Callable[[int], Any],
    question: Callable[[Any], pd.DataFrame],
    count: int,
    seed: int,
    how: Execution,
    check: Callable[[pd.DataFrame], None],
) -> Outcomes:
    """`check` sees the first answer, so that a mistake is found before the long wait."""
    done = one_by_one(partial(_answers, simulate, question, seed), range(count), how, "Studies")
    first: pd.DataFrame | None = None
    numbers, errors = [], []
    with shared_capacities(), closing(done):
        for found in done:
            if isinstance(found, JaxincError):
                errors.append(found)
                if first is None and len(errors) == min(count, _PATIENCE):
                    kind = InputError if isinstance(errors[0], InputError) else FitError
                    raise kind(f"The first {len(errors)} simulated studies failed. {errors[0]}")
                continue
            if first is None:
                check(first := found)
                keys = keys_of(first)
            if not keys_of(found).equals(keys):
                raise InputError(
                    "The question's rows differ between studies. Ask for the same ages or times "
                    "in each, and drop any column that holds their data."
                )
            numbers.append(found[list(Limits._fields)].to_numpy(float))
    reason = f"The first said: {errors[0]}" if errors else ""
    return Outcomes(first, Limits(*np.transpose(numbers, (2, 0, 1))), reason)


def _answers(
    simulate: Callable[[int], Any],
    question: Callable[[Any], pd.DataFrame],
    seed: int,
    studies: Iterable[int],
) -> list[pd.DataFrame | JaxincError]:
    """Each study's table, or its error. Their warnings would only repeat each other."""
    found: list[pd.DataFrame | JaxincError] = []
    with shared_capacities(), collect_notes(quiet=True):
        for k in studies:
            own = int(np.random.SeedSequence([k, seed]).generate_state(1)[0])
            try:
                found.append(answer(question, simulate(own)))
            except BadQuestion:
                raise
            except JaxincError as error:
                found.append(error)
    return found
