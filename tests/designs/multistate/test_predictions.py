"""A prediction uses the model that was fitted, and says where there is none."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxinc as ji

vanishing = pytest.mark.filterwarnings("ignore:The best fit has a rate of zero")


@pytest.fixture(scope="module")
def ageing():
    """The ratios for m are 4, 1 and 1/4, which are log-linear in age."""
    table = pd.DataFrame({"age": np.repeat([40, 60, 80], 2), "m": [0, 1] * 3, "exposure": 1000})
    table = table.assign(age_end=table.age + 20, events=[10, 40, 50, 50, 200, 50], to="dead")
    return table.assign(mid=table.age + 10, band=list("aabbcc"), **{"from": "alive"})


@pytest.mark.parametrize("formula", ["m + m:age", "m + m:mid", "m:band"])
def test_a_function_of_age_follows_age(ageing, formula):
    fit, whom = ji.MultistateModel(ageing, covariates=formula).fit(), {"covariates": {"m": 1}}
    assert_allclose(fit.rate(**whom).estimate, [0.04, 0.05, 0.05])
    assert_allclose(fit.rate([40, 79], **whom).estimate, [0.04, 0.05])
    risks = fit.cumulative_risk("dead", [60, 90], start_age=40, **whom)
    assert_allclose(risks.estimate, -np.expm1([-0.8, -2.3]))
    assert fit.standardised_rate(**whom).estimate[0] == pytest.approx(0.14 / 3)
    assert_allclose(fit.compare("alive->dead", between={"m": (1, 0)}).estimate[:3], [4, 1, 0.25])


def test_a_value_that_is_given_is_held(ageing):
    fit = ji.MultistateModel(ageing, covariates="m + m:age").fit()
    assert_allclose(fit.rate(covariates={"m": 1, "age": 40}).estimate, [0.04, 0.2, 0.8])


@pytest.fixture(scope="module")
def split():
    """Episodes that are split at every whole age."""
    rows = ji.simulate_multistate(400, {"alive->dead": 0.1}, entry=(50, 60))
    rows = rows.merge(pd.DataFrame({"year_of_age": range(50, 70)}), how="cross")
    start, stop = (
        rows.start.clip(lower=rows.year_of_age),
        rows.stop.clip(upper=rows.year_of_age + 1),
    )
    rows = rows.assign(start=start, stop=stop, to=rows.to.where(stop == rows.stop))
    return rows[stop > start].assign(old=lambda rows: 1 * (rows.year_of_age >= 60))


def test_a_band_of_age_in_split_episodes_is_a_cut(split):
    cut, covariate = (
        ji.MultistateModel(split, **how).fit().cumulative_risk("dead", [58, 65], start_age=55)
        for how in ({"cuts": [50, 60, 70]}, {"covariates": "old"})
    )
    pd.testing.assert_frame_equal(covariate, cut, rtol=1e-6)


def test_the_age_at_the_start_of_split_episodes_is_not_frozen(split):
    fit = ji.MultistateModel(split.assign(now=split.start), ji.Constant(), covariates="now").fit()
    for ask in (fit.rate, fit.probabilities):
        with pytest.raises(ji.InputError, match="'now' grows"):
            ask()
    rates = fit.rate(covariates={"now": [55, 56]}).estimate
    assert rates[1] / rates[0] == pytest.approx(fit.rate_ratio().estimate[0])
    assert "effects[now]" in repr(fit)


@pytest.fixture(scope="module")
def yearly():
    table = pd.DataFrame({"age": "50-59", "year": range(2000, 2004), "from": "h", "to": "dead"})
    return table.assign(events=[100, 200, 400, 800], exposure=1000)


@pytest.mark.parametrize("how", [{"trend": "period"}, {"period_cuts": range(2000, 2005)}])
def test_a_whole_year_has_the_rate_of_its_counts(yearly, how):
    fit = ji.MultistateModel(yearly, **how).fit()
    assert_allclose(fit.rate(covariates={"year": [2000, 2003]}).estimate, [0.1, 0.8])
    assert fit.rate()[["year", "estimate"]].iloc[0].tolist() == pytest.approx([2002, 0.4])


def test_a_fractional_year_is_exact_and_a_far_one_is_doubted(yearly):
    fit = ji.MultistateModel(yearly, trend="period").fit()
    assert fit.rate(covariates={"year": 2000.75}).estimate[0] == pytest.approx(0.1 * 2**0.25)
    assert fit.rate(52, covariates={"birth": 1950}).estimate[0] == pytest.approx(0.4)
    with pytest.warns(ji.JaxincWarning, match="2030 extrapolates the trend"):
        fit.rate(covariates={"year": 2030})


def test_a_function_of_the_year_follows_the_year(yearly):
    table = yearly.assign(screened=[0, 0, 1, 1], events=[100, 200, 1200, 2400])
    fit = ji.MultistateModel(table, trend="period", covariates="screened").fit()
    assert_allclose(fit.rate(covariates={"year": [2001, 2002]}).estimate, [0.2, 1.2])
    risk = fit.cumulative_risk("dead", 52.5, start_age=50.5, covariates={"birth": 1950})
    along = (0.2 + 1.2) * (2**0.5 - 2**-0.5) / np.log(2)
    assert risk.estimate[0] == pytest.approx(-np.expm1(-along))


def test_numeric_codes_each_get_a_rate(simple):
    rows = simple((0, 1, 1), (0, 2, 1), (0, 4, 1), (0, 3, 0)).assign(region=[1, 2, 3, 3])
    rates = ji.MultistateModel(rows, covariates="C(region)").fit().rate()
    assert_allclose(rates[["region", "estimate"]], [[1, 1], [2, 1 / 2], [3, 1 / 7]])


def arms(labels, ill, dead):
    table = pd.DataFrame({"arm": labels * 2, "to": np.repeat(["ill", "dead"], len(labels))})
    return table.assign(age="50-59", events=ill + dead, exposure=100, **{"from": "h"})


def binomial_limit(events):
    share = stats.binomtest(events, events).proportion_ci().low
    return share / (1 - share)


@vanishing
@pytest.mark.parametrize("labels", [["A", "B"], [0, 1], [1, 2]])
def test_a_reference_without_events_has_an_infinite_ratio_and_fails_nothing(labels):
    fit = ji.MultistateModel(arms(labels, [0, 8], [5, 10]), covariates="arm").fit()
    ratios, rates = fit.rate_ratio(), fit.rate()
    assert_allclose(ratios.estimate, [np.inf, 2])
    assert_allclose([ratios.lower[0], ratios.upper[0]], [binomial_limit(8), np.inf])
    assert ratios.se[1] == pytest.approx(2 * np.sqrt(1 / 5 + 1 / 10))
    assert_allclose(rates.estimate, [0, 0.05, 0.08, 0.1])
    assert rates.upper[0] == pytest.approx(-np.log(0.025) / 100)
    assert fit.test_terms().to.tolist() == ["dead"]
    assert fit.bootstrap(20).rate_ratio().lower[0] == pytest.approx(binomial_limit(8))

    swapped = ji.MultistateModel(arms(labels, [8, 0], [10, 5]), covariates="arm").fit().rate_ratio()
    assert_allclose([swapped.estimate[0], swapped.upper[0]], [0, 1 / binomial_limit(8)])


@vanishing
def test_other_groups_still_compare_when_the_reference_has_no_events():
    table = arms(list("ABCD"), [0, 8, 4, 0], [5, 10, 5, 5])
    fit = ji.MultistateModel(table, covariates="arm").fit()
    ratios = fit.rate_ratio()
    assert_allclose(ratios.estimate, [np.inf, np.inf, np.nan, 2, 1, 1])
    assert_allclose(ratios.lower[:2], [binomial_limit(8), binomial_limit(4)])
    assert fit.compare("h->ill", between={"arm": ("B", "C")}).estimate[0] == pytest.approx(2)


def test_a_reference_that_is_never_at_risk_has_no_ratio_and_no_rate(counts):
    rows = [("50-59", "h", "ill", 5, 100)] * 3 + [("50-59", "ill", "dead", n, 100) for n in (4, 8)]
    fit = ji.MultistateModel(counts(*rows).assign(arm=list("ABCBC")), covariates="arm").fit()
    assert_allclose(fit.rate_ratio().estimate, [1, 1, np.nan, np.nan])
    assert_allclose(fit.rate().estimate, [0.05, np.nan, 0.05, 0.04, 0.05, 0.08])


def test_a_stratum_without_events_is_named_when_a_smooth_rate_fails(ageing):
    table = ageing.assign(events=ageing.events * ageing.m)
    with pytest.raises(ji.FitError, match="no events of alive->dead in m = 0"):
        ji.MultistateModel(table, ji.Gompertz(), strata="m").fit()
    assert (
        ji.MultistateModel(table, ji.Piecewise([60, 80]), strata="m").fit().rate().estimate[0] == 0
    )


@pytest.fixture(scope="module")
def late(simple):
    rows = simple((50, 80, 0), (50, 60, 1), (70, 78, 0), (70, 75, 1)).assign(g=list("AABB"))
    return ji.MultistateModel(rows, strata="g").nonparametric()


@pytest.mark.parametrize("start", [None, 50, 51])
def test_a_stratum_that_nobody_has_entered_has_no_estimate(late, start):
    with pytest.warns(ji.JaxincWarning, match=r"Nobody is at risk from 5\d to 70.*g = B"):
        risks = late.cumulative_risk("dead", [65, 78], start_age=start)
        rates = late.cumulative_rate([65, 78], start_age=start)
    for table in (risks, rates):
        assert table.estimate[:2].tolist() == [0.5, 0.5]
        assert table.loc[2:, "estimate":].isna().all(axis=None)
    assert late.cumulative_risk("dead", [70, 78], start_age=70).estimate.tolist() == [0, 0, 0, 0.5]


def test_a_nonparametric_lifetime_ends_with_its_stratum_and_says_so(late):
    with pytest.warns(ji.JaxincWarning, match="100% are still at risk where follow-up ends"):
        risks, years = late.lifetime_risk("dead", start_age=70), late.expected_years(start_age=70)
    assert_allclose(risks[["age", "estimate"]], [[80, 0], [78, 0.5]])
    assert_allclose(years[["age", "estimate"]], [[80, 10], [78, 6.5]])


@pytest.mark.parametrize("later", [[], [(1, 52, 54, "ill", "dead")]], ids=["final", "then death"])
def test_a_risk_with_nothing_competing_is_never_silent(histories, later):
    rows = histories((1, 50, 52, "well", "ill"), (2, 50, 55, "well", None), *later)
    model = ji.MultistateModel(rows, ji.Constant())
    for result in (model.fit(), model.nonparametric()):
        with pytest.warns(ji.JaxincWarning, match="Nothing competes with 'ill'.*nobody died"):
            result.cumulative_risk("ill", 55)
