import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxinc as ji


@pytest.fixture(autouse=True)
def steady_state_is_expected():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "With one survey", ji.JaxincWarning)
        yield


@pytest.fixture(scope="session")
def general():
    return lambda age: np.exp(-9.3 + 0.092 * age)


@pytest.fixture(scope="session")
def miners_fit(general):
    with pytest.warns(ji.JaxincWarning, match="steady state"):
        model = ji.PrevalenceModel(
            ji.datasets.coal_miners(), ji.Gompertz(), {"general": general, "ratio": 2}
        )
    return model.fit()


@pytest.fixture(scope="session")
def true_prevalence():
    """Prevalence from the numbers of healthy and diseased: no equation of the product."""

    def solve(age, year, incidence, m0, m1, remission=0.0, longest=np.inf):
        def flow(a, state):
            healthy, ill = state
            t = year - age + a
            moved = incidence(a, t) * healthy - remission * ill
            return [-moved - m0(a, t) * healthy, moved - m1(a, t) * ill]

        # An adaptive solver can step over a small jump unless its steps are kept short.
        path = solve_ivp(
            flow, (20, age), [1, 0], "DOP853", rtol=1e-11, atol=1e-14, max_step=longest
        )
        return path.y[1, -1] / path.y[:, -1].sum()

    return np.vectorize(solve, excluded={2, 3, 4, "incidence", "m0", "m1"})
