"""The check of a survey that starts at some age, such as 65, when the disease can begin earlier."""

import numpy as np
import pandas as pd

from jaxinc.designs.prevalent_cohort.cohort import Cohort
from jaxinc.designs.prevalent_cohort.follow_up import ages_at_onset
from jaxinc.errors import option, warn


def warn_of_youngest_age(cohort: Cohort) -> None:
    if cohort.census is None:
        _warn_of_earlier_onsets(cohort)
    elif cohort.census.edges[0] > 0 and not cohort.earlier and cohort.screened:
        _warn_of_none_earlier(cohort)


def _warn_of_earlier_onsets(cohort: Cohort) -> None:
    """Without a census, P/μ takes those who come into the survey's ages ill for onsets there."""
    table = cohort.table
    if table.has("onset_age"):
        if isinstance(
            (given := table.values("onset_age", missing=True)).dtype, pd.CategoricalDtype
        ):
            return
        age = given.to_numpy()
    elif table.has("birth") and not table.missing("birth").any():
        age = ages_at_onset(table, cohort.follow_up)
    else:
        return
    if age is None or len(cohort) < 50 or np.isnan(age).any():
        return
    youngest = np.min(age + cohort.backward)
    if (share := np.mean(age < youngest - 1)) > 0.1 and youngest < 100:
        warn(
            f"No case was recruited before age {youngest:.0f}, but {share:.0%} began earlier. If "
            "only older people were screened, those are no onsets among them, and incidence and "
            f"duration are wrong. Pass {option('census')} with the ages that were screened."
        )


def _warn_of_none_earlier(cohort: Cohort) -> None:
    """The cases that began in the first band show how many should have begun just before it."""
    assert cohort.census is not None
    first = cohort.case_weights[cohort.band == 0].sum() / np.sum(cohort.sampling.weights)
    if first / cohort.census.share[0] > 0.04:
        warn(
            f"No case began before age {cohort.census.edges[0]:g}, though the disease is common "
            "just after it. If such cases were left out, put them back: they now count as "
            "disease-free, so prevalence and incidence among the disease-free are too low."
        )
