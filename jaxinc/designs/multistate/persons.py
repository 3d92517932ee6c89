"""From one row for each person, with dates, to episodes."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from jaxinc.designs.axes import instant
from jaxinc.designs.multistate.attrition import Attrition, Totals, counted
from jaxinc.designs.multistate.graph import as_list
from jaxinc.designs.multistate.spells import identities
from jaxinc.errors import InputError, check_choice, column_option, option, warn
from jaxinc.tables.read import Source, as_table
from jaxinc.tables.table import Table
from jaxinc.tables.whole import IN_HAND, Whole

PERSON_ROLES = ("id", "birth", "entry", "exit", "death")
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
    columns: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Turn dates into the episodes that `MultistateModel` reads, with time as age.

    An event before entry decides the state at entry, and is no onset. Events on one day follow the
    order of `events`, with death last. They give episodes without length, to which the model
    applies its `same_day` rule. The model's `attrition()` lists what is left out here too.

    Args:
        persons: A table with `birth`, `entry`, `exit`, and optional `id` and `death`, as dates or
            decimal years. For time since something other than birth, name that column as `birth`.
        events: The columns of dates, each of which names the state that it leads to. Or a dict of
            one or more columns for each state: `{"ill": ["onset", "relapse"], "healthy": "cure"}`.
        initial: The state before any event.
        history: The state after several events. "highest" is the one listed last in `events`, so
            a stroke after dementia changes nothing. "latest" allows recovery and repeated visits.
            "combined" makes states such as "stroke+dementia".
        changes: Columns of dates that become covariates: "no" until the date and "yes" after it.
        window: The study's [start, end). It limits follow-up, and stands in for an entry or exit
            that is empty or open, such as 9999-12-31.
        columns: The table's column for each role, such as `{"entry": "onset"}`.

    Returns:
        id, start, stop, from, to, birth (in decimal years), `entered` (the age at which the state
        began), and the table's other columns.
    """
    table = as_table(persons, "the persons", columns, PERSON_ROLES)
    episodes = episode_table(table, events, initial, history, changes, window).frame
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

    lives = _Lives(table, window)
    times = np.column_stack([lives.age_at(name) for _, name in sources] + [lives.death])
    times, attrition = lives.screen(times, whole)
    moves = np.column_stack([times[:, :-1], *map(lives.age_at, switches)])
    leads_to = np.array([*(states.index(state) for state, _ in sources), *[-1] * len(switches)])
    person, found = _walk(lives, moves, leads_to.astype(int), times[:, -1], history)

    if history == "combined":
        subsets = range(2 ** (len(states) - 1))
        states = [
            "+".join(name for k, name in enumerate(states[1:]) if bits >> k & 1) or initial
            for bits in subsets
        ]
    places, names = pd.factorize(np.array([*states, _DEAD, None], dtype=object))
    used = [*(name for _, name in sources), *switches]
    others = [name for name in table.other_columns(PERSON_ROLES) if name not in used]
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
        "birth": lives.birth.years[person],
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


class _Lives:
    """Each person's ages of entry, exit and death, and of the `start` and `stop` of follow-up."""

    def __init__(self, table: Table, window: Sequence[Any] | None) -> None:
        self._table, self.birth = table, table.times("birth")
        table.reject(np.isinf(self.birth.years), "birth is not a date in the past.")
        self._opens, self._closes = self._window(window)
        unknown = np.full(len(table), np.nan)
        self.death = self.age_at("death") if table.has("death") else unknown
        if window is None or table.has("entry"):
            table.times("entry", missing=window is not None)
        entry = self.age_at("entry") if table.has("entry") else unknown
        leaves = self.age_at("exit") if table.has("exit") else unknown
        table.reject(
            leaves < entry,
            lambda k: f"exit ({table.cell('exit', k)}) is before entry ({table.cell('entry', k)}).",
        )
        self.entry = np.where(np.isnan(entry), np.maximum(self._opens, 0), entry)
        table.reject(np.isinf(self.entry), "entry is not a date in the past.")
        self.exit = np.fmin(leaves, self.death)
        self.exit = np.where(np.isnan(self.exit), self._closes, self.exit)
        table.reject(
            np.isinf(self.exit),
            f"exit is empty or open, and the person has not died. Give the study's start and end "
            f"as {option('window')}, and follow-up is censored at the end.",
        )
        self.start = np.maximum(self.entry, self._opens)
        self.stop = np.minimum(self.exit, self._closes)
        self.followed = (self.start <= self.stop) & (self.start < self._closes)

    def age_at(self, role: str) -> np.ndarray:
        """NaN for a date that is empty or open."""
        table = self._table
        ages = table.times(role, missing=True).since(self.birth)
        table.reject(
            ages < 0,
            lambda k: f"{role} ({table.cell(role, k)}) is before birth ({table.cell('birth', k)}).",
        )
        return np.where(np.isinf(ages), np.nan, ages)

    def screen(self, times: np.ndarray, whole: Whole) -> tuple[np.ndarray, Attrition]:
        """Blank the events that come too late, and account for all that are not onsets."""
        table, counts = self._table, ~np.isnan(times)

        def totals(people: np.ndarray, start: np.ndarray, stop: np.ndarray) -> Totals:
            exposure = np.sum(np.maximum(stop - start, 0) * people)
            size, events = np.count_nonzero(people), np.count_nonzero(counts & people[:, None])
            return Totals(size, size, events, exposure)

        people = np.ones(len(table), dtype=bool)
        read = totals(people, self.entry, self.exit)
        attrition = Attrition.begin("persons", read, table.frame, whole)
        people = ~(self.death < self.entry)
        attrition = attrition.after("dead before entry", totals(people, self.entry, self.exit))
        people = self.followed
        attrition = attrition.after(
            "not followed in the window", totals(people, self.entry, self.exit)
        )
        problem = f"Nobody in {table.name} is alive and followed within the window."
        whole.require("followed in the window", int(people.sum()), problem)
        posthumous = (times > self.death[:, None]) & people[:, None]
        if number := whole.count("events after death", posthumous):
            first = whole.first_row("first after death", table, posthumous.any(axis=1))
            warn(
                f"{table.name} has {counted(number, 'event')} after death, the first in "
                f"row {first}. They are left out."
            )
        late = (times > self.stop[:, None]) | (times >= self._closes[:, None])
        cover, within = (self.entry, self.exit), (self.start, self.stop)
        for reason, gone, limits in (
            ("events after death", posthumous, cover),
            ("events after exit", times > self.exit[:, None], cover),
            ("prevalent at entry", times < self.start[:, None], cover),
            ("outside the window", late, within),
        ):
            counts = counts & ~gone
            attrition = attrition.after(reason, totals(people, *limits))
        return np.where(late, np.nan, times), attrition

    def _window(self, window: Sequence[Any] | None) -> tuple[np.ndarray, np.ndarray]:
        """Each person's age when the window opens and closes."""
        size = len(self._table)
        if window is None:
            return np.full(size, -np.inf), np.full(size, np.inf)
        ends = as_list(window)
        if len(ends) != 2:
            raise InputError("window must be a start and an end, such as 2004 and 2014.")
        times = [instant("window", end) for end in ends]
        if not times[0].years[0] < times[1].years[0]:
            raise InputError(f"The window's end ({ends[1]}) must come after its start ({ends[0]}).")
        opens, closes = (each.since(self.birth) for each in times)
        return opens, closes


def _walk(
    lives: _Lives, moves: np.ndarray, leads_to: np.ndarray, death: np.ndarray, history: History
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Follow everyone through their `moves` in order, and gather the episodes of each person.

    A move that leads to −1 changes a covariate. In the result, `to` is −2 for death.
    """
    size = len(moves)
    state, since, entered = np.zeros(size, dtype=int), lives.start, lives.entry
    changed = np.zeros(moves.shape, dtype=np.int8)
    parts = []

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
    return person[order], {key: each[order] for key, each in zip(keys, columns, strict=True)}
