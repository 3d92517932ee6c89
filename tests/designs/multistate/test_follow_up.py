"""Reading, splitting and accounting for episodes and counts."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxinc as ji


def cells(model):
    return model.counts()[["events", "exposure"]].to_numpy().round(10).tolist()


def test_stop_is_an_age_and_not_a_length(simple):
    with pytest.raises(
        ji.InputError, match=r"row 1: stop \(5\) is before start \(70\).*not its length"
    ):
        ji.MultistateModel(simple((60, 61, 1), (70, 5, 1)))


def test_only_time_after_entry_counts(simple):
    assert cells(ji.MultistateModel(simple((60, 70, 1), (65, 75, 0)))) == [[1, 20]]


def test_an_episode_is_split_at_the_cuts(simple):
    model = ji.MultistateModel(simple((52, 57, 1)), cuts=[50, 55, 60])
    assert cells(model) == [[0, 3], [1, 2]]


@pytest.mark.parametrize("stop", [0.3, 0.1 + 0.2, 0.7 - 0.4])
def test_an_event_on_a_cut_belongs_to_the_band_that_ends_there(simple, stop):
    model = ji.MultistateModel(simple((0, stop, 1), (0, 1, 0)), cuts=[0, 0.3, 1])
    assert model.counts().events.tolist() == [1, 0]


def test_what_lies_outside_the_cuts_is_reported(simple):
    with pytest.warns(ji.JaxincWarning, match="outside the ages 50 to 60.*1 whole row, 2 events"):
        model = ji.MultistateModel(simple((48, 62, 1), (40, 50, 1), (55, 60, 1)), cuts=[50, 60])
    assert cells(model) == [[1, 15]]
    assert model.attrition().iloc[1, 2:].tolist() == [1, 1, 2, 14]


@pytest.mark.parametrize("instant", [(70, 70, 1), (0.3, 0.1 + 0.2, 1)])
def test_an_event_at_entry_is_counted_aloud_and_left_out(simple, instant):
    with pytest.warns(ji.JaxincWarning, match="1 event on the same day as entry"):
        model = ji.MultistateModel(simple(instant, (60, 75, 0)))
    assert cells(model) == [[0, 15]]
    assert model.attrition().events.tolist() == [1, 1, 0]


def test_the_rules_for_two_events_on_one_day(histories):
    rows = histories(
        (1, 60, 70, "well", "ill"), (1, 70, 70, "ill", "dead"), (2, 60, 75, "well", "dead")
    )
    with pytest.warns(ji.JaxincWarning, match="1 event on the same day as the one before"):
        counts = ji.MultistateModel(rows).counts()
    assert counts.events.tolist() == [1, 1, 1]
    assert counts.exposure[1:].sum() == pytest.approx(25) and counts.exposure[2] < 1 / 365
    with pytest.warns(ji.JaxincWarning, match="1 episode without length"):
        merged = ji.MultistateModel(rows, same_day="merge")
    assert cells(merged) == [[0, 25], [2, 25]]
    assert merged.attrition().events.tolist() == [3, 1, 2]
    with pytest.raises(ji.InputError, match="row 1: id 1 has an episode without length"):
        ji.MultistateModel(rows, same_day="refuse")


def test_merging_may_make_a_transition_that_the_table_does_not_list(histories):
    rows = histories((1, 60, 70, "well", "ill"), (1, 70, 70, "ill", "dead"))
    with pytest.warns(ji.JaxincWarning, match="without length"):
        assert ji.MultistateModel(rows, same_day="merge").transitions == ("well->ill", "well->dead")


def test_someone_who_enters_ill_counts_and_is_no_onset(histories):
    rows = histories(
        (1, 60, 65, "well", "ill"), (1, 65, 66, "ill", None), (2, 62, 70, "ill", "dead")
    )
    assert cells(ji.MultistateModel(rows)) == [[1, 5], [1, 9]]


def test_a_gap_in_follow_up_is_named(simple):
    with pytest.warns(ji.JaxincWarning, match="Nobody is at risk from 61 to 70"):
        ji.MultistateModel(simple((60, 61, 1), (70, 75, 1), (70, 80, 0)))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (
            [("a", 60, 70, "well", None), ("a", 65, 75, "well", "dead")],
            "row 1: id a has overlapping",
        ),
        ([("a", 60, 70, "well", "dead"), ("a", 60, 70, "well", "dead")], "id a has overlapping"),
        (
            [("a", 72, 75, "well", None), ("a", 60, 70, "well", "dead")],
            "row 0: id a .* after .*'dead'",
        ),
        ([("a", 60, 70, "well", "dead"), ("a", 70, 75, "dead", None)], "id a has an episode after"),
        ([("a", 60, 70, "dead", "well")], "id a has an episode in 'dead'"),
        ([("a", 60, 70, "well", None), ("a", 70, 75, "ill", "dead")], "id a starts in 'ill'"),
        ([("a", 60, 70, None, "ill")], "row 0: from is empty"),
        ([("a", 60, "x", "well", "ill")], "row 0: stop .* is not a number"),
        ([("a", 60, 70, "well", None)], "no events.*transitions="),
    ],
)
def test_impossible_histories_are_refused(histories, rows, message):
    with pytest.raises(ji.InputError, match=message):
        ji.MultistateModel(histories(*rows))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cuts": [60]}, "at least two"),
        ({"cuts": [70, 60]}, "must increase"),
        ({"cuts": [0, 10]}, "nothing left"),
        ({"rates": [50, 60]}, "pass cuts="),
        ({"rates": {"mgus->ill": ji.Gompertz()}}, "no transition mgus->ill"),
        ({"trend": "period"}, "no column 'birth'"),
        ({"strata": "sex", "covariates": "sex"}, "both a stratum and a covariate"),
        ({"time_in_state": {"dead": [1]}}, "Nobody leaves 'dead'"),
        ({"transitions": ["well->dead"]}, "no state 'well'"),
        ({"weights": "nothing"}, "no column 'nothing'"),
    ],
)
def test_impossible_options_are_refused(mgus, options, message):
    with pytest.raises(ji.InputError, match=message):
        ji.MultistateModel(mgus, **options)


def test_the_usual_spellings_of_censoring(histories):
    rows = histories((1, 0, 1, "a", "cens"), (2, 0, 2, "a", "a"), (3, 0, 3, "a", "b"))
    with pytest.warns(ji.JaxincWarning, match="`to` equals `from` in 1 row"):
        assert cells(ji.MultistateModel(rows)) == [[1, 6]]


def test_other_transitions_are_censored_and_counted(mgus):
    model = ji.MultistateModel(mgus, transitions=("mgus", "cancer"))
    assert model.counts().events.tolist() == [115]
    assert model.attrition().events.tolist() == [1078, 963, 115]


def test_a_covariate_is_needed_only_in_the_states_that_use_it(mgus):
    rows = mgus.assign(stage=np.where(mgus["from"] == "cancer", mgus.id % 2, np.nan))
    model = ji.MultistateModel(rows, {"cancer->dead": ji.Constant(covariates=["stage"])})
    assert model.attrition().rows.tolist() == [1499, 1499]
    assert model.initial_params()["cancer->dead"]["effects"].shape == (1,)


def test_counts_can_be_given_back_to_a_model(mgus_fit):
    again = ji.MultistateModel(mgus_fit.model.counts().replace(-np.inf, 0)).fit()
    assert again.loglik == pytest.approx(mgus_fit.loglik)


def test_counts_are_merged_but_never_split(counts):
    table = ji.datasets.aok_dementia()
    assert cells(ji.MultistateModel(table, cuts=[50, np.inf]))[1] == [6275, 86644.5]
    with pytest.raises(ji.InputError, match="the cut at 62 falls inside the ages 60 to 65"):
        ji.MultistateModel(table, cuts=[50, 62, 110])
    with pytest.raises(ji.InputError, match="row 0: there are events but no exposure"):
        ji.MultistateModel(counts(("50-54", "a", "b", 1, 0)))
    with pytest.raises(ji.InputError, match="overlap"):
        ji.MultistateModel(counts(("50-54", "a", "b", 1, 5), ("50-59", "a", "b", 1, 9)))
    with pytest.raises(ji.InputError, match="open_age="):
        ji.MultistateModel(
            counts(("50-54", "a", "b", 1, 5), ("55+", "a", "b", 1, 9)), ji.Gompertz()
        )


STAYS = st.lists(st.tuples(st.integers(1, 12), st.booleans()), min_size=1, max_size=4)


@given(st.lists(st.tuples(st.integers(0, 20), st.integers(0, 9), STAYS), min_size=1, max_size=6))
def test_splitting_on_three_scales_agrees_with_counting_each_tenth(people):
    """Times are tenths, so that ties with the cuts are common and inexact."""
    rows, expected = [], {}
    for person, (age, birth, stays) in enumerate(people):
        state, entered = "a", age
        for length, moves in stays:
            target = {"a": "b", "b": "a"}[state] if moves else None
            times = (0.1 * age, (age + length) / 10, 2000 + birth / 10, 0.1 * entered)
            rows.append((person, state, target, *times))
            for now in range(age + 1, age + length + 1):
                key = (state, now > 7, birth + now > 13, now - entered > 3)
                event = moves and now == age + length
                expected[key] = np.add(expected.get(key, 0), [event, 0.1])
            age += length
            state, entered = (target, age) if moves else (state, entered)
    frame = pd.DataFrame(rows, columns=["id", "from", "to", "start", "stop", "birth", "entered"])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Nobody is at risk")
        model = ji.MultistateModel(
            ji.read_table(frame[::-1], year_labels="exact"),
            cuts=[0, 0.7, np.inf],
            period_cuts=[2000, 2001.3, 2020],
            time_in_state=[0.3],
            transitions=["a->b", "b->a"] if "b" in set(frame["from"]) else ["a->b"],
        )
    found = model.counts().query("exposure > 0")
    keys = (
        found["from"],
        found.age > 0,
        found.period != "2000 to 2001.3",
        found.duration != "0 to 0.3",
    )
    assert len(found) == len(expected)
    assert_allclose(found[["events", "exposure"]], [expected[k] for k in zip(*keys, strict=True)])
