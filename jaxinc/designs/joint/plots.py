"""Plots of a joint analysis."""

from collections.abc import Callable, Mapping
from itertools import cycle

import numpy as np

from jaxinc.designs.joint.dynamics import is_zero
from jaxinc.designs.joint.quantities import JointResult
from jaxinc.report.drawing import Axes, curves, finish, legend_label, series

_HEADROOM = 3.0


def _by_age(result: JointResult, ax: Axes, level: float, method: str, unit: float) -> str:
    """Draws the curve, and returns the end of its title."""
    ages = result.model._data.cells.age
    first, last = (ages.min(), ages.max()) if ages.nunique() > 1 else result.model._data.ages
    table = getattr(result, method)(np.linspace(first, last, 100), level=level)
    curves(ax, table, result.model._dynamics.populations.columns, unit=unit)
    # Where the data say little, the interval would flatten the curve.
    highest = _HEADROOM * unit * table.estimate.abs().max()
    bottom, top = ax.get_ylim()
    if highest > 0:
        ax.set_ylim(max(bottom, -highest) if table.lower.min() < 0 else 0, min(top, highest))
    when = f" in {table.year[0]}" if "year" in table else ""
    return f"{when}, with {100 * level:g}% interval"


def incidence(result: JointResult, ax: Axes, level: float) -> None:
    title = _by_age(result, ax, level, "incidence", 1000)
    finish(ax, "Age", "New cases per 1,000 disease-free person-years", f"Incidence{title}")


def prevalence(result: JointResult, ax: Axes, level: float) -> None:
    title = _by_age(result, ax, level, "prevalence", 100)
    finish(ax, "Age", "Prevalence (%)", f"Prevalence{title}")


def mortality_ratio(result: JointResult, ax: Axes, level: float) -> None:
    title = _by_age(result, ax, level, "mortality_ratio", 1)
    ax.axhline(1, color="grey", lw=0.8)
    finish(ax, "Age", "Mortality of the diseased over the healthy", f"Mortality ratio{title}")


def excess_mortality(result: JointResult, ax: Axes, level: float) -> None:
    title = _by_age(result, ax, level, "excess_mortality", 1000)
    finish(ax, "Age", "Excess deaths per 1,000 diseased person-years", f"Excess mortality{title}")


def sources(result: JointResult, ax: Axes, level: float) -> None:
    """Residuals in ten-year bands. Cells with a fixed total cancel, and are left out."""
    cells = result._agreement.cells
    cells = cells[cells.group < 0]
    bands = cells.groupby(["source", "population", "measure", cells.age // 10], sort=False)
    table = bands.agg(middle=("age", "mean"), error=("error", "sum"), variance=("variance", "sum"))
    markers = cycle("osD^vP")
    for label, colour, rows in series(table.reset_index(), ["source"]):
        residual = rows.error / np.sqrt(rows.variance)
        ax.plot(rows.middle, residual, next(markers), c=colour, ms=5, label=legend_label(label))
    ax.axhspan(-2, 2, color="grey", alpha=0.12, lw=0)
    finish(ax, "Age", "Observed less expected, in standard deviations", "How each source fits")
    if (legend := ax.get_legend()) is not None:
        legend.set_loc("upper left")
        legend.set_bbox_to_anchor((1, 1))


def kinds(result: JointResult) -> Mapping[str, Callable[..., None]]:
    """Where the healthy do not die there is no ratio, and excess mortality takes its place."""
    deaths = excess_mortality if is_zero(result.model._families["healthy"]) else mortality_ratio
    curves = {plot.__name__: plot for plot in (incidence, prevalence, deaths)}
    return {**curves, "sources": sources} if hasattr(result, "goodness_of_fit") else curves
