import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxinc.likelihoods.vardi import biased_mass, moved, vardi

SIZE = 12
counts = st.lists(st.sampled_from([0, 0, 1e-3, 1, 2, 50]), min_size=SIZE, max_size=SIZE)
gaps = st.lists(st.sampled_from([1e-4, 0.1, 1, 300]), min_size=SIZE, max_size=SIZE)


def masses(t, d, c, tolerance):
    point, gap = vardi(t, d, c, tolerance)
    return biased_mass(t, point.p), gap


solve = jax.jit(masses, static_argnums=3)


def onwards(values):
    return np.cumsum(values[::-1])[::-1]


def loglik(q, t, d, c):
    return d[d > 0] @ np.log((q / t)[d > 0]) + c[c > 0] @ np.log(onwards(q / t)[c > 0])


def em(t, d, c, steps):
    q = np.full(t.size, 1 / t.size)
    for _ in range(steps):
        q = (d + q / t * np.cumsum(c / onwards(q / t))) / (d + c).sum()
    return q


@pytest.fixture
def problem():
    random = np.random.default_rng(1)
    deaths = random.integers(0, 2, SIZE) * 1.0
    return np.cumsum(random.exponential(size=SIZE)), deaths, 1 - deaths + (np.arange(SIZE) == 3)


def test_it_is_the_limit_of_em(x64, problem):
    q, gap = solve(*problem, 1e-10)
    np.testing.assert_allclose(q, em(*problem, 20_000), atol=1e-7)
    assert gap <= 1e-10


def test_a_long_problem_is_the_limit_of_em_too(x64):
    random = np.random.default_rng(4)
    t, deaths = np.sort(random.gamma(2, size=5000)), 1.0 * (random.random(5000) < 0.8)
    deaths[-3:] = 0
    q, gap = solve(t, deaths, 1 - deaths, 1e-10)
    np.testing.assert_allclose(q, em(t, deaths, 1 - deaths, 3000), atol=1e-8)
    assert 0 <= gap <= 1e-10


def test_without_censoring_the_mass_is_the_share_of_deaths(x64, problem):
    deaths = np.arange(1.0, SIZE + 1)
    q, _ = solve(problem[0], deaths, 0 * deaths, 1e-10)
    np.testing.assert_allclose(q, deaths / deaths.sum(), rtol=1e-7)


@given(gaps, counts, counts)
def test_the_conditions_for_a_maximum_hold(gaps, deaths, censored):
    t, d, c = np.cumsum(gaps, dtype=float), np.array(deaths, float), np.array(censored, float)
    d[SIZE // 2] += 1
    with jax.enable_x64(True):
        q, gap = map(np.asarray, solve(t, d, c, 1e-10))
    assert gap <= 1e-10
    assert np.all(q[d + c == 0] == 0) and q.sum() == pytest.approx(1)
    # No mass can gain by growing, and every mass that matters is at rest.
    slope = d / np.where(d > 0, q, 1) + np.cumsum(c / np.where(c > 0, onwards(q / t), 1)) / t
    assert slope.max() <= (d + c).sum() * (1 + 1e-3)
    np.testing.assert_allclose(q * slope / (d + c).sum(), q, atol=1e-6)


def test_stopping_early_leaves_no_more_than_the_bound(x64, problem):
    best = loglik(np.asarray(solve(*problem, 1e-10)[0]), *problem)
    q, gap = solve(*problem, 1.0)
    assert 1e-6 < best - loglik(np.asarray(q), *problem) <= gap <= 1.0


def test_a_batch_gives_each_problem_its_own_answer(x64, problem):
    t, d, c = problem
    weights = np.random.default_rng(2).exponential(size=(7, SIZE))
    together, _ = jax.jit(jax.vmap(lambda w: masses(t, w * d, w * c, 1e-10)))(weights)
    for w, q in zip(weights, together, strict=True):
        np.testing.assert_allclose(q, solve(t, w * d, w * c, 1e-10)[0], rtol=1e-9, atol=1e-14)


def test_the_derivative_in_the_weights_matches_differences(x64, problem):
    t, d, c = problem
    direction = np.random.default_rng(3).normal(size=SIZE)
    point, _ = jax.jit(vardi, static_argnums=3)(t, d, c, 1e-10)
    turnover = jax.grad(lambda more: biased_mass(t, moved(point, more * d, more * c)) @ (1 / t))
    slope = jax.jit(turnover)(np.zeros(SIZE))
    up, down = (solve(t, w * d, w * c, 1e-10)[0] for w in 1 + np.outer([1e-3, -1e-3], direction))
    assert slope @ direction == pytest.approx(float((up - down) @ (1 / t)) / 2e-3, rel=1e-3)


def test_no_array_is_larger_than_linear(x64):
    size = 100_000
    problem = [jax.ShapeDtypeStruct((size,), float)] * 3
    memory = solve.lower(*problem, 1e-10).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 50 * 8 * size


def test_a_problem_without_data_does_not_claim_success(x64, problem):
    assert not solve(problem[0], np.zeros(SIZE), np.zeros(SIZE), 1e-10)[1] <= 1e-10
