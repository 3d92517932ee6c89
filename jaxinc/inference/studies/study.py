"""Simulation studies: how estimates and intervals behave over many data sets."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxinc.arguments import as_count, as_number, as_numbers, as_seed
from jaxinc.errors import FitError, InputError, warn
from jaxinc.inference.quantity import Limits
from jaxinc.inference.replicates import MOST_REPLICATES, Execution
from jaxinc.inference.results import Result
from jaxinc.inference.studies.kernel import from_fit
from jaxinc.inference.studies.loop import Outcomes, from_function, keys_of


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
