import pytest
from numpy.testing import assert_allclose

import jaxinc as ji

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:The rates are assumed")


def test_nuts_on_the_coal_miners_agrees_with_r():
    miners = ji.datasets.coal_miners()
    model = ji.JointModel(ji.Gompertz(), {"healthy": 0.01, "ratio": 1}, survey=miners, start_age=20)
    posterior = model.sample(seed=1)
    table = posterior.incidence([30, 45, 60])
    estimates = [0.00386437546, 0.0120072255, 0.037308348]
    assert_allclose((table.estimate - estimates) / table.se, 0, atol=0.1)
    assert_allclose(table.se, [0.000152585905, 0.000265508667, 0.0020451852], rtol=0.06)
    predicted = posterior.to_arviz().posterior_predictive["prevalent_cases"]
    assert_allclose(predicted.sum("prevalent_cases_cell").mean(), miners.cases.sum(), rtol=0.01)
