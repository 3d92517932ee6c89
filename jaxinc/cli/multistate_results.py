"""The results that jaxinc multistate is asked for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from jaxinc.cli.common import Common, Format
from jaxinc.cli.parsing import names
from jaxinc.cli.run import Outcome, run, with_intervals
from jaxinc.designs.multistate.standards import Standard
from jaxinc.errors import InputError, collect_notes, warn
from jaxinc.report.analysis import warning_for
from jaxinc.report.headings import MULTISTATE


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
    run(common, table, lambda rows: _outcome(common, wanted, model_of(rows)), MULTISTATE)


def _common_standard(
    common: Common, wanted: Questions, table: Any, model_of: Callable[[Any], Any]
) -> Standard:
    """The --by groups get the same weights, from the ages and time at risk of them all."""
    assemblies = []
    for group, rows in table.groups([table.column(name) for name in names(common.by)]):
        with collect_notes(quiet=True), warning_for(group):
            assemblies.append(model_of(rows)._assembly)
    return Standard.of(assemblies, wanted.standard, wanted.at)


def _outcome(common: Common, wanted: Questions, model: Any) -> Outcome:
    fit = model.fit(errors=wanted.errors)
    result = with_intervals(fit, common)
    whom = {"covariates": model._assembly.terms.reference_values(wanted.at), "level": common.level}
    quantities = {"rate": result.rate(**whom, interval="exact" if wanted.exact else None)}
    details = {"Attrition": model.attrition()}
    if common.format is Format.table:
        details = {"Events and time at risk": model.counts(), **details}
    if any(model._assembly.binding.ratios):
        quantities["rate_ratio"] = result.rate_ratio(level=common.level)
        details["Wald tests of the terms"] = fit.test_terms()
    if wanted.standard is not None:
        quantities["standardised_rate"] = result.standardised_rate(wanted.standard, **whom)
    for overall in (False, True) if wanted.sides else ():
        found = result.compare(*wanted.sides, between=wanted.between, overall=overall, **whom)
        for name, part in found.groupby("quantity", sort=False):
            quantities[name] = part.drop(columns="quantity")
    if wanted.sides:
        try:
            tests = fit.test(*wanted.sides, between=wanted.between, covariates=whom["covariates"])
            details["Tests that the rates compared are equal"] = tests
        except InputError as error:  # The estimates stand without a test.
            warn(str(error))

    states, ages, start_age = result, wanted.ages, wanted.start_age
    if wanted.nonparametric:
        states = with_intervals(model.nonparametric(errors=wanted.errors), common)
        quantities["cumulative_rate"] = states.cumulative_rate(ages, start_age=start_age, **whom)
    asked = {"start_age": start_age, "state": wanted.state, **whom}
    if (
        ages
        or wanted.nonparametric
        or ((wanted.state or start_age is not None) and not wanted.risk)
    ):
        quantities["probability"] = states.probabilities(ages, **asked)
    quantities |= _risks(states, wanted.risk, ages, asked)
    if wanted.expected_years:
        quantities["expected_years"] = states.expected_years(ages or float("inf"), **asked)
    return Outcome(states if wanted.nonparametric else result, quantities, details)


def _risks(result: Any, targets: list[str], ages: Any, asked: dict[str, Any]) -> dict[str, Any]:
    if not targets:
        return {}
    return {
        "cumulative_risk": pd.concat(result.cumulative_risk(t, ages, **asked) for t in targets),
        "lifetime_risk": pd.concat(result.lifetime_risk(t, **asked) for t in targets),
    }
