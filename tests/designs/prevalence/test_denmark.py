import numpy as np
import pandas as pd
import pytest

import jaxinc as ji


@pytest.mark.parametrize("first", [1996, 2000, 2004, 2007])
@pytest.mark.parametrize("sex", ["female", "male"])
def test_two_years_prevalence_gives_the_register_s_incidence(sex, first):
    register = ji.datasets.denmark_register()
    rows = register[(register.sex == sex) & register.year.between(first, first + 5)]
    ends = rows.year.isin([first, first + 5])
    survey = rows[ends].eval("n = years_healthy + years_diseased")
    pooled = rows.groupby("age", as_index=False).sum(numeric_only=True)
    mortality = pd.DataFrame(
        {
            "age": pooled.age,
            "healthy": pooled.deaths_healthy / pooled.years_healthy,
            "diseased": pooled.deaths_diseased / pooled.years_diseased,
        }
    )
    survey = survey[["year", "age", "years_diseased", "n"]]
    fit = ji.PrevalenceModel(survey, mortality=mortality, columns={"cases": "years_diseased"}).fit()

    # The period runs from the middle of the first year to the middle of the last.
    counts = (
        rows[["onsets", "years_healthy"]].mul(1 - ends / 2, axis=0).groupby(rows.age // 10).sum()
    )
    truth = (counts.onsets / counts.years_healthy).loc[3:8].to_numpy()
    error = fit.mean_incidence(range(30, 91, 10)).estimate / truth - 1
    assert np.abs(error).mean() <= 0.055
