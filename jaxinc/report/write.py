"""The folder of results that `--out` and `write_report` write."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jaxinc.arguments import as_level
from jaxinc.errors import InputError, collect_notes
from jaxinc.report import intervals
from jaxinc.report.analysis import Analysis, Group, Outcome, gathered, warning_for, within
from jaxinc.report.base import Report, Reported, report_of
from jaxinc.report.figures import pictures
from jaxinc.report.files import (
    ALWAYS,
    PAGE,
    RECORD,
    RESULTS,
    check_folder,
    check_writable,
    warn_of_leftovers,
    write_files,
)
from jaxinc.report.formats import LIMITS, as_csv, long_table
from jaxinc.report.page import page_bytes
from jaxinc.report.record import record_bytes, record_of
from jaxinc.tables.origins import origins_of

_Tables = Mapping[str, pd.DataFrame]


def write_report(
    result: Any,
    folder: str | os.PathLike[str],
    *,
    level: float = 0.95,
    quantities: _Tables | Callable[[Any], _Tables] | None = None,
) -> Path:
    """Write report.html, results.csv, the plots as PNG and SVG, and run.json, as `--out` does.

    All the files are written, or none. An earlier report in the folder is replaced, and no other
    file is touched.

    Args:
        result: A fit, a bootstrap or a posterior; or a dict of them by the name of each group.
        folder: It is made if need be.
        level: The level of the plots and of the default tables.
        quantities: Tables of estimates by name, in place of the design's default ones, such as
            `{"incidence": fit.incidence([50, 60])}`. Or a function from a result to such a dict.

    Returns:
        The path of report.html.
    """
    level = as_level(level)
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"folder must be a path; got a {type(folder).__name__}.")
    folder = Path(folder).expanduser()
    check_writable(folder)
    groups: list[tuple[Group, Any]] = [({}, result)]
    if isinstance(result, Mapping):
        groups = [({"group": str(name)}, each) for name, each in result.items()]
        if isinstance(quantities, Mapping):
            raise InputError("With several results, quantities must be a function of a result.")
    if len({_design(report_of(each)) for _, each in groups}) != 1:
        raise InputError("A report takes one or more results, all of one design.")
    outcomes, warnings = [], []
    for group, each in groups:
        with warning_for(group) as notes:
            own = quantities(each) if callable(quantities) else quantities
            tables = report_of(each).tables(level) if quantities is None else _checked(own)
        outcomes.append((group, Outcome(each, tables)))
        warnings += [*(within(group, note) for note in each.notes), *notes]
    origins = [origin for _, each in groups for origin in origins_of(each.model)]
    inputs = list({(each.name, each.path, each.sha256): each for each in origins}.values())
    options = {"level": level, "quantities": None if quantities is None else list(tables)}
    analysis = Analysis(outcomes, {}, level, inputs, warnings, None, options)
    return write_analysis(analysis, folder)


def write_analysis(analysis: Analysis, folder: Path) -> Path:
    inputs = [origin.path for origin in analysis.inputs if origin.path is not None]
    check_folder(folder, ALWAYS, inputs)
    with collect_notes() as notes:
        drawn = pictures(analysis)
    parts = []
    for group, outcome in analysis.outcomes:
        with warning_for(group) as more:
            parts.append((group, _details(outcome)))
        notes += more
    details = gathered(parts)
    # A group's own warning already stands behind its name.
    new = [note for note in notes if not any(said.endswith(note) for said in analysis.warnings)]
    warnings = list(dict.fromkeys([*analysis.warnings, *new]))
    analysis = dataclasses.replace(analysis, warnings=warnings)

    record = record_of(analysis)
    files = {RESULTS: as_csv(long_table(analysis.quantities)).encode(errors="replace")}
    for picture in drawn:
        files |= {f"{picture.stem}.png": picture.png, f"{picture.stem}.svg": picture.svg}
    files[PAGE] = page_bytes(analysis, details, drawn, record)
    files[RECORD] = record_bytes(record, files)
    stale = check_folder(folder, files, inputs)
    warn_of_leftovers(folder, [*files, *stale])
    write_files(folder, files, stale)
    return folder / PAGE


def _details(outcome: Outcome) -> dict[str, pd.DataFrame]:
    """Those of every result, then any others that the command printed."""
    tables: dict[str, pd.DataFrame] = {}
    reports = outcome.reports
    for report in reversed(reports):
        tables |= report.details()
    for report in reports:
        own = intervals.diagnostics(report)
        if report is not reports[0]:
            title = report.methods(Reported()).title.lower()
            own = {f"{heading}: {title}": rows for heading, rows in own.items()}
        tables |= own
    return tables | {name: rows for name, rows in outcome.details.items() if name not in tables}


def _design(report: Report) -> type:
    """The models of one design have reports with one base."""
    kinds = type(report).__mro__
    return kinds[max(kinds.index(Report) - 1, 0)]


def _checked(tables: Any) -> _Tables:
    if not isinstance(tables, Mapping) or not tables:
        raise InputError('quantities must be a dict such as {"incidence": fit.incidence()}.')
    checked: dict[str, pd.DataFrame] = {}
    for name, table in tables.items():
        if not isinstance(table, pd.DataFrame) or not set(LIMITS) <= set(table.columns):
            raise InputError(f"quantities[{name!r}] must be a table with {', '.join(LIMITS)}.")
        if "quantity" in table:  # As from `project` and `compare`, which name their own.
            parts = table.groupby("quantity", sort=False)
            checked |= {f"{name}_{own}": rows.drop(columns="quantity") for own, rows in parts}
        else:
            checked[str(name)] = table
    return checked
