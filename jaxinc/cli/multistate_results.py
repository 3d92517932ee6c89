"""The results that jaxinc multistate is asked for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from jaxinc.cli.common import Common
from jaxinc.cli.parsing import names
from jaxinc.cli.run import Outcome, report_of, run, with_intervals
from jaxinc.designs.multistate.standards import Standard
from jaxinc.errors import InputError, collect_notes, warn
from jaxinc.report.analysis import warning_for


@dataclass(frozen=True)
class Questions:
    """The options that choose results, parsed. `sides` are the transitions of --compare."""

    errors: str | None
    exact: bool
    at: dict[str, list[str]]
    sides: list[str]
    between: dict[str, list[str]] | None
    standard: Any
    ages: list[float] | None
    risk: list[str]
    expected_years: bool
    start_age: float | None
    state: list[str]
    nonparametric: bool


def answer(common: Common, wanted: Questions, table: Any, model_of: Callable[[Any], Any]) -> None:
    if wanted.standard is not None and names(common.by):
        wanted = replace(wanted, standard=_common_standard(common, wanted, table, model_of))
    run(common, table, lambda rows: _outcome(common, wanted, model_of(rows)))


def _common_standard(
    common: Common, wanted: Questions, table: Any, model_of: Callable[[Any], Any]
) -> Standard:
    """The --by groups get the same weights, from the ages and time at risk of them all."""
    models = []
    for group, rows in table.groups([table.column(name) for name in names(common.by)]):
        with collect_notes(quiet=True), warning_for(group):
            models.append(model_of(rows))
    return Standard.of(models, wanted.standard, wanted.at)


def _outcome(common: Common, wanted: Questions, model: Any) -> Outcome:
    fit, level = model.fit(errors=wanted.errors), common.level
    report = report_of(with_intervals(fit, common))
    whom = report.completed({"covariates": wanted.at})
    quantities = report.tables(level, ["rate"], **whom, interval="exact" if wanted.exact else None)
    details = report_of(fit).printed()
    if common.format == "table":
        details = {"Events and time at risk": model.counts(), **details}
    shown = [*report.defaults()[1:], *["standardised_rate"] * (wanted.standard is not None)]
    shown += [
        name for name, entry in report.entries.items() if entry.method == "compare" and wanted.sides
    ]
    sides = {
        **dict(zip(("transition", "reference"), wanted.sides, strict=False)),
        "between": wanted.between,
    }
    quantities |= report.tables(level, shown, **whom, **sides, standard=wanted.standard)
    if wanted.sides:
        try:
            details["Tests that the rates compared are equal"] = fit.test(**sides, **whom)
        except InputError as error:  # The estimates stand without a test.
            warn(str(error))
    shown = []
    if wanted.nonparametric:
        report = report_of(with_intervals(model.nonparametric(errors=wanted.errors), common))
        shown = report.defaults()
    elif wanted.ages or ((wanted.state or wanted.start_age is not None) and not wanted.risk):
        shown = ["probability"]
    asked = {"age": wanted.ages, "start_age": wanted.start_age, "state": wanted.state, **whom}
    quantities |= report.tables(level, shown, **asked)
    for name in ("cumulative_risk", "lifetime_risk") if wanted.risk else ():
        quantities[name] = pd.concat(
            report.tables(level, [name], target=t, **asked)[name] for t in wanted.risk
        )
    if wanted.expected_years:
        quantities |= report.tables(
            level, ["expected_years"], **asked | {"age": wanted.ages or float("inf")}
        )
    return Outcome(report.result, quantities, details)
