"""How well fitted prevalence accounts for the counts."""

import numpy as np
import pandas as pd
from scipy import special

from jaxinc.designs.prevalence.survey import Survey
from jaxinc.errors import option, warn
from jaxinc.inference.estimate import Estimate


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
