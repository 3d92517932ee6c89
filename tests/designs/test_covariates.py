import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxinc as ji
from jaxinc.tables.covariates import Covariates, covariate_columns

X = np.array([1.0, 2, 4, 9, 11, 15])


@pytest.fixture
def table():
    return ji.read_table(pd.DataFrame({"x": X, "my z": X**2, "center": list("ababab")}))


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("scale(x)", ["x"]),
        ("center(np.log(x))", ["x"]),
        ("poly(x, 2) + scale(`my z`)", ["my z", "x"]),
        ("bs(x, df=4)", ["x"]),
        ("I(x.clip(2) * `my z`)", ["my z", "x"]),
        ("x + center", ["center", "x"]),
        ("C(center, contr.treatment('b')) * log(x)", ["center", "x"]),
    ],
)
def test_a_formula_finds_its_columns(table, formula, columns):
    assert covariate_columns(table, formula) == columns
    assert Covariates(table, formula).matrix.shape[0] == X.size


def test_new_values_are_scaled_like_the_fitted_ones(table):
    covariates = Covariates(table, "scale(x)")
    assert_allclose(covariates.matrix[:, 0], (X - X.mean()) / X.std(ddof=1))
    new = covariates.encode(pd.DataFrame({"x": [0.0, 20]}))
    assert_allclose(new[:, 0], (np.array([0, 20]) - X.mean()) / X.std(ddof=1))


@pytest.mark.parametrize("formula", ["C(code)", "C(code, contr.treatment(2)) + x", "C(`code`):x"])
def test_numbers_that_a_formula_takes_as_codes_each_get_a_profile(formula):
    table = ji.read_table(pd.DataFrame({"x": X, "code": [3, 1, 2, 3, 1, 2]}))
    covariates = Covariates(table, formula)
    assert covariates.profiles().code.tolist() == [1, 2, 3]
    assert np.unique(covariates.encode(covariates.profiles()), axis=0).shape[0] == 3
    with pytest.raises(ji.InputError, match=r"code must be one of 1, 2, 3; got 2\.5"):
        covariates.profiles({"code": 2.5})


def test_a_number_that_a_formula_only_groups_is_taken_at_its_mean(table):
    assert Covariates(table, "C(x > 3)").profiles().x.tolist() == [X.mean()]
