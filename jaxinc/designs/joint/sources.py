"""All the sources of a model, read and laid end to end."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxinc.designs.base import Model
from jaxinc.designs.joint.people import read_follow_up, read_prevalent
from jaxinc.designs.joint.register import read_register
from jaxinc.designs.joint.source import Observations, Setting
from jaxinc.designs.joint.tables import read_deaths, read_onsets, read_published, read_survey
from jaxinc.errors import InputError, option
from jaxinc.likelihoods.joint import constant_terms
from jaxinc.tables.read import as_table, is_table
from jaxinc.tables.words import sex_of

_READERS: dict[str, Callable[[Any, Setting], list[Observations]]] = {
    "survey": read_survey,
    "cases": read_register,
    "onsets": read_onsets,
    "follow_up": read_follow_up,
    "prevalent": read_prevalent,
    "deaths": read_deaths,
    "published": read_published,
}


class Sources:
    """The cells of all sources, and the terms of their means.

    Attributes:
        cells: As in `Observations`, with each one's `source`, `law`, `constant` and `tabulated`.
        terms: Their `cell` is a place in `cells`.
        ages, years: The first and the last that any source covers. The years may be NaN.
    """

    def __init__(self, given: Mapping[str, Any], setting: Setting) -> None:
        parts: dict[str, list[Observations]] = {}
        for kind, sources in given.items():
            for name, source in _named(kind, sources).items():
                if name in parts:
                    raise InputError(f"Two sources are called {name!r}. Rename one.")
                parts[name] = _READERS[kind](_opened(kind, name, source), setting)
        if not parts:
            raise InputError(f"Give at least one source: {', '.join(map(option, _READERS))}.")
        _refuse_other_sexes({name: each[0] for name, each in parts.items()})

        cells: list[pd.DataFrame] = []
        terms = []
        for name, part in ((key, each) for key in parts for each in parts[key]):
            terms.append(part.terms.assign(cell=part.terms.cell + sum(map(len, cells))))
            own = part.cells.assign(source=name, law=part.law, tabulated=part.tabulated)
            own["constant"] = constant_terms(part.law, own.observed, own["size"])
            cells.append(own if "group" in own else own.assign(group=-1, duration=np.nan))
        self.cells = pd.concat(cells, ignore_index=True)
        self.terms = pd.concat(terms, ignore_index=True)
        # A cell without people, person-years or births says nothing.
        self.cells["filled"] = np.bincount(self.terms.cell, self.terms.weight.abs()) > 0
        ages = np.array([part.ages for each in parts.values() for part in each])
        self.ages = float(ages.min()), float(ages.max())
        self.years = float(self.cells.year.min()), float(self.cells.year.max())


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


def _opened(kind: str, name: str, source: Any) -> Any:
    if kind == "cases":
        return source
    if isinstance(source, Model):
        raise InputError(f"{option(kind)} takes the table itself, not a {type(source).__name__}.")
    return as_table(source, f"the source {name!r}")


def _refuse_other_sexes(parts: Mapping[str, Observations]) -> None:
    """Sources that state their sex must agree. Both sexes together are one population."""
    stated = {}
    for name, part in parts.items():
        if part.table.find("sex") is not None:
            sexes = {sex_of(label) for label in part.table.codes("sex", missing=True)[1]}
            if sexes and sexes <= {"female", "male", "total"}:
                stated[name] = "both" if len(sexes) > 1 or "total" in sexes else sexes.pop()
    if len(set(stated.values())) > 1:
        listed = ", ".join(f"{name!r}: {sex}" for name, sex in stated.items())
        raise InputError(
            f"The sources differ in sex ({listed}), but they must describe one population. "
            "Fit each sex apart."
        )
