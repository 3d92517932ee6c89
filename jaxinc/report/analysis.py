"""An analysis as a report needs it: each group's results, and what they were made from."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from jaxinc.errors import JaxincError, JaxincWarning, collect_notes, warn
from jaxinc.report.base import Report, report_of
from jaxinc.tables.matching import describe
from jaxinc.tables.origins import Origin

Group = Mapping[str, str]


@dataclass(frozen=True)
class Outcome:
    """One group's analysis.

    Attributes:
        result: The fit, bootstrap or posterior.
        quantities: The tables of estimates, by the name that they have in `quantity`.
        details: Other tables by their headings, such as tests of fit and attrition.
        others: Further results that gave some of the quantities.
    """

    result: Any
    quantities: Mapping[str, pd.DataFrame]
    details: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    others: Sequence[Any] = ()

    @property
    def reports(self) -> list[Report]:
        others = (other for other in self.others if other is not self.result)
        return [report_of(each) for each in (self.result, *others)]


@dataclass(frozen=True)
class Analysis:
    """All groups of one run.

    Attributes:
        headings: Those that the options make other than the design's own.
        command: The name of the command; None for a call from Python.
        options: The command's options, or those of the call.
    """

    outcomes: Sequence[tuple[Group, Outcome]]
    headings: Mapping[str, str]
    level: float
    inputs: Sequence[Origin]
    warnings: Sequence[str]
    command: str | None
    options: Mapping[str, Any]

    @property
    def quantities(self) -> dict[str, pd.DataFrame]:
        return gathered([(group, outcome.quantities) for group, outcome in self.outcomes])

    def heading(self, name: str) -> str:
        """A quantity's meaning and unit."""
        own = (report.headings for _, outcome in self.outcomes for report in outcome.reports)
        return next((each[name] for each in (self.headings, *own) if name in each), name)


def gathered(groups: Sequence[tuple[Group, Mapping[str, pd.DataFrame]]]) -> dict[str, pd.DataFrame]:
    """Each name's tables one under another, led by the columns that name the group."""
    parts: dict[str, list[pd.DataFrame]] = {}
    for group, tables in groups:
        for name, rows in tables.items():
            labels = {column: label for column, label in group.items() if column not in rows}
            parts.setdefault(name, []).append(rows.assign(**labels)[[*labels, *rows]])
    return {name: pd.concat(tables, ignore_index=True) for name, tables in parts.items()}


def within(group: Group, message: object) -> str:
    return f"{describe(group)}: {message}" if group else str(message)


@contextmanager
def warning_for(group: Group) -> Iterator[list[str]]:
    """Name the group in what goes wrong. Once the block is over, the list holds its warnings."""
    notes: list[str] = []
    if not group:
        with collect_notes() as notes:
            yield notes
        return
    try:
        with warnings.catch_warnings(), collect_notes() as notes:
            warnings.simplefilter("ignore", JaxincWarning)
            yield notes
    except JaxincError as error:
        raise type(error)(within(group, error)) from None
    finally:
        notes[:] = [within(group, note) for note in notes]
        for note in notes:
            warn(note)
