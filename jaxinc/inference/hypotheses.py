"""Likelihood-ratio and Wald tests."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxinc.arrays import Array, Params, float64
from jaxinc.errors import FitError, InputError, warn
from jaxinc.inference.profile import AroundMaximum
from jaxinc.inference.results import Result


def chi_square_test(statistic: float, df: float, residual_df: float = np.inf) -> pd.DataFrame:
    """One row: statistic, df, p_value. With a finite `residual_df`, statistic/df is an F."""
    if np.isinf(residual_df):
        p_value = special.chdtrc(df, statistic)
    else:
        p_value = special.fdtrc(df, residual_df, statistic / df)
    return pd.DataFrame({"statistic": [statistic], "df": [df], "p_value": [float(p_value)]})


def likelihood_ratio_test(first: Result, second: Result) -> pd.DataFrame:
    """Test the smaller of two nested models, fitted to the same data, against the larger.

    If the larger was fitted with `errors="overdispersed"`, the statistic is divided by its
    dispersion and the p-value comes from the F distribution.

    Returns:
        One row: statistic, df, p_value.
    """
    if not all(isinstance(each, Result) and hasattr(each, "aic") for each in (first, second)):
        raise InputError("A likelihood-ratio test compares two results of model.fit().")
    if first.model._fingerprint() != second.model._fingerprint():
        raise InputError("The two fits are of different data, so their likelihoods do not compare.")
    small, large = sorted((first._estimate, second._estimate), key=lambda found: found.edf)
    if "sandwich" in (small.errors, large.errors):
        raise InputError(
            "A likelihood-ratio test trusts the likelihood, and sandwich errors say not to. "
            "Use the interval of the added term, or a Wald test."
        )
    df, statistic = large.edf - small.edf, 2 * (large.loglik - small.loglik)
    if df < 0.5:
        raise InputError(
            f"The models have {small.edf:.3g} and {large.edf:.3g} effective parameters, so neither "
            "is nested in the other. Compare their AIC instead."
        )
    if len(small.space.penalties) or len(large.space.penalties):
        warn(
            "The smoothness of a spline was chosen from the data, so this p-value is approximate. "
            "Spline(df=...) gives the usual test."
        )
    elif statistic < -1e-6:
        raise InputError(
            "The larger model fits worse, so the two are not nested. Compare their AIC."
        )
    return chi_square_test(max(statistic, 0.0) / float(large.objective.dispersion), df, large.df)


@float64
def wald_test(
    fit: Result, function: Callable[[Params], Array], rows: Any = slice(None)
) -> pd.DataFrame:
    """Test that these values of `function` are 0. Values that repeat others add no freedom."""
    value, covariance = AroundMaximum(fit._estimate).normal.moments(function)
    value, covariance = value[rows], covariance[rows][:, rows]
    se = np.sqrt(np.diagonal(covariance))
    varies = se > 0
    if not varies.any() or not np.isfinite(se).all():
        raise FitError("There is nothing to test: the contrast has no standard error.")
    correlation = covariance[np.ix_(varies, varies)] / np.outer(se[varies], se[varies])
    variances, vectors = np.linalg.eigh(correlation)
    kept = variances > 1e-10 * variances.max()
    rotated = (value[varies] / se[varies]) @ vectors[:, kept]
    statistic = float(np.sum(rotated**2 / variances[kept]))
    return chi_square_test(statistic, int(kept.sum()), fit._estimate.df)
