import numpy as np
import pandas as pd
import pytest

import jaxinc as ji

RATES = {"well->ill": 0.05, "well->dead": 0.02, "ill->dead": 0.2}


def test_only_survivors_enter_and_some_of_them_ill():
    episodes = ji.simulate_multistate(50_000, RATES, entry=60, start_age=50, count="born")
    first = episodes.groupby("id")["from"].first().value_counts() / 50_000
    assert first["well"] == pytest.approx(np.exp(-0.7), abs=0.007)
    assert first["ill"] == pytest.approx(0.05 / 0.13 * (np.exp(-0.7) - np.exp(-2)), abs=0.005)
    assert episodes.start.min() == 60 and episodes.stop.max() == 70


def test_n_counts_the_people_seen_and_the_seed_decides_them():
    episodes = ji.simulate_multistate(500, RATES, seed=3)
    assert episodes.id.nunique() == 500
    pd.testing.assert_frame_equal(episodes, ji.simulate_multistate(500, RATES, seed=3))


def test_intervals_cover_the_truth_under_left_truncation():
    covered = []
    for seed in range(150):
        episodes = ji.simulate_multistate(400, RATES, entry=(50, 80), seed=seed)
        events, exposure = (
            ji.MultistateModel(episodes).counts()[["events", "exposure"]].T.to_numpy()
        )
        error = np.log(events / exposure / list(RATES.values()))
        covered.append(np.abs(error) < 1.96 / np.sqrt(events))
    assert np.mean(covered) == pytest.approx(0.95, abs=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rates": {"well": 0.1}}, "two different states"),
        ({"rates": {"a->b": -1}}, "at least 0"),
        ({"rates": RATES, "ratios": {"well->ill": {"bmi": 2}}}, "ratios names 'bmi'"),
        ({"rates": RATES, "start_age": 70}, "after the youngest age"),
    ],
)
def test_impossible_settings_are_refused(options, message):
    with pytest.raises(ji.InputError, match=message):
        ji.simulate_multistate(10, **options)
