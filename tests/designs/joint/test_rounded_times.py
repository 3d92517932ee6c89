"""Prevalent cases whose times are known only to the year or the month."""

import numpy as np
import pandas as pd
import pytest

import jaxinc as ji

pytestmark = pytest.mark.filterwarnings("ignore:The rates are assumed")


@pytest.fixture(scope="module")
def cases():
    """Incidence is 0.01 and the diseased die at 0.21, so times since onset have the rate 0.19."""
    random, size = np.random.default_rng(0), 40_000
    now = 1991 + random.random(size)
    times = {"birth": now - random.uniform(70, 74, size), "recruitment": now}
    times["onset"] = now - random.exponential(1 / 0.19, size).clip(max=60)
    forward = random.exponential(1 / 0.21, size)
    return pd.DataFrame(times).assign(exit=now + forward.clip(max=3), event=(forward < 3) * 1)


def months(times):
    return np.floor((times.to_numpy() - 1970) * 12).astype("datetime64[M]").astype(str)


def cells(cases):
    return ji.JointModel(ji.Constant(), prevalent=cases)._data.cells


def summary(cases):
    """The shares of the cases ill for 1, 2, 5 and 10 years or more, and their mean age and year."""
    own = cells(cases).query("measure == 'history'")
    shares = [own.observed[own.duration >= years].sum() for years in (1, 2, 5, 10)]
    return np.array([*shares, own.observed @ own.age, own.observed @ own.year]) / len(cases)


def as_lengths(cases):
    backward = cases.recruitment - cases.onset
    lengths = {"backward": np.floor(backward) + 0.5, "forward": cases.exit - cases.recruitment}
    onset_age = np.floor(cases.onset - cases.birth)
    return cases[["event"]].assign(**lengths, onset_age=onset_age, year=1991)


ROUNDINGS = {
    "year of onset": lambda x: x.assign(onset=x.onset.astype(int)),
    "year of birth": lambda x: x.assign(birth=x.birth.astype(int)),
    "years": lambda x: x.astype({"birth": int, "onset": int, "recruitment": int, "exit": int}),
    "months": lambda x: x.assign(**{name: months(x[name]) for name in x.columns[:4]}),
    "completed years": as_lengths,
}


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_rounding_moves_neither_the_times_since_onset_nor_the_ages(cases, rounding):
    error = np.abs(summary(ROUNDINGS[rounding](cases)) - summary(cases))
    assert error[:4].max() < 0.008
    assert error[4:].max() < 0.03


def test_onsets_known_to_the_year_give_the_true_mortality(cases):
    mortality = {"healthy": 0.01, "diseased": ji.Constant()}
    fit = ji.JointModel(0.01, mortality, prevalent=ROUNDINGS["year of onset"](cases)).fit()
    row = fit.mortality([70], of="diseased").iloc[0]
    assert abs(row.estimate - 0.21) < 2.5 * row.se < 0.003
    assert len(fit.notes) == 1


def test_an_open_exit_is_refused_with_a_remedy_that_exists(cases):
    with pytest.raises(ji.InputError, match="Fill in the date"):
        cells(cases.assign(exit=cases.exit.where(cases.event == 1)))
