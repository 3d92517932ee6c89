"""Simulation studies, and those that are drawn from a fit, all in one vmapped kernel."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxinc.arguments import as_count, as_number, as_numbers, as_seed
from jaxinc.arrays import Array, Params, float64
from jaxinc.errors import FitError, InputError, collect_notes, needs_function, warn
from jaxinc.inference.delta import Normal
from jaxinc.inference.estimate import Estimate
from jaxinc.inference.newton import Objective
from jaxinc.inference.profile import AroundMaximum
from jaxinc.inference.programs import Program, pytree_size
from jaxinc.inference.quantity import Asked, Limits, Quantity, Uncertainty
from jaxinc.inference.replicates import MOST_REPLICATES, Execution, Replicator, all_replicates
from jaxinc.inference.results import Result, at_zero_rates
from jaxinc.inference.studies.loop import Outcomes, answer, from_function, keys_of, one_by_one
from jaxinc.inference.studies.replicates import Joined, LikelihoodStudy, Study, StudyFit

# A study's key as plain numbers, and its fit.
_Drawn = tuple[Array, StudyFit]
_REASON = "Their fits did not converge, or their data could not identify the model."


def simulation_study(
    source: Any,
    question: Callable[[Any], pd.DataFrame],
    studies: int = 2000,
    *,
    scale: float = 1.0,
    truth: Any = None,
    null: Any = None,
    seed: int = 0,
    batch_size: int | None = None,
    progress: bool | None = None,
    device: Any = None,
    client: Any = None,
) -> pd.DataFrame:
    """Simulate many studies, analyse each, and give bias, error, coverage and power.

    Args:
        source: A fit, which stands for the truth. Studies are then drawn and analysed in one
            vmapped kernel. Or a function that takes a seed, simulates a study and returns its
            result; that is slower, and allows any truth, any errors, a bootstrap or a posterior.
        question: Takes a result to a table, as in `lambda fit: fit.incidence([50, 70])`.
        studies: How many to simulate.
        scale: The size of each study over that of the fit's data: 4 for four times the people.
        truth: The true value of each row. From a fit, it is by default the fit's estimate.
        null: The value that `power` is about, such as 1 for a ratio: one, or one for each row.
        seed: Study k depends on this and on k alone.
        batch_size, progress, device, client: As in `bootstrap`.

    Returns:
        The question's keys, then `truth`; the `bias`, `rmse` and `sd` of the estimates; the mean
        `se` that the studies reported; the median `width` of their intervals; the shares of those
        that hold the truth (`coverage`), that do so in all rows at once (`all_covered`), and that
        exclude `null` (`power`); and the number of `studies` in which the row has an interval.
    """
    count = as_count("studies", studies, least=2, most=MOST_REPLICATES)
    scale, seed = as_number("scale", scale, above=0.0), as_seed(seed)
    how = Execution(batch_size, progress, device, client)
    if not callable(question):
        raise InputError(
            "question must be a function of a result, such as lambda fit: fit.incidence([50, 70])."
        )
    truth, null = (
        None if values is None else as_numbers(name, values)
        for name, values in (("truth", truth), ("null", null))
    )

    def check(table: pd.DataFrame) -> None:
        for name, values in (("truth", truth), ("null", null)):
            if values is not None and values.size not in (1, len(table)):
                raise InputError(
                    f"{name} has {values.size} values, and the question has {len(table)} rows."
                )

    if isinstance(source, Result) and hasattr(source, "bootstrap"):
        found = from_fit(source, question, count, scale, seed, how, check)
        truth = found.table.estimate.to_numpy() if truth is None else truth
    elif not callable(source):
        raise InputError(
            "source must be a fit, as from model.fit(), or a function that takes a seed and "
            f"returns a result; got a {type(source).__name__}."
        )
    elif truth is None:
        raise InputError("With a function as the source, give the truth of each row.")
    elif scale != 1 or device is not None or batch_size is not None:
        raise InputError(
            "scale, batch_size and device apply only to studies that are drawn from a fit."
        )
    else:
        found = from_function(source, question, count, seed, how, check)
    _report_gaps(found, count)
    return _summary(found, truth, null)


def _usable(limits: Limits) -> np.ndarray:
    return ~(np.isnan(limits.estimate) | np.isnan(limits.lower) | np.isnan(limits.upper))


def _report_gaps(found: Outcomes, count: int) -> None:
    fitted = len(found.limits.estimate)
    if not fitted:
        raise FitError(f"All {count:,} simulated studies failed. {found.reason}")
    if fitted < count:
        warn(
            f"{count - fitted:,} of {count:,} simulated studies failed and are left out, which may "
            f"flatter the rest. {found.reason}"
        )
    lacking = fitted - _usable(found.limits).sum(axis=0).min()
    if lacking:
        warn(
            f"Some rows have no interval in up to {lacking:,} studies, as when a rate has no "
            "events. The column `studies` says how many each row rests on."
        )


def _summary(found: Outcomes, truth: np.ndarray, null: np.ndarray | None) -> pd.DataFrame:
    usable = _usable(found.limits)
    estimate, se, lower, upper = (pd.DataFrame(each).where(usable) for each in found.limits)
    truth = np.broadcast_to(truth, usable.shape[1])

    def holds(value: np.ndarray) -> pd.DataFrame:
        """A value without error is held by its own limits, whatever their rounding."""
        slack = 1e-12 * np.abs(value)
        return ((lower <= value + slack) & (value - slack <= upper)).astype(float).where(usable)

    covered, answered = holds(truth), usable.any(axis=0)
    columns = {
        "truth": truth,
        "bias": (estimate - truth).mean(),
        "rmse": np.sqrt(((estimate - truth) ** 2).mean()),
        "sd": estimate.std(),
        "se": se.mean(),
        "width": (upper - lower).median(),
        "coverage": covered.mean(),
        "all_covered": covered.loc[:, answered].min(axis=1, skipna=False).mean(),
        "power": np.nan if null is None else 1 - holds(np.broadcast_to(null, truth.shape)).mean(),
        "studies": usable.sum(axis=0),
    }
    keys = keys_of(found.table)
    for name in set(keys.columns) & set(columns):
        raise InputError(f"The results have a column {name!r} of their own. Rename yours.")
    return keys.assign(**columns)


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
        point, covariance, on_boundary, shift, penalty = map(np.asarray, study[1])
        around: Uncertainty = Normal(
            truth.space.layout, point, covariance, np.inf, on_boundary, shift
        )
        if interval == "profile":
            objective = dataclasses.replace(_drawn(simulated, study[0]), penalty=penalty)
            found = dataclasses.replace(
                truth,
                objective=objective,
                x=point,
                covariance=covariance,
                on_boundary=on_boundary,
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
