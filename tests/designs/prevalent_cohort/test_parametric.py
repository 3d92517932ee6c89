import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import jaxinc as ji

LAWS = {
    "weibull": lambda a, b: stats.weibull_min(np.exp(b), scale=np.exp(a)),
    "gamma": lambda a, b: stats.gamma(np.exp(b), scale=np.exp(a - b)),
    "lognormal": lambda a, b: stats.lognorm(np.exp(b), scale=np.exp(a)),
}


def seen(law, cases):
    total = cases.backward + cases.forward
    return np.where(cases.event == 1, law.logpdf(total), law.logsf(total)).sum()


@pytest.fixture(scope="module")
def exponential(channing):
    return ji.PrevalentCohortModel(channing, "exponential", screened=5000).fit()


def test_the_exponential_has_a_closed_form(channing, exponential):
    count = 447 + channing.event.sum()
    mean = (channing.backward + channing.forward).sum() / count
    found = exponential.mean_duration().iloc[0]
    assert (found.estimate, found.se) == pytest.approx((mean, mean / np.sqrt(count)))
    rate = exponential.incidence().iloc[0]
    assert rate.estimate == pytest.approx(447 / 5000 / mean)
    assert rate.se / rate.estimate == pytest.approx(np.sqrt(1 / count + 1 / 447 - 1 / 5000))
    survival = exponential.survival([0, 100])
    np.testing.assert_allclose(survival.estimate, [1, np.exp(-100 / mean)])
    assert survival.notna().all(axis=None)


def test_the_sandwich_does_not_trust_a_wrong_form(channing, exponential):
    total, count = channing.backward + channing.forward, 1 + channing.event
    mean = total.sum() / count.sum()
    expected = np.sqrt(np.sum((total - mean * count) ** 2)) / count.sum()
    assert exponential.model.fit(errors="sandwich").mean_duration().se[0] == pytest.approx(expected)


@pytest.mark.parametrize("name", LAWS)
def test_the_fit_matches_an_independent_maximisation(channing, name):
    def loss(x):
        law = LAWS[name](*x)
        return 447 * np.log(law.mean()) - seen(law, channing)

    best = optimize.minimize(loss, [5, 0], method="Nelder-Mead", tol=1e-8)
    fit = ji.PrevalentCohortModel(channing, name).fit()
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)
    np.testing.assert_allclose(fit.summary().estimate, best.x, rtol=1e-5)
    steps = 1e-4 * np.eye(2)
    second = [
        [sum(s * t * loss(best.x + s * u + t * v) for s in (1, -1) for t in (1, -1)) for u in steps]
        for v in steps
    ]
    np.testing.assert_allclose(fit.information, np.array(second) / 4e-8, rtol=1e-3)


def test_a_piecewise_hazard_nests_the_exponential(channing, exponential):
    fit = ji.PrevalentCohortModel(channing, ji.Piecewise([180]), screened=5000).fit()
    early, late = np.exp(fit.params["duration"]["log_rate"])
    total = (channing.backward + channing.forward).to_numpy()
    mean = -np.expm1(-180 * early) / early + np.exp(-180 * early) / late
    expected = np.sum(
        channing.event * np.log(np.where(total <= 180, early, late))
        - early * np.minimum(total, 180)
        - late * np.maximum(total - 180, 0)
        - np.log(mean)
    )
    screening = 447 * np.log(447 / 5000) + 4553 * np.log(4553 / 5000)
    assert fit.loglik == pytest.approx(expected + screening)
    test = ji.likelihood_ratio_test(exponential, fit).iloc[0]
    assert test.df == 1 and test.p_value < 1e-10


def test_a_covariate_gives_the_separate_fits_and_their_total_incidence(channing):
    fit = ji.PrevalentCohortModel(channing, ji.Constant(covariates="sex"), screened=5000).fit()
    sums = channing.assign(n=1).groupby("sex").sum()
    count = sums.n + sums.event
    means = (sums.backward + sums.forward) / count
    table = fit.mean_duration()
    assert table.sex.tolist() == ["female", "male"]
    np.testing.assert_allclose(table.estimate, means)
    ratio = fit.hazard_ratio().iloc[0]
    assert (ratio.term, ratio.estimate) == ("sex[male]", pytest.approx(means.female / means.male))
    assert fit.time_ratio().estimate[0] == pytest.approx(means.male / means.female)
    rates = sums.n / 5000 / means
    variance = np.sum(rates**2 * (1 / sums.n + 1 / count)) - rates.sum() ** 2 / 5000
    found = fit.incidence().iloc[0]
    assert (found.estimate, found.se) == pytest.approx((rates.sum(), np.sqrt(variance)))
    assert "female" in repr(fit)


def test_the_mix_of_covariates_counts_in_the_sandwich_and_the_bootstrap():
    """A few short-lived cases supply most of the incidence, so their number is the main error."""
    parts = [
        ji.simulate_prevalent_cohort(3000, 0.02, mean, follow_up=50, seed=k).assign(kind=k)
        for k, mean in enumerate([1.0, 10.0])
    ]
    people = pd.concat(parts, ignore_index=True)
    model = ji.PrevalentCohortModel(people, "exponential", covariates="kind")
    fit = model.fit(errors="sandwich")

    # Each kind adds n (n + deaths) / time / screened. Its influence follows from the logarithm.
    cases = people.dropna()
    own = pd.DataFrame({"n": 1, "ends": 1 + cases.event, "time": cases.backward + cases.forward})
    sums = own.groupby(cases.kind).transform("sum")
    rate = sums.n * sums.ends / sums.time / 6000
    influence = (rate * (own / sums).dot([1, 1, -1])).reindex(people.index, fill_value=0)
    expected = np.sqrt(6000) * influence.std(ddof=0)
    assert fit.incidence().se[0] == pytest.approx(expected, rel=1e-6)
    bootstrap = fit.bootstrap(1000)
    assert bootstrap.incidence().se[0] == pytest.approx(expected, rel=0.1)
    assert bootstrap.prevalence().se[0] == pytest.approx(fit.prevalence().se[0], rel=0.08)


@pytest.mark.parametrize(("name", "growth"), [("weibull", 0.01), ("lognormal", -0.002)])
def test_the_loglik_with_growth_matches_adaptive_quadrature(x64, channing, name, growth):
    model = ji.PrevalentCohortModel(channing, name, growth=True)
    law, horizon = LAWS[name](5.0, -0.2), 2 * channing.backward.max()
    stay = integrate.quad(lambda u: law.sf(u) * np.exp(-growth * u), 0, horizon)[0]
    stay += np.exp(-growth * horizon) * integrate.quad(law.sf, horizon, np.inf)[0]
    expected = seen(law, channing) - growth * channing.backward.sum() - 447 * np.log(stay)
    own = dict(zip(model.initial_params()["duration"], [5.0, -0.2], strict=True))
    params = {"duration": own, "growth": growth}
    assert model.loglik(params) == pytest.approx(expected, abs=1e-4)
    if name == "weibull":
        assert jax.jit(jax.hessian(model.loglik))(params)["growth"]["growth"] < 0


@pytest.fixture(scope="module")
def rising():
    law = stats.weibull_min(2, scale=6)
    return ji.simulate_prevalent_cohort(40_000, 0.01, law, follow_up=6, growth=0.08, seed=2)


def test_growth_and_present_incidence_are_recovered(rising):
    fit = ji.PrevalentCohortModel(rising, "weibull", growth=True).fit()
    growth, rate = fit.growth().iloc[0], fit.incidence().iloc[0]
    assert 0.03 < growth.lower < 0.08 < growth.upper
    assert rate.lower < 0.01 < rate.upper


def test_vardi_takes_a_stated_growth_and_warns_without_it(rising, quietly):
    rate = quietly(ji.PrevalentCohortModel(rising, growth=0.08).fit).incidence().iloc[0]
    assert rate.lower < 0.01 < rate.upper
    steady = quietly(ji.PrevalentCohortModel(rising).fit)
    assert steady.incidence().upper[0] < 0.01
    assert any("onsets have been rising" in note for note in steady.notes)


def test_a_category_without_deaths_is_reported(channing):
    rows = channing.assign(event=channing.event * (channing.sex == "female"))
    with pytest.warns(ji.JaxincWarning, match="no deaths with sex = male"):
        ji.PrevalentCohortModel(rows, "weibull", covariates="sex")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duration": ji.Known(0.1)}, "cannot be Known"),
        ({"duration": "normal"}, "duration must be None, one of"),
        ({"duration": ji.Weibull(trend=True)}, "cannot have a trend"),
        ({"duration": ji.Weibull(covariates="sex"), "covariates": "sex"}, "not to both"),
        ({"covariates": "sex"}, "Covariates need a parametric duration"),
        ({"growth": True}, "needs a parametric duration"),
        ({"growth": 2}, "too steep"),
    ],
)
def test_bad_models_are_refused(channing, options, message):
    with pytest.raises(ji.InputError, match=message):
        ji.PrevalentCohortModel(channing, **options)


def test_quantities_that_the_model_lacks_are_refused(exponential):
    with pytest.raises(ji.InputError, match="no growth"):
        exponential.growth()
    with pytest.raises(ji.InputError, match="no covariates"):
        exponential.hazard_ratio()
