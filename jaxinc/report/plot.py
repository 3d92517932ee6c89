"""One entry point for the plots of every design."""

from typing import Any

from matplotlib.axes import Axes

from jaxinc.arguments import as_level
from jaxinc.errors import InputError, check_choice
from jaxinc.report.base import report_of


def plot(
    result: Any,
    kind: str | None = None,
    *,
    ax: Axes | None = None,
    level: float = 0.95,
    **options: Any,
) -> Axes:
    """Plot a fit or a bootstrap with its intervals, and return the Matplotlib axes.

    Args:
        result: What to plot.
        kind: Which plot; by default the first of its design. The design's page in the
            manual lists them, and so does the error for an unknown kind.
        ax: The axes to draw on; by default those of a new figure.
        level: The confidence level.
        options: Any that the kind of plot takes.
    """
    if not (plots := report_of(result).plots()):
        raise InputError(f"A {type(result.model).__name__} has no plots.")
    kind = next(iter(plots)) if kind is None else kind
    check_choice("kind", kind, list(plots))
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(7, 4.5), layout="constrained")[1]
    plots[kind](result, ax, as_level(level), **options)
    return ax
