import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxinc as ji


@pytest.fixture(scope="module")
def fit(channing, quietly):
    return quietly(ji.PrevalentCohortModel(channing).fit)


def height(line, x):
    return line.get_ydata()[np.searchsorted(line.get_xdata(), x, side="right") - 1]


def test_the_survival_plot_has_both_estimates(fit):
    vardi, product_limit = ji.plot(fit, ax=Figure().subplots()).lines
    assert height(vardi, 240) == pytest.approx(0.4687, abs=0.02)
    assert height(product_limit, 240) == pytest.approx(0.492952858)


def test_the_stationarity_plot_has_the_two_distributions(fit, channing):
    ax = ji.plot(fit, "stationarity", ax=Figure().subplots())
    backward, forward = ax.lines
    assert height(backward, 100) == pytest.approx(np.mean(channing.backward > 100))
    staying = [
        1 - channing.event[channing.forward == t].sum() / np.sum(channing.forward >= t)
        for t in range(101)
    ]
    assert height(forward, 100) == pytest.approx(np.prod(staying))
    assert "p = 0.69" in ax.get_title("left")
