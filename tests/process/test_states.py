import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg

from jaxinc.process.states import Moves, markov, semi_markov

# well->ill, ill->well, well->dead, ill->dead
MOVES = Moves(np.eye(3)[[0, 1, 0, 1]], np.eye(3)[[1, 0, 2, 2]])
_markov = jax.jit(markov)


def after_ten_years(rates):
    with jax.enable_x64(True):
        return np.asarray(_markov(MOVES, np.array([0, 10.0]), np.array([rates]), np.eye(3)))[:, 1]


@given(st.lists(st.floats(0, 5), min_size=4, max_size=4))
def test_a_step_is_the_matrix_exponential_and_its_integral(rates):
    generator = MOVES.origin.T @ np.diag(rates) @ (MOVES.target - MOVES.origin)
    both = linalg.expm(10 * np.block([[generator, np.eye(3)], [np.zeros((3, 6))]]))
    assert_allclose(np.hstack(after_ten_years(rates)), both[:3], atol=1e-10)


@pytest.mark.parametrize("rates", [[1e6, 0, 0.1, 0.1], [1e6, 1e6, 0.1, 0.1], [0.3, 0, 0.1, 0.1]])
def test_huge_rates_give_valid_probabilities(rates):
    chance, years = after_ten_years(rates)
    assert chance.min() >= 0
    assert_allclose(chance[:2, 2], -np.expm1(-1), rtol=1e-7)
    assert_allclose([chance.sum(axis=1), years.sum(axis=1) / 10], 1)


def test_two_equal_exit_rates():
    assert after_ten_years([0.1, 0, 0, 0.1])[0, 0, 1] == pytest.approx(np.exp(-1))


def test_without_an_effect_of_time_in_state_the_process_is_markov(x64):
    rates, edges = [0.2, 0.5, 0.05, 0.3], np.linspace(0, 10, 257)
    given = MOVES, edges, np.tile(rates, (256, 1)), np.eye(3)
    found = jax.jit(semi_markov)(*given, np.array([0, 1, np.inf]), np.ones((4, 2)), 0.5)
    assert_allclose(found[:, -1], after_ten_years(rates), rtol=2e-4)
