"""Sources that are tables: surveys, onsets, deaths, published figures, and registers of cases."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxinc.designs.cases.model import CasesModel
from jaxinc.designs.joint.cells import BandAges, Observations, Setting, terms
from jaxinc.designs.prevalence.cells import Cells
from jaxinc.designs.prevalence.data import (
    SURVEY_ROLES,
    has_counts,
    has_people,
    read_counts,
    refuse_persons,
)
from jaxinc.errors import InputError, option, some, warn
from jaxinc.likelihoods.joint import BINOMIAL, LOGNORMAL
from jaxinc.process.lexis import Regions
from jaxinc.tables.table import Table

PUBLISHED = ("incidence", "healthy", "diseased", "ratio", "general", "remission")
_ONE_POPULATION = "make {} a covariate of the rates, fit each apart, or add them up."
# An open band that begins here holds too few events for its mean age to matter.
_VERY_OLD = 95
_SLACK = 1e-7


def located(
    table: Table, roles: Sequence[str], setting: Setting, groups: Any = 0, people: Any = None
) -> BandAges:
    """The rows' ages and times. Only rows of different `groups` may overlap."""
    keys = pd.DataFrame({"group": groups}, range(len(table)))
    cells = Cells(table, keys, roles, setting.open_age, _ONE_POPULATION, people)
    year = setting.undated(table, "year") if cells.year is None else cells.year
    return BandAges(table, cells.bands.lower, cells.bands.upper, cells.is_open, year)


def read_survey(table: Table, setting: Setting) -> list[Observations]:
    refuse_persons(table, ())
    cases, n = read_counts(table, None if has_counts(table) else setting.prevalence_per)
    people = n if has_people(table) else None
    rows = located(table, SURVEY_ROLES, setting, people=people)
    setting.check_ages(table, rows.lower, rows.upper, cases > 0)
    setting.check_years(table, rows.year)
    table.reject(
        (rows.age == setting.start_age) & (cases > 0),
        "there are cases at the start age, where nobody is ill yet. "
        + (f"Lower {option('start_age')}." if setting.start_age else "Write the age as a band."),
    )
    means = rows.means("prevalence", n, people, setting)
    return [Observations(table, rows.cells("prevalence", cases, n), means, rows.ages, BINOMIAL)]


def read_onsets(table: Table, setting: Setting) -> list[Observations]:
    if table.has("first_onsets") and not table.has("onsets"):
        measure = "first_onsets" if setting.remission else "onsets"
        return _in_population(table, setting, "first_onsets", measure)
    if setting.remission and table.has("onsets"):
        warn(
            f"People recover, so the onsets in {table.name} are taken to include recurrences. If "
            "only each person's first onset was counted, call the column first_onsets."
        )
    return _in_population(table, setting, "onsets", "onsets")


def read_deaths(table: Table, setting: Setting) -> list[Observations]:
    return _in_population(table, setting, "deaths", "general")


def _in_population(table: Table, setting: Setting, role: str, measure: str) -> list[Observations]:
    events, exposure = (table.numbers(name, negative=False) for name in (role, "exposure"))
    table.reject(
        (events > 0) & (exposure == 0),
        f"there are {role} but no exposure. Merge this row with a neighbour.",
    )
    recurs = measure == "onsets" and setting.remission
    if events.sum() > exposure.sum() and not recurs:
        raise InputError(
            f"{table.name} has {events.sum():,.0f} {role} in an exposure of {exposure.sum():,.6g}. "
            "The exposure must be the person-years of everyone, in years and not in thousands."
        )
    bands = table.bands("age")
    setting.require_open_age(table, np.isinf(bands.upper) & (bands.lower < _VERY_OLD))
    rows = located(table, ("age", "year", role, "exposure"), setting)
    setting.check_ages(table, rows.lower, rows.upper, (events > 0) & (role != "deaths"))
    setting.check_years(table, rows.year)
    means = rows.means(measure, exposure, exposure, setting)
    return [Observations(table, rows.cells(measure, events), means, rows.ages)]


def read_published(table: Table, setting: Setting) -> list[Observations]:
    measure = np.array([name.casefold() for name in table.text("quantity")])
    table.reject(
        ~np.isin(measure, PUBLISHED),
        lambda k: (
            f"quantity ({table.cell('quantity', k)!r}) must be one of {', '.join(PUBLISHED)}."
        ),
    )
    table.reject(
        (measure == "remission") & (not setting.remission),
        "the model has no remission. Give it one, or remove the row.",
    )
    value, lower, upper = (table.numbers(role) for role in ("estimate", "lower", "upper"))
    table.reject(
        ~((lower > 0) & (lower < value) & (value < upper)),
        "the interval is read on the log scale, so it needs 0 < lower < estimate < upper.",
    )
    table.reject(
        (measure != "ratio") & (measure != "remission") & (value > 2),
        lambda k: f"the rate ({value[k]:g}) must be per person-year, not per 1,000 or 100,000.",
    )
    if table.has("sex") and (sexes := table.codes("sex", missing=True)[1]).size > 1:
        raise InputError(
            f"{table.name} has figures for {some(list(sexes))}, but the rates do not depend on "
            "sex. Make it a covariate, or to keep one pass "
            f"{table.reading.where_option('sex', sexes[0])}."
        )
    rows = located(table, (), setting, np.arange(len(table)))
    setting.check_ages(table, rows.lower, rows.upper)
    setting.check_years(table, np.where(measure == "general", rows.year, np.inf))
    precision = (2 * special.ndtri(0.975) / np.log(upper / lower)) ** 2
    cells, means = rows.cells(measure, value, precision), rows.means(measure, 1.0, None, setting)
    return [Observations(table, cells, means, rows.ages, LOGNORMAL)]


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
