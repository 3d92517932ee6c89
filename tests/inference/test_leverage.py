import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from jaxinc.inference.estimate import estimate
from jaxinc.inference.results import Fit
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


def test_a_sandwich_interval_for_the_mean_of_a_group_is_students_for_that_group():
    group = np.repeat([0, 1], [3, 17])
    values = np.random.default_rng(1).normal(0, np.where(group, 1, 5))
    space = Space.of({"mean": Parameter(np.zeros(2))})
    table = Fit(None, estimate(GroupMeans(group, values), space, errors="sandwich"), ()).summary()
    expected = [stats.ttest_1samp(values[group == g], 0).confidence_interval() for g in (0, 1)]
    assert_allclose(table[["lower", "upper"]], expected, rtol=1e-7)
