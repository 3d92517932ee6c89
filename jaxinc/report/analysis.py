"""An analysis as a report needs it, and its tables of results as text, CSV and JSON."""

import json
import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from jaxinc.errors import JaxincError, JaxincWarning, collect_notes, warn
from jaxinc.report.base import Report, report_of
from jaxinc.tables.matching import describe
from jaxinc.tables.origins import Origin

LIMITS = ["estimate", "se", "lower", "upper"]
_STATISTICS = ["statistic", "p_value", "df", "dispersion", "edf", "pearson", "deviance", "exposure"]
_LAST_KEYS = ["from", "to", "term", "age", "age_end", "year", "time"]
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
Group = Mapping[str, str]


def long_table(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """All quantities in one table: quantity, the keys that any of them has, and the limits."""
    columns = dict.fromkeys(name for table in tables.values() for name in table)
    own = [name for name in columns if name not in (*_LAST_KEYS, *LIMITS)]
    order = ["quantity", *own, *(name for name in _LAST_KEYS if name in columns), *LIMITS]
    rows = [{"quantity": name, **row} for name, t in tables.items() for row in t.to_dict("records")]
    # As objects, so that a year stays whole in a column that has gaps.
    return pd.DataFrame(rows, columns=order, dtype=object)


def as_csv(table: pd.DataFrame) -> str:
    """Full precision. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: Any) -> Any:
        formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if formula and not _NUMBER.fullmatch(cell) else cell

    cells = [[inert(cell) for cell in row] for row in table.itertuples(index=False)]
    safe = pd.DataFrame(cells, columns=[inert(name) for name in table], dtype=object)
    return safe.to_csv(index=False, lineterminator="\n")


def as_json(table: pd.DataFrame) -> str:
    """A list of rows. JSON has no NaN or infinity: they become null and "inf"."""

    def plain(cell: Any) -> Any:
        if isinstance(cell, float) and math.isinf(cell):
            return str(cell)
        return None if pd.isna(cell) else cell

    rows = [{name: plain(cell) for name, cell in row.items()} for row in table.to_dict("records")]
    return json.dumps(rows, indent=1, ensure_ascii=False, allow_nan=False) + "\n"


def as_text(table: pd.DataFrame) -> str:
    """Aligned columns, with estimates to four significant digits and keys in full."""
    formats = {
        name: _rounded if name in LIMITS else "{:.8g}".format
        for name in table
        if pd.api.types.is_float_dtype(table[name])
    }
    return table.to_string(index=False, formatters=formats, na_rep="-") + "\n"


def cell_text(column: str, cell: Any) -> str:
    """One cell for a page: estimates and statistics are rounded, and keys are not."""
    if pd.isna(cell):
        return "–"
    if not isinstance(cell, float):
        return str(cell)
    return _rounded(cell) if column in (*LIMITS, *_STATISTICS) else f"{cell:.8g}"


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"


@dataclass(frozen=True)
class Outcome:
    """One group's analysis.

    Attributes:
        result: The fit, bootstrap or posterior.
        quantities: The tables of estimates, by the name that they have in `quantity`.
        details: Other tables by their headings, such as tests of fit and attrition.
        others: Further results that gave some of the quantities.
    """

    result: Any
    quantities: Mapping[str, pd.DataFrame]
    details: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    others: Sequence[Any] = ()

    @property
    def reports(self) -> list[Report]:
        others = (other for other in self.others if other is not self.result)
        return [report_of(each) for each in (self.result, *others)]


@dataclass(frozen=True)
class Analysis:
    """All groups of one run.

    Attributes:
        headings: Those that the options make other than the design's own.
        command: The name of the command; None for a call from Python.
        options: The command's options, or those of the call.
    """

    outcomes: Sequence[tuple[Group, Outcome]]
    headings: Mapping[str, str]
    level: float
    inputs: Sequence[Origin]
    warnings: Sequence[str]
    command: str | None
    options: Mapping[str, Any]

    @property
    def quantities(self) -> dict[str, pd.DataFrame]:
        return gathered([(group, outcome.quantities) for group, outcome in self.outcomes])

    def heading(self, name: str) -> str:
        """A quantity's meaning and unit."""
        own = (report.headings for _, outcome in self.outcomes for report in outcome.reports)
        return next((each[name] for each in (self.headings, *own) if name in each), name)


def gathered(groups: Sequence[tuple[Group, Mapping[str, pd.DataFrame]]]) -> dict[str, pd.DataFrame]:
    """Each name's tables one under another, led by the columns that name the group."""
    parts: dict[str, list[pd.DataFrame]] = {}
    for group, tables in groups:
        for name, rows in tables.items():
            labels = {column: label for column, label in group.items() if column not in rows}
            parts.setdefault(name, []).append(rows.assign(**labels)[[*labels, *rows]])
    return {name: pd.concat(tables, ignore_index=True) for name, tables in parts.items()}


def within(group: Group, message: object) -> str:
    return f"{describe(group)}: {message}" if group else str(message)


@contextmanager
def warning_for(group: Group) -> Iterator[list[str]]:
    """Name the group in what goes wrong. Once the block is over, the list holds its warnings."""
    notes: list[str] = []
    if not group:
        with collect_notes() as notes:
            yield notes
        return
    try:
        with warnings.catch_warnings(), collect_notes() as notes:
            warnings.simplefilter("ignore", JaxincWarning)
            yield notes
    except JaxincError as error:
        raise type(error)(within(group, error)) from None
    finally:
        notes[:] = [within(group, note) for note in notes]
        for note in notes:
            warn(note)
