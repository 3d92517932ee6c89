import numpy as np
import pytest
from scipy import stats

import jaxinc as ji
from jaxinc.designs.prevalent_cohort.checks import falling_rate_score


def study(law, seed=0, screened=10_000):
    return ji.simulate_prevalent_cohort(screened, 0.017, law, follow_up=5, seed=seed)


def test_without_censoring_the_adjusted_interval_adds_the_shortest_and_the_longest(quietly):
    total = np.random.default_rng(0).gamma(2, size=200)
    cases = {"backward": total / 2, "forward": total / 2, "event": np.ones(200)}
    fit = quietly(ji.PrevalentCohortModel(cases).fit)
    influence = (1 - 1 / total / np.mean(1 / total)) / 200  # On the log of the harmonic mean.
    extremes, z = influence[[total.argmin(), total.argmax()]], stats.norm.ppf(0.95)
    bootstrap = fit.bootstrap(200)
    for result, plain in ((fit, "delta"), (bootstrap, "percentile")):
        found, usual = (result.mean_duration(level=0.9, interval=k).iloc[0] for k in (None, plain))
        assert (found.estimate, found.se) == (usual.estimate, usual.se)
        half = z * np.sqrt((found.se / found.estimate) ** 2 + z**2 / 3 * extremes @ extremes)
        expected = stats.hmean(total) * np.exp(z**2 / 3 * extremes.sum() + np.array([-half, half]))
        np.testing.assert_allclose([found.lower, found.upper], expected, rtol=1e-5)


def test_survival_near_0_and_1_has_limits_like_the_exact_binomial_ones(quietly):
    cases = {"backward": np.zeros(400), "forward": np.arange(1, 401), "event": np.ones(400)}
    fit = quietly(ji.PrevalentCohortModel(cases).product_limit)
    few = np.array([1, 2, 3, 5])
    exact = stats.beta.ppf(0.975, few + 1, 400 - few)
    for found in (fit.survival(400.5 - few).upper, 1 - fit.survival(few + 0.5).lower):
        assert np.all((exact < found) & (found < 1.6 * exact))


def test_exponential_durations_are_covered_where_the_plain_interval_falls_short(quietly):
    cases = study(5.0, screened=1_200_000).dropna()
    hits = []
    for first in range(0, 100_000, 250):
        fit = quietly(ji.PrevalentCohortModel(cases.iloc[first : first + 250]).fit)
        tables = [fit.mean_duration(interval=kind) for kind in (None, "delta")]
        hits.append([each.lower[0] < 5 < each.upper[0] for each in tables])
    adjusted, plain = np.mean(hits, axis=0)
    assert plain < 0.91 and 0.92 < adjusted < 0.97


@pytest.mark.parametrize("analyse", ["fit", "product_limit"])
def test_a_death_rate_without_bound_at_onset_is_warned_of(analyse):
    model = ji.PrevalentCohortModel(study(stats.weibull_min(0.6, scale=3)))
    with pytest.warns(ji.JaxincWarning) as caught:
        getattr(model, analyse)()
    assert any("highest just after onset" in str(each.message) for each in caught)


def test_the_score_for_a_falling_rate_is_standard_normal_at_a_constant_rate():
    cases = study(5.0, screened=500_000).dropna()
    parts = (cases.iloc[first : first + 200] for first in range(0, 40_000, 200))
    scores = [falling_rate_score(ji.PrevalentCohortModel(part)._cohort) for part in parts]
    assert abs(np.mean(scores)) < 0.25 and np.std(scores) == pytest.approx(1, abs=0.15)


def test_padding_is_never_shown(quietly, aged, census, x64):
    model = ji.PrevalentCohortModel(aged, census=census)
    fit, cases = quietly(model.fit), int(aged.diseased.sum())
    shapes = {name: np.shape(value) for name, value in model.initial_params().items()}
    assert shapes["log_mass"] == (cases,)
    assert {name: np.shape(value) for name, value in fit.params.items()} == shapes
    for result in (fit.bootstrap(10), fit.sample(10)):
        assert {name: value.shape[1:] for name, value in result.draws.items()} == shapes
        assert len(result.derive(lambda params: params["log_share"])) == shapes["log_share"][0]
    assert result.to_arviz().posterior["log_mass"].shape == (1, 10, cases)
    assert model.loglik(fit.params, np.ones(cases + 1)) == pytest.approx(fit.loglik)


@pytest.mark.parametrize("length", [2, 4])
def test_the_padding_takes_no_masses_of_another_length(x64, length):
    model = ji.PrevalentCohortModel({"backward": [1, 2, 3], "forward": [1, 2, 3], "event": [1] * 3})
    assert model.loglik({"log_mass": np.zeros(3)}) == pytest.approx(-np.log(3**3 * 2 * 4 * 6))
    with pytest.raises(ji.InputError, match=r"log_mass must have the shape \(3,\)"):
        model.loglik({"log_mass": np.zeros(length)})
