"""A register of cases with its births, as cells that divide its window between them."""

from typing import Any

import numpy as np
import pandas as pd

from jaxinc.designs.cases.model import CasesModel
from jaxinc.designs.joint.cells import Observations, Setting, terms
from jaxinc.errors import InputError, option
from jaxinc.process.lexis import Regions
from jaxinc.tables.table import Table

_SLACK = 1e-7


def table_of(model: Any) -> Table:
    """The rows with cases, of a model that can serve as a source."""
    if not isinstance(model, CasesModel) or model._basis != "known":
        raise InputError(
            f"{option('cases')} takes a CasesModel with its window and its known births, as in "
            f"CasesModel(table, (1993, 2004), births). Without births, give {option('onsets')}."
        )
    return model._register.table


def read_register(model: CasesModel, setting: Setting) -> list[Observations]:
    """The cells are as fine as the table allows, down to a year, and include the empty ones.

    A register holds each person's first onset only.
    """
    register = model._register
    table, rows, window = register.table, register.regions, register.window
    setting.refuse_start_year(table)
    setting.check_ages(
        table, rows.age[0] if rows.exact else rows.age[1] - _SLACK, rows.age[0], True
    )
    youngest, oldest = register.ages if model._age_range is None else model._age_range
    youngest = max(np.floor(youngest), setting.start_age)
    oldest = np.floor(oldest) + 1 if rows.exact and model._age_range is None else oldest
    spans = (youngest, oldest), (window[0] - oldest, window[1] - youngest), window

    limits = rows.age, rows.birth, rows.onset
    edges = [_cuts(*each, rows.exact) for each in zip(limits, spans, strict=True)]
    shape = [each.size - 1 for each in edges]
    places = [
        np.clip(np.searchsorted(cuts, each[0] + _SLACK) - 1, 0, cuts.size - 2)
        for cuts, each in zip(edges, limits, strict=True)
    ]
    counts = np.bincount(np.ravel_multi_index(places, shape), register.count, np.prod(shape))
    age, birth, onset = (
        np.stack([cuts[place], cuts[place + 1]])
        for cuts, place in zip(edges, np.indices(shape).reshape(3, -1), strict=True)
    )
    age = np.stack(
        [np.maximum(age[0], onset[0] - birth[1]), np.minimum(age[1], onset[1] - birth[0])]
    )
    possible = age[1] - age[0] > _SLACK
    table.reject(
        ~possible[np.ravel_multi_index(places, shape)],
        f"the onset cannot lie between the ages {youngest:g} and {oldest:g}.",
    )
    regions = Regions(age, birth, onset).take(possible)

    nodes = regions.nodes([model._births], np.array(setting.jumps), setting.dated)
    cell, at, born, weight = (
        each.ravel()
        for each in np.broadcast_arrays(
            nodes.region[:, None], nodes.age[:, None], nodes.birth, nodes.weight
        )
    )
    columns = {"age": regions.age.mean(axis=0), "year": regions.onset.mean(axis=0)}
    cells = pd.DataFrame(columns).assign(measure="cases", observed=counts[possible], size=1.0)
    points = terms(cell, "cases", at, born + at, weight)
    sparse = bool(rows.exact or not table.has("count"))
    return [Observations(table, cells, points, (youngest, oldest), tabulated=sparse)]


def _cuts(limits: np.ndarray, span: tuple[float, float], exact: bool) -> np.ndarray:
    """The ends of `span`, and the whole numbers and limits within it that divide no row."""
    cuts = np.union1d(np.arange(np.ceil(span[0]), span[1]), [] if exact else limits.round(9))
    cuts = cuts[(cuts > span[0] + _SLACK) & (cuts < span[1] - _SLACK)]
    begun = np.searchsorted(np.sort(limits[0]), cuts - _SLACK)
    ended = np.searchsorted(np.sort(limits[1]), cuts + _SLACK)
    return np.concatenate([span[:1], cuts[begun <= ended], span[1:]])
