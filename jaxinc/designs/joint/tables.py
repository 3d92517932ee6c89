"""Sources that are tables by age: surveys, a population's onsets or deaths, published figures."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from jaxinc.designs.joint.source import Observations, Setting, terms
from jaxinc.designs.prevalence.cells import Cells
from jaxinc.designs.prevalence.counts import read_counts
from jaxinc.designs.prevalence.survey import SURVEY_ROLES
from jaxinc.likelihoods.joint import BINOMIAL, LOGNORMAL
from jaxinc.tables.table import Table

PUBLISHED = ("incidence", "healthy", "diseased", "ratio", "general", "remission")
_ONE_POPULATION = "a joint model describes one population, so fit each {} apart or add them up."


def located(
    table: Table, roles: Sequence[str], setting: Setting, *, repeats: bool = False
) -> tuple[np.ndarray, np.ndarray, tuple[float, float]]:
    """Each row's middle age and its time, and the ages that the table covers."""
    keys = pd.DataFrame({"row": range(len(table))} if repeats else {}, range(len(table)))
    cells = Cells(table, keys, roles, setting.open_age, _ONE_POPULATION)
    setting.check_ages(table, cells.bands.lower, cells.bands.upper)
    year = setting.undated(table, "year") if cells.year is None else cells.year
    return cells.age, year, (float(cells.bands.lower.min()), float(cells.bands.upper.max()))


def read_survey(table: Table, setting: Setting) -> list[Observations]:
    cases, n = read_counts(table, None)
    age, year, ages = located(table, SURVEY_ROLES, setting)
    setting.check_years(table, year)
    table.reject(
        (age == setting.start_age) & (cases > 0), "there are cases at the start age. Lower it."
    )
    points = terms(np.arange(len(table)), "prevalence", age, year, n)
    return [Observations.at_points(table, points, cases, ages, n, law=BINOMIAL)]


def read_onsets(table: Table, setting: Setting) -> list[Observations]:
    return _in_population(table, setting, "onsets", "onsets")


def read_deaths(table: Table, setting: Setting) -> list[Observations]:
    return _in_population(table, setting, "deaths", "general")


def _in_population(table: Table, setting: Setting, role: str, measure: str) -> list[Observations]:
    events, exposure = (table.numbers(name, negative=False) for name in (role, "exposure"))
    table.reject(
        (events > 0) & (exposure == 0),
        f"there are {role} but no exposure. Merge this row with a neighbour.",
    )
    age, year, ages = located(table, ("age", "year", role, "exposure"), setting)
    setting.check_years(table, year)
    points = terms(np.arange(len(table)), measure, age, year, exposure)
    return [Observations.at_points(table, points, events, ages)]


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
    age, year, ages = located(table, (), setting, repeats=True)
    setting.check_years(table, np.where(measure == "general", year, np.inf))
    precision = (2 * special.ndtri(0.975) / np.log(upper / lower)) ** 2
    points = terms(np.arange(len(table)), measure, age, year)
    return [Observations.at_points(table, points, value, ages, precision, law=LOGNORMAL)]
