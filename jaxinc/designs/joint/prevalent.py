"""Prevalent cases as a source: when they fell ill, given their age, and when they died."""

import numpy as np
import pandas as pd

from jaxinc.designs.axes import calendar_years
from jaxinc.designs.joint.people import tabulated
from jaxinc.designs.joint.source import Observations, Setting, terms
from jaxinc.designs.prevalent_cohort.cohort import Cohort
from jaxinc.designs.prevalent_cohort.follow_up import FollowUp
from jaxinc.errors import InputError, option, warn
from jaxinc.tables.answers import yes_or_no
from jaxinc.tables.table import Table
from jaxinc.tables.times import Times

# Where the bands of time since onset begin.
_DURATIONS = np.array([0, 0.5, 1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40, 60])
# Fewer times than this may all lie whole years apart by chance.
_MANY = 20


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


def _rounding(follow_up: FollowUp) -> np.ndarray:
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
