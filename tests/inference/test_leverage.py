import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxinc import JaxincWarning
from jaxinc.inference.estimate import estimate
from jaxinc.inference.profile import AroundMaximum
from jaxinc.inference.results import Result
from jaxinc.inference.schemes import Poisson
from jaxinc.inference.space import Space
from jaxinc.likelihoods.base import CellLikelihood
from jaxinc.rates.parameter import Parameter


class GroupMeans(CellLikelihood):
    group: np.ndarray
    values: np.ndarray

    def predict(self, params):
        return params["mean"][self.group]

    def terms_at(self, prediction):
        return -((self.values - prediction) ** 2) / 2

    def information_at(self, prediction):
        return jnp.ones_like(prediction)


class Line(GroupMeans):
    def predict(self, params):
        return params["mean"][0] + params["mean"][1] * self.group


def sandwich(likelihood):
    space = Space.of({"mean": Parameter(np.zeros(2))})
    return Result(
        None, AroundMaximum(estimate(likelihood, space, errors="sandwich", scheme=Poisson())), ()
    )


@pytest.mark.parametrize("sizes", [[3, 17], [2, 40], [33, 500], [33, 2000]])
@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_a_sandwich_interval_for_the_mean_of_a_group_is_students_for_that_group(sizes, level):
    group = np.repeat([0, 1], sizes)
    values = np.random.default_rng(1).normal(0, np.where(group, 1, 5))
    table = sandwich(GroupMeans(group, values)).summary(level=level)
    expected = [stats.ttest_1samp(values[group == g], 0).confidence_interval(level) for g in (0, 1)]
    assert_allclose(table[["lower", "upper"]], expected, rtol=1e-7)


@pytest.mark.parametrize("rows", [8, 150])
def test_a_sandwich_interval_for_a_slope_that_rests_on_a_few_rows_covers_as_stated(rows):
    random = np.random.default_rng(2)
    x = 1 / np.arange(1, rows + 1)
    slope = sandwich(Line(x, random.normal(size=rows))).summary().iloc[1]
    critical = (slope.upper - slope.estimate) / slope.se

    design, errors = np.column_stack([x**0, x]), random.normal(size=(rows, 100_000))
    solver = np.linalg.pinv(design)
    residuals = errors - design @ (solver @ errors)
    se = np.sqrt(rows / (rows - 2) * solver[1] ** 2 @ residuals**2)
    assert np.mean(np.abs(solver[1] @ errors) < critical * se) == pytest.approx(0.95, abs=0.0025)


def test_a_row_that_is_fitted_exactly_has_no_sandwich_error():
    fit = sandwich(GroupMeans(np.repeat([0, 1], [1, 9]), np.arange(10.0) + 1))
    with pytest.warns(JaxincWarning, match="1 of 2 values rest on rows that the model fits"):
        table = fit.summary()
    assert table.estimate[0] == pytest.approx(1)
    assert table[["se", "lower", "upper"]].isna().to_numpy().tolist() == [[True] * 3, [False] * 3]
