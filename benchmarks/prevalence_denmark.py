"""The default model against the Danish register's own incidence, for every five-year period.

Each figure is the mean absolute error, in per cent, over the ten-year bands from 30 to 89.
"no model" balances the register's prevalence and deaths along cohorts, without any fit. It shows
how far the register's onsets are from what its other columns imply.
"""

import warnings

import numpy as np
import pandas as pd

import jaxinc as ji

CUTS, GAP = range(30, 91, 10), 5
SHARES = np.array([0.5, *[1] * (GAP - 1), 0.5])  # From one mid-year to the other.


def error_of_fit(rows: pd.DataFrame, years: list[int]) -> float:
    survey = rows[rows.year.isin(years)].eval("n = years_healthy + years_diseased")
    survey = survey.rename(columns={"years_diseased": "cases"})[["year", "age", "cases", "n"]]
    mortality = rows.groupby("age", as_index=False).sum(numeric_only=True)
    mortality["healthy"] = mortality.deaths_healthy / mortality.years_healthy
    mortality["diseased"] = mortality.deaths_diseased / mortality.years_diseased
    fit = ji.PrevalenceModel(survey, mortality=mortality[["age", "healthy", "diseased"]]).fit()
    share = SHARES[rows.year - rows.year.min()]
    counts = rows[["onsets", "years_healthy"]].mul(share, axis=0).groupby(rows.age // 10).sum()
    truth = (counts.onsets / counts.years_healthy).loc[3:8].to_numpy()
    return np.abs(fit.mean_incidence(CUTS).estimate / truth - 1).mean()


def error_of_accounts(rows: pd.DataFrame) -> float:
    cells = rows.assign(step=rows.year - rows.year.min())
    cells["middle"] = cells.age - cells.step + GAP // 2  # The cohort's age halfway.
    cells = cells[cells.middle.between(30, 89)]
    p = cells.years_diseased / (cells.years_diseased + cells.years_healthy)
    excess = cells.eval("deaths_diseased / years_diseased - deaths_healthy / years_healthy")
    ends = (cells.step == GAP).astype(int) - (cells.step == 0)
    implied = -np.log1p(-p) * ends + SHARES[cells.step] * p * excess
    counted = SHARES[cells.step] * cells.onsets / cells.years_healthy
    band = cells.middle // 10
    return np.abs(implied.groupby(band).sum() / counted.groupby(band).sum() - 1).mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore", ji.JaxincWarning)
    results = {}
    for sex, register in ji.datasets.denmark_register().groupby("sex"):
        for first in range(1996, 2017 - GAP):
            rows = register[register.year.between(first, first + GAP)]
            results[f"{first}-{first + GAP}", sex] = {
                "two surveys": error_of_fit(rows, [first, first + GAP]),
                "no model": error_of_accounts(rows),
                "one survey": error_of_fit(rows, [first + GAP]),
            }
    print((100 * pd.DataFrame(results).T.unstack()).round(1).to_string())
