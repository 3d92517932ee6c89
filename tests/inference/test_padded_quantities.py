import equinox as eqx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxinc as ji
from jaxinc.inference.delta import Normal
from jaxinc.inference.draws import Draws
from jaxinc.inference.quantity import Quantity


def picked(places, params):
    return params["x"][places]


def quantity(*places):
    return Quantity(eqx.Partial(picked, np.array(places)), pd.DataFrame(index=range(2)))


class Linear(Normal):
    def linearise(self, function, point=None):
        return function({"x": self.point}), function({"x": np.eye(self.point.size)})


def test_padding_does_not_move_a_band():
    normal = Linear(None, np.arange(4.0), np.eye(4) + 0.5)
    plain, padded = (
        normal.limits(each, 0.95, "simultaneous")
        for each in (quantity(0, 1), quantity(0, *[1] * 5))
    )
    assert_allclose(padded, plain, rtol=1e-12)


def test_a_warning_does_not_count_padding():
    draws = Draws({"x": np.zeros(2)}, {"x": np.random.default_rng(0).normal(size=(10, 2))})
    with pytest.warns(ji.JaxincWarning, match="band over 2 values"):
        draws.limits(quantity(0, 1, 1, 1), 0.95, "simultaneous")
