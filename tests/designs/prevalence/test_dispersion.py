"""With equal mortality and a constant rate the model is a GLM, with a closed form to check."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxinc as ji

AGE = np.arange(0.5, 40)
N = 2000.5


@pytest.fixture(scope="module")
def model():
    p = -np.expm1(-0.01 * AGE)
    cases = N * p + 2 * np.sqrt(N * p * (1 - p)) * np.random.default_rng(5).standard_normal(40)
    with pytest.warns(ji.JaxincWarning):
        return ji.PrevalenceModel(pd.DataFrame({"age": AGE, "cases": cases, "n": N}), ji.Constant())


@pytest.fixture(scope="module")
def plain(model):
    with pytest.warns(ji.JaxincWarning, match='scatter .* errors="overdispersed"'):
        return model.fit()


def test_goodness_of_fit(plain):
    rows = plain.fitted()
    expected, well = N * rows.estimate, N - rows.cases
    pearson = np.sum((rows.cases - expected) ** 2 / (expected * (1 - rows.estimate)))
    deviance = 2 * np.sum(
        rows.cases * np.log(rows.cases / expected) + well * np.log(well / (N - expected))
    )
    answer = [pearson, deviance, 39, stats.chi2.sf(pearson, 39), pearson / 39]
    assert_allclose(plain.goodness_of_fit().iloc[0], answer, rtol=1e-7)


def test_overdispersed_errors(model, plain):
    fit = model.fit(errors="overdispersed")
    table = fit.summary()
    assert_allclose(table.estimate, plain.summary().estimate, rtol=1e-7)
    assert_allclose(
        table.se, plain.summary().se * np.sqrt(plain.goodness_of_fit().dispersion), rtol=1e-6
    )
    assert_allclose(table.upper - table.estimate, stats.t.ppf(0.975, 39) * table.se)
    for other in (fit.bootstrap(6000).summary(), fit.summary(interval="profile")):
        assert_allclose(other.upper - other.lower, table.upper - table.lower, rtol=0.04)


def test_sandwich_errors(model, plain):
    rows = plain.fitted()
    scores = (rows.cases / rows.estimate - N) * -np.log1p(-rows.estimate)
    variance = np.sum(scores**2) * 40 / 39 / plain.information.iloc[0, 0] ** 2
    assert_allclose(model.fit(errors="sandwich").covariance, [[variance]], rtol=1e-6)


def test_the_bootstrap_takes_counts_that_are_not_whole(plain):
    assert_allclose(plain.bootstrap(6000).summary().se, plain.summary().se, rtol=0.03)
