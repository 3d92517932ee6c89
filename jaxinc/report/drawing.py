"""Marks that the plots of every design share."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxinc.tables.table import as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:  # Matplotlib is slow to import, and a model does not need it.
    Axes = Any

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
# An axis grows to this multiple of the highest estimate, and no further, to show an interval.
_REACH = 3


def series(table: pd.DataFrame, keys: Sequence[str]) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """A label, a colour and the rows for each combination of those `keys` that the table has."""
    keys = [key for key in keys if key in table]
    groups = table.groupby(keys, sort=False, observed=True) if keys else [((), table)]
    names = {key: _names(key, table[key]) for key in keys}
    for number, (values, rows) in enumerate(groups):
        parts = (names[key][value] for key, value in zip(keys, values, strict=True))
        yield ", ".join(parts), _COLOURS[number % len(_COLOURS)], rows


def _names(key: str, column: pd.Series) -> dict[Any, str]:
    """Numbers get the fewest digits that tell them apart. A time is called by its calendar year."""
    values = list(column.dropna().unique())
    if not pd.api.types.is_float_dtype(column):
        return {value: as_text(value) for value in values}
    if key == "year" and len(set(np.floor(values))) == len(values):
        return {value: f"{np.floor(value):.0f}" for value in values}
    least = 7 if key == "year" else 4
    digits = next(d for d in range(least, 18) if len({f"{v:.{d}g}" for v in values}) == len(values))
    return {value: f"{key} {value:.{digits}g}" for value in values}


def curve(
    ax: Axes, rows: pd.DataFrame, x: str, colour: str, label: str = "", unit: float = 1
) -> None:
    """The estimate as a line and its interval as a band, both times `unit`.

    The axis shows the band only as far as the line stays legible.
    """
    estimate, lower, upper = (unit * rows[name] for name in ("estimate", "lower", "upper"))
    before = ax.dataLim.frozen()
    ax.fill_between(rows[x], lower, upper, color=colour, alpha=0.2, lw=0)
    if (reach := _REACH * estimate[np.isfinite(estimate)].abs().max()) > 0:
        ax.dataLim.set(before)
        for limit in (lower, upper):
            ax.update_datalim(np.column_stack([rows[x], limit.clip(-reach, reach)]))
    ax.plot(rows[x], estimate, color=colour, label=legend_label(label))


def legend_label(text: str) -> str:
    """Matplotlib hides a label that begins with an underscore, and users' labels may."""
    return f" {text}" if text.startswith("_") else text


def finish(ax: Axes, xlabel: str, ylabel: str, title: str) -> None:
    """Name the axes, and add a legend if anything is labelled. No text is read as mathematics."""
    plain: dict[str, Any] = {"parse_math": False}
    ax.set_xlabel(xlabel, **plain)
    ax.set_ylabel(ylabel, **plain)
    ax.set_title(title, loc="left", **plain)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25)
    if ax.get_legend_handles_labels()[0]:
        for text in ax.legend(frameon=False).get_texts():
            text.set_parse_math(False)


def curves(
    ax: Axes, table: pd.DataFrame, keys: Sequence[str], x: str = "age", unit: float = 1
) -> None:
    """A `curve` for each combination of the `keys`."""
    for label, colour, rows in series(table, keys):
        curve(ax, rows, x, colour, label, unit)
