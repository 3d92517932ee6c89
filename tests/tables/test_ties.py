import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxinc.tables.times import TIE_TOLERANCE, snap

# Whole numbers, with errors that tie neighbours, chain them, or are too large to.
NEAR = st.builds(
    lambda whole, steps: whole + 6e-8 * steps, st.integers(-2, 2), st.integers(-3, 3)
) | st.sampled_from([np.nan, np.inf, -np.inf, -0.0])


@given(st.lists(NEAR, max_size=12), st.lists(NEAR, max_size=12))
def test_each_run_of_near_times_takes_its_first_value(first, second):
    times = [100.0, *first, *second]

    def run_of(time):
        run = {time}
        for _ in times:
            run |= {b for a in run for b in times if abs(a - b) <= 100 * TIE_TOLERANCE}
        return run

    expected = [next((each for each in times if each in run_of(time)), time) for time in times]
    found = snap(np.array([100.0]), np.array(first), np.array(second))
    np.testing.assert_array_equal(np.concatenate(found), expected)


def test_arrays_keep_their_shapes_even_if_empty():
    assert [each.shape for each in snap(np.empty((0, 2)), np.full(3, np.nan))] == [(0, 2), (3,)]
