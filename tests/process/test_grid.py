import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxinc.errors import InputError
from jaxinc.process.grid import lay_grid

TENTHS = st.integers(0, 300).map(lambda k: k / 10)
COHORT = st.tuples(TENTHS, TENTHS, st.lists(TENTHS, min_size=1, max_size=4))


@given(
    st.lists(COHORT, min_size=1, max_size=4),
    st.lists(TENTHS, max_size=5),
    st.lists(TENTHS, max_size=5),
    st.sampled_from([0.7, 4.0, 100.0]),
    st.integers(0, 2),
)
def test_each_cohort_stops_at_its_points_and_jumps_in_the_fewest_steps(
    cohorts, jumps, years, longest, halvings
):
    first, birth = np.transpose([each[:2] for each in cohorts])
    points = [(k, start + later) for k, (start, _, own) in enumerate(cohorts) for later in own]
    cohort, age = map(np.array, zip(*points[::-1], strict=True))
    jumps, years = np.array(jumps), 1990 + 2 * np.array(years)
    grid = lay_grid(first, 1990 + birth, cohort, age, jumps, years, longest, halvings)

    np.testing.assert_allclose(grid.edges[grid.edge_of_point, cohort], age, atol=1e-9)
    for k, edges in enumerate(grid.edges.T):
        stops = np.round([first[k], *age[cohort == k], *jumps, *(years - 1990 - birth[k])], 6)
        stops = np.unique(stops.clip(stops[0], age[cohort == k].max().round(6)))
        expected = [stops[0]]
        for stop in stops[1:]:
            parts = int(np.ceil((stop - expected[-1]) / longest - 1e-6)) * 2**halvings
            expected += list(np.linspace(expected[-1], stop, parts + 1)[1:])
        expected += expected[-1:] * (edges.size - len(expected))
        np.testing.assert_allclose(edges, expected, atol=1e-9)


@pytest.mark.parametrize(("jumps", "longest"), [(np.empty(0), 1e-3), (np.arange(1e5) / 1e3, 9.0)])
def test_too_many_steps_are_refused_before_they_are_laid(jumps, longest):
    zeros = np.zeros(100_000)
    with pytest.raises(InputError, match="100,000 cohorts would take more than 2,000,000 steps"):
        lay_grid(zeros, zeros, np.arange(zeros.size), zeros + 100, jumps, np.empty(0), longest)
