import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxinc as ji
from jaxinc.inference.draws import percentile_limits
from jaxinc.inference.replicates import Replicator, run_replicates
from jaxinc.inference.schemes import Counts, poisson_weights

COUNTS = np.array([2, 40, 300, 7, 90, 15.0])


@pytest.fixture(scope="module", params=[3, 6], ids=["Newton", "BFGS"])
def fit(request, fit_poisson):
    return fit_poisson(np.eye(request.param), COUNTS[: request.param])


def test_each_replicate_is_the_maximum_for_its_own_data(fit):
    bootstrap = fit.bootstrap(3000, seed=4)
    means = np.exp(bootstrap.draws["beta"])
    assert bootstrap.failed == 0  # Replicates whose count is 0 are results, not failures.
    assert_allclose(means, np.round(means), atol=0.02)
    assert_allclose(np.mean(means[:, 0] < 0.5), np.exp(-2), atol=0.02)
    table = bootstrap.derive(lambda params: jnp.exp(params["beta"]))
    assert_allclose(table.upper, stats.poisson.ppf(0.975, table.estimate), atol=1.1)


def test_a_replicate_depends_only_on_the_seed_and_its_number(fit):
    whole = fit.bootstrap(50, seed=7).draws["beta"]
    assert_allclose(fit.bootstrap(20, seed=7, batch_size=3).draws["beta"], whole[:20], rtol=1e-9)
    assert not np.allclose(fit.bootstrap(50, seed=7 + 2**32).draws["beta"], whole)


def test_more_replicates_and_new_data_compile_nothing(fit, fit_poisson, compilations):
    size = len(fit.params["beta"])
    fit.bootstrap(10)
    with compilations() as compiled:
        fit_poisson(np.eye(size), COUNTS[:size] + 5).bootstrap(2500, seed=9)
    assert compiled == []


def test_progress_goes_to_standard_error(fit, capsys):
    fit.bootstrap(10, progress=True)
    printed = capsys.readouterr()
    assert "10/10" in printed.err
    assert printed.out == ""


class Unreliable(Replicator):
    share: np.ndarray

    def __call__(self, key):
        value = jax.random.uniform(key)
        return {"value": value}, value > self.share


def test_failures_are_counted_reported_and_left_out():
    everything = run_replicates(Unreliable(np.asarray(0.0)), 500, 1).draws["value"]
    bad = np.flatnonzero(everything <= 0.1)
    with pytest.warns(ji.JaxincWarning, match=f"{bad.size} of 500 bootstrap replicates failed"):
        some = run_replicates(Unreliable(np.asarray(0.1)), 500, 1)
    assert_array_equal(some.failed, bad)
    assert_array_equal(some.draws["value"], np.delete(everything, bad))
    with pytest.raises(ji.FitError, match="too many"):
        run_replicates(Unreliable(np.asarray(0.5)), 500, 1)


@pytest.mark.parametrize("count", [1, -5, 2.5, 10**9])
def test_impossible_numbers_of_replicates_are_refused(count):
    with pytest.raises(ji.InputError, match="number of replicates"):
        run_replicates(Unreliable(np.asarray(0.0)), count, 1)


def test_a_band_holds_whole_curves_at_its_level():
    random = np.random.default_rng(0)
    drawn, fresh = np.exp(random.standard_normal((2, 20_000, 12)).cumsum(axis=2))
    band = percentile_limits(np.ones(12), drawn, 0.95, "simultaneous")
    assert_allclose(
        np.all((band.lower < fresh) & (fresh < band.upper), axis=1).mean(), 0.95, atol=0.006
    )
    with pytest.warns(ji.JaxincWarning, match="too few for a simultaneous band"):
        percentile_limits(np.ones(12), drawn[:50], 0.95, "simultaneous")


def test_undefined_and_infinite_draws_are_not_hidden():
    values = np.tile(np.arange(100.0)[:, None], 3)
    values[:5, 0], values[:30, 1], values[90:, 2] = np.nan, np.nan, np.inf
    with pytest.warns(ji.JaxincWarning, match="undefined in up to 30 of 100"):
        limits = percentile_limits(np.ones(3), values, 0.9, "percentile")
    assert_allclose(limits.upper, [94.3, np.nan, np.inf])


def draw(function, count=40_000):
    return np.asarray(jax.jit(jax.vmap(function))(jax.random.split(jax.random.key(0), count)))


def test_counts_follow_their_distributions(x64):
    trials, p = np.array([1, 30, 2000, 1e9, 5, 5]), np.array([0.3, 0.02, 0.4, 0.2, 0, 1])
    mean = np.array([0, 0.1, 12, 1e7])
    for counts, law in (
        (Counts.binomial(trials, p), stats.binom(trials, p)),
        (Counts.poisson(mean), stats.poisson(mean)),
    ):
        drawn = draw(counts.__call__)
        for share in (0.01, 0.3, 0.5, 0.99):
            point = law.ppf(share)
            assert_allclose(np.mean(drawn <= point, axis=0), law.cdf(point), atol=0.008)
        assert_allclose(drawn.var(axis=0), law.var(), rtol=0.05)


def test_poisson_weights(x64):
    weights = draw(lambda key: poisson_weights(key, 25)).ravel().astype(int)
    assert_allclose(
        np.bincount(weights)[:7] / weights.size, stats.poisson.pmf(range(7), 1), atol=1e-3
    )
