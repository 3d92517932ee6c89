"""From one row for each person, with dates, to episodes."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from jaxinc.errors import InputError, check_choice, column_option, option, warn
from jaxinc.follow_up.censoring import recurrent_remedy
from jaxinc.follow_up.graph import as_list
from jaxinc.follow_up.lives import PERSON_ROLES, Lives, refuse_overlooked
from jaxinc.follow_up.spells import as_exact, counted, identities
from jaxinc.tables.read import Source, as_table
from jaxinc.tables.table import Table
from jaxinc.tables.whole import IN_HAND, Whole

History: TypeAlias = Literal["highest", "latest", "combined"]
Events: TypeAlias = str | Sequence[str] | Mapping[str, str | Sequence[str]]

_DEAD = "dead"
_MOST_COMBINED = 6
_OWN_COLUMNS = ("id", "start", "stop", "from", "to", "birth", "entered")


def episodes_from_dates(
    persons: Source,
    events: Events = (),
    *,
    initial: str = "healthy",
    history: History = "highest",
    changes: str | Sequence[str] = (),
    window: Sequence[Any] | None = None,
    grace: float | None = None,
    columns: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Turn dates into the episodes that `MultistateModel` reads, with time as age.

    An event before entry decides the state at entry, and is no onset. Events on one day follow the
    order of `events`, with death last. They give episodes without length, to which the model
    applies its `same_day` rule. The model's `attrition()` lists what is left out here too.

    Args:
        persons: A table with `birth`, `entry`, `exit`, and optional `id` and `death`, as dates,
            decimal years, or whole years or months. `death` may also be 1 for a death at exit, and
            else 0. For time since something other than birth, name that column as `birth`.
        events: The columns of dates, each of which names the state that it leads to. Or a dict of
            one or more columns for each state: `{"ill": ["onset", "relapse"], "healthy": "cure"}`.
        initial: The state before any event.
        history: The state after several events. "highest" is the one listed last in `events`, so
            a stroke after dementia changes nothing. "latest" allows recovery and relapse.
            "combined" makes states such as "stroke+dementia".
        changes: Columns of dates that become covariates: "no" until the date and "yes" after it.
        window: The study's [start, end). It limits follow-up, and stands in for an entry or exit
            that is empty or open, such as 9999-12-31.
        grace: A death within so many years after exit extends follow-up to that death. By default
            it is not counted, with a warning.
        columns: The table's column for each role, such as `{"entry": "onset"}`.

    Returns:
        id, start, stop, from, to, birth (in decimal years), `entered` (the age at which the state
        began), and the table's other columns.
    """
    table = as_table(persons, "the persons", columns, PERSON_ROLES)
    episodes = episode_table(table, events, initial, history, changes, window, grace).frame
    episodes.index = pd.RangeIndex(len(episodes))
    for role in ("from", "to"):
        names = np.array([*episodes[role].cat.categories, None], dtype=object)
        episodes[role] = names[episodes[role].cat.codes]
    return episodes


def episode_table(
    table: Table,
    events: Events,
    initial: str,
    history: History,
    changes: str | Sequence[str],
    window: Sequence[Any] | None,
    grace: float | None,
    whole: Whole = IN_HAND,
) -> Table:
    """The episodes as a table whose rows keep the names that they had in `table`."""
    check_choice("history", history, get_args(History))
    sources = event_columns(table, events)
    states = list(dict.fromkeys([initial, *(state for state, _ in sources)]))
    switches = [table.column(name) for name in as_list(changes)]
    if _DEAD in states or table.find("death") in [name for _, name in sources]:
        raise InputError(f"Death is not one of the events. Its column is {column_option('death')}.")
    if history != "latest" and initial in dict(sources):
        raise InputError(f"A return to {initial!r} needs {option('history', 'latest')}.")
    if history == "combined" and len(states) > _MOST_COMBINED + 1:
        raise InputError(f"At most {_MOST_COMBINED} events can be combined.")
    refuse_repeated_ids(table)
    used = [*(name for _, name in sources), *switches]
    if not whole.in_parts:  # A part has only the columns that are used.
        refuse_overlooked(table, used, window is not None)

    lives = Lives(table, used[: len(sources)], window, grace, whole)
    times, attrition = lives.screen()
    moves = np.column_stack([times[:, :-1], *map(lives.age_at, switches)])
    leads_to = np.array([*(states.index(state) for state, _ in sources), *[-1] * len(switches)])
    person, found, repeats = _walk(lives, moves, leads_to.astype(int), times[:, -1], history)
    if number := whole.total("repeats", [repeats])[0]:
        warn(
            f"{table.name} has {counted(number, 'event')} of people who are already in that state. "
            "Such repeats are not counted, so the rate is that of a first event. For the rates of "
            f"a second and a third, give each column in {option('events')} a state of its own. "
            + recurrent_remedy(offered=True)
        )

    if history == "combined":
        subsets = range(2 ** (len(states) - 1))
        states = [
            "+".join(name for k, name in enumerate(states[1:]) if bits >> k & 1) or initial
            for bits in subsets
        ]
    places, names = pd.factorize(np.array([*states, _DEAD, None], dtype=object))
    others = [name for name in table.other_columns(PERSON_ROLES, every=True) if name not in used]
    for name in (name for name in [*others, *switches] if name.casefold() in _OWN_COLUMNS):
        raise InputError(
            f"Episodes have a column {name!r} of their own. Rename it in {table.name}."
        )
    ids = table.frame[table.column("id")] if table.has("id") else np.arange(1, len(table) + 1)
    own = {
        "id": pd.Series(ids).array[person],
        "start": found["start"],
        "stop": found["stop"],
        "from": pd.Categorical.from_codes(places[found["from"]], names),
        "to": pd.Categorical.from_codes(places[found["to"]], names),
        "birth": as_exact(lives.birth.years)[person],
        "entered": found["entered"],
    }
    for k, name in enumerate(switches):
        own[name] = pd.Categorical.from_codes(found["changed"][:, len(sources) + k], ["no", "yes"])
    own |= {name: carried(table, name)[person] for name in others}
    frame = pd.DataFrame(own, index=table.frame.index[person])
    totals = attrition.own._replace(events=np.count_nonzero(found["to"] != -1))
    attrition.after("events that do not change the state", totals).attach(frame)
    return dataclasses.replace(table, **vars(Table(frame, table.name)))


def event_columns(table: Table, events: Events) -> list[tuple[str, str]]:
    """Each column of events, after the state that it leads to."""
    named = events if isinstance(events, Mapping) else {name: name for name in as_list(events)}
    return [(str(state), table.column(c)) for state, own in named.items() for c in as_list(own)]


def holds_persons(table: Table) -> bool:
    return table.has("birth") and not table.has("from") and not table.has("start")


def carried(table: Table, name: str) -> Any:
    """A column for a new frame, which knows nothing of the file's decimal marks or labels."""
    cells = table.frame[name]
    if cells.dtype.kind in "fiubM" and name not in table.value_labels:
        return cells.array
    return table.values(name, missing=True).array


def refuse_repeated_ids(table: Table) -> None:
    if table.has("id"):
        table.reject(
            pd.Series(identities(table, "id")).duplicated().to_numpy(),
            lambda k: f"id {table.cell('id', k)} has an earlier row. Each person must have one.",
        )


def _walk(
    lives: Lives, moves: np.ndarray, leads_to: np.ndarray, death: np.ndarray, history: History
) -> tuple[np.ndarray, dict[str, np.ndarray], int]:
    """Follow everyone through their `moves` in order, and gather the episodes of each person.

    A move that leads to −1 changes a covariate. In the result, `to` is −2 for death. Last comes
    the number of events in follow-up that lead to the state which a person is in.
    """
    size = len(moves)
    state, since, entered = np.zeros(size, dtype=int), lives.start, lives.entry
    changed = np.zeros(moves.shape, dtype=np.int8)
    parts, repeats = [], 0

    def close(rows: np.ndarray, stop: np.ndarray, target: np.ndarray) -> None:
        person = np.flatnonzero(rows & lives.followed)
        columns = (since, stop, state, target, entered, changed)
        parts.append((person, *(column[person] for column in columns)))

    for column in np.argsort(moves, axis=1, kind="stable").T:
        time, event = moves[np.arange(size), column], leads_to[column]
        if history == "combined":
            following = state | 1 << np.maximum(event - 1, 0)
        else:
            following = event if history == "latest" else np.maximum(state, event)
        again = (event == state) & (event > 0) if history != "combined" else following == state
        repeats += int(np.sum(again & (event >= 0) & (time > since) & lives.followed))
        moving = ~np.isnan(time) & (event >= 0) & (following != state)
        switching = (event < 0) & (time < lives.stop)
        ends = (moving & (time >= since)) | (switching & (time > since))
        close(ends, time, np.where(moving, following, -1))
        since, entered = np.where(ends, time, since), np.where(moving, time, entered)
        state = np.where(moving, following, state)
        changed[switching, column[switching]] = 1
    died = ~np.isnan(death)
    close(died | (lives.stop > since) | (since == lives.start), lives.stop, np.where(died, -2, -1))

    person, *columns = (np.concatenate(each) for each in zip(*parts, strict=True))
    order = np.argsort(person, kind="stable")
    keys = ("start", "stop", "from", "to", "entered", "changed")
    found = {key: each[order] for key, each in zip(keys, columns, strict=True)}
    return person[order], found, repeats
