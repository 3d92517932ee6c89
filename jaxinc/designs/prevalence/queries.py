"""The groups, years and ages that a user asks a result about."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxinc.arguments import as_numbers
from jaxinc.designs.axes import as_shown, mid_year
from jaxinc.designs.prevalence.cells import Points
from jaxinc.designs.prevalence.survey import Survey
from jaxinc.errors import InputError

_MOST_ROWS = 200_000


def query(
    survey: Survey,
    age: Any,
    year: Any,
    covariates: Mapping[str, Any] | None,
    each_survey: bool = False,
) -> tuple[Points, pd.DataFrame]:
    """Every combination, with age running fastest, and the keys that name them.

    By default the ages are the middles of the survey's bands, and the time is halfway between the
    first survey and the last, or with `each_survey` that of each.
    """
    ages = np.unique(survey.age) if age is None else as_numbers("age", age)
    shown: np.ndarray | None = None
    if year is not None:
        if survey.cells.year is None:
            raise InputError(f"{survey.table.name} has no year column, so results have no year.")
        shown = as_numbers("year", year)
        exact = survey.table.reading.year_labels == "exact"
        times, shown = shown if exact else mid_year(shown), as_shown(shown)
    elif each_survey and survey.years.size > 1:
        times, shown = survey.years, np.unique(survey.cells.shown_years())
    else:
        times = np.array([survey.years[[0, -1]].mean()])
    profiles = survey.covariates.profiles(covariates)
    shape = (len(profiles), times.size, ages.size)
    if np.prod(shape) > _MOST_ROWS:
        raise InputError(
            f"That is {np.prod(shape):,} rows of results; the limit is {_MOST_ROWS:,}."
        )
    group, time, place = np.indices(shape).reshape(3, -1)
    keys = profiles.iloc[group].reset_index(drop=True).assign(age=ages[place])
    if shown is not None:
        keys["year"] = shown[time]
    return Points(survey.groups_of(profiles), group, ages[place], times[time]), keys
