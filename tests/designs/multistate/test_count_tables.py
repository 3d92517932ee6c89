"""Tables of counts as grouping leaves them: with totals, without zeros, or by way of exit."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxinc as ji
from jaxinc.errors import collect_notes


def cells(model):
    return model.counts()[["events", "exposure"]].to_numpy().round(9).tolist()


@pytest.mark.parametrize(
    "labels", [{"sex": ["Male", "Female", "Total"]}, {"year": ["2001", "2002", "Total"]}]
)
def test_a_total_is_not_added_to_its_parts(counts, labels):
    table = counts(*(("50-59", "h", "ill", 10 * k, 1000 * k) for k in (1, 1, 2)))
    with pytest.warns(ji.JaxincWarning, match=r"left out 1 row.*total"):
        assert cells(ji.MultistateModel(table.assign(**labels)[::-1])) == [[20, 2000]]


def test_a_total_of_the_causes_is_no_competing_state(counts):
    table = counts(*(("50-59", "h", to, n, 100) for to, n in (("Total", 3), ("a", 1), ("b", 2))))
    with pytest.warns(ji.JaxincWarning, match="the total over to"):
        assert ji.MultistateModel(table).transitions == ("h->a", "h->b")


def test_a_total_may_be_a_stratum_but_shares_no_parameter(counts):
    table = counts(*(("50-59", "h", "ill", 10 * k, 1000 * k) for k in (1, 1, 2)))
    table = table.assign(region=["North", "South", "Total"])[::-1]
    assert len(cells(ji.MultistateModel(table, strata="region"))) == 3
    with pytest.warns(ji.JaxincWarning, match="total over region"):
        assert cells(ji.MultistateModel(table, covariates="region")) == [[20, 2000]]


@pytest.fixture
def lacking(counts):
    rows = [("ill", 10), ("dead", 10), ("dead", 20)]
    return counts(*(("50-59", "h", to, n, 1000) for to, n in rows)).assign(sex=list("FFM"))


def test_an_absent_row_has_no_events(lacking):
    with pytest.warns(ji.JaxincWarning, match=r"lacks 1 row.*h->ill.*0 events and 0 exposure"):
        assert cells(ji.MultistateModel(lacking)) == [[10, 2000], [30, 2000]]


def test_a_row_without_exposure_was_not_recorded(lacking):
    lacking.loc[3] = ["50-59", "h", "ill", 0, 0, "M"]
    assert cells(ji.MultistateModel(lacking)) == [[10, 1000], [30, 2000]]


def test_ages_at_which_a_transition_has_no_rows_are_not_merged_with_the_others(counts):
    table = counts(
        ("40-49", "h", "dead", 5, 900),
        ("50-59", "h", "dead", 9, 800),
        ("50-59", "h", "ill", 4, 800),
    )
    with pytest.warns(ji.JaxincWarning, match="differ in their exposure"):
        with pytest.raises(ji.InputError, match=r"only from 50 to 60.*put 50 among the cuts="):
            ji.MultistateModel(table, cuts=[40, 60])
        assert cells(ji.MultistateModel(table, cuts=[40, 50, 60]))[:2] == [[0, 0], [4, 800]]


@pytest.mark.parametrize("label", ["censored", "h", None])
def test_exposure_by_way_of_exit_is_added_up(counts, label):
    rows = [("ill", 10, 50), ("dead", 10, 50), (label, 80, 900)]
    with pytest.warns(ji.JaxincWarning, match="by how it ended"):
        model = ji.MultistateModel(counts(*(("50-59", "h", *row) for row in rows)))
    assert cells(model) == [[10, 1000], [10, 1000]]


def test_a_count_of_censorings_beside_the_whole_exposure_is_left_out(counts):
    table = counts(("50-59", "h", "ill", 10, 1000), ("50-59", "h", 0, 80, 1000))
    with pytest.raises(ji.InputError, match="may mean censoring"):
        ji.MultistateModel(table)
    with pytest.warns(ji.JaxincWarning, match="count censoring"):
        assert cells(ji.MultistateModel(table, censored=0)) == [[10, 1000]]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("form", ["without zeros", "by exit"])
def test_any_grouping_gives_the_counts_of_the_people(seed, form):
    """Whatever the order of the rows, and whatever unused columns they have."""
    rng = np.random.default_rng(seed)
    keys = {"age": ["50-59", "60-69"], "sex": ["F", "M"], "area": list("abcde")}
    people = pd.DataFrame({name: rng.choice(own, 300) for name, own in keys.items()})
    people["to"] = rng.choice(["ill", "dead", "censored"], 300, p=[0.08, 0.12, 0.8])
    people["exposure"] = rng.uniform(0, 10, 300)
    table = people.groupby([*keys, "to"]).exposure.agg(events="size", exposure="sum").reset_index()
    if form == "without zeros":
        table["exposure"] = table.groupby(list(keys)).exposure.transform("sum")
        table = table[table.to != "censored"]
        people = people.merge(table[list(keys)].drop_duplicates())
    table = table.assign(
        rate=table.events / table.exposure, line=range(len(table)), cause=table.to.str.upper()
    )
    with collect_notes(quiet=True):
        model = ji.MultistateModel(
            table.sample(frac=1, random_state=seed).assign(**{"from": "h"}), strata="sex"
        )
    for row in model.counts().itertuples():
        own = people[(people.sex == row.sex) & people.age.str.startswith(f"{row.age:g}")]
        assert row.events == np.sum(own.to == row.to)
        assert row.exposure == pytest.approx(own.exposure.sum())


def test_a_period_is_merged_but_never_split_or_counted_twice(counts):
    table = counts(("50-59", "h", "ill", 10, 1000), ("50-59", "h", "ill", 20, 1000))
    table = table.assign(year=["2000-2004", "2005-2009"])
    assert cells(ji.MultistateModel(table, period_cuts=[2000, 2010])) == [[30, 2000]]
    for cuts in ([2000, 2002, 2010], [2003, 2010]):
        with pytest.raises(ji.InputError, match="falls inside the years 2000 to 2005"):
            ji.MultistateModel(table, period_cuts=cuts)
    table.loc[2] = ["50-59", "h", "ill", 30, 2000, "2000-2009"]
    with pytest.raises(ji.InputError, match=r"years .* overlap another band"):
        ji.MultistateModel(table)


def test_groups_may_differ_in_their_bands(counts):
    rows = [
        ("80-84", 5, 100),
        ("85+", 20, 100),
        ("80-84", 5, 100),
        ("85-89", 10, 70),
        ("90+", 12, 30),
    ]
    table = counts(*((age, "h", "dead", *rest) for age, *rest in rows)).assign(geo=list("AABBB"))
    model = ji.MultistateModel(table, strata="geo", cuts=[80, 85, np.inf])
    assert cells(model) == [[5, 100], [20, 100], [5, 100], [22, 100]]
    with pytest.warns(ji.JaxincWarning, match="merged: 85 to inf"):
        assert_frame_equal(ji.MultistateModel(table, strata="geo").counts(), model.counts())
    with pytest.raises(ji.InputError, match="cut at 90 falls inside the ages 85 to inf"):
        ji.MultistateModel(table, cuts=[80, 90, np.inf])
    with pytest.raises(ji.InputError, match="overlap another band of the same group"):
        ji.MultistateModel(table[1:].assign(geo="A", rate=[0.2, 0.05, 0.14, 0.4]))


def test_an_end_of_54_before_a_start_of_55_is_a_completed_age(counts):
    table = counts((50, "h", "ill", 1, 10), (55, "h", "ill", 2, 10))
    for ends in ([54, 59], [55, 60]):
        assert ji.MultistateModel(table.assign(age_end=ends)).counts().age_end.tolist() == [55, 60]
