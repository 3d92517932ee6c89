"""Sources that follow people. They are counted into narrow cells, so their number costs nothing."""

import numpy as np
import pandas as pd

from jaxinc.designs.axes import calendar_years
from jaxinc.designs.joint.source import Observations, Setting, terms
from jaxinc.designs.multistate.follow_up import FollowUp
from jaxinc.designs.multistate.graph import means_death
from jaxinc.designs.prevalent_cohort.cohort import Cohort
from jaxinc.errors import InputError, option, some, warn
from jaxinc.process.grid import runs
from jaxinc.tables.table import Table

_AGE_STEP = 0.5
# Where the bands of time since onset begin.
_DURATIONS = np.array([0, 0.5, 1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40, 60])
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
        data = data.within_ages(setting.start_age, np.inf)
    spells, rows = data.spells, data.table.take(data.spells.row)
    birth = np.full(len(spells), np.nan) if spells.birth is None else spells.birth
    if data.aggregated:
        rows.reject(
            np.isinf(spells.stop) & (setting.open_age is None),
            f"the band of age is open. Pass its mean age as {option('open_age')}.",
        )
        stop = np.where(np.isinf(spells.stop), 2 * spells.age - spells.start, spells.stop)
        setting.check_ages(rows, np.maximum(spells.start, 0), stop)
        measure, year = np.array(measures)[data.transition], birth + spells.age
        points = terms(np.arange(len(spells)), measure, spells.age, year, spells.exposure)
        ages = max(spells.start.min(), 0), stop.max()
        return [Observations.at_points(table, points, spells.events, ages)]
    setting.check_ages(rows, spells.start, spells.stop)
    parts = []
    for k, measure in enumerate(measures):
        at_risk = spells.origin == data.graph.origin[k]
        columns = spells.start, spells.stop, birth, data.transition == k
        parts += _tabulated(table, setting, measure, *(each[at_risk] for each in columns))
    return parts


def _rates_of(data: FollowUp, setting: Setting) -> list[str]:
    """The rate that each transition of the table measures."""
    graph, name = data.graph, data.table.name
    roles = [
        "dead" if means_death(state) else "healthy" if state.casefold() == "healthy" else "diseased"
        for state in graph.states
    ]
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
    return measures


def _tabulated(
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
    return [Observations.at_points(table, points, events, ages, tabulated=True)]


def read_prevalent(table: Table, setting: Setting) -> list[Observations]:
    """When the cases fell ill, given their age at recruitment, and when they died after it."""
    setting.refuse_start_year(table)
    if setting.remission:
        raise InputError(
            f"The times since onset in {table.name} can be used only without remission. Leave out "
            f"{option('remission')}, or give the time after recruitment as {option('follow_up')}."
        )
    cohort = Cohort(table)
    cases, backward = cohort.table, cohort.backward
    if len(cases) < len(table):
        warn(
            f"{table.name}: the {len(table) - len(cases):,} rows without the disease are not used. "
            f"To use the prevalence, count everyone screened by age, as a {option('survey')}."
        )
    if cases.has("birth") and cases.has("onset") and not cases.has("onset_age"):
        onset_age = cases.times("onset").since(cases.times("birth"))
    else:
        onset_age = cases.numbers("onset_age")
        if np.all(onset_age % 1 == 0):  # Completed years.
            onset_age = onset_age + 0.5
    age, exit_age = onset_age + backward, onset_age + cohort.total
    setting.check_ages(cases, onset_age, exit_age)
    if cases.has("onset"):
        year = cases.times("onset").years + backward
    else:
        year = calendar_years(cases) if cases.has("year") else setting.undated(cases, "year")
    # A death on the day of recruitment needs some time at risk.
    exit_age = np.where(cohort.event, np.maximum(exit_age, age + 1e-3), exit_age)
    return [
        _histories(cases, setting, age, year, backward),
        *_tabulated(cases, setting, "diseased", age, exit_age, year - age, cohort.event),
    ]


def _histories(
    table: Table, setting: Setting, age: np.ndarray, year: np.ndarray, backward: np.ndarray
) -> Observations:
    """Cases by band of time since onset, within each whole age and year of recruitment.

    These counts are multinomial. Their means add up to the fixed total whatever the rates, so the
    Poisson likelihood is the same.
    """
    keys = np.floor([age, np.nan_to_num(year)])
    groups, member, size = np.unique(keys, axis=1, return_inverse=True, return_counts=True)
    member = member.ravel()
    mean_age, mean_year = (np.bincount(member, each) / size for each in (age, year))
    # The last band is open, and begins where even the group's youngest can have had an onset.
    bands = np.maximum(np.searchsorted(_DURATIONS, groups[0] - setting.start_age), 1)
    group, band = np.nonzero(np.arange(_DURATIONS.size) < bands[:, None])
    own = np.minimum(np.searchsorted(_DURATIONS, backward + 1e-9) - 1, bands[member] - 1)
    observed = np.bincount((np.cumsum(bands) - bands)[member] + own, minlength=group.size)

    cell, ago, now, time = (
        np.arange(group.size),
        _DURATIONS[band],
        mean_age[group],
        mean_year[group],
    )
    before = terms(cell, "history", now - ago, time - ago, size[group] * 1.0, now)
    # Those ill before a band began belong to the next one.
    earlier = before[band > 0].assign(cell=cell[band > 0] - 1, weight=-before.weight[band > 0])
    columns = {"measure": "history", "age": now, "year": time, "observed": observed * 1.0}
    cells = pd.DataFrame(columns).assign(size=1.0, group=group, duration=ago)
    ages = float((age - backward).min()), float(age.max())
    return Observations(table, cells, pd.concat([before, earlier]), ages, tabulated=True)
