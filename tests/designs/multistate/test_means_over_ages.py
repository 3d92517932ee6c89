"""Rates by band, standardised rates and comparisons weight ages by people."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxinc as ji

WIDE, FINE = [50, 60, 70, np.inf], [*range(50, 100, 5), np.inf]
# The European Standard Population of 2013, from 50-54 to 90-94.
EUROPE = np.array([70, 65, 60, 55, 50, 40, 25, 15, 8])


@pytest.fixture(scope="module")
def people():
    """Men enter younger than women. All are followed between 50 and 95."""
    random = np.random.default_rng(0)
    male = np.arange(1500) % 2
    start = np.where(male, random.uniform(50, 65, 1500), random.uniform(50, 85, 1500))
    start[:4] = 50, 50, 85, 85
    level = 0.03 * 1.5**male * np.exp(0.09 * (start - 70))
    wait = np.log1p(0.09 * random.exponential(size=1500) / level) / 0.09
    wait[:4] = 99
    rows = {"id": range(1500), "start": start, "stop": start + np.minimum(wait, 10)}
    rows |= {"from": "alive", "to": np.where(wait < 10, "dead", None)}
    return pd.DataFrame(rows).assign(sex=np.where(male, "male", "female"))


def time_between(rows, lower, upper):
    return (rows.stop.clip(lower, upper) - rows.start.clip(lower, upper)).sum()


def crude(rows):
    return rows.to.count() / (rows.stop - rows.start).sum()


def band_means(fit, rows, edges):
    """Of a Gompertz rate, in closed form."""
    a, b = (fit.params["alive->dead"][name] for name in ("intercept", "slope"))
    return [
        (np.exp(a + b * rows.stop.clip(*band)) - np.exp(a + b * rows.start.clip(*band))).sum()
        / (b * time_between(rows, *band))
        for band in pairwise(edges)
    ]


@pytest.mark.parametrize("cuts", [WIDE, None, [50, 62.5, 95]])
def test_a_smooth_rate_is_averaged_over_the_time_at_risk_whatever_the_bands(people, cuts):
    fit = ji.MultistateModel(people, ji.Gompertz(), cuts=cuts).fit()
    rates = fit.rate()
    assert_allclose(rates.estimate, band_means(fit, people, [*rates.age, np.inf]), rtol=1e-7)
    assert fit.standardised_rate().estimate[0] == pytest.approx(crude(people))
    expected = EUROPE @ band_means(fit, people, range(50, 100, 5)) / EUROPE.sum()
    assert fit.standardised_rate("europe").estimate[0] == pytest.approx(expected)


@pytest.mark.parametrize("rates", [ji.Gompertz(), ji.Piecewise([62, 77])], ids=["smooth", "steps"])
def test_a_rate_standardised_to_its_own_exposure_is_the_crude_one(people, rates):
    own = [time_between(people, age, age + 15) for age in (50, 65, 80)]
    standard = pd.DataFrame({"age": ["50-64", "65-79", "80+"], "population": own})
    fit = ji.MultistateModel(people, rates, cuts=WIDE).fit()
    by_band = [time_between(people, *band) for band in pairwise(WIDE)]
    for each in ("pooled", standard, by_band):
        assert fit.standardised_rate(each).estimate[0] == pytest.approx(crude(people))


@pytest.mark.parametrize("rates", [ji.Gompertz(), ji.Piecewise([62, 77])], ids=["smooth", "steps"])
@pytest.mark.parametrize("role", ["strata", "covariates"])
def test_overall_comparisons_do_not_depend_on_the_bands(people, rates, role):
    first, second = (
        ji.MultistateModel(people, rates, cuts=cuts, **{role: "sex"})
        .fit()
        .compare("alive->dead", between={"sex": ("male", "female")}, overall=True)
        .set_index("quantity")
        for cuts in (WIDE, FINE)
    )
    assert_allclose(first, second, rtol=1e-6)
    women, men = (crude(rows) for _, rows in people.groupby("sex"))
    assert_allclose(first.estimate[:2], [men / women, men - women], rtol=1e-6)
    assert first.upper["crude_ratio"] < 1 < first.estimate["adjusted_ratio"]


def test_a_band_of_several_pieces_has_the_pooled_rate_and_its_exact_limits(counts):
    ages, events, exposure = ["50-54", "55-59", "60-64", "65-69"], [2, 5, 0, 0], [900, 100, 30, 70]
    table = counts(*zip(ages, "aaaa", "bbbb", events, exposure, strict=True))
    fit = ji.MultistateModel(table, ji.Piecewise([55, 60, 65]), cuts=[50, 60, 70]).fit()
    limits = stats.gamma.ppf([0.025, 0.975], [7, 8]) / 1000
    exact = fit.rate(interval="exact")[["estimate", "lower", "upper"]]
    assert_allclose(exact, [[0.007, *limits], [0, 0, -np.log(0.025) / 100]])
    assert fit.rate().upper[1] == pytest.approx(exact.upper[1])


def test_a_cohort_trend_is_averaged_over_the_ages_of_one_year(people):
    rows = people.assign(birth=2000.25 + people.id % 7 - people.start)
    fit = ji.MultistateModel(rows, cuts=WIDE, trend="cohort").fit()
    ages = np.arange(70.05, 95, 0.1)
    time = [time_between(rows, age - 0.05, age + 0.05) for age in ages]
    expected = np.average(fit.rate(ages, covariates={"year": 2005}).estimate, weights=time)
    assert fit.rate(covariates={"year": 2005}).estimate[2] == pytest.approx(expected, rel=1e-4)


def test_splitting_and_shuffling_rows_and_the_unit_of_time_change_no_mean(people):
    middle = (people.start + people.stop) / 2
    halves = pd.concat([people.assign(stop=middle, to=None), people.assign(start=middle)])
    halves = halves.sample(frac=1, random_state=0).assign(unused=1)
    days = halves.assign(start=365 * halves.start, stop=365 * halves.stop)

    def means(rows, unit):
        fit = ji.MultistateModel(
            rows, ji.Gompertz(), cuts=np.multiply(WIDE, unit), strata="sex"
        ).fit()
        compared = fit.compare("alive->dead", between={"sex": ("male", "female")}, overall=True)
        return unit * pd.concat([fit.rate(), fit.standardised_rate(), compared[1::2]]).estimate

    assert_allclose(means(days, 365), means(people, 1), rtol=1e-6)


def test_a_standard_by_age_is_not_laid_on_another_time_scale(people):
    days = people.assign(start=365 * people.start, stop=365 * people.stop)
    since_entry = people.assign(age=people.start, start=0, stop=people.stop - people.start)
    for rows, cuts in ((days, [0, 25_000, np.inf]), (since_entry, [0, 5, 11])):
        with pytest.raises(ji.InputError, match="Give them as ages in years"):
            ji.MultistateModel(rows, cuts=cuts).fit().standardised_rate("europe")


@pytest.fixture(scope="module")
def two_bands(counts):
    table = counts(("50-69", "h", "dead", 10, 1000), ("70-89", "h", "dead", 300, 3000))
    return ji.MultistateModel(table).fit()


@pytest.mark.filterwarnings("ignore:.*(total|together)")
def test_a_standards_sexes_are_added_and_its_totals_are_not(two_bands):
    sexes = pd.DataFrame({"sex": list("FFMM"), "age": ["50-69", "70-89"] * 2})
    sexes["population"] = [10, 30, 50, 10]
    total = pd.DataFrame({"sex": "Total", "age": ["50-69", "70-89"], "population": [60, 40]})
    all_ages = pd.DataFrame({"age": ["50-69", "70-89", "Total"], "population": [60, 40, 100]})
    for standard in (sexes, pd.concat([sexes, total]), all_ages):
        assert two_bands.standardised_rate(standard).estimate[0] == pytest.approx(0.046)


def test_a_standard_of_several_years_needs_one_of_them(two_bands):
    table = pd.DataFrame({"year": [1950, 1950, 2020, 2020], "age": ["50-69", "70-89"] * 2})
    table["population"] = [60, 40, 10, 90]
    with pytest.raises(ji.InputError, match=r"Choose one.*where.*1950"):
        two_bands.standardised_rate(table)
    chosen = ji.read_table(table, where={"year": "1950"})
    assert two_bands.standardised_rate(chosen).estimate[0] == pytest.approx(0.046)


def test_a_band_that_nobody_is_in_does_not_leave_a_standard_unnoticed(counts):
    rows = [("50-54", "a", "b", 1, 100), ("55-59", "a", "b", 0, 0), ("60-64", "a", "b", 4, 100)]
    with pytest.warns(ji.JaxincWarning, match="that part of the standard is left out"):
        found = ji.MultistateModel(counts(*rows)).fit().standardised_rate("europe")
    assert found.estimate[0] == pytest.approx((70 * 0.01 + 60 * 0.04) / 130)


@pytest.mark.filterwarnings("ignore::jaxinc.JaxincWarning")
def test_mortality_with_diabetes_in_denmark(person_level_file):
    """With bands of five years, events over exposure give a standardised rate of 0.0218."""
    people = pd.read_csv(person_level_file("follow_up/DMlate.csv"))
    rows = pd.DataFrame({"id": people.index, "from": "alive"}).assign(
        start=people.dodm - people.dobth,
        stop=people.dox - people.dobth,
        to=np.where(people.dodth.notna(), "dead", None),
    )
    fit = ji.MultistateModel(rows, ji.Spline(), cuts=[0, 50, 60, 70, np.inf]).fit()
    assert fit.standardised_rate("europe").estimate[0] == pytest.approx(0.0218, rel=0.01)
    assert fit.rate().estimate[3] == pytest.approx(0.096, rel=0.01)
    assert fit.cumulative_risk("dead", 60, start_age=40).estimate[0] == pytest.approx(
        0.21, abs=0.01
    )
    with pytest.raises(ji.InputError, match="changes with age"):
        ji.MultistateModel(rows).fit().cumulative_risk("dead", 60, start_age=40)
