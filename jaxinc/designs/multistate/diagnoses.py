"""From dated diagnoses or prescriptions to each person's first date of each condition."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxinc.arguments import as_number
from jaxinc.designs.multistate.attrition import Attrition, Totals, counted
from jaxinc.designs.multistate.graph import as_list
from jaxinc.designs.multistate.persons import PERSON_ROLES, carried, refuse_repeated_ids
from jaxinc.errors import InputError, some, warn
from jaxinc.tables.read import Source, as_table
from jaxinc.tables.table import Table
from jaxinc.tables.times import Times

DIAGNOSIS_ROLES = ("id", "date", "code")


def dates_from_diagnoses(
    diagnoses: Source,
    persons: Source,
    codes: Mapping[str, str | Sequence[str]],
    *,
    run_in: float = 0.0,
    remove_prevalent: str | Sequence[str] = (),
    columns: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Add each condition's first date to a table of persons, for `episodes_from_dates`.

    Someone whose first record comes before the end of the run-in is prevalent: they enter in that
    state, and no later record is an onset. The model's `attrition()` lists what is left out here.

    Args:
        diagnoses: A table with `id`, `date` and `code`.
        persons: A table with `id`, `birth`, `entry`, `exit` and optional `death`. `entry` is when
            a person's records begin.
        codes: For each condition, the prefixes of its codes or ranges of them, such as
            `{"stroke": "I60-I64", "dementia": ["F00", "G30"]}`. Case, dots and spaces are ignored.
        run_in: The years of records that must pass before follow-up begins. `entry` moves later by
            this much, and people who leave sooner are left out.
        remove_prevalent: Conditions whose prevalent cases are left out altogether.
        columns: The column for each role of either table, such as `{"code": "icd10"}`.

    Returns:
        The persons, with a column of first dates for each condition.
    """
    columns, roles = dict(columns or {}), list(dict.fromkeys([*DIAGNOSIS_ROLES, *PERSON_ROLES]))
    for role in set(columns) - set(roles):
        raise InputError(f"{role!r} is not a role. The roles are {some(roles, 20)}.")
    records = _read(diagnoses, "the diagnoses", columns, DIAGNOSIS_ROLES)
    people = _read(persons, "the persons", columns, PERSON_ROLES)
    dated = dated_persons(records, people, codes, run_in, as_list(remove_prevalent)).frame
    dated.index = pd.RangeIndex(len(dated))
    return dated


def dated_persons(
    records: Table,
    people: Table,
    codes: Mapping[str, str | Sequence[str]],
    run_in: float,
    remove_prevalent: Sequence[str],
) -> Table:
    """The result as a table whose rows keep the names that they had in `people`."""
    run_in = as_number("run_in", run_in, least=0)
    if not isinstance(codes, Mapping) or not codes:
        raise InputError('codes must be a dict of prefixes, such as {"stroke": ["I63", "I64"]}.')
    for name in set(remove_prevalent) - set(codes):
        raise InputError(
            f"remove_prevalent names {name!r}, which is not among {some(list(codes))}."
        )
    for name in (name for name in codes if people.find(name) or name in PERSON_ROLES):
        raise InputError(f"The condition {name!r} is named like a column of {people.name}.")
    refuse_repeated_ids(people)

    person = _owners(records, people)
    dates, (code, labels) = records.times("date"), records.codes("code", missing=True)
    matches = {name: _matching(name, own, labels)[code] for name, own in codes.items()}
    firsts = {name: _first(person, dates, rows, len(people)) for name, rows in matches.items()}
    attrition = _account_for_records(records, person, dates, matches, firsts)

    times = {
        role: people.times(role, missing=role in ("exit", "death"))
        for role in PERSON_ROLES[1:]
        if people.has(role) or role in ("birth", "entry")
    }
    times["entry"] = entry = _later(times["entry"], run_in)
    onsets = {name: _at(dates, rows) for name, rows in firsts.items()}
    kept = np.ones(len(people), dtype=bool)

    def totals() -> Totals:
        events = sum(np.count_nonzero(rows[kept] >= 0) for rows in firsts.values())
        return Totals(kept.sum(), kept.sum(), events, np.nan)

    attrition = Attrition.begin("cover", totals(), attrition.attach(pd.DataFrame()))
    for role in ("exit", "death"):
        if run_in and role in times:
            kept &= ~(times[role].years <= entry.years)
    attrition = attrition.after("gone before the run-in ends", totals())
    for name in remove_prevalent:
        kept &= ~(onsets[name].years <= entry.years)
        attrition = attrition.after(f"prevalent {name}", totals())

    own = {"id": people.frame[people.column("id")].array}
    own |= {name: _column(each) for name, each in {**times, **onsets}.items()}
    own |= {name: carried(people, name) for name in people.other_columns(PERSON_ROLES)}
    if not kept.any():
        raise InputError(f"Nobody in {people.name} is left after the run-in.")
    return Table(attrition.attach(pd.DataFrame(own, people.frame.index)[kept]), people.name)


def _read(source: Source, name: str, columns: Mapping[str, str], roles: Sequence[str]) -> Table:
    """Both tables have an `id`, and a name for it applies to those that have such a column."""
    table = as_table(source, name)
    own = {r: c for r, c in columns.items() if r in roles and (r != "id" or table.find(c))}
    return as_table(table, name, own, roles)


def _owners(records: Table, people: Table) -> np.ndarray:
    """Each record's row among the people, or −1."""
    own, labels = records.codes("id")
    person = pd.Index(people.text("id")).get_indexer(labels)[own]
    if np.all(person < 0):
        raise InputError(
            f"No id of {records.name}, such as {labels[0]}, is in {people.name}, whose first is "
            f"{people.cell('id', 0)}."
        )
    if np.any(person < 0):
        warn(
            f"{records.name} has {counted(np.sum(person < 0), 'row')} whose id is not in "
            f"{people.name}, such as {some(list(labels[np.unique(own[person < 0])]), 3)}."
        )
    return person


def _plain(code: object) -> str:
    return re.sub(r"[.\s]", "", str(code)).upper()


def _matching(name: str, prefixes: str | Sequence[str], labels: np.ndarray) -> np.ndarray:
    """Which of the distinct codes belong to a condition, and False for an empty code."""
    codes, matches = [_plain(label) for label in labels], np.zeros(len(labels) + 1, dtype=bool)
    for prefix in as_list(prefixes):
        ends = re.split("[-–]", _plain(prefix))
        low, high = ends[0], ends[-1]
        if not low or len(ends) > 2 or len(low) != len(high) or low > high:
            raise InputError(
                f"The codes of {name}: {prefix!r} is not a prefix such as I63, or a range of "
                "prefixes of one length such as I60-I64."
            )
        matches[:-1] |= np.array(
            [len(c) >= len(low) and low <= c[: len(low)] <= high for c in codes], bool
        )
    if not matches.any():
        warn(f"No code belongs to {name}. The table has codes such as {some(list(labels), 3)}.")
    return matches


def _first(person: np.ndarray, dates: Times, matches: np.ndarray, people: int) -> np.ndarray:
    """Each person's earliest matching record, or −1."""
    rows = np.flatnonzero(matches & (person >= 0))
    rows = rows[np.argsort(dates.years[rows], kind="stable")]
    owners, earliest = np.unique(person[rows], return_index=True)
    first = np.full(people, -1)
    first[owners] = rows[earliest]
    return first


def _account_for_records(
    records: Table,
    person: np.ndarray,
    dates: Times,
    matches: Mapping[str, np.ndarray],
    firsts: Mapping[str, np.ndarray],
) -> Attrition:
    def totals(rows: np.ndarray) -> Totals:
        return Totals(np.nan, np.count_nonzero(rows), np.nan, np.nan)

    matched = (person >= 0) & np.any(list(matches.values()), axis=0)
    records.reject(matched & np.isinf(dates.years), "date is not a date in the past.")
    first = np.zeros(len(records) + 1, dtype=bool)
    first[np.concatenate(list(firsts.values()))] = True
    return (
        Attrition.begin("diagnoses", totals(person >= -1), records.frame)
        .after("id not among the persons", totals(person >= 0))
        .after("other codes", totals(matched))
        .after("repeats of a condition", totals(first[:-1]))
    )


def _at(times: Times, rows: np.ndarray) -> Times:
    """The times in these rows; missing for −1."""
    days = None if times.dates is None else np.append(times.dates, np.datetime64("NaT", "D"))[rows]
    return Times(np.append(times.years, np.nan)[rows], days)


def _later(times: Times, years: float) -> Times:
    """Dates move by calendar months, as far as the years are whole months."""
    if times.dates is None:
        return Times(times.years + years)
    months = int(12 * years + 1e-9)
    offset = pd.DateOffset(months=months, days=round((years - months / 12) * 365.25))
    return Times.of_dates((pd.DatetimeIndex(times.dates.astype("M8[s]")) + offset).to_numpy())


def _column(times: Times) -> np.ndarray:
    return times.years if times.dates is None else times.dates.astype("datetime64[s]")
