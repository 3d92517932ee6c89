"""Running checks on parts of a table, until all parts have agreed on what the whole is like.

A part asks `Whole` for each thing that depends on all rows, such as the largest time. At first it
gets its own value. Then the values of all parts are combined, and the parts run again with those.
Each round settles at least one more answer, and two rounds usually settle them all.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

import numpy as np

from jaxinc.errors import InputError, collect_notes, warn
from jaxinc.tables.stream.files import Rows
from jaxinc.tables.stream.scratch import Piece, ScratchFolder
from jaxinc.tables.table import Table
from jaxinc.tables.whole import NothingLeft, Whole

_V = TypeVar("_V")
# It gives an account of the whole table, and a function that counts the rows in hand.
Work: TypeAlias = Callable[[Table, Whole], tuple[Any, Callable[[], Any]]]


@dataclass(eq=False)
class Part(Whole):
    """One run on one part: what it was told, what it asked, and how it ended."""

    in_parts = True

    told: dict[Hashable, Any]
    asked: dict[Hashable, tuple[Any, Callable[[Any, Any], Any], bool]] = field(default_factory=dict)
    error: InputError | None = None
    account: Any = None
    counted: Any = None
    notes: list[str] = field(default_factory=list)

    def combined(
        self, key: Hashable, own: _V, combine: Callable[[_V, _V], _V], *, reported: bool = False
    ) -> _V:
        self.asked[key] = own, combine, reported
        return self.told.get(key, own)

    def first_row(self, key: Hashable, table: Table, chosen: np.ndarray) -> Any:
        assert isinstance(table, Rows)
        keys = table.frame.index.to_numpy()[chosen]
        return table.row_with(self.combined(key, keys.min(initial=np.iinfo(keys.dtype).max), min))

    def agrees_with(self, answers: dict[Hashable, Any]) -> bool:
        return all(
            reported or self.told.get(key, own) == answers[key]
            for key, (own, _, reported) in self.asked.items()
        )


def run_in_parts(
    folder: ScratchFolder,
    parts: Sequence[Sequence[Piece]],
    load: Callable[[Sequence[Piece]], Table],
    work: Work,
    add: Callable[[Any, Any], Any],
) -> tuple[Any, Any]:
    """The account, and the sum of all counts. Warnings and errors are those of the whole table."""
    told: dict[Hashable, Any] = {}
    counting = len(parts) == 1
    while True:
        answers: dict[Hashable, Any] = {}
        runs, total = [], None
        for run in folder.map(functools.partial(_run, load, work, told, counting), parts):
            for key, (own, combine, _) in run.asked.items():
                answers[key] = combine(answers[key], own) if key in answers else own
            if run.counted is not None:
                total = run.counted if total is None else add(total, run.counted)
            run.counted, run.told = None, told
            runs.append(run)
        if counting and all(run.agrees_with(answers) for run in runs):
            break
        told, counting = answers, True

    # A part that failed added nothing to later answers, so only the earliest failure is sure.
    failed = [(len(r.asked), getattr(r.error, "key", -1), k) for k, r in enumerate(runs) if r.error]
    if failed:
        raise InputError(str(runs[min(failed)[-1]].error))
    place, run = next((k, run) for k, run in enumerate(runs) if run.account is not None)
    if len(parts) > 1:  # For what is only reported.
        run = _run(load, work, answers, False, parts[place])
    for note in run.notes:
        warn(note)
    return run.account, total


def _run(
    load: Callable[[Sequence[Piece]], Table],
    work: Work,
    told: dict[Hashable, Any],
    counting: bool,
    pieces: Sequence[Piece],
) -> Part:
    part = Part(told)
    with collect_notes(quiet=True) as part.notes:
        try:
            part.account, count = work(load(pieces), part)
            part.counted = count() if counting else None
        except InputError as error:
            part.error = error.with_traceback(None)
        except NothingLeft:
            pass
    return part
