"""Studies that are drawn from a fit, all in one vmapped kernel."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxinc.arrays import Array, Params, float64
from jaxinc.errors import collect_notes, needs_function
from jaxinc.inference.batches import pytree_size
from jaxinc.inference.delta import Normal
from jaxinc.inference.estimate import Estimate
from jaxinc.inference.objective import Objective
from jaxinc.inference.profile import AroundMaximum
from jaxinc.inference.programs import Program
from jaxinc.inference.quantity import Asked, Limits, Quantity, Uncertainty
from jaxinc.inference.replicates import Execution, Replicator, all_replicates
from jaxinc.inference.results import Result, at_zero_rates
from jaxinc.inference.studies.loop import Outcomes, answer, one_by_one
from jaxinc.inference.studies.replicates import Joined, LikelihoodStudy, Study, StudyFit

# A study's key as plain numbers, and its fit.
_Drawn = tuple[Array, StudyFit]
_REASON = "Their fits did not converge, or their data could not identify the model."


class _Fitted(Replicator):
    simulated: LikelihoodStudy

    def __call__(self, key: jax.Array) -> tuple[Params, Array]:
        found, succeeded = self.simulated.fitted(key)
        return {"key": jax.random.key_data(key), "found": found}, succeeded

    def working_size(self) -> int:
        return self.simulated.working_size()


def _with_any_interval(
    truth: Estimate,
    simulated: LikelihoodStudy,
    asked: Sequence[Asked],
    count: int,
    seed: int,
    how: Execution,
) -> list[Limits]:
    """The `limits[study, row]` of each question, by the same code as those of a fit."""
    every, succeeded = all_replicates(_Fitted(simulated), count, seed, how, "Studies")
    studies = [
        (every["key"][k], StudyFit(*(part[k] for part in every["found"])))
        for k in np.flatnonzero(succeeded)
    ]
    questions = [(each.quantity, each.level, _other_interval(each) or "delta") for each in asked]
    found = list(
        one_by_one(partial(_limits, truth, simulated, questions), studies, how, "Intervals")
    )
    return [
        Limits(
            *np.reshape([study[k] for study in found], (-1, 4, len(each.quantity.keys))).swapaxes(
                0, 1
            )
        )
        for k, each in enumerate(asked)
    ]


@Program
def _drawn(simulated: LikelihoodStudy, key: Array) -> Objective:
    return simulated.drawn(jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32"))


@float64
def _limits(
    truth: Estimate,
    simulated: LikelihoodStudy,
    questions: Sequence[tuple[Quantity, float, str]],
    studies: Sequence[_Drawn],
) -> list[list[np.ndarray]]:
    def limits(study: _Drawn, quantity: Quantity, level: float, interval: str) -> np.ndarray:
        point, covariance, vanished, shift, penalty = map(np.asarray, study[1])
        around: Uncertainty = Normal(truth.space.layout, point, covariance, np.inf, vanished, shift)
        if interval == "profile":
            objective = dataclasses.replace(_drawn(simulated, study[0]), penalty=penalty)
            found = dataclasses.replace(
                truth,
                objective=objective,
                x=point,
                covariance=covariance,
                vanished=vanished,
                shift=shift,
            )
            around = AroundMaximum(found)
        return np.array(around.limits(quantity, level, interval))

    with collect_notes(quiet=True):
        return [[limits(study, *question) for question in questions] for study in studies]


class _Answered(Replicator):
    study: Study
    function: Joined
    extra_size: int = eqx.field(static=True)

    def __call__(self, key: jax.Array) -> tuple[Params, Array]:
        return self.study(key, self.function)

    def working_size(self) -> int:
        return self.study.working_size() + self.extra_size


@float64
def from_fit(
    fit: Result,
    question: Callable[[Any], pd.DataFrame],
    count: int,
    scale: float,
    seed: int,
    how: Execution,
    check: Callable[[pd.DataFrame], None],
) -> Outcomes:
    """The question is put once to a copy of the fit, which records the quantities requested."""
    record: list[tuple[Asked, Limits]] = []
    table = answer(question, fit._but(_record=record))
    check(table)
    rows, asked = _rows(table, [limits for _, limits in record]), [each for each, _ in record]
    if not any(map(_other_interval, asked)):
        parts = _in_the_kernel(fit._study(scale), asked, count, seed, how)
    elif isinstance(fit._uncertainty, AroundMaximum):
        study = LikelihoodStudy.of(fit._estimate, fit._scheme, scale)
        parts = _with_any_interval(fit._estimate, study, asked, count, seed, how)
    else:
        raise needs_function("a nonparametric estimate has only its default interval there")
    parts = [
        limits if each.quantity.scale == "identity" else at_zero_rates(limits)
        for each, limits in zip(asked, parts, strict=True)
    ]
    limits = Limits(*(np.hstack(columns)[:, rows] for columns in zip(*parts, strict=True)))
    return Outcomes(table, limits, _REASON)


def _other_interval(asked: Asked) -> str | None:
    return asked.interval if asked.interval in asked.uncertainty.intervals[1:] else None


def _in_the_kernel(
    study: Study, asked: list[Asked], count: int, seed: int, how: Execution
) -> list[Limits]:
    quantities = [each.quantity for each in asked]
    function = Joined.of(quantities)
    extra = sum(each.working_size for each in quantities) + 4 * pytree_size(function)
    found, succeeded = all_replicates(
        _Answered(study, function, extra), count, seed, how, "Studies"
    )
    found = {name: values[succeeded] for name, values in found.items()}
    parts, first = [], 0
    for each, size in zip(asked, function.sizes, strict=True):
        own = {name: values[:, first : first + size] for name, values in found.items()}
        parts.append(study.limits(own, each.quantity.scale, each.level))
        first += size
    return parts


def _rows(table: pd.DataFrame, answers: Sequence[Limits]) -> list[int]:
    """Where each row of the table lies among the values that were computed for it.

    A question may select, reorder and relabel rows, so they are joined on their numbers, and equal
    rows are taken in their order. A row without a standard error may have been given exact limits.
    """

    def numbers(rows: np.ndarray) -> pd.DataFrame:
        found = pd.DataFrame(rows, columns=list(Limits._fields))
        found.loc[found.se.isna(), ["lower", "upper"]] = np.nan
        return found

    computed = numbers(np.hstack([np.empty((4, 0)), *answers]).T).reset_index(names="place")
    places = computed.groupby(list(Limits._fields), dropna=False).place.agg(list).reset_index()
    wanted = numbers(table[list(Limits._fields)].to_numpy(float)).merge(places, how="left")
    if wanted.place.isna().any():
        raise needs_function(
            "the question is about a bootstrap, a posterior or another fit, or it changes the "
            "numbers of a quantity, or its limits are exact ones"
        )
    return [same.pop(0) if len(same) > 1 else same[0] for same in wanted.place]
