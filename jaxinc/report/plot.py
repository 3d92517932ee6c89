"""One entry point for the plots of every design, and all those of an analysis as PNG and SVG."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxinc.arguments import as_level
from jaxinc.errors import InputError, JaxincError, check_choice, warn
from jaxinc.report.analysis import Analysis
from jaxinc.report.base import report_of
from jaxinc.report.files import figure_bytes
from jaxinc.tables.matching import describe

# Text stays text in an SVG and is never given to TeX, and one figure always gives the same bytes.
_SETTINGS: Any = {"svg.fonttype": "none", "svg.hashsalt": "jaxinc", "text.usetex": False}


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


@dataclass(frozen=True)
class Picture:
    """`stem` is numbered by group, since a label may not be a safe file name."""

    stem: str
    caption: str
    png: bytes
    svg: bytes


def pictures(analysis: Analysis) -> list[Picture]:
    found = []
    for number, (group, outcome) in enumerate(analysis.outcomes, start=1):
        kinds: dict[str, tuple[Any, Any]] = {}
        for report in outcome.reports:
            kinds |= {k: (report, draw) for k, draw in report.plots().items() if k not in kinds}
        for kind, (report, draw) in kinds.items():
            result = report.result
            asked = report.plot_options(outcome.quantities, analysis.options).get(kind, {})
            try:
                png, svg = _drawn(result, partial(draw, **asked), analysis.level, describe(group))
            except JaxincError as error:
                warn(f"The plot {kind!r} is left out of the report. {error}")
                continue
            caption = ", ".join(
                filter(None, [kind.replace("_", " ").capitalize(), describe(group)])
            )
            found.append(Picture(f"{kind}-{number}" if group else kind, caption, png, svg))
    return found


def _drawn(result: Any, draw: Any, level: float, title: str) -> tuple[bytes, bytes]:
    with matplotlib.rc_context(_SETTINGS):
        figure = Figure(figsize=(7, 4.5), layout="constrained")
        draw(result, figure.subplots(), level)
        if title:
            figure.suptitle(title, parse_math=False)
        png = figure_bytes(figure, "png")
        figure.set_layout_engine("none")  # The layout is done, and is most of the cost.
        return png, figure_bytes(figure, "svg")
