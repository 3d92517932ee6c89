"""One entry point for the plots of every design."""

from collections.abc import Callable, Mapping
from importlib import import_module
from types import ModuleType
from typing import Any

from matplotlib.axes import Axes

from jaxinc.arguments import as_level
from jaxinc.errors import InputError, check_choice
from jaxinc.inference.results import Result


def plots_of(result: Any) -> Mapping[str, Callable[..., None]]:
    """A result's plots by kind: functions of (result, ax, level).

    A result from `jaxinc.designs.NAME` is drawn by `jaxinc.report.NAME`.
    """
    return _module_of(result).plots(result)


def plot_options(
    result: Any, quantities: Mapping[str, Any], options: Mapping[str, Any]
) -> Mapping[str, Mapping[str, Any]]:
    """For each kind of plot, the options with which it answers the question of these tables.

    `options` are those of the command. A design without `plot_options` has its default plots.
    """
    chosen = getattr(_module_of(result), "plot_options", None)
    return {} if chosen is None else chosen(result, quantities, options)


def _module_of(result: Any) -> ModuleType:
    home = type(result).__module__.split(".")
    if not isinstance(result, Result) or home[:2] != ["jaxinc", "designs"]:
        raise InputError(f"plot takes a fit or a bootstrap; got a {type(result).__name__}.")
    return import_module(f"jaxinc.report.{home[2]}")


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
    plots = plots_of(result)
    kind = next(iter(plots)) if kind is None else kind
    check_choice("kind", kind, list(plots))
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(7, 4.5), layout="constrained")[1]
    plots[kind](result, ax, as_level(level), **options)
    return ax
