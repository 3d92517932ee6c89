"""Follow-up and prevalent cases as sources. People are counted into narrow cells."""

import numpy as np
import pandas as pd

from jaxinc.designs.joint.cells import BandAges, Observations, Setting, terms
from jaxinc.designs.prevalent_cohort.data import Cohort
from jaxinc.designs.prevalent_cohort.times import CaseTimes
from jaxinc.errors import InputError, option, some, warn
from jaxinc.follow_up.data import FollowUp
from jaxinc.follow_up.graph import means_death
from jaxinc.process.grid import runs
from jaxinc.tables.axes import calendar_years
from jaxinc.tables.table import Table, yes_or_no
from jaxinc.tables.times import Times

_AGE_STEP = 0.5
_RATES = {
    ("healthy", "diseased"): "incidence",
    ("healthy", "dead"): "healthy",
    ("diseased", "dead"): "diseased",
    ("diseased", "healthy"): "remission",
}
# Where the bands of time since onset begin.
_DURATIONS = np.array([0, 0.5, 1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40, 60])
# Fewer times than this may all lie whole years apart by chance.
_MANY = 20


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
    rows = BandAges(table, lower, upper, is_open, birth + spells.age)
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


def read_prevalent(table: Table, setting: Setting) -> list[Observations]:
    setting.refuse_start_year(table)
    if setting.remission:
        raise InputError(
            f"The times since onset in {table.name} can be used only without remission. Leave out "
            f"{option('remission')}, or give the time from recruitment to death or recovery as "
            f"{option('follow_up')}."
        )
    _refuse_open_exits(table)
    cohort = Cohort(table)
    cases, follow_up, backward = cohort.table, cohort.follow_up, cohort.backward
    if len(cases) < len(table):
        warn(
            f"{table.name}: the {len(table) - len(cases):,} rows without the disease are not used. "
            f"To use the prevalence, count everyone screened by age, as a {option('survey')}."
        )
    onset = follow_up.onset
    if onset is None and cases.has("onset"):
        onset = cases.times("onset")
    onset_age = _onset_age(cases, onset)
    age, exit_age = onset_age + backward, onset_age + cohort.total
    setting.check_ages(cases, onset_age, exit_age, True)
    if onset is not None and (onset.calendar or not cases.has("year")):
        year = onset.years + backward
    else:
        year = calendar_years(cases) if cases.has("year") else setting.undated(cases, "year")
    # A death on the day of recruitment needs some time at risk.
    exit_age = np.where(cohort.event, np.maximum(exit_age, age + 1e-3), exit_age)
    return [
        _histories(cases, setting, age, year, backward, _rounding(follow_up)),
        *tabulated(cases, setting, "diseased", age, exit_age, year - age, cohort.event),
    ]


def _refuse_open_exits(table: Table) -> None:
    """A joint model has no argument for the end of one study."""
    lengths = table.has("backward") and table.has("forward")
    if table.has("onset") and table.has("exit") and not lengths:
        if table.has("diseased"):
            table = table.take(yes_or_no(table, "diseased", "for a prevalent case"))
        table.reject(
            ~np.isfinite(table.times("exit", missing=True).years) if len(table) else np.empty(0),
            "exit is empty or open-ended. Fill in the date on which follow-up ended.",
        )


def _onset_age(table: Table, onset: Times | None) -> np.ndarray:
    if table.has("birth") and onset is not None and not table.has("onset_age"):
        return onset.since(table.times("birth").between(-np.inf, onset.years))
    age = table.numbers("onset_age")
    return age + 0.5 if np.all(age % 1 == 0) else age  # Whole numbers are completed years.


def _rounding(follow_up: CaseTimes) -> np.ndarray:
    """The width of the span in which each time since onset is known to lie."""
    backward, onset = follow_up.backward, follow_up.onset
    if onset is not None and not onset.exact:
        return onset.upper - onset.lower
    yearly = backward.size >= _MANY and np.ptp((backward + 1e-7) % 1) < 1e-6
    return np.full(backward.size, float(yearly))


def _histories(
    table: Table,
    setting: Setting,
    age: np.ndarray,
    year: np.ndarray,
    backward: np.ndarray,
    rounding: np.ndarray,
) -> Observations:
    """Cases by band of time since onset, within each whole age and year of recruitment.

    These counts are multinomial. Their means add up to the fixed total whatever the rates, so the
    Poisson likelihood is the same. A rounded time is shared among the bands that its span meets.
    """
    keys = np.floor([age, np.nan_to_num(year)])
    groups, member, size = np.unique(keys, axis=1, return_inverse=True, return_counts=True)
    member = member.ravel()
    mean_age, mean_year = (np.bincount(member, each) / size for each in (age, year))
    starts = _DURATIONS if rounding.max() < 0.5 else np.delete(_DURATIONS, 1)
    # The last band is open, and begins where even the group's youngest can have had an onset.
    bands = np.maximum(np.searchsorted(starts, groups[0] - setting.start_age), 1)
    group, band = np.nonzero(np.arange(starts.size) < bands[:, None])
    earliest, latest = np.maximum(backward - rounding / 2, 0), backward + rounding / 2 + 1e-9
    width = np.where(rounding > 0, latest - earliest, 1e-12)
    beyond = [np.bincount(member, np.clip((latest - start) / width, 0, 1)) for start in starts]
    observed = np.array(beyond)[band, group]
    observed[np.flatnonzero(band) - 1] -= observed[band > 0]

    cell, ago, now, time = np.arange(group.size), starts[band], mean_age[group], mean_year[group]
    before = terms(cell, "history", now - ago, time - ago, size[group] * 1.0, now)
    # Those ill before a band began belong to the next one.
    earlier = before[band > 0].assign(cell=cell[band > 0] - 1, weight=-before.weight[band > 0])
    columns = {"measure": "history", "age": now, "year": time, "observed": observed}
    cells = pd.DataFrame(columns).assign(size=1.0, group=group, duration=ago)
    ages = float((age - backward).min()), float(age.max())
    return Observations(table, cells, pd.concat([before, earlier]), ages, tabulated=True)
