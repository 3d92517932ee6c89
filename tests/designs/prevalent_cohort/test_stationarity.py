import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxinc as ji


@given(st.lists(st.tuples(st.integers(1, 5), st.integers(0, 5), st.booleans()), max_size=15))
def test_it_is_the_paired_gehan_statistic_over_all_pairs(rows):
    b, f, died = np.array([(1, 5, True), (4, 2, True), *rows]).T
    longer = np.where(died, f > b[:, None], f >= b[:, None])
    score = longer * 1.0 - (died == 1) * (f < b[:, None])
    influence = score.mean(0) + score.mean(1) - 2 * score.mean()
    # Tenths, so that the ties have to survive rounding.
    table = {"backward": b / 10, "forward": f / 10, "event": died}
    test = ji.PrevalentCohortModel(table).stationarity_test().iloc[0]
    if influence.var() > 1e-12:
        expected = b.size * score.mean() ** 2 / influence.var()
        assert test.statistic == pytest.approx(expected, abs=1e-9)
        assert test.p_value == pytest.approx(stats.chi2.sf(expected, 1), abs=1e-6)
    else:
        assert np.isnan(test.p_value)


def test_it_holds_its_size_under_heavy_censoring():
    law = stats.weibull_min(1.5, scale=5)
    cases = ji.simulate_prevalent_cohort(400_000, 0.1, law, follow_up=2, loss=0.2).dropna()
    studies = (cases.iloc[first : first + 200] for first in range(0, 120_000, 200))
    p = [ji.PrevalentCohortModel(study).stationarity_test().p_value[0] for study in studies]
    assert 0.03 < np.mean(np.less(p, 0.05)) < 0.07


@pytest.mark.parametrize(("growth", "direction"), [(0.1, "rising"), (-0.1, "falling")])
def test_it_detects_a_trend_and_its_direction(growth, direction):
    people = ji.simulate_prevalent_cohort(20_000, 0.01, 5, follow_up=5, growth=growth)
    test = ji.PrevalentCohortModel(people).stationarity_test().iloc[0]
    assert test.p_value < 1e-4 and test.direction == direction
