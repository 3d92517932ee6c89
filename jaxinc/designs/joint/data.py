"""All the sources of a model, read and laid end to end."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxinc.designs.base import Model
from jaxinc.designs.cases.births import BirthGroups
from jaxinc.designs.joint.cells import Observations, Setting
from jaxinc.designs.joint.follow_up import read_follow_up, read_prevalent
from jaxinc.designs.joint.populations import Populations, population_of
from jaxinc.designs.joint.tables import (
    read_deaths,
    read_onsets,
    read_published,
    read_register,
    read_survey,
    table_of,
)
from jaxinc.errors import InputError, check_choice, collect_notes, option
from jaxinc.likelihoods.joint import constant_terms
from jaxinc.rates.family import Family
from jaxinc.tables.axes import OLDEST_AGE
from jaxinc.tables.matching import describe
from jaxinc.tables.read import as_table, is_table
from jaxinc.tables.table import Table

_READERS: dict[str, Callable[[Any, Setting], list[Observations]]] = {
    "survey": read_survey,
    "cases": read_register,
    "onsets": read_onsets,
    "follow_up": read_follow_up,
    "prevalent": read_prevalent,
    "deaths": read_deaths,
    "published": read_published,
}


class Given:
    """The sources by name, each divided among the populations that the covariates make.

    Attributes:
        sources: Each one's kind, and by population its table or its `CasesModel`.
        labels: Those that all the populations share, such as their area.
        open_ages: The mean age in each source's open band, where that is stated.
        open_bands: The same by the age at which the band begins.
    """

    def __init__(
        self, given: Mapping[str, Any], open_age: Any, families: Mapping[str, Family]
    ) -> None:
        whole: dict[str, tuple[str, Any]] = {}
        tables: dict[str, Table] = {}
        for kind, sources in given.items():
            for name, source in _named(kind, sources).items():
                if name in tables:
                    raise InputError(f"Two sources are called {name!r}. Rename one.")
                tables[name], whole[name] = _opened(kind, name, source), (kind, source)
        if not tables:
            raise InputError(f"Give at least one source: {', '.join(map(option, _READERS))}.")
        self.populations = Populations(tables, families)
        self.labels = population_of(tables, self.populations.columns)
        self.sources: dict[str, tuple[str, Mapping[int, Any]]] = {}
        starts = {}
        for name, (kind, source) in whole.items():
            if kind == "cases":
                self.sources[name] = kind, self._registers(name, source)
                continue
            self.sources[name] = kind, (parts := self.populations.split(tables[name], self.labels))
            bands = [_open_band(kind, part) for part in parts.values() if open_age is not None]
            if bands := [start for start in bands if start is not None]:
                starts[name] = max(bands)  # type: ignore[type-var]
        self.open_ages = _open_ages(open_age, starts, list(tables))
        self.open_bands = {
            starts[name]: age for name, age in self.open_ages.items() if name in starts
        }

    def _registers(self, name: str, model: Any) -> dict[int, Any]:
        table = model._register.whole if self.populations.columns else table_of(model)
        with collect_notes(quiet=True):
            parts = self.populations.split(table, self.labels)
        if sum(map(len, parts.values())) < len(table):
            raise InputError(
                f"The model is of {describe(self.labels) or 'both sexes together'}, but {name!r} "
                "holds other cases too. Give its CasesModel only that population's cases and "
                "births."
            )
        if len(parts) == 1:
            return dict.fromkeys(parts, model)
        # This refuses births that are not by these groups.
        BirthGroups.of(
            model._register, self.populations.columns, model._given_births, model._births
        )
        return {k: model._part(rows) for k, rows in parts.items()}


class Sources:
    """The cells of all sources, and the terms of their means.

    Attributes:
        cells: As in `Observations`, with `source`, `population`, `law`, `constant` and `tabulated`.
        terms: Their `cell` is a place in `cells`.
        ages, years: The first and the last that any source covers. The years may be NaN.
    """

    def __init__(self, given: Given, setting: Setting) -> None:
        cells: list[pd.DataFrame] = []
        terms, ages, count = [], [], len(given.populations.labels)
        for name, (kind, sources) in given.sources.items():
            own_setting = dataclasses.replace(setting, open_age=given.open_ages.get(name))
            parts = {k: _READERS[kind](source, own_setting) for k, source in sources.items()}
            for k, part in ((key, each) for key in parts for each in parts[key]):
                terms.append(
                    part.terms.assign(cell=part.terms.cell + sum(map(len, cells)), population=k)
                )
                own = part.cells.assign(
                    source=name, population=k, law=part.law, tabulated=part.tabulated
                )
                own["constant"] = constant_terms(part.law, own.observed, own["size"])
                alone = {"group": -1, "duration": np.nan}
                groups = {"group": own.group * count + k} if "group" in own else alone
                cells.append(own.assign(**groups))
                ages.append(part.ages)
        self.cells = pd.concat(cells, ignore_index=True)
        self.terms = pd.concat(terms, ignore_index=True)
        # A cell without people, person-years or births says nothing.
        self.cells["filled"] = np.bincount(self.terms.cell, self.terms.weight.abs()) > 0
        self.ages = float(np.min(ages)), float(np.max(ages))
        self.years = float(self.cells.year.min()), float(self.cells.year.max())
        if setting.dated and self.years[1] - self.years[0] > 4 * OLDEST_AGE:
            first, last = self.cells.source[[self.cells.year.idxmin(), self.cells.year.idxmax()]]
            raise InputError(
                f"{first!r} is dated {self.years[0]:.0f} and {last!r} {self.years[1]:.0f}. The "
                "model depends on time, so all sources need calendar years or dates."
            )


def _named(kind: str, sources: Any) -> dict[str, Any]:
    """A dict of tables is several sources, and a dict of columns is one."""
    if sources is None:
        return {}
    if isinstance(sources, list | tuple):
        return {f"{kind} {number}": source for number, source in enumerate(sources, 1)}
    if isinstance(sources, Mapping) and all(
        isinstance(each, Model | Mapping) or (is_table(each) and not isinstance(each, pd.Series))
        for each in sources.values()
    ):
        return {str(name): source for name, source in sources.items()}
    return {kind: sources}


def _opened(kind: str, name: str, source: Any) -> Table:
    if kind == "cases":
        return table_of(source)
    if isinstance(source, Model):
        raise InputError(f"{option(kind)} takes the table itself, not a {type(source).__name__}.")
    return as_table(source, f"the source {name!r}")


def _open_band(kind: str, table: Table) -> float | None:
    """The age at which a table's open band begins."""
    if kind == "prevalent" or (kind == "follow_up" and table.has("start")):
        return None
    if not table.has("age"):
        return 0.0
    if kind == "follow_up" and table.has("age_end"):
        lower, upper = table.numbers("age"), table.numbers("age_end", infinite=True)
    else:
        bands = table.bands("age")
        lower, upper = bands.lower, bands.upper
    return float(lower[np.isinf(upper)].max()) if np.isinf(upper).any() else None


def _open_ages(open_age: Any, starts: Mapping[str, float], names: list[str]) -> dict[str, float]:
    """One mean age cannot serve both 65+ and 85+."""
    if isinstance(open_age, Mapping):
        for name in open_age:
            check_choice("A key of open_age", name, names)
        return dict(open_age)
    if len(set(starts.values())) > 1:
        bands = ", ".join(f"{start:g}+ in {name!r}" for name, start in starts.items())
        example = ", ".join(f'"{name}": AGE' for name in starts)
        raise InputError(
            f"The open bands differ ({bands}), so they need a mean age each. Pass "
            f"{option('open_age')}{{{example}}}."
        )
    return dict.fromkeys(starts, open_age)
