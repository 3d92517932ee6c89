import math

import numpy as np
import pandas as pd
import pytest

import jaxinc as ji

SHARES = np.array([0.598, 0.313, 0.089])


def band_of(age):
    return np.digitize(age, [75, 85])


def em_mean(cases):
    order = cases.assign(total=cases.backward + cases.forward).sort_values("total")
    t, d = order.total.to_numpy(), order.event.to_numpy()
    q = np.full(t.size, 1 / t.size)
    for _ in range(5000):
        q = (d + q / t * np.cumsum((1 - d) / np.cumsum((q / t)[::-1])[::-1])) / t.size
    return 1 / np.sum(q / t)


@pytest.fixture(scope="module")
def cases(aged):
    return aged[aged.diseased == 1]


@pytest.fixture(scope="module")
def fit(aged, census, quietly):
    return quietly(ji.PrevalentCohortModel(aged, census=census).fit)


def test_incidence_by_age_is_the_papers_equation_9(cases, fit):
    band = band_of(cases.onset_age)
    means = np.array([em_mean(cases[band == z]) for z in range(3)])
    expected = np.bincount(band) / 10_000 / means / SHARES
    table = fit.incidence(by_age=True)
    assert table[["age", "age_end"]].to_numpy().tolist() == [[65, 75], [75, 85], [85, np.inf]]
    np.testing.assert_allclose(table.estimate, expected, rtol=1e-5)
    np.testing.assert_allclose(fit.mean_duration(by_age=True).estimate, means, rtol=1e-5)
    assert fit.incidence().estimate[0] == pytest.approx(expected @ SHARES, rel=1e-5)
    overall = np.average(means, weights=expected * SHARES)
    assert fit.mean_duration().estimate[0] == pytest.approx(overall, rel=1e-5)
    pooled = np.average(fit.survival(4, by_age=True).estimate, weights=expected * SHARES)
    assert fit.survival(4).estimate[0] == pytest.approx(pooled, rel=1e-5)


def test_the_disease_free_are_counted_at_their_present_age(cases, fit):
    prevalence = np.bincount(band_of(cases.onset_age + cases.backward)) / 10_000 / SHARES
    expected = fit.incidence(by_age=True).estimate / (1 - prevalence)
    np.testing.assert_allclose(fit.incidence(by_age=True, per="disease_free").estimate, expected)


def test_the_bootstrap_agrees_with_the_default_errors(fit):
    found = fit.bootstrap(1000).incidence(by_age=True)
    np.testing.assert_allclose(found.se, fit.incidence(by_age=True).se, rtol=0.1)


def test_a_bootstrap_of_many_parameters_agrees_with_the_sandwich(aged, census):
    fit = ji.PrevalentCohortModel(aged, ji.Piecewise([3, 6]), census=census).fit(errors="sandwich")
    bootstrap = fit.bootstrap(500)
    assert bootstrap.failed == 0
    expected = fit.incidence(by_age=True).se
    np.testing.assert_allclose(bootstrap.incidence(by_age=True).se, expected, rtol=0.1)


def test_a_parametric_duration_has_a_term_for_each_band(aged, cases, census):
    fit = ji.PrevalentCohortModel(aged, "exponential", census=census).fit()
    sums = cases.groupby(band_of(cases.onset_age)).sum()
    means = (sums.backward + sums.forward) / (sums.diseased + sums.event)
    expected = sums.diseased / 10_000 / means / SHARES
    np.testing.assert_allclose(fit.incidence(by_age=True).estimate, expected, rtol=1e-6)
    assert fit.hazard_ratio().term.tolist() == ["onset_age [75, 85)", "onset_age 85+"]


@pytest.mark.parametrize("duration", [None, "weibull"])
def test_a_growing_population_does_not_bias_incidence(duration, quietly):
    """Every onset of fifty years is drawn, in a population whose older band has tripled."""
    random, rates = np.random.default_rng(4), np.array([0.01, 0.03])
    years, people = [1980.5, 1990.5, 2000.5], np.array([[3e4, 3e4, 4e4], [5e3, 5e3, 1.5e4]])
    parts = []
    for age, rate, sizes in zip([70, 80], rates, people, strict=True):
        lag = random.uniform(0, 50, random.poisson(50 * rate * sizes.max()))
        lag = lag[random.random(lag.size) < np.interp(2000.5 - lag, years, sizes) / sizes.max()]
        left = 6 / math.gamma(1.5) * random.weibull(2, lag.size) - lag
        rows = {"backward": lag, "forward": np.minimum(left, 8), "event": left <= 8}
        parts.append(pd.DataFrame(rows).assign(onset_age=age)[left > 0])
    census = {
        "age": np.repeat(["65-74", "75+"], 3),
        "year": [1980, 1990, 2000] * 2,
        "population": people.ravel(),
    }
    cohort = pd.concat(parts, ignore_index=True)
    with pytest.warns(ji.JaxincWarning, match="a straight line between its years"):
        model = ji.PrevalentCohortModel(cohort, duration, screened=55_000, census=census, year=2000)
    fit = quietly(model.fit)
    rate, mean = fit.incidence(by_age=True), fit.mean_duration(by_age=True)
    assert (abs(rate.estimate - rates) < 2.5 * rate.se).all() and (rate.se < 0.04 * rates).all()
    assert (abs(mean.estimate - 6) < 2.5 * mean.se).all() and (mean.se < 0.15).all()


def test_cuts_merge_single_years_and_leave_out_ages_not_screened(aged, fit, quietly):
    ages = [*map(str, range(60, 85)), "85+"]
    census = {"age": ages, "population": [70] * 5 + [59.8] * 10 + [31.3] * 10 + [89]}
    with pytest.warns(ji.JaxincWarning, match="5 rows .* outside the cuts"):
        model = ji.PrevalentCohortModel(aged, census=census, cuts=[65, 75, 85, np.inf])
    merged = quietly(model.fit).incidence(by_age=True)
    pd.testing.assert_frame_equal(merged, fit.incidence(by_age=True))


def test_ages_at_onset_may_be_bands_and_the_census_is_matched_by_sex(aged, census, fit, quietly):
    rows = aged.assign(onset_age=census.age.to_numpy()[band_of(aged.onset_age)], sex="female")
    both = pd.concat([census.assign(sex="male", population=1), census.assign(sex="female")])
    other = quietly(ji.PrevalentCohortModel(rows, census=both).fit)
    pd.testing.assert_frame_equal(other.incidence(by_age=True), fit.incidence(by_age=True))
    with pytest.raises(ji.InputError, match="as an age, not as a band"):
        other.incidence(by_age=True, per="disease_free")


def test_more_cases_than_people_is_refused(aged, census, quietly):
    fit = quietly(ji.PrevalentCohortModel(aged, census=census.assign(population=[9, 9, 0.1])).fit)
    with pytest.raises(ji.InputError, match="From age 85, there are more cases"):
        fit.incidence(by_age=True, per="disease_free")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.drop(columns="onset_age"), "needs a column onset_age"),
        (lambda c: c.assign(onset_age=c.onset_age - 3), r"row \d+: .* recruitment .* outside"),
        (lambda c: c[c.onset_age < 85], r"no cases with onset at ages 85\+"),
        (lambda c: c.assign(event=c.event * (c.onset_age < 85)), r"no deaths with onset at ages"),
        (lambda c: c.assign(backward=12 * c.backward), "give times in years"),
        (lambda c: c.assign(onset_age="70-79"), "spans more than one band"),
    ],
)
def test_cases_that_do_not_fit_the_census_are_refused(cases, census, change, message):
    with pytest.raises(ji.InputError, match=message):
        ji.PrevalentCohortModel(change(cases), census=census)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda c: c.drop(1), {}, "all ages from 75 to 85"),
        (lambda c: c.drop(1), {"cuts": [65, 85, np.inf]}, "all ages from 65 to 85"),
        (lambda c: c.assign(population=[1, 0, 1]), {}, "positive population"),
        (lambda c: c, {"cuts": [65, 80, np.inf]}, "75-84 is split"),
        (lambda c: c.assign(age=["65-74", "75-84", "85-94"]), {}, "above the census's ages"),
        (lambda c: pd.concat([c.assign(area=1), c.assign(area=2)]), {}, "differ in 'area'"),
        (lambda c: pd.concat([c.assign(year=1976), c.assign(year=1991)]), {}, "year of the survey"),
        (
            lambda c: pd.concat([c.assign(year=1976), c.assign(year=1991, population=0.3)]),
            {"year": 1991},
            "counts for every year, or shares",
        ),
        (lambda c: None, {"cuts": [65, 75]}, "no use without census="),
    ],
)
def test_a_bad_census_is_refused(cases, census, change, options, message):
    with pytest.raises(ji.InputError, match=message):
        ji.PrevalentCohortModel(cases, census=change(census), **options)
