"""A population that thins with age, counted in bands of 20 years."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxinc as ji

AGE = np.arange(20.05, 80, 0.1)
PEOPLE = 300 * np.exp(-(((AGE - 20) / 45) ** 3))
ASKED = np.array([35, 55, 75])
BANDS = ["20-39", "40-59", "60-79"]
CENSUS = pd.DataFrame({"age": range(20, 80), "population": PEOPLE.reshape(60, -1).sum(axis=1)})


def incidence(age):
    return np.exp(-9 + 0.07 * age)


CASES = -PEOPLE * np.expm1(-(incidence(AGE) - incidence(20)) / 0.07)
SURVEY = pd.DataFrame(
    {
        "age": BANDS,
        "cases": CASES.reshape(3, -1).sum(axis=1),
        "n": PEOPLE.reshape(3, -1).sum(axis=1),
    }
)


@pytest.mark.parametrize("band", ["midpoint", "average"])
def test_a_bias_from_wide_bands_is_reported(band):
    with pytest.warns(ji.JaxincWarning, match='20 wide.*Pass band="average", and population='):
        fit = ji.PrevalenceModel(SURVEY, ji.Gompertz(), band=band).fit()
    assert np.abs(fit.incidence(ASKED).estimate / incidence(ASKED) - 1).max() > 0.05


def test_the_advice_gives_the_right_incidence():
    fit = ji.PrevalenceModel(SURVEY, ji.Gompertz(), band="average", population=CENSUS).fit()
    assert_allclose(fit.incidence(ASKED).estimate, incidence(ASKED), rtol=0.003)


def test_a_bias_that_is_lost_in_the_noise_is_not_reported():
    small = SURVEY.assign(cases=[0, 1, 2], n=[30, 20, 10])
    assert len(ji.PrevalenceModel(small, ji.Gompertz()).fit().notes) == 1
