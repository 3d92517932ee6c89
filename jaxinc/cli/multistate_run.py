"""What jaxinc multistate does: read follow-up, in memory or as a stream, and give results."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from typer import echo

from jaxinc.arguments import as_increasing
from jaxinc.cli.common import Common
from jaxinc.cli.parsing import names
from jaxinc.cli.run import Outcome, report_of, run, with_intervals
from jaxinc.designs.multistate.model import MultistateModel
from jaxinc.designs.multistate.standards import Standard
from jaxinc.errors import InputError, collect_notes, warn
from jaxinc.follow_up.counts import completed_counts, holds_counts
from jaxinc.follow_up.data import FOLLOW_UP_ROLES, FollowUp
from jaxinc.follow_up.diagnoses import DIAGNOSIS_ROLES, dated_persons
from jaxinc.follow_up.graph import OfAllGroups, Rules
from jaxinc.follow_up.lives import PERSON_ROLES
from jaxinc.follow_up.persons import episode_table, holds_persons
from jaxinc.follow_up.spells import carried_account
from jaxinc.follow_up.streaming import Dating, Request
from jaxinc.rates.piecewise import Piecewise
from jaxinc.report.analysis import as_text, warning_for
from jaxinc.report.files import ALWAYS, check_folder
from jaxinc.tables.stream.files import is_several, is_too_large
from jaxinc.tables.stream.stream import Stream, open_stream
from jaxinc.tables.table import Table

ROLES = list(dict.fromkeys([*FOLLOW_UP_ROLES, *PERSON_ROLES]))
# All rows, and the function that makes the model of one group of them.
FollowUpData: TypeAlias = tuple[Any, Callable[[Any], MultistateModel]]


class Families(NamedTuple):
    """The family for all transitions, and those for single ones."""

    shared: Any
    own: dict[str, Any]

    def of(self, transitions: Sequence[str]) -> Any:
        each = {**dict.fromkeys(transitions, self.shared), **self.own}
        return {name: family for name, family in each.items() if family} or self.shared


class Diagnoses(NamedTuple):
    path: Path
    codes: dict[str, list[str]]
    run_in: float
    remove_prevalent: list[str]


def is_streamed(files: Sequence[Path], wanted: bool | None, obstacles: Mapping[str, Any]) -> bool:
    """`obstacles` are the options that need all rows in memory, by their flags."""
    several = len(files) > 1 or is_several(str(files[0]))
    given = [f for f in obstacles if obstacles[f]]
    if several and wanted is False:
        raise InputError("--no-stream takes one FILE. Several are always read in a stream.")
    if given and (several or wanted):
        raise InputError(
            f"{given[0]} needs every person's rows, and a stream keeps only counts. Leave it out, "
            "or give one FILE that fits in memory, without --stream."
        )
    if several or wanted is not None:
        return several or bool(wanted)
    if given or not is_too_large(files[0]):
        return False
    echo(f"{files[0]} is large, so it is read in a stream. --no-stream reads it whole.", err=True)
    return True


@contextmanager
def in_memory(
    common: Common,
    file: Path,
    families: Families,
    options: Mapping[str, Any],
    dating: Dating,
    diagnoses: Diagnoses | None,
) -> Iterator[FollowUpData]:
    table = common.read(file, ROLES)
    persons = holds_persons(table)
    if not persons and (dating.stated or diagnoses):
        raise InputError(
            "--events, --changes, --window, --grace and --diagnoses need one row for each person, "
            f"with birth, entry and exit. {table.name} has no birth column, or has episodes or "
            "counts."
        )
    if diagnoses is not None:
        records = common.read_other(diagnoses.path, DIAGNOSIS_ROLES, ROLES)
        table = dated_persons(records, table, *diagnoses[1:])
        if common.by:  # Each group's own account begins after this one.
            echo(f"Attrition before --by\n{as_text(carried_account(table.frame))}", err=True)
        conditions = [name for name in diagnoses.codes if name not in dating.changes]
        dating = replace(dating, events=dating.events or conditions)

    def follow_up(rows: Table) -> Table:
        return episode_table(rows, **vars(dating)) if persons else rows

    stated = {name: options[name] for name in ("transitions", "absorbing", "censored", "same_day")}
    rules = Rules(**stated, groups=[*names(common.by), *options["strata"]])
    if common.by and holds_counts(table):  # Other groups show which rows one lacks.
        table = completed_counts(table, rules)
        rules, options = replace(rules, censored=[]), {**options, "censored": []}
    every = options["transitions"]
    if common.by or families.own:  # A group without events gets its rate of 0.
        with collect_notes(quiet=True):
            every = FollowUp.read(follow_up(table), rules).graph.names

    def model(rows: Table) -> MultistateModel:
        rows, moves = follow_up(rows), every
        if common.by:
            present = set(rows.codes("from")[1])
            moves = OfAllGroups(name for name in every if name.split("->")[0] in present)
        return MultistateModel(rows, families.of(moves), **{**options, "transitions": moves})

    yield table, model


@contextmanager
def streamed(
    common: Common,
    files: Sequence[Path],
    families: Families,
    options: Mapping[str, Any],
    dating: Dating,
    by: Sequence[str],
    scratch: str | None,
) -> Iterator[FollowUpData]:
    asked = {name: value for name, value in options.items() if hasattr(Request, name)}
    request = Request(**{**asked, "cuts": _every_cut(options["cuts"], families)}, dating=dating)
    if common.out is not None:  # Before the files are read, so that none of that work is lost.
        check_folder(common.out, ALWAYS, [])
    reading, columns = common.reading(), common.columns(ROLES)
    where: dict[str, Any] = {"by": by, "scratch": scratch, "client": common.client}
    with _ending_tidily(), open_stream(files, reading, columns, request.needs, **where) as stream:
        common.inputs.extend(stream.origins)
        if by:  # A group without events gets its rate of 0.
            every = OfAllGroups(request.transitions_in(stream))
            request = replace(request, transitions=every)

        def model(rows: Stream) -> MultistateModel:
            with collect_notes() as notes:
                counts = request.tabulated(rows, notes)
            rates = families.of(counts.transitions)
            own = {"cuts": options["cuts"] or [], "transitions": ()}
            return MultistateModel(counts, rates, **{**options, **own})

        yield stream, model


@contextmanager
def _ending_tidily() -> Iterator[None]:
    """Remove the temporary files also when the command is told to end, as by a job's time limit."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)


def _every_cut(cuts: Sequence[float] | None, families: Families) -> Sequence[float] | None:
    """With those of any piecewise rate, which the counts must have too."""
    every = (families.shared, *families.own.values())
    own = [cut for family in every if isinstance(family, Piecewise) for cut in family.cuts]
    if not own:
        return cuts
    outer = as_increasing("cuts", cuts or [-np.inf, np.inf], infinite=True)
    return np.union1d(outer, np.clip(own, outer[0], outer[-1])).tolist()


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
