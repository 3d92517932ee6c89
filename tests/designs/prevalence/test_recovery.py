"""Fits to expected counts, computed independently, must return the rates that made them."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import jaxinc as ji

AGES = np.arange(22.5, 90, 5)


def healthy(age, year):
    return np.exp(-10 + 0.09 * age - 0.01 * (year - 2000))


def diseased(age, year):
    return 2.5 * healthy(age, year)


def rising(age, year):
    return np.exp(-8 + 0.06 * age + 0.02 * (year - 2000))


MORTALITY = {"healthy": healthy, "diseased": diseased}


@pytest.fixture(scope="module")
def expected(true_prevalence):
    def survey(years, incidence, n=1e6):
        table = pd.DataFrame(
            {"year": np.repeat(years, AGES.size), "age": np.tile(AGES, len(years))}
        )
        p = true_prevalence(table.age, table.year + 0.5, incidence, healthy, diseased)
        return table.assign(cases=n * p, n=n)

    return survey


def test_one_survey_with_a_stated_trend(expected):
    fit = ji.PrevalenceModel(expected([2000], rising), ji.Gompertz(trend=0.02), MORTALITY).fit()
    table = fit.incidence([40, 70], year=[1990, 2000])
    assert_allclose(table.estimate, rising(table.age, table.year + 0.5), rtol=1e-5)
    assert fit.notes == ()


def test_two_surveys_need_no_steady_state(expected):
    fit = ji.PrevalenceModel(expected([2000, 2003], rising), mortality=MORTALITY).fit()
    ages = np.arange(30, 85, 10)
    assert_allclose(fit.incidence(ages).estimate, rising(ages, 2002), rtol=0.005)
    assert fit.prevalence(50).year.tolist() == [2000, 2003]
    with pytest.raises(ji.InputError, match=r"followed forward from 2000\.5"):
        fit.prevalence(50, year=1999)


def test_three_surveys_give_the_trend(expected):
    survey = expected([2000, 2005, 2010], rising)
    fit = ji.PrevalenceModel(survey, ji.Gompertz(trend=True), MORTALITY).fit()
    assert fit.rate_ratio().term.tolist() == ["year"]
    assert_allclose(fit.rate_ratio().estimate, np.exp(0.02), rtol=1e-4)


def test_plug_in_follows_cohorts_between_surveys(expected):
    model = ji.PrevalenceModel(expected([2000, 2002], rising, n=1e8), mortality=MORTALITY)
    ages = np.arange(45, 85, 10)
    plug_in = model.plug_in(errors="overdispersed")
    assert_allclose(plug_in.incidence(ages).estimate, rising(ages, 2001.5), rtol=0.01)


def test_plug_in_errors_follow_the_delta_method():
    model = ji.PrevalenceModel(
        ji.datasets.coal_miners(), mortality={"excess": 0.01}, remission=0.02
    )
    fit = model.plug_in(1)

    def formula(intercept, slope):
        p = 1 / (1 + np.exp(-intercept - 50 * slope))
        return p * (slope + 0.01) + 0.02 * p / (1 - p)

    at = fit.summary().estimate.to_numpy()
    slopes = np.array([formula(*(at + h)).imag / 1e-20 for h in 1e-20j * np.eye(2)])
    table = fit.incidence(50)
    assert_allclose(table.estimate, formula(*at))
    assert_allclose(table.se, np.sqrt(slopes @ fit.covariance @ slopes))
    assert_allclose(fit.bootstrap(4000).incidence(50).se, table.se, rtol=0.04)


@pytest.fixture(scope="module")
def groups():
    """Three birth-year groups of two sexes, with equal mortality and so a closed form."""
    table = pd.DataFrame({"age": AGES}).merge(
        pd.DataFrame({"sex": ["f", "m"] * 3, "born": np.repeat([1940, 1950, 1970], 2)}), how="cross"
    )
    factor = np.where(table.sex == "m", 1.5, 1) * 1.01 ** (table.born - 1950)
    cumhaz = factor * np.exp(-8) * (np.exp(0.06 * table.age) - np.exp(0.06 * 20)) / 0.06
    return table.assign(cases=1000 * -np.expm1(-cumhaz), n=1000)


def test_groups_give_a_rate_ratio_whatever_the_covariate_s_origin(groups):
    fit = ji.PrevalenceModel(groups, ji.Gompertz(covariates=["sex", "born"])).fit()
    ratios = fit.rate_ratio()
    assert ratios.term.tolist() == ["sex[m]", "born"]
    assert_allclose(ratios.estimate, [1.5, 1.01], rtol=1e-6)
    table = fit.incidence(50, covariates={"born": 1950})
    assert table.sex.tolist() == ["f", "m"]
    assert_allclose(table.estimate, np.exp(-5) * np.array([1, 1.5]), rtol=1e-6)

    centred = ji.PrevalenceModel(groups, ji.Gompertz(covariates="sex + I(born - 1950)")).fit()
    assert_allclose(
        centred.rate_ratio().iloc[::-1, 1:].sort_values("estimate"),
        ratios.iloc[:, 1:].sort_values("estimate"),
        rtol=1e-6,
    )
    with pytest.raises(ji.InputError, match="sex must be one of f, m; got 'x'"):
        fit.incidence(50, covariates={"sex": "x"})


def test_collinear_covariates_are_named(groups):
    model = ji.PrevalenceModel(
        groups.assign(b=groups.born / 2), ji.Gompertz(covariates="sex + born + b")
    )
    with pytest.raises(
        ji.FitError, match=r"identify incidence.effects\[born\], incidence.effects\[b\]:"
    ):
        model.fit()


def test_each_group_has_its_own_first_survey(expected):
    women = expected([2000, 2003], rising).assign(sex="f")
    men = expected([2000, 2003], lambda a, t: rising(a, t) * np.where(t > 2000.5, 1.4, 0.5))
    survey = pd.concat([women, men.assign(sex="m")])
    fit = ji.PrevalenceModel(survey, ji.Gompertz(covariates=["sex"]), MORTALITY).fit()
    assert_allclose(fit.rate_ratio().estimate, 1.4, rtol=2e-3)


def from_cumulative(cumulative, ages=AGES, n=1e4):
    return pd.DataFrame({"age": ages, "cases": n * -np.expm1(-cumulative(ages)), "n": n})


def test_piecewise():
    survey = from_cumulative(lambda a: 0.002 * (a - 20) + 0.01 * np.maximum(a - 51, 0))
    fit = ji.PrevalenceModel(survey, ji.Piecewise([20, 51, np.inf])).fit()
    assert_allclose(fit.incidence([30, 51, 52]).estimate, [0.002, 0.002, 0.012], rtol=1e-6)


def test_weibull_with_its_pole_at_birth():
    survey = from_cumulative(lambda a: (a / 300) ** 0.6)
    fit = ji.PrevalenceModel(survey, ji.Weibull(), start_age=0).fit()
    assert_allclose(np.exp(fit.summary().estimate), [300, 0.6], rtol=1e-5)


@pytest.mark.parametrize("remission", [None, 0.1])
def test_a_weibull_rate_with_a_steep_pole(remission):
    """With remission r, 1 − p is exp(−H − r a) plus those who recovered and stayed well."""
    r, age = remission or 0.0, np.array([0.5, 1.5, 2.5, 4.5, 9.5, 19.5])

    def total(a):
        return (a / 2) ** 0.4 + r * a

    again = [integrate.quad(lambda a: r * np.exp(total(a)), 0, end)[0] for end in age]
    survey = {
        "age": age,
        "n": [200] * 6,
        "cases": 200 * (1 - np.exp(-total(age)) * np.add(1, again)),
    }
    fit = ji.PrevalenceModel(survey, ji.Weibull(), remission=remission, start_age=0).fit()
    assert_allclose(np.exp(fit.summary().estimate), [2, 0.4], rtol=1e-5)


def test_a_user_s_function_with_a_grid_that_must_be_refined():
    def bump(params, age):
        return jnp.exp(params["peak"] - ((age - params["at"]) / 3) ** 2) + 0.001

    rate = lambda age: 0.02 * np.exp(-(((age - 50) / 3) ** 2)) + 0.001  # noqa: E731
    survey = from_cumulative(np.vectorize(lambda age: integrate.quad(rate, 20, age)[0]))
    model = ji.PrevalenceModel(survey, ji.Custom(bump, {"peak": -5, "at": 47}), step=2.5)
    fit = model.fit()
    assert_allclose(fit.summary().estimate, [50, np.log(0.02)], rtol=2e-6)
    assert fit.model._dynamics.halvings > 0
    assert_allclose(fit.prevalence(87.5).estimate, survey.cases.iloc[-1] / 1e4, rtol=2e-6)


def test_a_known_rate_gives_only_the_ratio(groups):
    known = ji.Known(lambda age: jnp.exp(-8 + 0.06 * age), covariates=["sex"])
    fit = ji.PrevalenceModel(groups[groups.born == 1950], known).fit()
    assert_allclose(fit.rate_ratio().estimate, 1.5, rtol=1e-6)


def test_a_model_without_parameters_can_be_tested_against_the_data():
    fit = ji.PrevalenceModel(from_cumulative(lambda a: 0.01 * (a - 20)), ji.Known(0.01)).fit()
    assert_allclose(fit.goodness_of_fit()[["pearson", "df"]], [[0, AGES.size]], atol=1e-12)


def test_averaging_over_wide_bands():
    lower = np.array([0, 30, 60])
    mean_survival = (np.exp(-0.02 * lower) - np.exp(-0.02 * (lower + 30))) / 0.6
    survey = pd.DataFrame(
        {"age": ["0-29", "30-59", "60-89"], "cases": 100 * (1 - mean_survival), "n": 100}
    )
    fit = ji.PrevalenceModel(survey, ji.Constant(), band="average").fit()
    assert_allclose(fit.incidence(40).estimate, 0.02, rtol=1e-7)


@pytest.mark.parametrize("bands", [5, 100])
@pytest.mark.filterwarnings("ignore:Bands up to 20 wide")  # These cases are drawn at midpoints.
def test_the_default_spline_follows_a_hump(bands):
    def hump(age):
        return 0.01 * np.exp(-(((age - 65) / 30) ** 2))

    cuts = np.linspace(0, 100, bands + 1)
    survey = ji.simulate_prevalence(cuts, 500_000 // bands, hump, seed=3)
    table = (
        ji.PrevalenceModel(survey).fit().incidence(np.arange(25, 85, 10), interval="simultaneous")
    )
    assert_allclose(table.estimate, hump(table.age), rtol=0.1)
    assert ((table.lower < hump(table.age)) & (hump(table.age) < table.upper)).all()


def test_a_spline_s_bootstrap_spreads_as_its_covariance_does():
    fit = ji.PrevalenceModel(ji.datasets.coal_miners()).fit()
    assert 3 < fit.edf < 5
    drawn, delta = fit.bootstrap(3000, seed=2).incidence(), fit.incidence()
    assert_allclose(drawn.se, delta.se, rtol=0.07)


def test_a_spline_s_bootstrap_is_not_smoothed_twice():
    """Between bands of many people the estimate is normal, so both kinds of limit must agree."""
    survey = ji.simulate_prevalence(
        range(20, 66, 5), 100_000, lambda age: 0.01 * np.exp(np.sin(age / 6)), start_age=20
    )
    fit, ages = ji.PrevalenceModel(survey, start_age=20).fit(), [25, 30, 35, 40, 45, 50]
    drawn, delta = fit.bootstrap(3000, seed=2).incidence(ages), fit.incidence(ages)
    assert_allclose(drawn[["lower", "upper"]], delta[["lower", "upper"]], rtol=0.01)
