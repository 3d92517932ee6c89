"""Running an analysis for each group, and handing back the results."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from jaxinc.arguments import as_level
from jaxinc.cli.common import Common, Format
from jaxinc.cli.parsing import names
from jaxinc.cli.runtime import say
from jaxinc.errors import FitError, InputError, JaxincError, some, warn
from jaxinc.inference.padding import shared_capacities
from jaxinc.report.analysis import (
    Analysis,
    Group,
    as_csv,
    as_json,
    as_text,
    gathered,
    long_table,
    warning_for,
    within,
)
from jaxinc.report.analysis import Outcome as Outcome
from jaxinc.report.base import report_of as report_of
from jaxinc.report.files import ALWAYS, check_folder
from jaxinc.report.prose import source
from jaxinc.tables.matching import describe
from jaxinc.tables.table import Table

_RESERVED = ("quantity", "estimate", "se", "lower", "upper")


def with_intervals(fit: Any, common: Common) -> Any:
    """The result whose intervals the user asked for. A report describes each such result."""
    result, where = fit, {"device": common.device, "client": common.client}
    if common.bayes and hasattr(fit, "sample"):  # The Bayesian bootstrap.
        result = fit.sample(seed=common.seed, **where)
    elif common.bayes:
        if (errors := report_of(fit).intervals.record["errors"]) != "model":
            raise InputError(
                f"A posterior trusts the likelihood, so it cannot have {errors} errors. Use "
                "--bootstrap for those."
            )
        result = fit.model.sample(seed=common.seed)
    elif common.bootstrap:
        result = fit.bootstrap(common.bootstrap, seed=common.seed, **where)
    common.results.append(result)
    return result


def run(
    common: Common,
    table: Table,
    analyse: Callable[[Table], Outcome],
    headings: Mapping[str, str] | None = None,
) -> None:
    """Analyse each --by group, and then print. `headings` replace those of the design.

    Whatever fails, the groups that were finished are printed, and the failure is raised after them.
    """
    as_level(common.level)
    by = [table.column(name) for name in names(common.by)]
    for name in set(by) & set(_RESERVED):
        raise InputError(f"--by {name}: the results have a column of that name. Rename yours.")
    if common.out is not None:  # Before the work, so that none is lost.
        check_folder(common.out, ALWAYS, [each.path for each in common.inputs if each.path])
    groups = list(table.groups(by))
    found, errors = _each_group(common, groups, analyse)
    if errors and not found:
        raise errors[0] if isinstance(errors[-1], JaxincError) else errors[-1]
    missing = [f"({describe(group)})" for k, (group, _) in enumerate(groups) if k not in found]
    gap = f"The results lack {len(missing)} of {len(groups)} groups: {some(missing)}."
    for error in errors:
        if isinstance(error, JaxincError):
            warn(f"No results for {error}")
    whole = Analysis(
        [(groups[k][0], found[k]) for k in sorted(found)],
        headings or {},
        common.level,
        common.inputs,
        [gap, *common.warnings] if missing else common.warnings,
        common.given["command"],
        common.given["options"],
    )
    interrupted = bool(errors) and not isinstance(errors[-1], JaxincError)
    try:
        _print(whole, common.format, [gap] if missing else [])
    finally:
        if common.out is not None and not interrupted:
            from jaxinc.report.write import write_analysis

            say(f"Report: {write_analysis(whole, common.out)}", err=True)
    if interrupted:
        warn(gap)
        raise errors[-1]
    if errors:
        raise (InputError if isinstance(errors[0], InputError) else FitError)(gap)


def _each_group(
    common: Common, groups: Sequence[tuple[Group, Table]], analyse: Callable[[Table], Outcome]
) -> tuple[dict[int, Outcome], list[BaseException]]:
    """The outcomes by the group's place, and what went wrong. The largest group goes first.

    Bad data or a failed fit cost only their own group. Anything else, such as Ctrl-C, ends the run,
    as does one refusal of both the first groups, whose cause must be an option.
    """
    found, errors, reasons = {}, list[BaseException](), set()
    with shared_capacities() if len(groups) > 1 else nullcontext():
        for k in sorted(range(len(groups)), key=lambda k: -len(groups[k][1])):
            common.results.clear()
            try:
                with warning_for(groups[k][0]):
                    outcome = analyse(groups[k][1])
                found[k] = replace(outcome, others=[*outcome.others, *common.results])
            except (Exception, KeyboardInterrupt) as error:
                errors.append(error)
                reasons.add(str(error).removeprefix(within(groups[k][0], "")))
                repeated = not found and len(errors) > len(reasons) == 1
                if not isinstance(error, FitError if repeated else InputError | FitError):
                    break
    return found, errors


def _print(whole: Analysis, form: Format, remarks: Sequence[str]) -> None:
    details = gathered([(group, outcome.details) for group, outcome in whole.outcomes])
    extra = [f"{heading}\n{as_text(rows)}" for heading, rows in details.items()]
    if form == "table":
        sources = dict.fromkeys(source(r) for _, each in whole.outcomes for r in each.reports)
        last = f"Intervals are {100 * whole.level:g}%, from {' or '.join(sources)}."
        blocks = [
            f"{whole.heading(name)}\n{as_text(rows)}" for name, rows in whole.quantities.items()
        ]
        say("\n".join([*blocks, *extra, last, *remarks]))
    else:
        results = long_table(whole.quantities)
        say("\n".join(extra), err=True, nl=False)
        say(as_csv(results) if form == "csv" else as_json(results), nl=False)
