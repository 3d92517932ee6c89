"""Follow-up as a source. People are counted into narrow cells, so their number costs nothing."""

import numpy as np
import pandas as pd

from jaxinc.designs.joint.bands import Rows
from jaxinc.designs.joint.source import Observations, Setting, terms
from jaxinc.designs.multistate.follow_up import FollowUp
from jaxinc.designs.multistate.graph import means_death
from jaxinc.errors import InputError, option, some, warn
from jaxinc.process.grid import runs
from jaxinc.tables.table import Table

_AGE_STEP = 0.5
_RATES = {
    ("healthy", "diseased"): "incidence",
    ("healthy", "dead"): "healthy",
    ("diseased", "dead"): "diseased",
    ("diseased", "healthy"): "remission",
}


def read_follow_up(table: Table, setting: Setting) -> list[Observations]:
    data = FollowUp.read(table, open_age=setting.open_age)
    measures = _rates_of(data, setting)
    calendar = "year" if data.aggregated else "birth"
    if table.has(calendar):
        data = data.with_calendar()
    else:
        setting.undated(table, calendar)
    if not data.aggregated:
        _refuse_earlier_cases(data, setting)
        data = data.within_ages(setting.start_age, np.inf)
    spells, rows = data.spells, data.table.take(data.spells.row)
    birth = np.full(len(spells), np.nan) if spells.birth is None else spells.birth
    if data.aggregated:
        return [_counted(data, np.array(measures)[data.transition], birth, setting)]
    setting.check_ages(rows, spells.start, spells.stop)
    parts = []
    for k, measure in enumerate(measures):
        at_risk = spells.origin == data.graph.origin[k]
        columns = spells.start, spells.stop, birth, data.transition == k
        parts += tabulated(table, setting, measure, *(each[at_risk] for each in columns))
    return parts


def _counted(
    data: FollowUp, measure: np.ndarray, birth: np.ndarray, setting: Setting
) -> Observations:
    spells, table = data.spells, data.table.take(data.spells.row)
    is_open = np.isinf(spells.stop)
    setting.require_open_age(table, is_open)
    start = np.maximum(spells.start, 0)
    stop = np.where(is_open, 2 * spells.age - spells.start, spells.stop)
    ill = (spells.events > 0) & (measure != "healthy")
    setting.check_ages(table, start, stop, ill)
    exact = table.has("age") and not table.has("age_end") and table.bands("age").exact
    lower, upper = (spells.age, spells.age) if exact else (start, stop)
    rows = Rows(table, lower, upper, is_open, birth + spells.age)
    means = rows.means(measure, spells.exposure, spells.exposure, setting)
    return Observations(table, rows.cells(measure, spells.events), means, (start.min(), stop.max()))


def _refuse_earlier_cases(data: FollowUp, setting: Setting) -> None:
    """Time before the start age can be left out, unless it refutes a prevalence of 0 there."""
    spells = data.spells
    ill = np.array([*(_role(state) == "diseased" for state in data.graph.states), False])
    first = np.where(
        ill[spells.origin], spells.start, np.where(ill[spells.target], spells.stop, np.inf)
    )
    if setting.cohorts:
        setting.check_ages(data.table.take(spells.row), first, spells.stop, True)


def _role(state: str) -> str:
    return (
        "dead" if means_death(state) else "healthy" if state.casefold() == "healthy" else "diseased"
    )


def _rates_of(data: FollowUp, setting: Setting) -> list[str]:
    """The rate that each transition of the table measures."""
    graph, name = data.graph, data.table.name
    roles = list(map(_role, graph.states))
    ill = [state for state, role in zip(graph.states, roles, strict=True) if role == "diseased"]
    named = "healthy" in roles or [state.casefold() for state in ill] == ["diseased"]
    if len(set(roles)) < len(roles) or not named:
        raise InputError(
            f"{name} has the states {some(graph.states)}. A joint model needs them called healthy "
            "and dead, with one other name for the disease; or diseased and dead. Rename them."
        )
    measures = [_RATES[roles[a], roles[b]] for a, b in zip(graph.origin, graph.target, strict=True)]
    if "remission" in measures and not setting.remission:
        raise InputError(
            f"In {name} people recover, but the model has no remission. Pass "
            f"{option('remission')} with a rate family."
        )
    if setting.remission and "diseased" in measures and "remission" not in measures:
        warn(
            f"The model has remission, but nobody in {name} recovers. Its time with the disease is "
            "taken to be censored at recovery. If people stay in that state after they recover, "
            "the mortality of the diseased is wrong."
        )
    return measures


def tabulated(
    table: Table, setting: Setting, measure: str, *episodes: np.ndarray
) -> list[Observations]:
    """Events and exposure by half-year of age and year of birth, from start, stop, birth, event.

    The rate is taken in the middle of a cell. The mean age of its exposure would depend on the
    events, which biases the slope in age when cells hold few people.
    """
    start, stop, birth, event = (each[episodes[1] > episodes[0]] for each in episodes)
    if not start.size:
        return []
    edges = np.union1d(np.arange(0, stop.max() + 1, _AGE_STEP), [setting.start_age, *setting.jumps])
    first, last = np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, stop) - 1
    episode, within = runs(last - first + 1)
    step = first[episode] + within
    length = np.minimum(stop[episode], edges[step + 1]) - np.maximum(start[episode], edges[step])
    cohort = np.unique(np.floor(np.nan_to_num(birth)), return_inverse=True)[1]
    cell, codes = pd.factorize(step * (cohort.max() + 1) + cohort[episode], sort=True)
    age = ((edges[:-1] + edges[1:]) / 2)[codes // (cohort.max() + 1)]
    born = np.bincount(cell, birth[episode]) / np.bincount(cell)
    events = np.bincount(cell, event[episode] & (step == last[episode]))
    points = terms(np.arange(age.size), measure, age, born + age, np.bincount(cell, length))
    ages = edges[first.min()], edges[last.max() + 1]
    cells = points[["measure", "age", "year"]].assign(observed=events, size=1.0)
    return [Observations(table, cells, points, ages, tabulated=True)]
