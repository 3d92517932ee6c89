"""The means of the cells, against SciPy and closed forms. Nothing here is differentiated."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxinc as ji
from jaxinc.designs.joint.cells import Setting
from jaxinc.designs.joint.follow_up import read_follow_up
from jaxinc.inference.quantity import evaluate
from jaxinc.process.joint import hermite

pytestmark = pytest.mark.usefixtures("x64")

POINTS = pd.DataFrame({"age": [23.3, 40.4, 61.7, 94.9], "year": [2001.2, 2013.7, 2004.4, 2009.1]})
SURVEY = POINTS.assign(cases=[1, 5, 9, 20], n=100)


def gompertz(intercept, slope, **more):
    return {"intercept": np.array(intercept), "slope": np.array(slope), **more}


def means(model, params):
    return evaluate(model._likelihood.mean, params)


def prevalence(rates, age, year, since, first=(1, 0)):
    def slope(a, y):
        i, m0, m1, r = rates(a, year - age + a)
        return [-(i + m0) * y[0] + r * y[1], i * y[0] - (m1 + r) * y[1]]

    s, c = integrate.solve_ivp(slope, (since, age), first, rtol=1e-11, atol=1e-16).y[:, -1]
    return c / (s + c)


@pytest.mark.filterwarnings("ignore:People recover")
def test_remission_steps_and_trends_match_scipy(quietly):
    model = quietly(
        ji.Piecewise([40.25, 70], trend=0.04),
        {"healthy": ji.Gompertz(trend=-0.02), "diseased": ji.Gompertz(trend=-0.03)},
        remission=0.1,
        survey=SURVEY,
        onsets=POINTS.assign(onsets=3, exposure=500),
        deaths=POINTS.assign(deaths=7, exposure=200),
        published=POINTS[:1].assign(quantity="remission", estimate=0.12, lower=0.06, upper=0.24),
        start_age=15.5,
    )
    steps, middle = np.array([0.002, 0.01, 0.03]), model._dynamics.year

    def rates(a, t):
        i = steps[np.searchsorted([40.25, 70], a)] * np.exp(0.04 * (t - middle))
        m0, m1 = -10 + 0.09 * a - 0.02 * (t - middle), -8 + 0.075 * a - 0.03 * (t - middle)
        return i, np.exp(m0), np.exp(m1), 0.1

    params = {"incidence": {"log_rate": np.log(steps)}}
    params |= {"healthy": gompertz(-10.0, 0.09), "diseased": gompertz(-8.0, 0.075)}
    p = np.array([prevalence(rates, *point, 15.5) for point in POINTS.to_numpy()])
    i, m0, m1, _ = rates(*POINTS.to_numpy().T)
    expected = np.concatenate([100 * p, 500 * (1 - p) * i, 200 * (p * m1 + (1 - p) * m0), [0.1]])
    np.testing.assert_allclose(means(model, params), expected, rtol=2e-5)
    loglik = (
        stats.binom.logpmf(SURVEY.cases, 100, p).sum()
        + stats.poisson.logpmf(np.repeat([3, 7], 4), expected[4:12]).sum()
        + stats.norm.logpdf(np.log(0.12), np.log(0.1), np.log(2) / stats.norm.ppf(0.975))
    )
    assert model.loglik(params) == pytest.approx(loglik, rel=1e-5)


def test_cohorts_restart_from_the_first_prevalence():
    model = ji.JointModel(
        ji.Gompertz(trend=0.03),
        {"healthy": ji.Gompertz(), "ratio": 2},
        survey=SURVEY,
        start_age=21,
        start_year=2000,
    )
    params = {"incidence": gompertz(-8.0, 0.05), "healthy": gompertz(-10.0, 0.09)}
    params["baseline"] = {"log_rate": np.full(20, np.log(0.004))}

    def rates(a, t):
        m0 = np.exp(-10 + 0.09 * a)
        return np.exp(-8 + 0.05 * a + 0.03 * (t - model._dynamics.year)), m0, 2 * m0, 0

    expected = []
    for age, year in POINTS.to_numpy():
        then = max(age - year + 2000, 21)
        expected.append(prevalence(rates, age, year, then, (1, 0.004 * (then - 21))))
    np.testing.assert_allclose(means(model, params) / 100, expected, rtol=1e-5)


def test_a_life_table_by_year_and_a_weibull_rate(quietly):
    age, year = np.indices((20, 14)).reshape(2, -1)
    table = np.exp(-9.5 + 0.45 * age - 0.02 * year + 0.03 * (-1) ** year)
    life = {"age": [f"{5 * a}-{5 * a + 4}" for a in age], "year": 2000 + year, "rate": table}
    model = quietly(ji.Weibull(), {"healthy": ji.Known(life), "ratio": 2}, survey=SURVEY)
    params = {"incidence": {"log_scale": np.log(200.0), "log_shape": np.log(1.5)}}

    def rates(a, t):
        m0 = table.reshape(20, 14)[int(a // 5), int(np.clip(t - 2000, 0, 13))]
        return 1.5 / 200 * (a / 200) ** 0.5, m0, 2 * m0, 0

    expected = [prevalence(rates, *point, 0) for point in POINTS.to_numpy()]
    np.testing.assert_allclose(means(model, params) / 100, expected, rtol=5e-4)


def test_the_lattice_is_refined_until_its_error_is_negligible(quietly):
    """Excess mortality is 2.5 a year, where prevalence soon settles at 0.1 / 2.5."""
    survey = {"age": [1.5, 2.5], "cases": 4e8, "n": 1e10}
    model = quietly(ji.Constant(), {"healthy": 0.1, "diseased": 2.6}, survey=survey)
    params = {"incidence": {"log_rate": np.log(0.1)}}
    exact = 1e10 * np.array(
        [prevalence(lambda *_: (0.1, 0.1, 2.6, 0), a, 0, 0) for a in (1.5, 2.5)]
    )
    assert np.abs(means(model, params) - exact).max() > np.sqrt(exact).max()
    while (refined := model._refined(params)) is not None:
        model = refined
    assert np.all(np.abs(means(model, params) - exact) < 0.06 * np.sqrt(exact))


@pytest.mark.parametrize("layout", ["exact", "ages", "cohorts"])
def test_the_cells_of_a_register_divide_its_window(quietly, layout):
    """With constant rates and births, onsets at age y come at the rate φ i exp(−(i + m0) y)."""
    random = np.random.default_rng(0)
    age, onset = np.append(random.uniform(0, 40, 48), [0.5, 39.5]), random.uniform(2000, 2004, 50)
    born = 1960 + 4 * np.floor((onset - age - 1960) / 4).astype(int)
    table = {
        "exact": {"birth": onset - age, "onset": onset},
        "ages": {"age": ["0-9", "10-29", "30-39"], "count": [20, 0, 30]},
        "cohorts": {"birth": [f"{b}-{b + 3}" for b in born], "onset": onset.astype(int)},
    }[layout]
    cases = ji.CasesModel(table, (2000, 2004), 1000)
    model = quietly(ji.Constant(), {"healthy": 0.02, "ratio": 3}, cases=cases)
    cells, (youngest, oldest) = model._data.cells, model._data.ages
    assert cells.observed.sum() == 50
    assert (cells.observed == 0).any()
    assert (youngest, oldest) == (0, 42 if layout == "cohorts" else 40)
    total = means(model, {"incidence": {"log_rate": np.log(0.01)}}).sum()
    assert total == pytest.approx(4000 / 3 * -np.expm1(-0.03 * oldest), rel=1e-6)


def test_times_since_onset_have_their_closed_form(quietly):
    """With constant rates, the time since onset is exponential, cut off at the start age."""
    cases = {"onset_age": [20.2, 24.3], "backward": [4.4, 0.3], "forward": 1.0, "event": [1, 0]}
    model = quietly(
        ji.Constant(), {"healthy": 0.02, "diseased": 0.2}, prevalent=cases, start_age=20
    )
    own = (model._data.cells.measure == "history").to_numpy()
    shares = np.diff(-np.expm1(-0.17 * np.array([0, 0.5, 1, 2, 3, 4.6])))
    found = means(model, {"incidence": {"log_rate": np.log(0.01)}})
    np.testing.assert_allclose(found[own], 2 * shares / shares.sum(), rtol=1e-4)
    assert list(model._data.cells.observed[own]) == [1, 0, 0, 0, 1]
    assert found[~own].sum() == pytest.approx(0.2 * 2)


@given(st.lists(st.tuples(st.integers(0, 300), st.integers(1, 60)), min_size=1, max_size=8))
def test_counting_episodes_keeps_events_and_exposure(quarters):
    start, length = np.array(quarters).T / 4
    rows = {"id": range(start.size), "start": start, "stop": start + length, "birth": 1950 - start}
    table = ji.read_table(pd.DataFrame(rows).assign(**{"from": "diseased", "to": "dead"}))
    (part,) = read_follow_up(table, Setting(0.0, None, None, True, False, [30.1]))
    assert part.terms.weight.sum() == pytest.approx(length.sum())
    assert (part.terms.weight > 0).all()
    ages = np.repeat(part.cells.age, part.cells.observed.astype(int))
    assert np.all(np.abs(np.sort(ages) - np.sort(start + length)) <= 0.25)


def test_a_step_holds_a_cubic_exactly():
    cubic, t = np.polynomial.Polynomial([1, -2, 3, 5]), np.linspace(0, 1, 7)
    ends = [cubic(0), cubic(1), cubic.deriv()(0), cubic.deriv()(1)]
    np.testing.assert_allclose(hermite(t) @ ends, cubic(t))


def test_counts_of_follow_up_give_events_over_exposure():
    counts = {"age": "60-69", "from": ["healthy", "healthy", "ill", "ill"]}
    counts |= {"to": ["ill", "dead", "dead", "healthy"], "events": [40, 20, 12, 30]}
    counts = pd.DataFrame(counts).assign(exposure=[2000, 2000, 300, 300])
    rates = {"healthy": ji.Constant(), "ratio": ji.Constant()}
    model = ji.JointModel(ji.Constant(), rates, remission=ji.Constant(), follow_up=counts)
    fit = model.fit()
    np.testing.assert_allclose(np.exp(jax.tree.leaves(fit.params)), [0.01, 0.02, 4, 0.1])
    np.testing.assert_allclose(np.diag(fit.covariance), [1 / 20, 1 / 40, 1 / 12 + 1 / 20, 1 / 30])
    assert fit.excess_mortality(65).estimate[0] == pytest.approx(0.03)
    assert fit.remission(65).estimate[0] == pytest.approx(0.1)
    # Only a first onset counts.
    with pytest.warns(ji.JaxincWarning, match="The sources end at age 70"):
        risk = fit.lifetime_risk(60).estimate[0]
    assert risk == pytest.approx(2 / 3 * -np.expm1(-0.3))
    assert fit.goodness_of_fit().conflict_p.isna().all()


def test_overdispersion_widens_the_fit_and_the_bootstrap(quietly):
    age, random = np.arange(0, 60), np.random.default_rng(0)
    n = np.full(60, 4000.5)
    survey = {
        "age": age,
        "cases": 4 * random.binomial(1000, -np.expm1(-0.01 * (age + 0.5))),
        "n": n,
    }
    onsets = {"age": age, "onsets": 4 * random.poisson(200 * np.exp(-0.01 * (age + 0.5)))}
    model = quietly(
        ji.Constant(),
        {"healthy": 0.01, "ratio": 1},
        survey=survey,
        onsets=onsets | {"exposure": 8e4},
    )
    with pytest.warns(ji.JaxincWarning, match="scatters|disagree"):
        plain = model.fit()
    wide = model.fit(errors="overdispersed")
    se = np.sqrt(wide.covariance.iloc[0, 0])
    assert se / np.sqrt(plain.covariance.iloc[0, 0]) == pytest.approx(2, rel=0.2)
    assert wide.bootstrap(500).draws["incidence"]["log_rate"].std() == pytest.approx(se, rel=0.1)
