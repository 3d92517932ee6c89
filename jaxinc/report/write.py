"""Writing a report's folder. Its run.json is a stored format, which docs/report.md describes."""

import dataclasses
import enum
import hashlib
import json
import math
import os
import platform
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path, PurePath
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxinc import __version__
from jaxinc.arguments import as_level
from jaxinc.errors import InputError, collect_notes
from jaxinc.report.analysis import (
    LIMITS,
    Analysis,
    Group,
    Outcome,
    as_csv,
    gathered,
    long_table,
    warning_for,
    within,
)
from jaxinc.report.base import Report, Reported, report_of
from jaxinc.report.files import (
    ALWAYS,
    FORMAT,
    PAGE,
    RECORD,
    RESULTS,
    check_folder,
    check_writable,
    warn_of_leftovers,
    write_files,
)
from jaxinc.report.page import page_bytes
from jaxinc.report.plot import pictures
from jaxinc.report.prose import diagnostics
from jaxinc.tables.origins import arguments_of, origins_of

FORMAT_VERSION = 1

_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "numpy", "scipy", "pandas", "matplotlib")
_Tables = Mapping[str, pd.DataFrame]


def record_of(analysis: Analysis) -> dict[str, Any]:
    """Everything but the `files`, which include the page that shows this."""
    results = [(group, each) for group, outcome in analysis.outcomes for each in outcome.reports]
    sampled = any(report.intervals.posterior is not None for _, report in results)
    record = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": {
            "jaxinc": __version__,
            "python": platform.python_version(),
            **_versions([*_LIBRARIES, *["numpyro"] * sampled]),
        },
        "platform": f"{platform.system()} {platform.machine()}, {jax.default_backend()}",
        "command": analysis.command,
        "options": analysis.options,
        "level": analysis.level,
        "inputs": [
            {
                "name": origin.name,
                "kind": "frame" if origin.path is None else "file",
                "rows": origin.rows,
                "sha256": origin.sha256,
                "reading": origin.reading,
            }
            for origin in analysis.inputs
        ],
        "results": [
            {
                "group": group,
                "model": type(report.model).__name__,
                "arguments": arguments_of(report.model),
                "intervals": report.intervals.record,
            }
            for group, report in results
        ],
        "warnings": list(analysis.warnings),
    }
    return _plain(record)


def record_bytes(record: Mapping[str, Any], files: Mapping[str, bytes]) -> bytes:
    sums = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    text = json.dumps({**record, "files": sums}, indent=1, ensure_ascii=False, allow_nan=False)
    return f"{text}\n".encode(errors="replace")


def _versions(names: list[str]) -> dict[str, str]:
    found = {}
    for name in names:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return found


def _plain(value: Any) -> Any:
    """What JSON can hold. No table's cells get here, nor an address in memory."""
    if isinstance(value, enum.Enum):
        return _plain(value.value)
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, PurePath):
        return str(value)
    if isinstance(value, Mapping):
        return {str(name): _plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple | range | set):
        return [_plain(each) for each in value]
    if hasattr(value, "frame") or hasattr(value, "columns"):
        return "(a table)"
    if (arguments := arguments_of(value)) is not None:
        return {"model": type(value).__name__, "arguments": _plain(arguments)}
    if dataclasses.is_dataclass(value):
        fields = {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
        return {"family": type(value).__name__, **_plain(fields)}
    if callable(value):
        return f"(the function {getattr(value, '__name__', type(value).__name__)})"
    return value.isoformat() if hasattr(value, "isoformat") else f"(a {type(value).__name__})"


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
        own = diagnostics(report)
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
