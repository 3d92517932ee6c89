import numpy as np
import pytest

import jaxinc as ji


def test_counts_and_ages_follow_constant_rates():
    cases = ji.simulate_cases((2000.5, 2005), 20_000, 0.01, 0.04, oldest=200, seed=1)
    assert len(cases) == pytest.approx(4.5 * 20_000 * 0.2, abs=4 * np.sqrt(18_000))
    assert (cases.onset - cases.birth).mean() == pytest.approx(20, abs=0.6)
    assert cases.onset.between(2000.5, 2005, inclusive="left").all()
    assert cases.equals(ji.simulate_cases((2000.5, 2005), 20_000, 0.01, 0.04, oldest=200, seed=1))


def test_prevalence_is_incidence_times_duration():
    patients = ji.simulate_cases((2000, 2005), 10_000, 0.01, 0.04, duration=0.125, oldest=200)
    assert patients.onset.isna().sum() == pytest.approx(2000 * 8, abs=4 * np.sqrt(16_000))
    assert patients.dead.sum() == pytest.approx(2000 * 5, abs=400)


def test_a_rate_may_change_with_the_year():
    cases = ji.simulate_cases(
        (2000, 2010), 10_000, lambda age, year: 1e-3 * (year > 2005), oldest=20
    )
    assert cases.onset.min() > 2004.4 and len(cases) == pytest.approx(1000, abs=130)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duration": 0.1, "diseased_mortality": 0.1}, "not both"),
        ({"trend": 0.2}, "above 1"),
        ({"births": {"year": [2000], "births": [5]}}, "must cover 1890 to 2010"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ji.InputError, match=message):
        ji.simulate_cases((2000, 2010), **{"births": 100, "incidence": 0.001, **options})
