import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxinc.likelihoods.aalen_johansen import RiskSets, running_sum


@pytest.mark.parametrize("size", [0, 1, 16, 17, 272, 5000])
def test_running_sums_of_counts_are_exact(size, x64):
    counts = np.random.default_rng(size).integers(-9, 9, size).astype(float)
    assert_array_equal(jax.jit(running_sum)(counts), np.cumsum(counts))


def test_those_at_risk_entered_before_and_leave_no_sooner(x64):
    random = np.random.default_rng(0)
    start = random.integers(0, 40, 200)
    stop, times = start + random.integers(1, 9, 200), np.arange(50)
    at_risk = RiskSets.of(start, stop, times).at_risk(np.ones(200))
    assert_array_equal(at_risk, ((start[:, None] < times) & (times <= stop[:, None])).sum(axis=0))
