"""Plots of a prevalent cohort."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxinc.arrays import float64
from jaxinc.designs.prevalent_cohort.nonparametric import ProductLimit, ProductLimitResult
from jaxinc.report.drawing import Axes, curve, finish, series
from jaxinc.tables.times import snap


def survival(result: Any, ax: Axes, level: float) -> None:
    """The estimate; beside a single curve, also the product-limit estimate."""
    cohort = result.model._cohort
    times = np.linspace(0, cohort.total.max(), 200)
    modelled = not isinstance(result, ProductLimitResult)
    by_age = {"by_age": True} if modelled and cohort.census else {}
    table = result.survival(times, level=level, **by_age)
    if by_age:
        labels = dict(zip(cohort.census.edges, cohort.census.labels, strict=False))
        table["age"] = [f"onset at {labels[age]}" for age in table.age]
    curves = list(series(table, [*result.model._covariates.columns, "age"]))
    compared = modelled and len(curves) == 1
    for label, colour, rows in curves:
        curve(ax, rows, "time", colour, "Corrected for length bias" if compared else label)
    if compared:
        steps = _steps(cohort.backward, cohort.total, cohort.event, cohort.case_weights)
        ax.step(*steps, where="post", color="black", lw=1, label="Product-limit, for any incidence")
    ax.set(xlim=(0, None), ylim=(0, 1.02))
    finish(ax, "Time since onset", "Share alive", f"Survival, with {100 * level:g}% interval")


def stationarity(result: Any, ax: Axes, level: float) -> None:
    """Under a constant incidence, the two curves estimate the same thing."""
    cohort = result.model._cohort
    backward, forward = snap(cohort.backward, cohort.total - cohort.backward)
    before = np.full(len(cohort), -1.0)
    for times, event, colour, label in (
        (backward, np.ones(len(cohort), bool), "#0072B2", "Backward: onset to recruitment"),
        (forward, cohort.event, "#D55E00", "Forward: recruitment to death (Kaplan-Meier)"),
    ):
        steps = _steps(before, times, event, cohort.case_weights)
        ax.step(*steps, where="post", color=colour, label=label)
    ax.set(xlim=(0, None), ylim=(0, 1.02))
    p = result.model.stationarity_test().p_value.iloc[0]
    title = f"The curves agree if incidence was constant (p = {p:.2g})"
    finish(ax, "Time", "Share of cases with a longer time", title)


def incidence(result: Any, ax: Axes, level: float) -> None:
    rows = result.incidence(by_age=True, level=level)
    labels = result.model._cohort.census.labels
    ax.vlines(labels, 1000 * rows.lower, 1000 * rows.upper, color="#0072B2")
    ax.plot(labels, 1000 * rows.estimate, "o", color="#0072B2")
    ax.set(xlim=(-0.5, len(labels) - 0.5), ylim=(0, None))
    unit = "New cases per 1,000 person-years\nof the whole population"
    finish(ax, "Age at onset", unit, f"Incidence, with {100 * level:g}% interval")


@float64
def _steps(
    entry: np.ndarray, stop: np.ndarray, event: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    estimator = ProductLimit.of(entry, stop, event)
    alive = np.append(1.0, np.cumprod(1 - np.asarray(estimator(weights)[0]["hazard"])))
    return np.concatenate([[0], estimator.risk_sets.times, [stop.max()]]), np.append(
        alive, alive[-1]
    )


def kinds(result: Any) -> Mapping[str, Callable[..., None]]:
    cohort = result.model._cohort
    by_age = cohort.census and cohort.has_prevalence and hasattr(result, "incidence")
    both: dict[str, Callable[..., None]] = {"survival": survival, "stationarity": stationarity}
    return both | ({"incidence": incidence} if by_age else {})
