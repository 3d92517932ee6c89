import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxinc as ji

TIMES = np.random.default_rng(2).gamma(3, 5, 400)


def exponential(params, data):
    return params["log_rate"] - jnp.exp(params["log_rate"]) * data["time"]


def test_a_misspecified_likelihood_gets_both_kinds_of_error():
    model = ji.CustomModel(exponential, {"log_rate": 0}, {"time": TIMES})
    fit, robust = model.fit(), TIMES.std() / TIMES.mean() / 20
    assert_allclose(fit.summary().iloc[0, 1:3].astype(float), [-np.log(TIMES.mean()), 1 / 20])
    assert_allclose(model.fit(errors="sandwich").summary().se, robust)
    assert_allclose(fit.bootstrap(4000).summary().se, robust, rtol=0.04)


@pytest.mark.parametrize(
    ("terms", "times", "message"),
    [
        (lambda params, data: exponential(params, data).sum(), TIMES, "not their sum"),
        (exponential, [1, np.nan], "none may be missing"),
        (exponential, ["a"], "must hold numbers"),
    ],
)
def test_mistakes_are_named(terms, times, message):
    with pytest.raises(ji.InputError, match=message):
        ji.CustomModel(terms, {"log_rate": 0}, {"time": times})
