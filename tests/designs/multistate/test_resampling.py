"""The bootstrap of people."""

import jax
import numpy as np
import pandas as pd
import pytest
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxinc as ji
from jaxinc.designs.multistate import weighted_sums


def test_the_generator_is_jaxs_own():
    key, counters = jax.random.key(5), np.arange(8, dtype=np.uint32)
    ours = weighted_sums.threefry(key, counters[:4], counters[4:])
    assert_array_equal(np.ravel(ours), threefry_2x32(jax.random.key_data(key), counters))


def test_the_weights_are_independent_poisson_counts():
    counters = np.arange(100_000, dtype=np.uint32)
    packed = jax.jit(weighted_sums.four_counts)(jax.random.key(0), np.uint32(3), counters)
    weights = np.asarray(packed).view(np.uint8).reshape(-1, 4)
    shares = np.bincount(weights.ravel())[:6] / weights.size
    assert_allclose(shares, stats.poisson.pmf(range(6), 1), atol=2e-3)
    assert_allclose(np.cov(weights.T), np.eye(4), atol=0.02)


@pytest.fixture(scope="module")
def frail():
    """Repeated episodes in people who differ, so that a person's rows are far from independent."""
    return ji.simulate_multistate(
        25_000,
        {"well->ill": 0.05, "ill->well": 1.0},
        entry=50,
        covariates={"frail": [0, 0, 0, 1]},
        ratios={"well->ill": {"frail": 10.0}},
    )


def test_many_people_are_resampled_whole(frail):
    model = ji.MultistateModel(frail, cuts=[50, 55, 60])
    fit = model.fit()
    boot = fit.bootstrap(2000, seed=1)
    assert isinstance(fit._replicator().draw.sums, weighted_sums.BlockByBlock)
    assert_allclose(boot.rate().se, model.fit(errors="sandwich").rate().se, rtol=0.06)
    assert np.all(boot.rate().se[:2] > 1.2 * fit.rate().se[:2])
    for name, own in boot.draws.items():
        assert_allclose(own["log_rate"].mean(axis=0), fit.params[name]["log_rate"], atol=1e-3)
        assert_array_equal(fit.bootstrap(3, seed=1).draws[name]["log_rate"], own["log_rate"][:3])


def test_splitting_a_persons_rows_changes_no_replicate(mgus, mgus_fit):
    middle = (mgus.start + mgus.stop) / 2
    halves = pd.concat([mgus.assign(stop=middle, to=None), mgus.assign(start=middle)])
    split = ji.MultistateModel(halves, cuts=[-np.inf, 60, 70, 80, 90, np.inf]).fit()
    first, second = (
        fit.bootstrap(100).draws["mgus->dead"]["log_rate"] for fit in (mgus_fit, split)
    )
    assert_allclose(first, second, rtol=1e-9)


@pytest.mark.parametrize("covariate", ["sex", "x"])
def test_a_refitted_bootstrap_agrees_with_the_fit(mgus, covariate):
    rows = mgus.assign(x=np.random.default_rng(0).normal(size=len(mgus)))
    model = ji.MultistateModel(rows, ji.Gompertz(), covariates=covariate, transitions="mgus->dead")
    assert (model._frame.table is None) == (covariate == "x")
    fit = model.fit()
    assert_allclose(fit.bootstrap(400).summary().se, fit.summary().se, rtol=0.15)


def test_counts_are_drawn_as_poisson():
    fit = ji.MultistateModel(ji.datasets.aok_dementia(), cuts=[50, 80, 110]).fit()
    assert_allclose(fit.bootstrap(2000).rate().se, fit.rate().se, rtol=0.06)


def test_aalen_johansen_has_a_bootstrap_too(mgus_fit):
    estimator = mgus_fit.model.nonparametric()
    plain, boot = (
        result.lifetime_risk("cancer", start_age=60)
        for result in (estimator, estimator.bootstrap(400, seed=1))
    )
    assert boot.estimate[0] == plain.estimate[0]
    assert boot.se[0] == pytest.approx(plain.se[0], rel=0.12)
