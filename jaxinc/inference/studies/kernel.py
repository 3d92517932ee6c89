"""Studies that are drawn from a fit, all in one vmapped kernel."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxinc.arrays import Array, Params, float64
from jaxinc.inference.asked import Asked, listening
from jaxinc.inference.batches import pytree_size
from jaxinc.inference.execution import Execution
from jaxinc.inference.quantity import Limits
from jaxinc.inference.replicates import Replicator, all_replicates
from jaxinc.inference.results import Fit, Resamplable, at_zero_rates
from jaxinc.inference.studies.intervals import with_any_interval
from jaxinc.inference.studies.outcomes import Outcomes, answer
from jaxinc.inference.trials import Trial, needs_function

_REASON = "Their fits did not converge, or their data could not identify the model."


class _Joined(eqx.Module):
    functions: tuple[Callable[[Params], Array], ...]
    sizes: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, params: Params) -> Array:
        parts = zip(self.functions, self.sizes, strict=True)
        return jnp.concatenate([jnp.ravel(function(params))[:size] for function, size in parts])


class _Study(Replicator):
    trial: Trial
    function: _Joined
    extra_size: int = eqx.field(static=True)

    def __call__(self, key: jax.Array) -> tuple[Params, Array]:
        return self.trial(key, self.function)

    def working_size(self) -> int:
        return self.trial.working_size() + self.extra_size


@float64
def from_fit(
    fit: Resamplable[Any],
    question: Callable[[Any], pd.DataFrame],
    count: int,
    scale: float,
    seed: int,
    how: Execution,
    check: Callable[[pd.DataFrame], None],
) -> Outcomes:
    """The question is put to the fit once, to learn which functions of the parameters it means."""
    with listening() as asked:
        table = answer(question, fit)
    check(table)
    if any(each.result is not fit for each in asked):
        raise needs_function("the question is about a bootstrap, a posterior or another fit")
    rows = _rows(table, asked)
    if all(each.interval == fit._uncertainty.intervals[0] for each in asked):
        parts = _in_the_kernel(fit._trial(scale), asked, count, seed, how)
    elif isinstance(fit, Fit):
        parts = with_any_interval(fit._estimate, fit._refitted(scale), asked, count, seed, how)
    else:
        raise needs_function("a nonparametric estimate has only its default interval there")
    parts = [
        limits if each.quantity.scale == "identity" else at_zero_rates(limits)
        for each, limits in zip(asked, parts, strict=True)
    ]
    limits = Limits(*(np.hstack(columns)[:, rows] for columns in zip(*parts, strict=True)))
    return Outcomes(table, limits, _REASON)


def _in_the_kernel(
    trial: Trial, asked: list[Asked], count: int, seed: int, how: Execution
) -> list[Limits]:
    quantities = [each.quantity for each in asked]
    function = _Joined(
        tuple(each.function for each in quantities), tuple(len(each.keys) for each in quantities)
    )
    extra = sum(each.working_size for each in quantities) + 4 * pytree_size(function)
    found, succeeded = all_replicates(_Study(trial, function, extra), count, seed, how, "Studies")
    found = {name: values[succeeded] for name, values in found.items()}
    parts, first = [], 0
    for each, size in zip(asked, function.sizes, strict=True):
        own = {name: values[:, first : first + size] for name, values in found.items()}
        parts.append(trial.limits(own, each.quantity.scale, each.level))
        first += size
    return parts


def _rows(table: pd.DataFrame, asked: list[Asked]) -> list[int]:
    """Where each row of the table lies among the values that were computed for it.

    Rows are told by their four numbers. Equal rows are taken in their order.
    """
    places: dict[bytes, list[int]] = {}
    for place, row in enumerate(row for each in asked for row in np.column_stack(each.limits)):
        places.setdefault(_told(row), []).append(place)
    rows = []
    for row in table[list(Limits._fields)].to_numpy(float):
        same = places.get(_told(row))
        if same is None:
            raise needs_function(
                "the question changes the numbers of a quantity, or its limits are exact ones"
            )
        rows.append(same.pop(0) if len(same) > 1 else same[0])
    return rows


def _told(row: np.ndarray) -> bytes:
    """A row without a standard error may have been given an exact limit."""
    numbers = row[:1] if np.isnan(row[1]) else row
    return np.nan_to_num(numbers, nan=-np.inf, neginf=-np.inf, posinf=np.inf).tobytes()
