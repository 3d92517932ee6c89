import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

from jaxinc.likelihoods.aalen_johansen import RiskSets
from jaxinc.likelihoods.efron_petrosian import Truncated


@settings(max_examples=400)
@given(st.lists(st.tuples(st.integers(0, 7), st.integers(0, 4), st.integers(0, 4)), min_size=1))
def test_existence_is_strong_connectivity(cases):
    age, below, above = np.array(cases).T
    lower, upper = age - below, age + above
    ages, place = np.unique(age, return_inverse=True)
    limits = RiskSets(ages, np.searchsorted(ages, lower), np.searchsorted(ages, upper, "right"))
    closed = Truncated(place, limits).closed_range()
    graph = (lower[:, None] <= age) & (age <= upper[:, None])
    assert (closed is None) == (connected_components(graph, connection="strong")[0] == 1)
    if closed is not None:
        inside = (closed[0] <= place) & (place <= closed[1])
        assert not inside.all() and not graph[np.ix_(inside, ~inside)].any()


connected = jax.jit(Truncated.connected)


@given(st.lists(st.tuples(*[st.integers(0, 3)] * 3), min_size=6, max_size=6))
def test_the_compiled_check_agrees_on_the_cases_that_have_weight(rows):
    before, after, weights = np.transpose(rows)
    weights[2] += 1
    ages = np.arange(6)

    def among(kept):
        own = ages[kept]
        enters = np.searchsorted(own, (ages - before)[kept])
        leaves = np.searchsorted(own, (ages + after)[kept], side="right")
        return Truncated(np.arange(own.size), RiskSets(own, enters, leaves))

    with jax.enable_x64(True):
        found = connected(among(ages >= 0), 1.0 * weights)
    assert found == (among(weights > 0).closed_range() is None)
