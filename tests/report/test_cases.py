import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxinc as ji

CASES = {
    "birth": ["1950-1959", "1960-1969"] * 2,
    "onset": [2000, 2000, 2001, 2001],
    "count": [9, 4, 7, 3],
}


@pytest.fixture(scope="module")
def fit():
    return ji.CasesModel(CASES, (2000, 2002), 100).fit()


def drawn(result, kind, **options):
    return ji.plot(result, kind, ax=Figure().subplots(), **options)


def test_risk_curve_ends_at_the_lifetime_risk(fit):
    assert drawn(fit, None).lines[0].get_ydata()[-1] == pytest.approx(100 * 23 / 200)


def test_projection_stands_beside_the_observed_counts(fit):
    expected, observed = drawn(fit, "projection", year=[2000, 2001, 2005]).lines
    np.testing.assert_allclose(expected.get_ydata(), 11.5)
    assert list(observed.get_ydata()) == [13, 10]


def test_lexis_diagram_holds_every_case_in_its_year(fit):
    np.testing.assert_allclose(drawn(fit, "lexis").collections[0].get_array().sum(axis=0), [13, 10])


def test_only_plots_that_the_data_allow_are_offered():
    fit = ji.CasesModel({"age": [1.5, 2.5]}, (2000, 2002), "constant").fit()
    with pytest.raises(ji.InputError, match="one of age_at_onset, projection;"):
        drawn(fit, "lexis")


def test_prevalence_stands_beside_the_living_cases():
    patients = ji.simulate_cases((2000, 2003), 200, 0.01, 0.04, diseased_mortality=0.1)
    fit = ji.DurationModel(patients, (2000, 2003), 200).nonparametric()
    alive = ((patients.onset.fillna(0) <= 2000.5) & (patients.exit > 2000.5)).sum()
    assert drawn(fit, "prevalence").lines[1].get_ydata()[0] == alive
    assert drawn(fit, "survival").lines[0].get_ydata()[0] == 100


def test_mortality_stands_beside_the_observed_rates():
    patients = ji.simulate_cases((2000, 2010), 2000, 0.01, 0.04, diseased_mortality=0.2, oldest=125)
    fit = ji.DurationModel(patients, (2000, 2010), 2000, mortality=ji.Constant()).fit()
    fitted, observed = drawn(fit, "mortality").lines
    years = (patients.exit - patients.onset.fillna(2000)).sum()
    np.testing.assert_allclose(fitted.get_ydata(), patients.dead.sum() / years)
    np.testing.assert_allclose(observed.get_ydata()[:6], 0.2, rtol=0.25)
