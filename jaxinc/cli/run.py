"""Running an analysis for each group, and handing back the results."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import typer

from jaxinc.arguments import as_level
from jaxinc.cli.common import Common, Format
from jaxinc.cli.parsing import names
from jaxinc.errors import InputError
from jaxinc.padding import shared_capacities
from jaxinc.report.accounts.intervals import source
from jaxinc.report.analysis import Analysis, gathered, warning_for
from jaxinc.report.analysis import Outcome as Outcome
from jaxinc.report.files import ALWAYS, check_folder
from jaxinc.report.formats import as_csv, as_json, as_text, long_table
from jaxinc.tables.table import Table

_RESERVED = ("quantity", "estimate", "se", "lower", "upper")


def with_intervals(fit: Any, common: Common) -> Any:
    """The result whose intervals the user asked for. A report describes each such result."""
    result, where = fit, {"device": common.device, "client": common.client}
    if common.bayes and hasattr(fit, "sample"):  # The Bayesian bootstrap.
        result = fit.sample(seed=common.seed, **where)
    elif common.bayes:
        result = fit._posterior(common.seed)
    elif common.bootstrap:
        result = fit.bootstrap(common.bootstrap, seed=common.seed, **where)
    common.results.append(result)
    return result


def run(
    common: Common, table: Table, analyse: Callable[[Table], Outcome], headings: Mapping[str, str]
) -> None:
    """Analyse each --by group, and then print. `headings` give each quantity's meaning and unit."""
    as_level(common.level)
    by = [table.column(name) for name in names(common.by)]
    for name in set(by) & set(_RESERVED):
        raise InputError(f"--by {name}: the results have a column of that name. Rename yours.")
    if common.out is not None:  # Before the work, so that none is lost.
        check_folder(common.out, ALWAYS, [each.path for each in common.inputs if each.path])
    groups, found = list(table.groups(by)), {}
    with shared_capacities() if len(groups) > 1 else nullcontext():
        for k in sorted(range(len(groups)), key=lambda k: -len(groups[k][1])):
            common.results.clear()
            with warning_for(groups[k][0]):
                outcome = analyse(groups[k][1])
            found[k] = replace(outcome, others=[*outcome.others, *common.results])
    outcomes = [(group, found[k]) for k, (group, _) in enumerate(groups)]
    whole = Analysis(
        outcomes,
        headings,
        common.level,
        common.inputs,
        common.warnings,
        common.given["command"],
        common.given["options"],
    )
    quantities = whole.quantities
    details = gathered([(group, outcome.details) for group, outcome in outcomes])
    results = long_table(quantities)

    if common.out is not None:
        from jaxinc.report.write import write_analysis

        typer.echo(f"Report: {write_analysis(whole, common.out)}", err=True)
    extra = [f"{heading}\n{as_text(rows)}" for heading, rows in details.items()]
    if common.format is Format.table:
        sources = dict.fromkeys(source(r) for _, each in outcomes for r in each.results)
        last = f"Intervals are {100 * common.level:g}%, from {' or '.join(sources)}."
        blocks = [
            f"{headings.get(name, name)}\n{as_text(rows)}" for name, rows in quantities.items()
        ]
        typer.echo("\n".join([*blocks, *extra, last]))
    else:
        typer.echo("\n".join(extra), err=True, nl=False)
        typer.echo(as_csv(results) if common.format is Format.csv else as_json(results), nl=False)
