import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxinc as ji


def draw(result, kind, **options):
    return ji.plot(result, kind, ax=Figure().subplots(), **options)


@pytest.fixture(scope="module")
def aok():
    return ji.MultistateModel(ji.datasets.aok_dementia()).fit()


def test_rates_are_drawn_as_steps_in_the_unit_of_the_axis(aok):
    ax = draw(aok, "rates")
    assert "per 1,000" in ax.get_ylabel()
    np.testing.assert_allclose(ax.lines[0].get_xydata()[:2], [[x, 128 / 95.939] for x in (50, 55)])


def test_the_comparison_is_against_the_first_state(aok):
    line = draw(aok, "comparison").lines[0]
    assert line.get_label().startswith("stroke → dementia / healthy → dementia")
    assert line.get_ydata()[0] == pytest.approx(12.911, abs=1e-3)


def test_the_states_are_stacked_to_100_percent():
    episodes = ji.simulate_multistate(500, {"well->ill": 0.05, "ill->dead": 0.2}, entry=50)
    model = ji.MultistateModel(episodes)
    for result in (model.fit(), model.nonparametric()):
        layers = draw(result, "states").collections
        assert [layer.get_label() for layer in layers] == ["well", "ill", "dead"]
        assert layers[-1].get_paths()[0].vertices[:, 1].max() == pytest.approx(100)
