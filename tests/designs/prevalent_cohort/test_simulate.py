import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxinc as ji


@pytest.mark.parametrize("growth", [0.0, 0.07, -0.04])
def test_it_matches_drawing_every_onset_and_keeping_the_living(growth):
    random, law, size = np.random.default_rng(0), stats.gamma(2, scale=2), 200_000
    peak = 0.01 * max(1, np.exp(-60 * growth))
    lag = random.uniform(0, 60, random.poisson(60 * peak * size))
    lag = lag[random.random(lag.size) < 0.01 * np.exp(-growth * lag) / peak]
    left = law.rvs(lag.size, random_state=random) - lag
    lag, left = lag[left > 0], left[left > 0]

    cases = ji.simulate_prevalent_cohort(size, 0.01, law, follow_up=1e3, growth=growth).dropna()
    assert abs(len(cases) - lag.size) < 3 * np.sqrt(2 * lag.size)
    assert stats.ks_2samp(cases.backward, lag).pvalue > 0.01
    assert stats.ks_2samp(cases.backward + cases.forward, lag + left).pvalue > 0.01


def test_follow_up_and_loss_censor():
    cases = ji.simulate_prevalent_cohort(100_000, 0.05, 5, follow_up=3, loss=0.1).dropna()
    assert cases.forward.max() == 3
    assert cases.event.mean() == pytest.approx(2 / 3 * (1 - np.exp(-0.9)), abs=0.01)


def test_a_seed_fixes_the_sample():
    first, again, other = (
        ji.simulate_prevalent_cohort(500, 0.02, 5, follow_up=3, seed=seed) for seed in (1, 1, 2)
    )
    pd.testing.assert_frame_equal(first, again)
    assert not first.equals(other)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"incidence": 0.5}, "a prevalence of 2.5"),
        ({"growth": -0.2}, "never die out"),
        ({"duration": stats.lognorm(2), "growth": -0.01}, "never die out"),
        ({"duration": stats.norm(5, 3)}, "only positive times"),
        ({"cuts": [65, 75]}, "both cuts and shares"),
        ({"incidence": [0.01, 0.02]}, "one share for each band"),
    ],
)
def test_impossible_studies_are_refused(options, message):
    study = {"screened": 100, "incidence": 0.01, "duration": 5, "follow_up": 3, **options}
    with pytest.raises(ji.InputError, match=message):
        ji.simulate_prevalent_cohort(**study)
