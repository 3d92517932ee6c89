import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxinc as ji

MINERS = ji.datasets.coal_miners()
STARTS = np.arange(60, 90, 5)


def incidence(age):
    return np.exp(-8 + 0.05 * age)


LATE = pd.DataFrame(
    {
        "age": [f"{start}-{start + 4}" for start in STARTS],
        "cases": -5000 * np.expm1(-(incidence(STARTS + 2.5) - incidence(0)) / 0.05),
        "n": 5000,
    }
)
LIFE_TABLE = pd.DataFrame({"age": LATE.age, "general": 0.02, "ratio": 1})
MOVED = "not taken to be 0 at age .* from birth"


def test_a_small_survey_of_all_but_infants_starts_at_birth():
    age = np.arange(1, 21)
    survey = {"age": age, "cases": -15 * np.expm1(-0.07 * (age + 0.5)), "n": [15] * 20}
    with pytest.warns(ji.JaxincWarning, match=MOVED):
        fit = ji.PrevalenceModel(survey, ji.Constant()).fit()
    assert_allclose(fit.incidence(2).estimate, 0.07, rtol=1e-6)
    survey["cases"] = -15 * np.expm1(-0.07 * (age - 0.5))
    assert_allclose(ji.PrevalenceModel(survey, ji.Constant()).fit().incidence(2).estimate, 0.07)


def test_hepatitis_in_bulgaria(person_level_file):
    with pytest.warns(ji.JaxincWarning, match=MOVED):
        fit = ji.PrevalenceModel(person_level_file("surveys/hav_bg_1964.csv")).fit()
    assert_allclose(fit.incidence(1.5).estimate, 0.074, atol=5e-4)
    assert_allclose(fit.prevalence([80, 85]).lower, 0.96, atol=0.015)


def test_the_miners_start_where_their_bands_do_and_the_note_says_so():
    assert "taken to be 0 at age 20." in ji.PrevalenceModel(MINERS, ji.Gompertz()).fit().notes[0]


def test_a_spline_follows_a_survey_of_the_old_from_birth():
    with pytest.warns(ji.JaxincWarning, match=MOVED):
        table = ji.PrevalenceModel(LATE).fit().incidence()
    assert_allclose(table.estimate, incidence(table.age), rtol=0.01)


def test_two_surveys_of_the_old_let_people_enter_ill():
    both = pd.concat([LATE.assign(year=2000), LATE.assign(year=2005)])
    with pytest.warns(ji.JaxincWarning, match=MOVED):
        table = ji.PrevalenceModel(both, ji.Gompertz()).fit().incidence()
    assert (np.abs(table.estimate - incidence(table.age)) < table.se / 2).all()


def test_a_rigid_rate_is_refused_until_the_start_is_stated():
    model = ji.PrevalenceModel(LATE, ji.Gompertz())
    for estimate in (model.fit, model.sample):
        with pytest.raises(ji.InputError, match=r"0 at age 60.*Pass start_age=.*such as 0"):
            estimate()
    table = ji.PrevalenceModel(LATE, ji.Gompertz(), start_age=0).fit().incidence()
    assert_allclose(table.estimate, incidence(table.age), rtol=1e-6)


def test_a_start_that_a_falling_incidence_could_explain_is_asked_for():
    survey = LATE.assign(cases=[400, 880, 1400, 1900, 2400, 2900])
    with pytest.raises(ji.InputError, match=r"or incidence falls steeply. Pass start_age="):
        ji.PrevalenceModel(survey).fit()
    assert ji.PrevalenceModel(survey, start_age=60).fit().prevalence(60).estimate[0] == 0


def test_without_mortality_of_the_young_the_plug_in_still_works():
    model = ji.PrevalenceModel(LATE, mortality=LIFE_TABLE)
    with pytest.raises(ji.InputError, match=r"known rates from that age on.*plug-in"):
        model.fit()
    table = model.plug_in().incidence()
    assert (np.abs(table.estimate - incidence(table.age)) < table.se).all()
    with pytest.warns(ji.JaxincWarning, match=MOVED):
        moved = ji.PrevalenceModel(LATE).plug_in()
    assert_allclose(moved.incidence().estimate, table.estimate, rtol=1e-9)
    assert not any("from birth" in note for note in moved.notes)


def test_a_plateau_that_remission_explains_is_no_late_start():
    survey = LATE.assign(cases=5000 * 0.05 / 4.05)
    fit = ji.PrevalenceModel(survey, ji.Constant(), remission=4).fit()
    assert_allclose(fit.incidence(70).estimate, 0.05, rtol=1e-4)
