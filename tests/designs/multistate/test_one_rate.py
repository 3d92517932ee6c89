"""Without bands, one rate stands for all ages. What depends on age is then refused or empty."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxinc as ji

SEXES = {"between": {"sex": ("M", "F")}, "overall": True}


@pytest.fixture(scope="module")
def rows(simple):
    """Both sexes die at 0.2 a year after 70. Before it, men die three times as fast as women."""
    women = [(40, 70, 1), (40, 70, 0), (40, 70, 0), (70, 75, 1), (70, 75, 1)]
    return simple(*women, (40, 70, 1), *[(70, 75, 1)] * 3).assign(sex=list("FFFFFMMMM"))


@pytest.mark.parametrize("cuts", [None, [40, np.inf]])
def test_nothing_is_called_adjusted_that_is_not(rows, cuts):
    fit = ji.MultistateModel(rows, cuts=cuts, strata="sex").fit()
    for standard in ("europe", "pooled"):
        with pytest.raises(ji.InputError, match=r"would be the crude one.*cuts="):
            fit.standardised_rate(standard)
    with pytest.warns(ji.JaxincWarning, match="adjusted ratio and difference are empty"):
        found = fit.compare("alive->dead", **SEXES).estimate
    assert_allclose(found, [(4 / 45) / (3 / 100), 4 / 45 - 3 / 100, np.nan, np.nan])
    with pytest.raises(ji.InputError, match="the data show that it changes with age"):
        fit.cumulative_risk("dead", 60)


def test_the_remedies_lead_to_their_numbers(rows):
    fit = ji.MultistateModel(rows, cuts=[40, 70, 75], strata="sex").fit()
    assert_allclose(fit.standardised_rate("europe").estimate, (390 / np.array([90, 30]) + 10) / 440)
    assert_allclose(fit.cumulative_risk("dead", 70).estimate, -np.expm1([-1 / 3, -1]))
    stated = ji.MultistateModel(rows, ji.Constant()).fit()
    assert stated.standardised_rate("europe").estimate[0] == pytest.approx(7 / 145)
    assert stated.cumulative_risk("dead", 60).estimate[0] == pytest.approx(-np.expm1(-140 / 145))


def test_one_group_standardised_to_itself_needs_no_bands(rows):
    assert ji.MultistateModel(rows).fit().standardised_rate().estimate[0] == pytest.approx(7 / 145)


def test_a_constant_rate_gives_its_risk_and_a_doubt_if_events_are_few():
    def risk(people):
        rows = ji.simulate_multistate(people, {"alive->dead": 0.1}, entry=(50, 70))
        rate = rows.to.count() / (rows.stop - rows.start).sum()
        found = ji.MultistateModel(rows).fit().cumulative_risk("dead", 70, start_age=60)
        assert found.estimate[0] == pytest.approx(-np.expm1(-10 * rate))

    risk(2000)
    with pytest.warns(ji.JaxincWarning, match="too few to show whether that holds"):
        risk(50)


def test_counts_are_refused_only_if_they_can_say_more(counts):
    table = counts(("40-69", "alive", "dead", 10, 1000), ("70-89", "alive", "dead", 90, 1000))
    with pytest.raises(ji.InputError, match="changes with age"):
        ji.MultistateModel(table, cuts=[40, 90]).fit().cumulative_risk("dead", 50)
    alone = ji.MultistateModel(table[:1]).fit()
    assert alone.cumulative_risk("dead", 50).estimate[0] == pytest.approx(-np.expm1(-0.1))
    with pytest.raises(ji.InputError, match="Give counts by age"):
        alone.standardised_rate("europe")
    narrow = ji.MultistateModel(table[:1].assign(age="60-64")).fit()
    assert narrow.standardised_rate("europe").estimate[0] == pytest.approx(0.01)


def test_a_stream_without_cuts_gives_no_risk(rows, tmp_path):
    rows.to_csv(tmp_path / "rows.csv", index=False)
    with pytest.raises(ji.InputError, match="Tabulate with cuts="):
        ji.MultistateModel(ji.tabulate(tmp_path / "rows.csv")).fit().cumulative_risk("dead", 70)
    fit = ji.MultistateModel(ji.tabulate(tmp_path / "rows.csv", cuts=[40, 70, 75])).fit()
    assert fit.cumulative_risk("dead", 70).estimate[0] == pytest.approx(-np.expm1(-0.5))
