"""Prevalence near its bounds."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxinc as ji

AGE = np.arange(0, 86)
N = np.where(AGE < 65, 12, 1)
SATURATED = pd.DataFrame(
    {
        "age": AGE,
        "n": N,
        "cases": np.where(AGE < 65, np.round(-N * np.expm1(-0.05 * AGE - 0.025)), 1),
    }
)


@pytest.fixture
def fit():
    return ji.PrevalenceModel(SATURATED).fit()


def test_the_lower_limit_does_not_fall_where_prevalence_cannot(fit):
    ages = [60, 70, 80, 85]
    drawn = fit.bootstrap(500).prevalence(ages)
    for table in (fit.prevalence(ages), fit.prevalence(ages, interval="profile")):
        assert (np.diff(table.lower) > 0).all()
        assert_allclose(table.lower, drawn.lower, atol=0.025)
    band = fit.prevalence(ages, interval="simultaneous")
    assert ((band.lower > 0.85) & (band.lower < fit.prevalence(ages).lower)).all()
    assert fit.fitted().lower[60:].min() > 0.9


def test_the_axis_shows_the_curve_and_not_a_runaway_limit(fit):
    table = fit.incidence()
    assert table.upper.max() > 10 * table.estimate.max()
    ax = Figure().subplots()
    ji.plot(fit, "incidence", ax=ax)
    assert 1 < ax.get_ylim()[1] / (1000 * table.estimate.max()) < 4


@pytest.mark.filterwarnings("ignore:The counts scatter", "ignore:Bands up to")
def test_no_table_shows_a_negative_prevalence():
    ages = ["0-19", "20-39", "40-49", "50-59", "60-69", "70-79"]
    survey = {"age": ages, "n": [0, 0, *[10_000] * 4], "cases": [0, 0, 7, 30, 110, 500]}
    with pytest.warns(ji.JaxincWarning, match="make prevalence negative"):
        fit = ji.PrevalenceModel(
            survey, ji.Gompertz(), {"general": 0.00102, "healthy": 0.001}
        ).fit()
    for question in (fit.fitted, fit.prevalence, lambda: fit.prevalence(10)):
        with pytest.raises(ji.InputError, match=r"negative.*Give the mortality ratio"):
            question()
    advised = ji.PrevalenceModel(survey, ji.Gompertz(), {"general": 0.00102, "ratio": 2}).fit()
    assert (advised.fitted().lower > 0).all()
