"""Marks that the plots of every design share."""

from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from jaxinc.tables.table import as_text

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


def series(table: pd.DataFrame, keys: Sequence[str]) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """A label, a colour and the rows for each combination of those `keys` that the table has."""
    keys = [key for key in keys if key in table]
    groups = table.groupby(keys, sort=False, observed=True) if keys else [((), table)]
    for number, (values, rows) in enumerate(groups):
        parts = (
            f"{key} {value:.4g}" if isinstance(value, float) else as_text(value)
            for key, value in zip(keys, values, strict=True)
        )
        yield ", ".join(parts), _COLOURS[number % len(_COLOURS)], rows


def curve(
    ax: Axes, rows: pd.DataFrame, x: str, colour: str, label: str = "", unit: float = 1
) -> None:
    """The estimate as a line and its interval as a band, both times `unit`."""
    ax.fill_between(rows[x], unit * rows.lower, unit * rows.upper, color=colour, alpha=0.2, lw=0)
    ax.plot(rows[x], unit * rows.estimate, color=colour, label=legend_label(label))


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
