"""Running an analysis for each group, and handing back the results."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import typer

from jaxinc.arguments import as_level
from jaxinc.cli.common import Common, Format
from jaxinc.cli.parsing import names
from jaxinc.errors import InputError, JaxincError, JaxincWarning, collect_notes, warn
from jaxinc.report.files import figure_bytes, write_files
from jaxinc.report.formats import as_csv, as_json, as_text, long_table
from jaxinc.tables.matching import describe
from jaxinc.tables.table import Table

_RESERVED = ("quantity", "estimate", "se", "lower", "upper")


@dataclass(frozen=True)
class Outcome:
    """One group's analysis.

    Attributes:
        result: The fit or bootstrap, which is plotted.
        quantities: The tables of estimates, by the name that they have in `quantity`.
        details: Other tables by their headings, such as tests of fit and attrition.
    """

    result: Any
    quantities: Mapping[str, pd.DataFrame]
    details: Mapping[str, pd.DataFrame] = field(default_factory=dict)


def with_intervals(fit: Any, common: Common) -> Any:
    """The result whose intervals the user asked for."""
    return fit.bootstrap(common.bootstrap, seed=common.seed) if common.bootstrap else fit


def run(
    common: Common, table: Table, analyse: Callable[[Table], Outcome], headings: Mapping[str, str]
) -> None:
    """Analyse each --by group, and then print. `headings` give each quantity's meaning and unit."""
    as_level(common.level)
    by = [table.column(name) for name in names(common.by)]
    for name in set(by) & set(_RESERVED):
        raise InputError(f"--by {name}: the results have a column of that name. Rename yours.")
    outcomes = [(group, _for_group(group, analyse, rows)) for group, rows in table.groups(by)]
    quantities = _gathered([(group, outcome.quantities) for group, outcome in outcomes])
    details = _gathered([(group, outcome.details) for group, outcome in outcomes])
    results = long_table(quantities)

    if common.out is not None:
        files = {"results.csv": as_csv(results).encode(), **_figures(outcomes, common.level)}
        write_files(common.out, files, common.inputs)
    extra = [f"{heading}\n{as_text(rows)}" for heading, rows in details.items()]
    if common.format is Format.table:
        source = f"{common.bootstrap:,} bootstrap replicates" if common.bootstrap else "the fit"
        blocks = [
            f"{headings.get(name, name)}\n{as_text(rows)}" for name, rows in quantities.items()
        ]
        typer.echo(
            "\n".join([*blocks, *extra, f"Intervals are {100 * common.level:g}%, from {source}."])
        )
    else:
        typer.echo("\n".join(extra), err=True, nl=False)
        typer.echo(as_csv(results) if common.format is Format.csv else as_json(results), nl=False)


def _for_group(
    group: Mapping[str, str], analyse: Callable[[Table], Outcome], rows: Table
) -> Outcome:
    """Analyse one group, and name it in what goes wrong."""
    if not group:
        return analyse(rows)
    notes: list[str] = []
    try:
        with warnings.catch_warnings(), collect_notes() as notes:
            warnings.simplefilter("ignore", JaxincWarning)
            return analyse(rows)
    except JaxincError as error:
        raise type(error)(f"{describe(group)}: {error}") from None
    finally:
        for note in notes:
            warn(f"{describe(group)}: {note}")


def _gathered(
    groups: Sequence[tuple[Mapping[str, str], Mapping[str, pd.DataFrame]]],
) -> dict[str, pd.DataFrame]:
    """Each name's tables one under another, led by the columns that name the group."""
    parts: dict[str, list[pd.DataFrame]] = {}
    for group, tables in groups:
        for name, rows in tables.items():
            labels = {column: label for column, label in group.items() if column not in rows}
            parts.setdefault(name, []).append(rows.assign(**labels)[[*labels, *rows]])
    return {name: pd.concat(tables, ignore_index=True) for name, tables in parts.items()}


def _figures(
    outcomes: Sequence[tuple[Mapping[str, str], Outcome]], level: float
) -> dict[str, bytes]:
    """Each plot of each group. Files are numbered, since a label may not be a safe file name."""
    from matplotlib.figure import Figure

    from jaxinc.report.plot import plots_of

    files = {}
    for number, (group, outcome) in enumerate(outcomes, start=1):
        for kind, draw in plots_of(outcome.result).items():
            figure = Figure(figsize=(7, 4.5), layout="constrained")
            draw(outcome.result, figure.subplots(), level)
            figure.suptitle(describe(group), parse_math=False)
            files[f"{kind}-{number}.png" if group else f"{kind}.png"] = figure_bytes(figure, "png")
    return files
