"""Tables of results as text, CSV and JSON."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

LIMITS = ["estimate", "se", "lower", "upper"]
_STATISTICS = ["statistic", "p_value", "df", "dispersion", "edf", "pearson", "deviance", "exposure"]
_LAST_KEYS = ["from", "to", "term", "age", "age_end", "year", "time"]
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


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
