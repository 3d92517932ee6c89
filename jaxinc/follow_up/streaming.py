"""Tabulating episodes or persons that are too many for memory."""

import functools
import inspect
import operator
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, get_args

import pandas as pd

from jaxinc.arguments import as_increasing
from jaxinc.errors import InputError, check_choice, collect_notes, option, some
from jaxinc.follow_up.censoring import status_column
from jaxinc.follow_up.counts import holds_counts
from jaxinc.follow_up.data import FollowUp
from jaxinc.follow_up.episodes import EPISODE_ROLES
from jaxinc.follow_up.graph import Rules, SameDay, Transition, as_list
from jaxinc.follow_up.lexis import cell_edges
from jaxinc.follow_up.lives import PERSON_ROLES, refuse_overlooked
from jaxinc.follow_up.persons import (
    Events,
    History,
    episode_table,
    event_columns,
    holds_persons,
)
from jaxinc.follow_up.specification import Specification
from jaxinc.follow_up.tabulated import (
    Account,
    Scales,
    Tabulated,
    add_cells,
    count_cells,
    refuse_continuous,
)
from jaxinc.tables.covariates import covariate_columns
from jaxinc.tables.reading import Reading
from jaxinc.tables.stream.shuffle import Needs
from jaxinc.tables.stream.stream import Stream, open_stream
from jaxinc.tables.table import Table
from jaxinc.tables.whole import Whole

_ROLES = tuple(dict.fromkeys([*EPISODE_ROLES, *PERSON_ROLES]))
_READING = [each.name for each in fields(Reading) if each.name not in ("sheet", "prefix")]


def tabulate(
    files: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    cuts: Sequence[float] | None = None,
    strata: str | Sequence[str] = (),
    covariates: str | Sequence[str] = (),
    period_cuts: Sequence[float] | None = None,
    time_in_state: Sequence[float] | Mapping[str, Sequence[float]] | None = None,
    transitions: Transition | Sequence[Transition] = (),
    absorbing: str | Sequence[str] = (),
    censored: Any = None,
    same_day: SameDay = "separate",
    events: Events = (),
    initial: str = "healthy",
    history: History = "highest",
    changes: str | Sequence[str] = (),
    window: Sequence[Any] | None = None,
    grace: float | None = None,
    columns: Mapping[str, str] | None = None,
    scratch: str | os.PathLike[str] | None = None,
    client: Any = None,
    **reading: Any,
) -> Tabulated:
    """Count events and exposure in files of any size, for `MultistateModel`.

    `MultistateModel(tabulate(files, **options))` has the counts, rates and attrition of
    `MultistateModel(rows, **options)`. A person's rows may be in any order and in any of the files.

    Args:
        files: Text or Parquet files of episodes, or of persons with dates: a path, a folder, a
            pattern such as "claims/*.csv.gz", or a list of those. A folder named like
            `region=north` gives its files that column.
        cuts, strata, covariates, period_cuts, time_in_state, transitions, absorbing, censored,
            same_day: As for `MultistateModel`. A covariate must hold categories, or two numbers.
        events, initial, history, changes, window, grace: For persons, as for `episodes_from_dates`.
        columns: The files' column for each role, such as `{"id": "patient"}`.
        scratch: The folder for a temporary copy of the columns used; by default the system's. The
            workers of a cluster must share it, and the files, with this process.
        client: A Dask client, or a scheduler's address, whose workers do the work.
        reading: `where`, `header_row`, `encoding`, `separator`, `decimal`, `date_order`,
            `date_origin` and `year_labels`, as for `read_table`.
    """
    for name in set(reading) - set(_READING):
        raise InputError(
            f"tabulate has no argument {name!r}. Counts cannot carry weights, clusters or a trend, "
            f"and the options for reading are {some(_READING, 10)}."
        )
    if not isinstance(columns or {}, Mapping):
        raise InputError(f'columns must be a dict such as {{"id": "patient"}}; got {columns!r}.')
    for role in set(columns or ()) - set(_ROLES):
        raise InputError(f"{role!r} is not a role of the files. The roles are {some(_ROLES, 20)}.")
    request = Request(
        *(cuts, strata, covariates, period_cuts, time_in_state, transitions, absorbing, same_day),
        Dating(events, initial, history, changes, window, grace),
        censored,
    )
    stated = _Stated(**{name: value for name, value in reading.items() if value is not None})
    with (
        collect_notes() as notes,
        open_stream(
            files, stated, columns or {}, request.needs, scratch=scratch, client=client
        ) as stream,
    ):
        return request.tabulated(stream, notes)


def _with_reading_options(signature: inspect.Signature) -> inspect.Signature:
    """So that `help` lists each of them."""
    *own, rest = signature.parameters.values()
    more = [inspect.Parameter(name, rest.KEYWORD_ONLY, default=None) for name in _READING]
    return signature.replace(parameters=[*own, *more, rest])


tabulate.__signature__ = _with_reading_options(inspect.signature(tabulate))  # type: ignore[attr-defined]


class _Stated(Reading):
    """Its options are arguments of `tabulate` itself."""

    def option(self, name: str, *values: object) -> str:
        return super().option(name, *values).removesuffix(" to read_table")

    def where_option(self, column: str, value: str) -> str:
        return super().where_option(column, value).removesuffix(" to read_table")


@dataclass(frozen=True)
class Dating:
    """The arguments of `episodes_from_dates`."""

    events: Events = ()
    initial: str = "healthy"
    history: History = "highest"
    changes: str | Sequence[str] = ()
    window: Sequence[Any] | None = None
    grace: float | None = None

    @property
    def stated(self) -> bool:
        given = as_list(self.events) or as_list(self.changes)
        return bool(given) or self.window is not None or self.grace is not None


@dataclass(frozen=True, eq=False)
class Request:
    """What is to be tabulated."""

    cuts: Any = None
    strata: str | Sequence[str] = ()
    covariates: str | Sequence[str] = ()
    period_cuts: Any = None
    time_in_state: Any = None
    transitions: Any = ()
    absorbing: str | Sequence[str] = ()
    same_day: SameDay = "separate"
    dating: Dating = field(default_factory=Dating)
    censored: Any = None

    def __post_init__(self) -> None:
        """Some mistakes can be found before the files are read."""
        check_choice("same_day", self.same_day, get_args(SameDay))
        check_choice("history", self.dating.history, get_args(History))
        for name in ("cuts", "period_cuts"):
            if getattr(self, name) is not None:
                as_increasing(name, getattr(self, name), infinite=True)

    def needs(self, heading: Table) -> Needs:
        dating, labels = self.dating, self._columns(heading)
        if holds_counts(heading):
            raise InputError(
                f"{heading.name} holds counts, which need no stream. Put them in one file, and "
                "analyse that."
            )
        if holds_persons(heading):
            changes = list(map(heading.column, as_list(dating.changes)))
            roles = [role for role in PERSON_ROLES[1:] if heading.has(role)]
            events = [name for _, name in event_columns(heading, dating.events)]
            refuse_overlooked(heading, [*events, *changes], dating.window is not None, sample=True)
            labels = [name for name in labels if name not in changes]
            person = "id" if heading.has("id") else None
            needs = Needs(person, times=[*events, *changes, *roles], labels=labels)
        elif dating.stated:
            raise InputError(
                f"{option('events')}, {option('changes')}, {option('window')} and "
                f"{option('grace')} need one row for each person, with birth, entry and exit. "
                f"{heading.name} has no birth column, or has episodes."
            )
        else:
            timed = self.time_in_state is not None and heading.has("entered")
            dated = self.period_cuts is not None and heading.has("birth")
            numbers = ["start", "stop", *["entered"] * timed]
            status = [name for name in as_list(status_column(heading)) if name not in labels]
            needs = Needs("id", numbers, ["birth"] * dated, ["from", "to", *labels, *status])
        used = map(heading.column, filter(None, [needs.id, *needs.numbers, *needs.times]))
        for name in set(used) & set(labels):
            raise InputError(f"{name!r} holds ids or times, so it is no stratum or covariate.")
        return needs

    def transitions_in(self, stream: Stream) -> list[str]:
        """The names of all that occur."""
        with collect_notes(quiet=True):
            return stream.run(self._transitions, operator.add)[0]

    def tabulated(self, stream: Stream, notes: Sequence[str] = ()) -> Tabulated:
        """`notes` are being collected, and by the end hold this run's warnings."""
        heading = stream.heading
        for name in covariate_columns(heading, self.covariates or ()):
            if name in stream.labels:
                with collect_notes(quiet=True):
                    refuse_continuous(name, stream.labels[name].values())
        account, cells = stream.run(self._work, add_cells)
        persons, values = holds_persons(heading), {}
        for k, name in enumerate(account.columns):
            kept = cells.index.get_level_values(k)
            if name in stream.labels:
                # Whether a column holds numbers is decided before any person is left out.
                values[name] = stream.labels[name].values(None if persons else kept.unique())
            else:
                values[name] = pd.Series(["no", "yes"], ["no", "yes"], dtype="category")
            if name in covariate_columns(heading, self.covariates or ()):
                refuse_continuous(name, values[name])
        return Tabulated(heading.name, account, cells, values, vars(self), stream.origins, notes)

    def _columns(self, table: Table) -> list[str]:
        strata = map(table.column, as_list(self.strata))
        return list(dict.fromkeys([*strata, *covariate_columns(table, self.covariates or ())]))

    def _read(self, table: Table, whole: Whole) -> FollowUp:
        if holds_persons(table):
            table = episode_table(table, **vars(self.dating), whole=whole)
        rules = Rules(self.transitions, self.absorbing, self.censored, self.same_day)
        return FollowUp.read(table, rules, durations=self.time_in_state is not None, whole=whole)

    def _transitions(self, table: Table, whole: Whole) -> tuple[list[str], Callable[[], None]]:
        return list(self._read(table, whole).graph.names), lambda: None

    def _work(self, table: Table, whole: Whole) -> tuple[Account, Callable[[], pd.DataFrame]]:
        """The steps that `MultistateModel` takes, as far as its table of events and exposure."""
        data = self._read(table, whole)
        asked = self.cuts, self.strata, self.covariates, None, self.period_cuts, self.time_in_state
        specification = Specification(data, None, *asked)
        data = specification.narrow(data)
        data.warn_of_gaps()
        data.warn_of_ties(specification.cuts)
        data = data.timed(specification.time_in_state)
        edges = cell_edges(*data.span(), [], specification.cuts, 1, 0.0)
        scales = Scales(edges, specification.period_cuts, specification.duration_cuts)
        columns = self._columns(data.table)
        account = Account.of(data, specification, scales, columns)
        return account, functools.partial(count_cells, data, scales, columns)
