import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jaxinc as ji

ALPHA, GAMMA = -3.054, -0.137
WEIBULL = stats.weibull_min(np.exp(GAMMA), scale=np.exp(-ALPHA))
AGES = np.arange(0.025, 120, 0.05)


def onsets(world, times):
    """I(t), by the midpoint rule."""
    times = np.asarray(times)[..., None]
    return world.born(times - AGES - 0.025, times - AGES + 0.025) @ world.density(AGES)


@pytest.fixture(scope="module")
def weibull(world):
    patients = world.simulate(duration=lambda d: WEIBULL.pdf(d) / WEIBULL.sf(d), seed=3)
    return ji.DurationModel(patients, world.window, world.births).fit()


@pytest.fixture(scope="module")
def nonparametric(world, by_age):
    return ji.DurationModel(by_age, world.window, world.births).nonparametric()


def test_recovers_the_weibull_parameters(weibull, covers):
    covers(weibull.summary(), np.array([ALPHA, GAMMA]), 0.1)
    covers(weibull.mean_duration(), WEIBULL.mean(), 0.04)
    covers(weibull.survival([5, 20]), WEIBULL.sf([5, 20]), 0.03)


def test_weibull_projects_prevalence(world, weibull, covers):
    since = np.arange(0.125, 200, 0.25)
    past = [0.25 * onsets(world, year + 0.5 - since) for year in (2005, 2030)]
    table = weibull.prevalent_cases([2005, 2030])
    covers(table, np.array(past) @ WEIBULL.sf(since), 0.04)
    # At the fitted parameters, only the error of the onsets is left.
    fitted = np.exp(-((np.exp(weibull.params["alpha"]) * since) ** np.exp(weibull.params["gamma"])))
    np.testing.assert_allclose(table.estimate, np.array(past) @ fitted, rtol=0.025)
    mean = np.exp(-weibull.params["alpha"]) * special.gamma(1 + np.exp(-weibull.params["gamma"]))
    assert weibull.steady_prevalence(262.8).estimate[0] == pytest.approx(262.8 * mean)


def test_weibull_intervals_carry_the_error_of_the_onsets(weibull):
    own, stated = weibull.steady_prevalence(), weibull.steady_prevalence(1.0)
    cases = weibull.model.onsets.model.sample_size
    assert own.estimate[0] / stated.estimate[0] == pytest.approx(cases / 10)
    added = (own.se / own.estimate) ** 2 - (stated.se / stated.estimate) ** 2
    assert added[0] == pytest.approx(1 / cases, rel=0.15)


def test_likelihood_matches_quadrature_and_bootstrap_matches_it(x64, world):
    random = np.random.default_rng(0)
    patients = pd.DataFrame(
        {
            "birth": [1950.2, 1940.7, 1930.1, 1935.5, 1920.3, 1925.9, 1931.4],
            "onset": [2001.5, 2004.25, 1995.5, np.nan, np.nan, np.nan, 2008.5],
            "exit": [2007.0, np.nan, 2003.5, 2000.05, 2006.3, 2010.0, 2013.0],
            "dead": [1, 0, 1, 1, 1, 0, 1],
            "count": random.integers(100, 200, 7),
        }
    )
    with pytest.warns(ji.JaxincWarning, match="onsets only from"):
        model = ji.DurationModel(patients, world.window, world.births)
    n, incident = patients["count"].to_numpy(), [0, 1, 6]
    assert list(model.contributions().cases) == [n[0] + n[2], n[1] + n[6], n[3] + n[4], n[5]]
    age = (patients.onset - patients.birth).to_numpy()[incident]
    mass = n[incident] / world.born(2000 - age, 2010 - age)
    before = np.append(0, np.geomspace(1e-6, 200, 20_000))
    past = world.born(1999.99 - before[:, None] - age, 2000.01 - before[:, None] - age) @ mass
    total = integrate.trapezoid(past * (WEIBULL.sf(before) - WEIBULL.sf(before + 10)), before)
    died = [
        integrate.trapezoid(past * WEIBULL.pdf(before + s), before) / total for s in (0.05, 6.3)
    ]
    terms = [WEIBULL.pdf(5.5), WEIBULL.sf(5.75), WEIBULL.pdf(8) / WEIBULL.sf(4.5), WEIBULL.sf(1.5)]
    params = {**model.initial_params(), "alpha": np.array(ALPHA), "gamma": np.array(GAMMA)}
    expected = n[[0, 1, 2, 6, 3, 4]] @ np.log([*terms, *died])
    assert jax.jit(model.loglik)(params) == pytest.approx(expected, rel=2e-4)
    with pytest.warns(ji.JaxincWarning, match="The table lists"):
        fit = model.fit()
    assert fit.bootstrap(200, batch_size=8).summary().se[0] == pytest.approx(
        fit.summary().se[0], 0.3
    )


def test_recovers_the_mean_duration_that_the_papers_formula_misses(world, nonparametric, covers):
    diseased = np.exp(-2 * world.dying(AGES))
    left = (np.cumsum(diseased[::-1])[::-1] - diseased / 2) * 0.05 / diseased
    share = world.density(AGES) / world.density(AGES).sum()
    assert share @ left == pytest.approx(13.28, abs=0.005)
    covers(nonparametric.mean_duration(), 13.28, 0.012)
    assert not nonparametric.notes

    # The 2005 paper takes 1 − H for S1.
    alive = np.cumsum(share / diseased) * diseased - share / 2
    not_dead = 1 - (np.cumsum(share) - share / 2 - alive)
    kept = not_dead > 1e-9
    published = share[kept] @ (np.cumsum(not_dead[::-1])[::-1] * 0.05 / not_dead - 0.025)[kept]
    assert published == pytest.approx(17.91, abs=0.02)


def test_recovers_survival_and_future_prevalence(by_age_truth, nonparametric, covers):
    covers(nonparametric.survival([2, 10, 30]), by_age_truth.survival([2, 10, 30]), 0.03)
    table = nonparametric.prevalent_cases([2005, 2030])
    covers(table, by_age_truth.prevalent([2005.5, 2030.5]), 0.015)
    replicates = nonparametric.bootstrap(400).prevalent_cases([2005, 2030])
    np.testing.assert_allclose(replicates.se, table.se, rtol=0.12)


def test_steady_prevalence_is_incidence_times_mean_duration(nonparametric, by_age):
    product = by_age.onset.count() / 10 * nonparametric.mean_duration().estimate[0]
    assert nonparametric.steady_prevalence().estimate[0] == pytest.approx(product)


def test_says_when_rates_are_not_stationary(world, by_age):
    # As if the disease had been far more common in the young of the past.
    early = by_age.copy()
    moved = early.index[early.onset.isna() & (early.dead == 1)][::8]
    early.loc[moved, "birth"] = early.exit[moved] - 15.3
    with pytest.warns(ji.JaxincWarning, match=r"By age 16 .*not stationary"):
        ji.DurationModel(early, world.window, world.births).nonparametric()
    lacking = by_age.drop(by_age.index[by_age.onset.isna()][::2])
    with pytest.warns(ji.JaxincWarning, match=r"0\.6\d deaths with the disease for each onset"):
        ji.DurationModel(lacking, world.window, world.births).nonparametric()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"exit": [2004.5, 3.5]}, "row 1: exit .* not a length"),
        ({"exit": [2004.5, 1999.5]}, "row 1: exit .* before the window"),
        ({"exit": [np.nan, 2005.5]}, "row 0: dead says"),
        ({"birth": [1950.5, 2001.5]}, "row 1: onset is empty"),
        ({"onset": [2002.5, 1940.5]}, "row 1: onset .* before birth"),
        ({"dead": [1, 2]}, "row 1: dead"),
        ({"dead": [0, 0]}, "both onsets and deaths"),
        (
            {"onset": [2002.5, 2011.5], "exit": [2004.5, 2012.5]},
            "row 1: onset .* outside the window",
        ),
    ],
)
def test_bad_patients(change, message):
    good = {
        "birth": [1950.5] * 2,
        "onset": [2002.5, None],
        "exit": [2004.5, 2005.5],
        "dead": [1, 1],
    }
    with pytest.raises(ji.InputError, match=message):
        ji.DurationModel({**good, **change}, (2000, 2010), 1000)
