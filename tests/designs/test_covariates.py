import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxinc as ji
from jaxinc.designs.covariates import Covariates, covariate_columns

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
