"""Many ages take memory in proportion, and too many are refused before any work."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxinc as ji

# In no order, with one twice.
AGES = np.append(np.random.default_rng(0).permutation(np.arange(61, 90, 1 / 365.25)), [70, 70])
SOME = [0, 5000, -2, -1]


@pytest.fixture(scope="module")
def model(simple):
    stop = np.random.default_rng(0).uniform(60, 95, 200)
    return ji.MultistateModel(simple(*((60, age, 1) for age in stop)), cuts=[60, 75, 95])


def test_daily_steps_give_the_closed_form(model):
    fit = model.fit()
    early, late = fit.rate().estimate
    survival = np.exp(-early * (AGES.clip(max=75) - 60) - late * (AGES - 75).clip(0))
    table = fit.probabilities(AGES)
    assert_allclose(table.age, np.tile(AGES, 2))
    assert_allclose(table.estimate, [*survival, *1 - survival], rtol=1e-9)
    assert_allclose(fit.rate(AGES).estimate, np.where(AGES <= 75, early, late))


@pytest.mark.parametrize("kind", ["bootstrap", "nonparametric"])
def test_a_value_among_many_is_the_value_alone(model, kind):
    result = model.fit().bootstrap(20) if kind == "bootstrap" else model.nonparametric()
    among = result.cumulative_risk("dead", AGES).iloc[SOME].reset_index(drop=True)
    pd.testing.assert_frame_equal(among, result.cumulative_risk("dead", AGES[SOME]), rtol=1e-8)


def test_past_a_limit_the_refusal_names_it(model, simple):
    with pytest.raises(ji.InputError, match="at most 5,000 ages"):
        model.fit().probabilities(AGES, interval="simultaneous")
    rows = simple((60, 70, 1)).assign(birth=1940.5)
    with pytest.raises(ji.InputError, match="90,000 bands of age, and the limit is 10,000"):
        ji.MultistateModel(rows, cuts=np.linspace(20, 110, 90_001))
    with pytest.raises(ji.InputError, match="the limit is 1,000"):
        ji.MultistateModel(rows, period_cuts=np.linspace(2000, 2010, 3654))
