"""Plots of a register of cases."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxinc.designs.cases.data import Register
from jaxinc.designs.cases.quantities import OnsetResult
from jaxinc.designs.duration.mortality import MortalityResult
from jaxinc.designs.duration.quantities import DurationResult
from jaxinc.process.lexis import lexis_split, slice_edges
from jaxinc.report.drawing import Axes, curve, curves, finish, series

_POINTS = 101


def risk(result: OnsetResult, ax: Axes, level: float, birth: Any = None) -> None:
    table = result.cumulative_risk(_ages(result), birth, level=level)
    # Before the first case, the upper limit is of another kind than the rest of the band.
    _percent_by_age(ax, table.assign(upper=table.upper.where(table.estimate > 0, 0.0)))
    finish(ax, "Age", "Ill by this age (% of those born)", _title("Cumulative risk", level))


def age_at_onset(result: OnsetResult, ax: Axes, level: float, birth: Any = None) -> None:
    _percent_by_age(ax, result.age_at_onset(_ages(result), birth, level=level))
    finish(ax, "Age", "Ill by this age (% of those ever ill)", _title("Age at onset", level))


def projection(result: OnsetResult, ax: Axes, level: float, year: Any = None) -> None:
    _by_year(ax, result.project(year, level=level), observed_onsets(result.model._register))
    finish(ax, "Year", "New cases", _title("Expected and observed onsets", level))


def lexis(result: OnsetResult, ax: Axes, level: float) -> None:
    """Onsets by year and age. Rows that span several years or ages are spread over them."""
    register, births = result.model._register, result.model._births
    (start, end), regions = register.window, register.regions
    years = slice_edges(start, end, np.empty(0))
    ages = slice_edges(np.floor(regions.age.min()), np.floor(regions.age.max()) + 1, np.empty(0))
    nodes = regions.nodes([births], np.empty(0), by_cohort=True)
    region, age = np.asarray(nodes.region), np.asarray(nodes.age)
    share = nodes.weight / np.bincount(region, nodes.weight.sum(axis=1))[region, None]
    counts = np.histogram2d(
        np.ravel(nodes.birth + age[:, None]),
        np.repeat(age, share.shape[1]),
        [years, ages],
        weights=np.ravel(share * register.count[region, None]),
    )[0]
    mesh = ax.pcolormesh(years, ages, counts.T, cmap="Blues", vmin=0)
    ax.figure.colorbar(mesh, ax=ax, label="Cases in a year of age and of time")
    margin = (end - start) / 4
    times = np.array([start - margin, end + margin])
    for born in np.arange(np.ceil((times[0] - ages[-1]) / 10) * 10, end, 10):
        ax.plot(times, times - born, color="grey", lw=0.5)
        if ages[0] < times[0] - born < ages[-1] - 5:
            ax.text(times[0], times[0] - born + 1, f" born {born:g}", fontsize=7, va="bottom")
    ax.set(xlim=times, ylim=(ages[0], ages[-1]))
    ax.locator_params("x", integer=True)
    finish(ax, "Year", "Age", "Lexis diagram of the onsets in the window")
    ax.grid(False)


def survival(result: DurationResult, ax: Axes, level: float) -> None:
    times = np.linspace(0, 3 * result.mean_duration().estimate[0], _POINTS)
    curves(ax, result.survival(times, level=level), [], "time", unit=100)
    ax.set_ylim(0, 100)
    finish(ax, "Years since onset", "Alive (%)", _title("Survival with the disease", level))


def mortality(result: MortalityResult, ax: Axes, level: float) -> None:
    """The fitted rate, and the deaths over the person-years in each five years of age."""
    model = result.model
    data, (lower, upper) = model._patients, model._ages
    # Rounded ages fall on whole numbers, so the bands do not end there.
    edges = np.arange(lower - 0.25, upper + 5, 5)
    follow_up = np.vstack([data.ages(model._window), data.dead, data.count * ~data.only_if_dead])
    died, lived = lexis_split(follow_up, edges)
    shown = (died > 0) & (lived > 0)
    middle = np.clip(edges[:-1] + 2.5, lower, upper)[shown]
    first = max(lower, middle.min(initial=upper) - 5) if shown.any() else lower
    table = result.mortality(np.linspace(first, upper, _POINTS + 1)[1:], level=level)
    for _, colour, rows in series(table.where(table > 0), []):
        curve(ax, rows, "age", colour, "Fitted")
    ax.plot(middle, died[shown] / lived[shown], "o", color="black", markersize=4, label="Observed")
    ax.set_yscale("log")
    finish(ax, "Age", "Deaths per person-year", _title("Mortality of the diseased", level))


def prevalence(result: DurationResult, ax: Axes, level: float, year: Any = None) -> None:
    """The observed numbers are shown if the table lists prevalent cases who stayed alive."""
    data, (start, end) = result.model._patients, result.model._window
    years = np.arange(np.ceil(start - 0.5), end - 0.5)
    years = years[: years.size * bool(data.count @ ~data.incident and not data.only_if_dead.any())]
    # With whole years, it is the mean of the numbers at the start and at the end of the year.
    times = np.add.outer(years + 0.5, np.array([-0.5, 0.5]) * (max(data.rounding[1:]) >= 1))
    alive = [
        np.mean(
            [data.count @ (~(data.onset > t) & ((data.exit > t) | (data.exit == end))) for t in two]
        )
        for two in times
    ]
    _by_year(ax, result.prevalent_cases(year, level=level), pd.Series(alive, years, dtype=float))
    finish(ax, "Year", "Alive with the disease at mid-year", _title("Prevalent cases", level))


def observed_onsets(register: Register) -> pd.Series:
    """The cases in each calendar year that lies wholly in the window, if the table tells."""
    first, last = register.regions.onset
    if np.any(last > np.floor(first) + 1):
        return pd.Series(dtype=float)
    years = np.arange(np.ceil(register.window[0]), np.floor(register.window[1]))
    return pd.Series(register.count).groupby(np.floor(first)).sum().reindex(years, fill_value=0)


def _ages(result: OnsetResult) -> np.ndarray:
    lower, upper = result._curve.ages
    return np.linspace(lower, upper, _POINTS)


def _title(what: str, level: float) -> str:
    return f"{what}, with {100 * level:g}% interval"


def _percent_by_age(ax: Axes, table: pd.DataFrame) -> None:
    named = table.assign(birth=[f"born {b:g}" for b in table.birth]) if "birth" in table else table
    curves(ax, named, list(table.columns[:-5]), unit=100)
    ax.set_ylim(bottom=0)


def _by_year(ax: Axes, expected: pd.DataFrame, observed: pd.Series) -> None:
    for _, colour, rows in series(expected.sort_values("year"), []):
        curve(ax, rows, "year", colour, "Expected")
    if len(observed):
        ax.plot(observed.index, observed, "o", color="black", markersize=4, label="Observed")
    ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
    ax.locator_params("x", integer=True)


def kinds(result: OnsetResult | DurationResult) -> Mapping[str, Callable[..., None]]:
    if isinstance(result, DurationResult):
        by_age = {"mortality": mortality} if isinstance(result, MortalityResult) else {}
        return {"survival": survival, "prevalence": prevalence, **by_age}
    model = result.model
    kinds: dict[str, tuple[Callable[..., None], bool]] = {
        "risk": (risk, result._has_risk),
        "age_at_onset": (age_at_onset, True),
        "projection": (projection, result._can_project),
        "lexis": (lexis, model._register.dated),
    }
    return {name: draw for name, (draw, possible) in kinds.items() if possible}
