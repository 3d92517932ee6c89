"""Plots of a multistate analysis."""

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from jaxinc.designs.multistate.nonparametric import NonparametricResult
from jaxinc.designs.multistate.quantities import MultistateResult
from jaxinc.follow_up.specification import as_keys
from jaxinc.report.drawing import Axes, curve, finish, legend_label, series

_Result = MultistateResult | NonparametricResult
_Values = Mapping[str, Any] | None
_NOT_SERIES = ("quantity", "start_age", "age", "age_end", "estimate", "se", "lower", "upper")
_OF_STATES = ("probability", "cumulative_risk", "lifetime_risk", "expected_years")


def rates(result: MultistateResult, ax: Axes, level: float, covariates: _Values = None) -> None:
    frame, covariates = result._frame, result._frame.matrix.reference_values(covariates)
    ages = None if frame.stepped else np.linspace(*_limits(result), 201)[1:]
    table = _named(result.rate(ages, covariates=covariates, level=level))
    for label, colour, rows in _series(table):
        curve(ax, _steps(rows, result) if ages is None else rows, "age", colour, label, unit=1000)
    _logarithmic(ax, "y", 1000 * table[["estimate", "lower", "upper"]])
    title = f"Rates, with {100 * level:g}% intervals{_for(table)}"
    finish(ax, "Age", "Events per 1,000 person-years", title)


def comparison(
    result: MultistateResult,
    ax: Axes,
    level: float,
    transition: Any = None,
    reference: Any = None,
    between: Mapping[str, Any] | None = None,
    covariates: _Values = None,
) -> None:
    """By default, each pair of transitions that lead to one state, or else two strata."""
    pairs = [(transition or result.model.transitions[0], reference)]
    if transition is None and (default := _default_sides(result)):
        pairs, between = default[0], between or default[1]
    covariates = result._frame.matrix.reference_values(covariates)
    groups = ", ".join(f"{name} {a} / {b}" for name, (a, b) in (between or {}).items())
    tables = []
    for pair in pairs:
        table = result.compare(*pair, between=between, covariates=covariates, level=level)
        graph = result._frame.data.graph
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


def ratios(result: MultistateResult, ax: Axes, level: float) -> None:
    table = _named(result.rate_ratio(level=level))
    terms, kinds = list(dict.fromkeys(table.term)), table.transition.nunique()
    ax.axvline(1, color="grey", lw=1)
    _logarithmic(ax, "x", table)
    ends = ax.get_xlim()
    ax.set_xlim(ends)
    for k, (label, colour, rows) in enumerate(series(table, ["transition"])):
        y = rows.term.map(terms.index) + 0.7 * ((k + 0.5) / kinds - 0.5)
        ax.hlines(y, rows.lower.clip(*ends), rows.upper.clip(*ends), color=colour)
        ax.plot(rows.estimate, y, "o", color=colour, markersize=4, label=legend_label(label))
        for value, end, marker in zip((0, np.inf), ends, "<>", strict=True):
            if (beyond := rows.estimate == value).any():
                ax.plot([end] * beyond.sum(), y[beyond], marker, color=colour, clip_on=False)
    ax.set_yticks(range(len(terms)), terms, parse_math=False)
    ax.set_ylim(len(terms) - 0.5, -0.5)
    finish(ax, "Rate ratio", "", f"Rate ratios, with {100 * level:g}% intervals")


def states(
    result: _Result,
    ax: Axes,
    level: float,
    start_age: float | None = None,
    state: str | Sequence[str] | None = None,
    covariates: _Values = None,
) -> None:
    """Probabilities: stacked for one kind of person, and as lines for several."""
    covariates = result._frame.matrix.reference_values(covariates)
    lower, upper = _limits(result)
    start = lower if start_age is None else start_age
    stepwise = isinstance(result, NonparametricResult)
    ages = np.linspace(start, max(upper, start), 400 if stepwise else 65)
    table = result._estimates("probability", (ages, start, state), covariates)
    table["estimate"] *= 100
    kinds = [key for key in table if key not in (*_NOT_SERIES, "to") and table[key].nunique() > 1]
    if kinds:
        _lines(ax, table, kinds, stepwise)
    else:
        _stacked(ax, table, stepwise)
    ax.set_xlim(start, upper if upper > start else None)
    ax.set_ylim(0, 100)
    title = f"States of those in {' or '.join(table['from'].unique())} at {start:g}"
    if not stepwise and result._frame.one_rate.any():
        title += ", with one rate for all ages"
    finish(ax, "Age", "Probability (%)", title + _for(table))
    legend: Any = ax.get_legend()
    legend.set(frame_on=True, loc="center left" if kinds else "upper right")
    if kinds:
        legend.set(frame_on=False, bbox_to_anchor=(1, 0.5))


def _stacked(ax: Axes, table: pd.DataFrame, stepwise: bool) -> None:
    below = 0.0
    style: dict[str, Any] = {"alpha": 0.85, "lw": 0, "step": "post" if stepwise else None}
    for label, colour, rows in series(table, ["to"]):
        above = below + rows.estimate.to_numpy()
        ax.fill_between(rows.age, below, above, color=colour, label=legend_label(label), **style)
        below = above


def _lines(ax: Axes, table: pd.DataFrame, kinds: list[str], stepwise: bool) -> None:
    """A colour for each kind of person, and a pattern of dashes for each state."""
    patterns = ["-", "--", ":", *((0, (6, 2, *(1, 2) * k)) for k in range(1, table.to.nunique()))]
    dashes: dict[str, Any] = dict(zip(table.to.unique(), patterns, strict=False))
    steps = "steps-post" if stepwise else "default"
    for label, colour, own in series(table.assign(**{"from": "from " + table["from"]}), kinds):
        for name, rows in own.groupby("to", sort=False):
            ax.plot(rows.age, rows.estimate, color=colour, ls=dashes[name], drawstyle=steps)
        ax.fill_between([], [], color=colour, label=legend_label(label))
    for name, pattern in dashes.items():
        ax.plot([], [], color="black", ls=pattern, label=legend_label(name))


def cumulative_rates(
    result: NonparametricResult,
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


def kinds(result: _Result) -> Mapping[str, Callable[..., None]]:
    if isinstance(result, NonparametricResult):
        return {"states": states, "cumulative_rates": cumulative_rates}
    found: dict[str, Callable[..., None]] = {"rates": rates, "states": states}
    if any(result._frame.binding.ratios):
        found["ratios"] = ratios
    if _default_sides(result):
        found["comparison"] = comparison
    return found


def plot_options(
    result: _Result, quantities: Mapping[str, pd.DataFrame], options: Mapping[str, Any]
) -> dict[str, dict[str, Any]]:
    """The people, the start and the comparison that the tables of a report are about."""
    terms = result._frame.matrix
    names = [*terms.strata, *terms.columns, *terms.times]
    columns = dict(zip(names, as_keys(pd.DataFrame(columns=names)), strict=True))

    def asked(*kinds: str, keys: Sequence[str] = ()) -> dict[str, Any]:
        table = next((quantities[kind] for kind in kinds if kind in quantities), pd.DataFrame())
        whom = {name: table[key].unique().tolist() for name, key in columns.items() if key in table}
        found: dict[str, Any] = {"covariates": whom}
        if keys and "start_age" in table:
            found["start_age"] = table.start_age.iloc[0]
            if "state" in keys and "from" in table:
                found["state"] = table["from"].unique().tolist()
        return found

    compared = asked("ratio", "rate")
    if options.get("compare"):
        sides = (x if "->" in x else x.replace(":", "->") for x in options["compare"].split(","))
        compared |= dict(zip(("transition", "reference"), sides, strict=False))
    if options.get("between"):
        name, _, values = options["between"].partition("=")
        compared["between"] = {name.strip(): [each.strip() for each in values.split(",")]}
    return {
        "rates": asked("rate"),
        "states": asked(*_OF_STATES, "rate", keys=("start_age", "state")),
        "cumulative_rates": asked("cumulative_rate", keys=("start_age",)),
        "comparison": compared,
    }


def _default_sides(result: _Result) -> tuple[list[tuple[str, Any]], _Values] | None:
    """Transitions into one state, or else two strata, or else the first two transitions."""
    strata, transitions = result._frame.matrix.strata, result.model.transitions
    if pairs := _pairs(result):
        return pairs, None
    if len(strata) > 1:
        name = strata.columns[strata.nunique().to_numpy().argmax()]
        return [(transitions[0], None)], {name: tuple(strata[name].unique()[1::-1])}
    return ([transitions[:2]], None) if len(transitions) > 1 else None


def _pairs(result: _Result) -> list[tuple[str, Any]]:
    """Transitions into one state, each against that from the first state that leads there."""
    graph = result._frame.data.graph
    leaders = np.unique(graph.target, return_index=True)[1]
    return [
        (graph.names[b], graph.names[a])
        for a, b in combinations(range(len(graph)), 2)
        if a in leaders and graph.target[a] == graph.target[b]
    ]


def _limits(result: _Result) -> tuple[float, float]:
    frame = result._frame
    return frame.span[0], min(frame.span[1], float(frame.mesh.edges[-1]))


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
    values = (table[name].iloc[0] for name in shared)
    texts = [f"{value:.6g}" if isinstance(value, float) else value for value in values]
    return "\n" * bool(shared) + ", ".join(map("{} {}".format, shared, texts))


def _steps(rows: pd.DataFrame, result: _Result) -> pd.DataFrame:
    """Each band twice, at both of its ends. A rate of 0 has no place on a log scale."""
    ends = np.clip(rows[["age", "age_end"]].to_numpy().ravel(), *_limits(result))
    doubled = rows.iloc[np.repeat(np.arange(len(rows)), 2)].assign(age=ends)
    doubled.loc[~(doubled.estimate > 0) | np.isinf(doubled.estimate), "estimate":] = np.nan
    return doubled


def _logarithmic(ax: Axes, which: str, table: pd.DataFrame) -> None:
    """With plain numbers, and limits that follow the estimates and not the widest interval."""
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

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
