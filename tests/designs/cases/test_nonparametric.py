from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxinc as ji
from jaxinc.designs.cases.masses import pool

# Computed in R: lifetime risk, its standard error, and the cumulative risk at 40, 60 and 80.
DENMARK = {
    "female": (0.24654779, 0.000832066903, [0.027851677, 0.100246014, 0.215944536]),
    "male": (0.280714206, 0.000856530432, [0.0259790273, 0.127199307, 0.260978403]),
}


@pytest.fixture(scope="module")
def fit(world, register):
    return ji.CasesModel(register, world.window, world.births).fit()


@pytest.fixture(scope="module")
def cases(world, register):
    """Each case's age and weight, computed apart from the product."""
    age = (register.onset - register.birth).to_numpy()
    return age, 1 / world.born(2000 - age, 2010 - age)


@pytest.mark.parametrize("sex", DENMARK)
@pytest.mark.parametrize("by_year", [False, True])
def test_denmark_matches_r(sex, by_year):
    rows = ji.datasets.denmark_register().query("sex == @sex and 2002 <= year < 2012")
    if not by_year:
        rows = rows.groupby(["sex", "age"], as_index=False).onsets.sum()
    model = ji.CasesModel(
        rows, (2002, 2012), ji.datasets.denmark_births(), columns={"count": "onsets"}
    )
    risk, se, cumulative = DENMARK[sex]
    with pytest.warns(ji.JaxincWarning, match="Risk differs") if by_year else nullcontext():
        table = model.fit().cumulative_risk([40, 60, 80, np.inf])
    np.testing.assert_allclose(table.estimate, [*cumulative, risk], rtol=1e-7)
    assert table.se[3] == pytest.approx(se, rel=1e-7)


@pytest.mark.parametrize(
    ("sex", "share", "percent"),
    [("female", 0.09, 14.9), ("female", 0.1, 13.4), ("male", 0.09, 16.7), ("male", 0.1, 15.0)],
)
def test_fyn_brackets_the_published_risk(fyn_births, sex, share, percent):
    rows = ji.datasets.fyn_cases().query("sex == @sex")
    with pytest.warns(ji.JaxincWarning, match="Risk differs"):
        risk = ji.CasesModel(rows, (1993, 2004), fyn_births(share)).fit().lifetime_risk()
    assert 100 * risk.estimate[0] == pytest.approx(percent, abs=0.05)


@pytest.mark.parametrize(
    ("deaths", "percents", "onsets"),
    [((2891, 29871), [9.68, 9.35, 10.02], 262.8), ((3237, 29816), [10.86, 10.51, 11.22], 294.3)],
)
def test_share_of_deaths_gives_the_published_figures(deaths, percents, onsets):
    fit = ji.CasesModel({"age": [20.5, 50.5, 60.5, 70.5]}, (1993, 2004), deaths=deaths).fit()
    risk = fit.lifetime_risk()
    np.testing.assert_allclose(
        100 * risk.loc[0, ["estimate", "lower", "upper"]], percents, atol=0.005
    )
    assert fit.project(2010).estimate[0] == pytest.approx(onsets, abs=0.05)
    share, half = risk.estimate[0], fit.cumulative_risk(55)
    assert half.estimate[0] == pytest.approx(share / 2)
    variance = share**2 / 16 + share * (1 - share) / deaths[1] / 4
    assert half.se[0] == pytest.approx(np.sqrt(variance))


def test_pooling_changes_no_estimate(world, fit, cases):
    age, weight = cases
    assert fit.params["log_mass"].size < 300 < age.size
    ages = np.array([0.7, 3.3, 17.123, 40, 61.5, 80, 97.7, 200])
    table, below = fit.cumulative_risk(ages), age <= ages[:, None]
    np.testing.assert_allclose(table.estimate, below @ weight, rtol=1e-10)
    np.testing.assert_allclose(table.se, np.sqrt(below @ weight**2), rtol=0.013)
    whole = ages % 1 == 0
    np.testing.assert_allclose(table.se[whole], np.sqrt(below @ weight**2)[whole], rtol=1e-8)
    assert fit.mean_age().estimate[0] == pytest.approx(np.average(age, weights=weight))
    each = weight * world.born(2030 - age, 2031 - age)
    projected = fit.project(2030)
    assert projected.estimate[0] == pytest.approx(each.sum(), rel=1e-10)
    assert projected.se[0] == pytest.approx(np.sqrt(each @ each), rel=1e-3)


def test_projection_over_the_window_returns_the_cases(fit, register):
    assert fit.project(range(2000, 2010)).estimate.sum() == pytest.approx(len(register))


def test_recovers_risk_and_future_onsets_after_a_baby_boom(world, fit, covers):
    covers(fit.lifetime_risk(), world.risk(), 0.01)
    ages = np.arange(0.005, 120, 0.01)
    covers(
        fit.project(2030), 0.01 * world.density(ages) @ world.born(2030 - ages, 2031 - ages), 0.01
    )


def test_ignoring_the_baby_boom_bends_the_curve(world, register, fit, covers):
    truth = world.risk(62) / world.risk()
    covers(fit.age_at_onset(62), truth, 0.02)
    naive = ji.CasesModel(register, world.window, "constant").fit().age_at_onset(62)
    share = np.mean(register.onset - register.birth <= 62)
    assert naive.estimate[0] == pytest.approx(share)
    assert naive.se[0] == pytest.approx(np.sqrt(share * (1 - share) / len(register)))
    assert naive.lower[0] > truth


def test_bootstrap_lets_the_number_of_cases_vary(fit, cases):
    weight = cases[1]
    free, fixed = (fit.bootstrap(2000, total=total) for total in ("poisson", "fixed"))
    assert free.lifetime_risk().se[0] == pytest.approx(np.sqrt(weight @ weight), rel=0.05)
    assert fixed.lifetime_risk().se[0] == pytest.approx(weight.std() * weight.size**0.5, rel=0.05)
    assert "held fixed" in fixed.notes[0] and not free.notes and not fit.notes
    assert free.project(2030).se[0] == pytest.approx(fit.project(2030).se[0], rel=0.05)
    with pytest.raises(ji.InputError, match="poisson, fixed"):
        fit.bootstrap(total="multinomial")


def test_simultaneous_band_is_wider(fit):
    ages = [0, 40, 60, 80]
    band, each = fit.cumulative_risk(ages, interval="simultaneous"), fit.cumulative_risk(ages)
    ratio = ((band.upper - band.lower) / (each.upper - each.lower))[1:]
    assert np.all((ratio > 1.1) & (ratio < 2.39 / 1.96))


def test_loglik_is_the_weighted_truncation_likelihood_times_a_poisson(x64, world):
    age, count = np.array([20.5, 55.25, 70.75]), np.array([2.0, 5.0, 4.0])
    model = ji.CasesModel({"age": age, "count": count}, world.window, world.births)
    exposed, mass = world.born(2000 - age, 2010 - age), np.array([1e-5, 3e-5, 6e-5])
    truncated = count @ np.log(exposed * mass / (exposed @ mass))
    poisson = count.sum() * np.log(exposed @ mass) - exposed @ mass
    assert jax.jit(model.loglik)({"log_mass": np.log(mass)}) == pytest.approx(truncated + poisson)
    best = model.initial_params()
    np.testing.assert_allclose(jax.grad(model.loglik)(best)["log_mass"], 0, atol=1e-10)
    hessian = jax.hessian(model.loglik)(best)["log_mass"]["log_mass"]
    np.testing.assert_allclose(hessian, -np.diag(count), atol=1e-10)
    both = jax.vmap(model.loglik)({"log_mass": jnp.stack([best["log_mass"], np.log(mass)])})
    assert both[0] > both[1]


def test_before_the_first_case_the_limit_is_exact():
    table = ji.CasesModel({"age": [50.5, 60.5]}, (2000, 2010), 10).fit().cumulative_risk([0, 30])
    np.testing.assert_allclose(table.upper, [0, 0.0369], atol=5e-5)
    assert not table.estimate.any()


def test_a_band_spreads_its_cases_and_takes_the_mean_of_w(world):
    fit = ji.CasesModel({"age": ["50-59"], "count": [100]}, world.window, world.births).fit()
    middles = np.arange(50.5, 60)
    risk = 100 / world.born(2000 - middles, 2010 - middles).mean()
    np.testing.assert_allclose(fit.cumulative_risk([52.5, 60]).estimate, [risk / 4, risk])


def test_warns_when_a_few_cases_carry_the_weight():
    births = pd.DataFrame({"year": np.arange(1900, 2010), "births": [10.0] * 25 + [5000.0] * 85})
    cases = {"age": [*np.linspace(20.1, 70.1, 50), 90.5]}
    with pytest.warns(ji.JaxincWarning, match="rests on 1 of 51 cases.*row 50"):
        assert "Half of the weight" in ji.CasesModel(cases, (2000, 2010), births).fit().notes[0]


def test_warns_of_a_risk_above_one():
    with pytest.warns(ji.JaxincWarning, match="risk is 3, and a risk cannot exceed 1"):
        fit = ji.CasesModel({"age": [50.5, 60.5], "count": [100, 200]}, (2000, 2010), 10).fit()
    assert fit.lifetime_risk().lower[0] == pytest.approx(3 * np.exp(-1.959964 / np.sqrt(300)))


def test_results_print_and_cannot_change(fit):
    assert "known births, nonparametric" in repr(fit) and "cumulative_risk" in fit._repr_html_()
    with pytest.raises(AttributeError):
        fit.model = None


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.cumulative_risk(-1), "negative"),
        (lambda fit: fit.lifetime_risk(1950), "Without a trend"),
        (lambda fit: fit.project(2020.5), "whole calendar years"),
        (lambda fit: fit.project(20), "within 100"),
    ],
)
def test_bad_questions(fit, ask, message):
    with pytest.raises(ji.InputError, match=message):
        ask(fit)


@given(st.integers(1001, 5000), st.floats(0.5, 150), st.integers(0, 99))
def test_cells_are_small_and_keep_to_years(size, oldest, seed):
    ages = np.unique(np.random.default_rng(seed).beta(4, 2, size) * oldest)
    cell = pool(ages)
    assert cell[0] == 0 and set(np.diff(cell)) <= {0, 1}
    assert np.all(np.diff(cell)[np.diff(np.ceil(ages)) > 0] == 1)
    held = np.bincount(cell)
    assert np.all(held <= np.maximum(1, 0.1 * (np.cumsum(held) - held)))
