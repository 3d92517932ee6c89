"""Deaths from the disease alone, which a mortality of 0 among the healthy describes."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import jaxinc as ji

pytestmark = pytest.mark.filterwarnings("ignore:The rates are assumed")


def truth(age):
    return 0.02 / (1 + np.exp((62 - age) / 7)), 0.015 + np.exp(-15 + 0.14 * age)


def model_of(rows):
    survey = rows[["age"]].assign(cases=rows.prev_num, n=rows.prev_denom).query("age > 0")
    return ji.JointModel(
        ji.Spline(),
        {"healthy": 0, "diseased": ji.Spline()},
        survey=ji.read_table(survey, age_labels="exact"),
        deaths=rows[["age"]].assign(deaths=rows.mort_num, exposure=rows.mort_denom),
    )


@pytest.fixture(scope="module")
def fit():
    def slope(age, p):
        return (1 - p) * (truth(age)[0] - p * truth(age)[1])

    age, random = np.arange(100), np.random.default_rng(0)
    p = integrate.solve_ivp(slope, (0, 100), [0], dense_output=True, rtol=1e-9, atol=1e-12).sol
    rows = pd.DataFrame({"age": age, "prev_denom": 5000, "mort_denom": 20_000})
    rows["prev_num"] = random.binomial(5000, p(age)[0])
    rows["mort_num"] = random.poisson(20_000 * p(age + 0.5)[0] * truth(age + 0.5)[1])
    return model_of(rows).fit()


def test_prevalence_and_deaths_give_incidence_and_case_fatality(fit):
    ages = np.array([50.0, 70.0, 90.0])
    for table, true in zip(
        (fit.incidence(ages), fit.excess_mortality(ages)), truth(ages), strict=True
    ):
        assert np.all(abs(table.estimate - true) < 3 * table.se)
        assert np.all(table.se < 0.2 * true)


def test_the_ratio_is_empty_and_the_excess_has_one_interval(fit):
    ages = [10.5, 40.5, 60.5]
    assert fit.mortality_ratio(ages).drop(columns="age").isna().all(axis=None)
    pd.testing.assert_frame_equal(fit.excess_mortality(ages), fit.mortality(ages, of="diseased"))


def test_the_ratio_is_neither_plotted_nor_reported(fit, tmp_path):
    with pytest.raises(ji.InputError, match="excess_mortality"):
        ji.plot(fit, "mortality_ratio")
    ji.write_report(fit, tmp_path)
    names = {path.stem for path in tmp_path.rglob("*")}
    assert "excess_mortality" in names
    assert "mortality_ratio" not in names


def test_a_risk_with_nothing_competing_says_so(fit):
    with pytest.warns(ji.JaxincWarning, match="nothing competes"):
        fit.lifetime_risk(40)


def test_what_needs_deaths_of_the_healthy_is_refused():
    counts = {"age": ["60-64"], "from": "healthy", "to": "dead", "events": 3, "exposure": 100}
    with pytest.raises(ji.InputError, match="A ratio to a mortality of 0 is undefined"):
        ji.JointModel(mortality={"healthy": 0, "ratio": ji.Constant()}, follow_up=counts)
    with pytest.raises(ji.InputError, match="has deaths of the healthy"):
        ji.JointModel(mortality={"healthy": 0, "diseased": 0.1}, follow_up=counts)


def test_heart_disease_in_every_english_group(person_level_file):
    """The reference is disbayes' likelihood, refitted in R with other splines."""
    table = pd.read_csv(person_level_file("burden/ihd_england.csv"))
    fits = {key: model_of(rows).fit() for key, rows in table.groupby(["area", "gender"])}
    assert len(fits) == 34
    with open(person_level_file("burden/expected.json")) as file:
        expected = json.load(file)["ihd_bristol_men_without_incidence"]
    fit, ages = fits["Bristol", "Male"], np.add(expected["age"], 0.5)
    assert_allclose(fit.excess_mortality(ages).estimate, expected["case_fatality"], rtol=0.1)
    assert_allclose(fit.incidence(ages).estimate, expected["incidence"], rtol=0.1)
