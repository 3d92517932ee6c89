"""From dated diagnoses or prescriptions to each person's first date of each condition."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxinc.arguments import as_number
from jaxinc.errors import InputError, some, warn
from jaxinc.follow_up.coarse_times import before, delayed_entry, known, study_limit
from jaxinc.follow_up.graph import as_list
from jaxinc.follow_up.lives import PERSON_ROLES, deaths_in
from jaxinc.follow_up.persons import carried, refuse_repeated_ids
from jaxinc.follow_up.spells import Attrition, Totals, as_exact, counted
from jaxinc.tables.read import Source, as_table
from jaxinc.tables.reading import Reading
from jaxinc.tables.table import Table
from jaxinc.tables.times import Times
from jaxinc.tables.whole import IN_HAND

DIAGNOSIS_ROLES = ("id", "date", "code")

# Between two codes in a cell. "I63 9" and "E11,9" are one code, and so is the drug "A10 BA02".
_BETWEEN = re.compile(r"[;|]|[\s,/+]+(?=[A-Z]+\d|\d{3})")
_ATC = re.compile(r"[A-Z]\d\d[A-Z]{2}\d\d")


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
            `{"stroke": "I60-I64", "dementia": ["F00", "G30"]}`. Case, dots, spaces and a final
            `*` are ignored. A cell may list several codes.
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
        role: people.times(role, missing=role == "exit")
        for role in ("birth", "entry", "exit")
        if people.has(role) or role != "exit"
    }
    for role in {"entry", "exit"} & set(times):
        times[role] = study_limit(people, role, times[role], [known(dates)], IN_HAND)
    if people.has("death"):
        leaves = known(times.get("exit", Times(np.full(len(people), np.nan))))
        flagged = deaths_in(people, times["birth"], leaves, IN_HAND)
        times["death"] = flagged or people.times("death", missing=True)
    ends = [known(times[role]) for role in ("exit", "death") if role in times]
    onsets = {name: _at(dates, rows) for name, rows in firsts.items()}
    entry = _later(times["entry"], run_in)
    # Whoever is left out here must be known to have gone, or fallen ill, before follow-up begins.
    decisive = [*onsets.values(), *(ends if run_in else ())]
    delayed = delayed_entry(people, times["birth"], entry, decisive, IN_HAND)
    if delayed is not None:
        entry = Times(delayed)
    times["entry"] = entry
    kept = np.ones(len(people), dtype=bool)

    def totals() -> Totals:
        events = sum(np.count_nonzero(rows[kept] >= 0) for rows in firsts.values())
        return Totals(kept.sum(), kept.sum(), events, np.nan)

    attrition = Attrition.begin("cover", totals(), attrition.attach(pd.DataFrame()))
    for end in ends if run_in or delayed is not None else ():
        kept &= ~(end.upper <= entry.years)
    attrition = attrition.after("gone before the run-in ends", totals())
    for name in remove_prevalent:
        kept &= ~(
            before(onsets[name], entry) | (onsets[name].exact & (onsets[name].years == entry.years))
        )
        attrition = attrition.after(f"prevalent {name}", totals())

    own = {"id": people.frame[people.column("id")].array}
    own |= {name: _column(each) for name, each in {**times, **onsets}.items()}
    own |= {name: carried(people, name) for name in people.other_columns(PERSON_ROLES, every=True)}
    if not kept.any():
        raise InputError(f"Nobody in {people.name} is left after the run-in.")
    frame = attrition.attach(pd.DataFrame(own, people.frame.index)[kept])
    origin = "none" if people.reading.date_origin == "none" else None
    return Table(frame, people.name, reading=Reading(date_origin=origin))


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


def _codes_in(cell: str) -> set[str]:
    whole = _plain(cell)
    parts = [] if _ATC.fullmatch(whole) else _BETWEEN.split(cell.upper())
    return {whole, *map(_plain, parts)}


def _matching(name: str, prefixes: str | Sequence[str], labels: np.ndarray) -> np.ndarray:
    """Which of the distinct cells have a code of a condition, and False for an empty one."""
    cells, matches = list(map(_codes_in, labels)), np.zeros(len(labels) + 1, dtype=bool)
    unmatched = []
    for prefix in as_list(prefixes):
        ends = [end.rstrip("*%") for end in re.split("[-–]", _plain(prefix).rstrip("-"))]
        low, high = ends[0], ends[-1]
        if not low or len(ends) > 2 or len(low) != len(high) or low > high:
            raise InputError(
                f"The codes of {name}: {prefix!r} is not a prefix such as I63, or a range of "
                "prefixes of one length such as I60-I64."
            )
        size = len(low)
        found = [any(len(c) >= size and low <= c[:size] <= high for c in own) for own in cells]
        matches[:-1] |= np.array(found, dtype=bool)
        if not any(found):
            unmatched.append(prefix)
    examples = f"The table has codes such as {some(list(labels), 3)}."
    if not matches.any():
        warn(f"No code belongs to {name}. {examples}")
    elif unmatched:
        warn(f"Of the codes of {name}, no record has {some(unmatched, 10)}. {examples}")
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
    limits = times.limits
    if limits is not None:
        limits = np.where(rows >= 0, limits[:, rows], np.nan)
    return Times(np.append(times.years, np.nan)[rows], days, limits)


def _later(times: Times, years: float) -> Times:
    """Dates move by calendar months, as far as the years are whole months."""
    if not years:
        return times
    if _are_months(times) and 12 * years % 1 == 0:
        return Times.of_months(_months(times) + np.timedelta64(round(12 * years), "M"))
    if not times.exact and years % 1 == 0:
        return Times.of_spans(times.lower + years, times.upper + years)
    if times.dates is None:  # A span that would straddle two years has run in by its end.
        return Times(times.upper + years)
    months = int(12 * years + 1e-9)
    offset = pd.DateOffset(months=months, days=round((years - months / 12) * 365.25))
    return Times.of_dates((pd.DatetimeIndex(times.dates.astype("M8[s]")) + offset).to_numpy())


def _are_months(times: Times) -> bool:
    return not times.exact and bool(np.any(known(times).upper - known(times).lower < 0.5))


def _months(times: Times) -> np.ndarray:
    months = np.floor(12 * (np.nan_to_num(times.years, posinf=9999.99) - 1970))
    return np.where(np.isnan(times.years), np.datetime64("NaT", "M"), months.astype("M8[M]"))


def _column(times: Times) -> np.ndarray:
    """Cells that are read back as these times."""
    if times.dates is not None:
        return times.dates.astype("datetime64[s]")
    if times.exact:
        return as_exact(times.years)
    given, ends = ~np.isnan(times.years), known(times)
    if _are_months(times):
        return np.where(given, _months(times).astype(str), np.array(None))
    if not np.any(ends.upper - ends.lower > 1):
        return times.lower
    periods = [f"[{low:g}, {high:g})" for low, high in zip(ends.lower, ends.upper, strict=True)]
    return np.where(np.isnan(ends.years), np.array(None), periods)
