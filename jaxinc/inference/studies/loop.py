"""Studies that the user's function simulates and analyses, one after another."""

from collections.abc import Callable, Iterable
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxinc.errors import FitError, InputError, JaxincError, collect_notes
from jaxinc.inference.execution import Execution
from jaxinc.inference.quantity import Limits
from jaxinc.inference.studies.outcomes import BadQuestion, Outcomes, answer, keys_of, one_by_one
from jaxinc.padding import shared_capacities

# If this many studies fail before any succeeds, the fault is not in their random data.
_PATIENCE = 40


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
