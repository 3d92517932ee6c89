"""What a report or a command may ask of a design. A design answers by subclassing `Report`."""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd

from jaxinc.errors import InputError
from jaxinc.inference.declared import entries
from jaxinc.inference.results import Intervals, Result
from jaxinc.report.drawing import Axes, curves, finish

ATTRITION = "Attrition"
_REPORTS: dict[type, type["Report"]] = {}


@dataclass(frozen=True)
class Reported:
    """The names of the quantities that are reported, and a command's options."""

    quantities: Collection[str] = ()
    options: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Methods:
    """One result in words, for the methods and the assumptions of a report.

    Empty sentences are left out.

    Attributes:
        data: A sentence on the size of the data.
        resampling: Completes "N bootstrap replicates, in which ...".
        variance: Completes "the delta method, with ...", for a result that has no likelihood fit.
        intervals: Sentences that follow those on the intervals.
    """

    title: str
    data: str
    methods: Sequence[str]
    assumptions: Sequence[str]
    resampling: str = ""
    variance: str = ""
    intervals: Sequence[str] = ()


class Report:
    """The tables, the words and the plots of one result. These defaults suit any design.

    Attributes:
        result, model: What is reported.
        fit: The fit behind a bootstrap, or else the result itself.
    """

    def __init__(self, result: Any) -> None:
        self.result, self.model, self.intervals = result, result.model, Intervals.of(result)
        self.fit, self.entries = self.intervals.fit, entries(type(result))

    @classmethod
    def register(cls, model: type) -> None:
        _REPORTS[model] = cls

    @property
    def headings(self) -> dict[str, str]:
        """Each quantity's meaning and unit, by its name."""
        return {"parameter": "Parameters"} | {
            name: each.heading for name, each in self.entries.items()
        }

    def tables(
        self, level: float, names: Sequence[str] | None = None, **asked: Any
    ) -> dict[str, pd.DataFrame]:
        """These quantities, or the default ones. Each gets what it takes of `asked`."""
        if names is None and not self.entries:
            return {"parameter": self.result.summary(level=level)}
        asked, tables, made = self.completed(asked), {}, dict[Any, pd.DataFrame]()
        for name in self.defaults() if names is None else names:
            entry = self.entries[name]
            method = getattr(self.result, entry.method)
            key = (entry.method, *entry.arguments.items())
            if key not in made:
                taken = inspect.signature(method).parameters
                own = {k: each for k, each in asked.items() if k in taken}
                made[key] = method(**own, **entry.arguments, level=level)
            rows = made[key]
            if name in set(rows.get("quantity", ())):
                rows = rows[rows.quantity == name].drop(columns="quantity")
            tables[name] = rows.drop(columns=list(entry.arguments), errors="ignore")
        return tables

    def defaults(self) -> list[str]:
        """The names of the quantities that are reported unasked."""
        own = {name: each.default for name, each in self.entries.items()}
        return [
            name for name, each in own.items() if (each(self.result) if callable(each) else each)
        ]

    def completed(self, asked: dict[str, Any]) -> dict[str, Any]:
        """The arguments of the quantities, with any defaults that only a report has."""
        return asked

    def printed(self) -> dict[str, pd.DataFrame]:
        """The other tables that a command prints, by their headings."""
        return {}

    def details(self) -> dict[str, pd.DataFrame]:
        """Attrition and diagnostics for the page, by their headings."""
        return {}

    def methods(self, asked: Reported) -> Methods:
        """The design's method and assumptions, in words."""
        return Methods(
            "Estimates from a custom likelihood",
            f"The data were {self.model.sample_size:,.0f} units.",
            [self.fitted_by("a likelihood written for this analysis")],
            [
                "The units are independent. All other assumptions are those of the likelihood's "
                "author."
            ],
            resampling="the data were drawn anew",
        )

    def fitted_by(self, likelihood: str) -> str:
        """A sentence on how a likelihood gave the estimates."""
        if self.intervals.posterior is not None:
            return f"Inference was Bayesian, with {likelihood}."
        return f"The model was fitted by maximising {likelihood}."

    def plots(self) -> Mapping[str, Callable[..., None]]:
        """Functions of (result, ax, level) by kind. By default, each default quantity by age."""
        methods = {
            name: getattr(self.result, self.entries[name].method) for name in self.defaults()
        }
        by_age = [
            name for name, each in methods.items() if "age" in inspect.signature(each).parameters
        ]
        return {name: partial(self._by_age, name) for name in by_age}

    def plot_options(
        self, quantities: Mapping[str, pd.DataFrame], options: Mapping[str, Any]
    ) -> Mapping[str, Mapping[str, Any]]:
        """For each kind of plot, the options with which it answers the question of these tables.

        `options` are those of the command.
        """
        return {}

    def _by_age(self, name: str, result: Any, ax: Axes, level: float) -> None:
        table = self.tables(level, [name])[name]
        curves(ax, table, [key for key in table.columns[:-4] if key != "age"])
        finish(ax, "Age", "", f"{self.headings[name]}, with {100 * level:g}% interval")


def report_of(result: Any) -> Report:
    """As the design of the result's model tells it."""
    if not isinstance(result, Result):
        raise InputError(
            "A report or a plot takes a fit, a bootstrap or a posterior; got a "
            f"{type(result).__name__}."
        )
    return next((_REPORTS[k] for k in type(result.model).__mro__ if k in _REPORTS), Report)(result)


def listed(items: Iterable[Any]) -> str:
    """a, b and c"""
    texts = [f"{item:g}" if isinstance(item, float) else str(item) for item in items]
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))
