"""Plots of a prevalence analysis."""

import numpy as np

from jaxinc.designs.prevalence.plug_in import PlugInResult
from jaxinc.designs.prevalence.quantities import PrevalenceResult
from jaxinc.report.drawing import Axes, curve, curves, finish, series

_Result = PrevalenceResult | PlugInResult


def incidence(result: _Result, ax: Axes, level: float) -> None:
    survey = result.model._survey
    table = result.incidence(np.linspace(survey.age.min(), survey.age.max(), 200), level=level)
    curves(ax, table, survey.covariates.columns, unit=1000)
    ax.set_ylim(bottom=min(0, ax.dataLim.ymin))
    unit = "New cases per 1,000 disease-free person-years"
    finish(ax, "Age", unit, f"Incidence, with {100 * level:g}% interval")


def prevalence(result: _Result, ax: Axes, level: float) -> None:
    survey = result.model._survey
    keys = [*survey.covariates.columns, *["year"] * (survey.years.size > 1)]
    for label, colour, rows in series(result.fitted(level=level).sort_values([*keys, "age"]), keys):
        curve(ax, rows, "age", colour, label, unit=100)
        ax.plot(rows.age, 100 * rows.observed, "o", color=colour, markersize=3, fillstyle="none")
    ax.set_ylim(bottom=0)
    finish(
        ax,
        "Age",
        "Prevalence (%)",
        f"Observed and fitted prevalence, with {100 * level:g}% interval",
    )
