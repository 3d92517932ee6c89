"""How well fitted prevalence accounts for the counts."""

import numpy as np
import pandas as pd
from scipy import special

from jaxinc.designs.prevalence.counts import has_people
from jaxinc.designs.prevalence.survey import Survey
from jaxinc.errors import option, warn
from jaxinc.inference.estimate import Estimate

_USUAL_WIDTH = 5


def _statistics(survey: Survey, load: np.ndarray, df: float) -> pd.DataFrame:
    load = load[: survey.n.size]
    observed = np.stack([survey.cases, survey.n - survey.cases])
    expected = survey.n * np.stack([-np.expm1(-load), np.exp(-load)])
    pearson = np.sum((observed - expected) ** 2 / np.where(expected > 0, expected, np.inf))
    testable = df if df > 1e-6 else np.nan
    columns = {
        "pearson": pearson,
        "deviance": 2 * np.sum(special.rel_entr(observed, expected)),
        "df": max(df, 0.0),
        "p_value": special.chdtrc(testable, pearson),
        "dispersion": pearson / testable,
    }
    return pd.DataFrame(columns, index=[0])


def goodness_of_fit(survey: Survey, found: Estimate) -> pd.DataFrame:
    return _statistics(survey, found.prediction, found.residual_df)


def warn_of_scatter(survey: Survey, load: np.ndarray, df: float) -> None:
    """Both statistics must object, since sparse rows can upset either alone."""
    test = _statistics(survey, load, df).iloc[0]
    if test.p_value < 0.01 and special.chdtrc(df, test.deviance) < 0.01:
        warn(
            f"The counts scatter {test.dispersion:.3g} times as much as the model allows (χ² = "
            f"{test.pearson:.1f} on {df:.3g} df), so the intervals are too narrow or the model is "
            "wrong. Try a more flexible incidence, "
            f"or a fit with {option('errors', 'overdispersed')}."
        )


def warn_of_misfit(survey: Survey, found: Estimate) -> None:
    if found.errors == "model":
        warn_of_scatter(survey, found.prediction, found.residual_df)


def warn_of_wide_bands(survey: Survey, load: np.ndarray, averaged: bool) -> None:
    """Report bands whose mean prevalence differs from what the model takes for it.

    In a band of width w the mean exceeds the middle by w² (p″/24 + p′ g/12), where g is the slope
    of the log density of people. That must come to half a standard error and 1% of the cases.
    """
    bands, p = survey.cells.bands, -np.expm1(-load[: survey.n.size])
    width = bands.upper - bands.lower
    wide = (width > _USUAL_WIDTH) & ~survey.cells.is_open & (p > 0) & (p < 1) & (survey.n > 0)
    if not wide.any():
        return
    shift, sections = (
        np.zeros(p.size),
        pd.DataFrame({"group": survey.cells.group, "year": survey.year}),
    )
    for rows in sections[(survey.n > 0) & (width > 0)].groupby(["group", "year"]).groups.values():
        rows = rows.to_numpy()[np.argsort(survey.age[rows])]
        if rows.size < 2:
            continue
        age = np.append(survey.start_age, survey.age[rows])
        slope = np.gradient(np.append(0, p[rows]), age, edge_order=2)
        if not averaged:
            shift[rows] += np.abs(np.gradient(slope, age)[1:]) / 24
        if has_people(survey.table):
            tilt = np.gradient(np.log(survey.n[rows] / width[rows]), age[1:])
            shift[rows] += np.abs(slope[1:] * tilt) / 12
    shift, p, n = (shift * width**2)[wide], p[wide], survey.n[wide]
    share = n @ shift / (n @ p)
    if share > 0.01 and np.sum(n * shift**2 / (p * (1 - p))) > 0.25:
        taken = "as evenly filled" if averaged else "at their midpoints"
        warn(
            f"Bands up to {width[wide].max():g} wide are taken {taken}, which may misstate their "
            f"prevalence by about {share:.0%}, and incidence by more. Pass "
            f"{option('band', 'average')}, and {option('population')} in finer bands."
        )
