"""Plots of a multistate analysis."""

from collections.abc import Callable, Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from jaxinc.designs.multistate.nonparametric import NonparametricQuantities
from jaxinc.designs.multistate.results import MultistateQuantities
from jaxinc.errors import InputError
from jaxinc.report.drawing import curve, finish, legend_label, series

_Result = MultistateQuantities | NonparametricQuantities
_Values = Mapping[str, Any] | None
_NOT_SERIES = ("quantity", "start_age", "age", "age_end", "estimate", "se", "lower", "upper")


def rates(result: MultistateQuantities, ax: Axes, level: float, covariates: _Values = None) -> None:
    assembly, covariates = result._assembly, result._assembly.terms.reference_values(covariates)
    ages = None if assembly.stepped else np.linspace(*_limits(result), 201)[1:]
    table = _named(result.rate(ages, covariates=covariates, level=level))
    for label, colour, rows in _series(table):
        curve(ax, _steps(rows, result) if ages is None else rows, "age", colour, label, unit=1000)
    _logarithmic(ax, "y", 1000 * table[["estimate", "lower", "upper"]])
    title = f"Rates, with {100 * level:g}% intervals{_for(table)}"
    finish(ax, "Age", "Events per 1,000 person-years", title)


def comparison(
    result: MultistateQuantities,
    ax: Axes,
    level: float,
    transition: Any = None,
    reference: Any = None,
    between: Mapping[str, Any] | None = None,
    covariates: _Values = None,
) -> None:
    """By default, each pair of transitions that lead to one state."""
    pairs = _pairs(result) if transition is None else [(transition, reference)]
    if not pairs:
        raise InputError("Say what to compare, with transition= and reference= or between=.")
    covariates = result._assembly.terms.reference_values(covariates)
    groups = ", ".join(f"{name} {a} / {b}" for name, (a, b) in (between or {}).items())
    tables = []
    for pair in pairs:
        table = result.compare(*pair, between=between, covariates=covariates, level=level)
        graph = result._assembly.data.graph
        names = (graph.names[graph.transition(each)].replace("->", " → ") for each in pair if each)
        tables.append(
            table[table.quantity == "ratio"].assign(pair=" / ".join(names) + f" {groups}")
        )
    table = pd.concat(tables)
    table.insert(0, "transition", table.pop("pair"))
    for label, colour, rows in _series(table):
        curve(ax, _steps(rows, result), "age", colour, label)
    ax.axhline(1, color="grey", lw=1)
    _logarithmic(ax, "y", table)
    finish(ax, "Age", "Rate ratio", f"Ratios by age, with {100 * level:g}% intervals{_for(table)}")


def ratios(result: MultistateQuantities, ax: Axes, level: float) -> None:
    table = _named(result.rate_ratio(level=level))
    terms, kinds = list(dict.fromkeys(table.term)), table.transition.nunique()
    for k, (label, colour, rows) in enumerate(series(table, ["transition"])):
        y = rows.term.map(terms.index) + 0.7 * ((k + 0.5) / kinds - 0.5)
        ax.hlines(y, rows.lower, rows.upper, color=colour)
        ax.plot(rows.estimate, y, "o", color=colour, markersize=4, label=legend_label(label))
    ax.axvline(1, color="grey", lw=1)
    ax.set_yticks(range(len(terms)), terms, parse_math=False)
    ax.set_ylim(len(terms) - 0.5, -0.5)
    _logarithmic(ax, "x", table)
    finish(ax, "Rate ratio", "", f"Rate ratios, with {100 * level:g}% intervals")


def states(
    result: _Result,
    ax: Axes,
    level: float,
    start_age: float | None = None,
    state: str | None = None,
    covariates: _Values = None,
) -> None:
    """Stacked probabilities for one kind of person, by default the first."""
    terms = result._assembly.terms
    profile = terms.profiles(terms.reference_values(covariates)).values
    values = {name: profile[name].iloc[0] for name in profile}
    lower, upper = _limits(result)
    start = lower if start_age is None else start_age
    stepwise = isinstance(result, NonparametricQuantities)
    ages = np.linspace(start, max(upper, start), 400 if stepwise else 65)
    table = result._estimates("probability", (ages, start, state), values)
    below = np.zeros(ages.size)
    for label, colour, rows in series(table, ["to"]):
        above = below + 100 * rows.estimate.to_numpy()
        style: dict[str, Any] = {"color": colour, "alpha": 0.85, "lw": 0}
        step: Any = "post" if stepwise else None
        ax.fill_between(ages, below, above, step=step, label=legend_label(label), **style)
        below = above
    ax.margins(x=0)
    ax.set_ylim(0, 100)
    title = f"States of those in {table['from'].iloc[0]} at {start:g}{_for(table)}"
    finish(ax, "Age", "Probability (%)", title)
    legend: Any = ax.get_legend()
    legend.set(frame_on=True, loc="upper right")


def cumulative_rates(
    result: NonparametricQuantities,
    ax: Axes,
    level: float,
    start_age: float | None = None,
    covariates: _Values = None,
) -> None:
    lower, upper = _limits(result)
    ages = np.linspace(lower if start_age is None else start_age, upper, 200)
    table = result.cumulative_rate(ages, start_age=start_age, covariates=covariates, level=level)
    for label, colour, rows in _series(_named(table)):
        curve(ax, rows, "age", colour, label)
    ax.set_ylim(bottom=0)
    finish(ax, "Age", "Cumulative rate", f"Nelson-Aalen, with {100 * level:g}% intervals")


def plots(result: _Result) -> Mapping[str, Callable[..., None]]:
    if isinstance(result, NonparametricQuantities):
        return {"states": states, "cumulative_rates": cumulative_rates}
    found: dict[str, Callable[..., None]] = {"rates": rates, "states": states}
    if any(result._assembly.binding.ratios):
        found["ratios"] = ratios
    terms = result._assembly.terms
    if _pairs(result):
        found["comparison"] = comparison
    elif len(terms.strata) > 1:
        name = terms.strata.columns[terms.strata.nunique().to_numpy().argmax()]
        second, first = terms.strata[name].unique()[:2]
        default = {"transition": result.model.transitions[0], "between": {name: (first, second)}}
        found["comparison"] = lambda *given, **options: comparison(*given, **(options or default))
    elif len(result.model.transitions) > 1:
        pair = dict(zip(("transition", "reference"), result.model.transitions, strict=False))
        found["comparison"] = lambda *given, **options: comparison(*given, **(options or pair))
    return found


def _pairs(result: _Result) -> list[tuple[str, Any]]:
    """Transitions into one state, each against that from the first state that leads there."""
    graph = result._assembly.data.graph
    leaders = np.unique(graph.target, return_index=True)[1]
    return [
        (graph.names[b], graph.names[a])
        for a, b in combinations(range(len(graph)), 2)
        if a in leaders and graph.target[a] == graph.target[b]
    ]


def _limits(result: _Result) -> tuple[float, float]:
    assembly = result._assembly
    return assembly.span[0], min(assembly.span[1], float(assembly.mesh.edges[-1]))


def _named(table: pd.DataFrame) -> pd.DataFrame:
    names = (table["from"] + " → " + table["to"]).rename("transition")
    return pd.concat([names, table.drop(columns=["from", "to"])], axis=1)


def _series(table: pd.DataFrame) -> Any:
    keys = [name for name in table if name not in _NOT_SERIES]
    return series(table, [key for key in keys if key == "transition" or table[key].nunique() > 1])


def _for(table: pd.DataFrame) -> str:
    """The values that all rows share, for a title."""
    skipped = (*_NOT_SERIES, "transition", "from", "to")
    shared = [name for name in table if name not in skipped and table[name].nunique() == 1]
    return "".join(f"\n{label}" for label, _, _ in series(table, shared) if label)


def _steps(rows: pd.DataFrame, result: _Result) -> pd.DataFrame:
    """Each band twice, at both of its ends. A rate of 0 has no place on a log scale."""
    ends = np.clip(rows[["age", "age_end"]].to_numpy().ravel(), *_limits(result))
    doubled = rows.iloc[np.repeat(np.arange(len(rows)), 2)].assign(age=ends)
    doubled.loc[~(doubled.estimate > 0) | np.isinf(doubled.estimate), "estimate":] = np.nan
    return doubled


def _logarithmic(ax: Axes, which: str, table: pd.DataFrame) -> None:
    """With plain numbers, and limits that follow the estimates and not the widest interval."""
    shown = table[(table.estimate > 0) & np.isfinite(table.estimate)]
    if shown.empty:
        return
    low = max(np.fmin(shown.lower, shown.estimate).min(), shown.estimate.min() / 5)
    high = min(np.fmax(shown.upper, shown.estimate).max(), shown.estimate.max() * 5)
    ax.set(**{f"{which}scale": "log", f"{which}lim": (low / 1.3, high * 1.3)})
    axis = getattr(ax, f"{which}axis")
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.6g}"))
    axis.set_minor_formatter(NullFormatter())
