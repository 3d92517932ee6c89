"""Deaths, exits, events and codes that a table of persons holds in an unexpected way."""

import numpy as np
import pandas as pd
import pytest

import jaxinc as ji
from jaxinc.errors import collect_notes


def cells(episodes, **options):
    return (
        ji.MultistateModel(episodes, **options)
        .counts()[["events", "exposure"]]
        .to_numpy()
        .round(9)
        .tolist()
    )


@pytest.fixture
def four():
    exits = {"exit": [2001, 2001, 2005, 2005], "ill": [None, None, 2002, None]}
    return pd.DataFrame({"birth": 1950, "entry": 2000, **exits})


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("death_date", [2001, 2001, None, None]),
        ("dodth", [2001, 2001, None, None]),
        ("DateOfDeath", ["2001-07-02", "2001-07-02", None, None]),
        ("dead", [1, 1, 0, 0]),
    ],
)
def test_a_column_of_deaths_is_asked_about(four, tmp_path, name, values):
    path = tmp_path / "persons.csv"
    four.assign(**{name: values}, entry=[2000, 2000, 2000, 1999]).to_csv(path, index=False)
    for read in (ji.episodes_from_dates, ji.tabulate):
        with pytest.raises(ji.InputError, match=f'columns={{"death": "{name}"}}'):
            read(path, events="ill")
    episodes = ji.episodes_from_dates(path, "ill", columns={"death": name})
    assert ji.MultistateModel(episodes).nonparametric().cumulative_risk("ill", [55]).estimate[
        0
    ] == pytest.approx(0.25)
    counts = ji.tabulate(path, events="ill", columns={"death": name}).frame
    assert counts.events.tolist() == [1, 2]


def test_other_columns_are_not_taken_for_deaths(four):
    others = {"dodm": 1999, "cause_of_death": 1749, "deadline": 2020, "width": 1800, "dod": None}
    assert cells(ji.episodes_from_dates(four.assign(**others), "ill")) == [[1, 9]]


@pytest.mark.parametrize(("role", "name"), [("exit", "end_date"), ("entry", "enrolled")])
def test_a_window_does_not_stand_in_for_an_overlooked_column(four, role, name):
    with pytest.raises(ji.InputError, match=f'columns={{"{role}": "{name}"}}'):
        ji.episodes_from_dates(four.rename(columns={role: name}), "ill", window=(1990, 2010))


def test_a_status_is_no_time():
    people = pd.DataFrame({"birth": 0, "entry": 0, "exit": [3980, 2500], "death": [1, 0]})
    assert cells(ji.episodes_from_dates(people)) == [[1, 6480]]
    assert cells(ji.episodes_from_dates(people.assign(ill=[1200, None]), "ill"))[0] == [1, 3700]
    with pytest.raises(ji.InputError, match="'ill' holds 0 and 1"):
        ji.episodes_from_dates(people.assign(ill=[0, 1]), "ill")
    with pytest.raises(ji.InputError, match=r"Everyone .* has a time in 'ill', 20 of them at exit"):
        ji.episodes_from_dates(pd.concat([people.assign(ill=[1200, 2500])] * 20), "ill")


def test_the_lifetime_risk_of_insulin_in_dmlate(person_level_file):
    path, columns = (
        person_level_file("follow_up/DMlate.csv"),
        {"birth": "dobth", "entry": "dodm", "exit": "dox"},
    )
    with pytest.raises(ji.InputError, match="'dodth' seems to be that"):
        ji.episodes_from_dates(path, "doins", columns=columns)
    with collect_notes(quiet=True):
        episodes = ji.episodes_from_dates(path, "doins", columns={**columns, "death": "dodth"})
        risk = (
            ji.MultistateModel(episodes, cuts=[0, 60, 70, 80, np.inf])
            .fit()
            .lifetime_risk("doins", start_age=60)
        )
    assert risk.estimate[0] == pytest.approx(0.362, abs=5e-4)


def test_deaths_shortly_after_exit_can_be_counted(tmp_path):
    exits = ["2012-01-31", "2013-05-31", "2014-03-01", "2014-03-01"]
    deaths = ["2012-02-10", "2013-06-01", "2014-03-01", "2018-01-01"]
    people = pd.DataFrame(
        {"birth": "1940-01-01", "entry": "2010-01-01", "exit": exits, "death": deaths}
    )
    with pytest.warns(
        ji.JaxincWarning, match=r"2 deaths shortly after exit.*grace=0\.03.*grace=0\."
    ):
        [[events, exposure]] = cells(ji.episodes_from_dates(people))
    assert events == 1 and cells(ji.episodes_from_dates(people, grace=0)) == [[1, exposure]]
    expected = [[3, pytest.approx(exposure + 10 / 366 + 1 / 365)]]
    assert cells(ji.episodes_from_dates(people, grace=0.03)) == expected
    people.to_csv(tmp_path / "persons.csv", index=False)
    assert cells(ji.tabulate(tmp_path / "persons.csv", grace=0.03)) == expected


def test_all_deaths_of_steno2(person_level_file):
    columns = {"birth": "doBth", "entry": "doBase", "exit": "doEnd", "death": "doDth"}
    path = person_level_file("follow_up/steno2.csv")
    with pytest.warns(ji.JaxincWarning, match=r"75 deaths shortly after exit.*grace=0\.11"):
        ji.episodes_from_dates(path, columns=columns)
    assert cells(ji.episodes_from_dates(path, grace=0.11, columns=columns))[0][0] == 93


@pytest.mark.parametrize("end", ["2079-06-06", "2099-12-31", "2999-12-31", "4712-12-31"])
def test_a_placeholder_is_no_exit(end):
    people = pd.DataFrame(
        {"birth": "1950-01-01", "entry": "2005-01-01", "exit": [end, "2010-01-01"]}
    )
    people["death"] = [None, "2010-01-01"]
    with pytest.raises(ji.InputError, match=r"row 0: exit.* open.*window="):
        ji.episodes_from_dates(people)
    assert cells(ji.episodes_from_dates(people, window=(2005, 2015))) == [[1, 15]]


def test_an_impossible_age_is_refused():
    people = pd.DataFrame({"birth": ["1800-01-01"], "entry": "2005-01-01", "exit": "2010-01-01"})
    with pytest.raises(ji.InputError, match="birth in 1800-01-01 lasts to the age of 210"):
        ji.episodes_from_dates(people)


def test_a_last_year_that_many_share_is_pointed_out(four):
    people = pd.concat([four] * 20).assign(death=[2001, 2001, None, None] * 20)
    with pytest.warns(ji.JaxincWarning, match=r"40 people leave in 2005.*exit empty.*window="):
        ji.episodes_from_dates(people)
    assert cells(ji.episodes_from_dates(people.assign(exit=None), window=(2000, 2006))) == [
        [40, 260]
    ]


def test_repeats_of_an_event_are_pointed_out():
    falls = {"a": [2002, None], "b": [2004, None], "c": [2006, None]}
    people = pd.DataFrame({"birth": 1950, "entry": 2000, "exit": 2010, **falls})
    with pytest.warns(ji.JaxincWarning, match="2 events of people who are already in that state"):
        ji.episodes_from_dates(people, {"fall": list(falls)}, history="latest")
    episodes = ji.episodes_from_dates(people, list(falls))
    assert cells(episodes) == [[1, 12], [1, 2], [1, 2]]
    own = {"person": episodes.id, "id": range(5), "from": "at risk"}
    episodes = episodes.assign(**own, to=np.where(episodes.to.isna(), None, "fall"))
    assert cells(episodes, cluster="person") == [[3, 20]]


def cases(cells, codes):
    people = pd.DataFrame({"id": range(len(cells)), "birth": "1950-01-01", "entry": "2005-01-01"})
    records = pd.DataFrame({"id": people.id, "date": "2006-01-01", "code": cells})
    return ji.dates_from_diagnoses(records, people, {"ill": codes}).ill.notna().tolist()


def test_a_cell_may_list_several_codes():
    assert all(cases(["E11.9", "I10;E11.9", "I10 E11.9", "I10, e11", "E 11 9", "I10|E119"], "E11"))
    assert cases(["4019 25000", "401 9"], "250") == [True, False]
    assert cases(["A10B A02", "A02BC01"], "A02") == [False, True]


def test_a_prefix_that_matches_nothing_is_named():
    assert all(cases(["F00.1", "G30.0", "F01", "E11.9"], ["F0*", "G30%", "E11.-"]))
    with pytest.warns(ji.JaxincWarning, match="Of the codes of ill, no record has F0X"):
        cases(["F00.1", "G30.0"], ["F0X", "G30"])


def test_a_covariate_called_exposure_does_not_make_counts(four, tmp_path):
    four.assign(exposure=5).to_csv(tmp_path / "persons.csv", index=False)
    assert cells(ji.tabulate(tmp_path / "persons.csv", events="ill")) == [[1, 9]]


def test_labels_that_look_the_same_are_one_stratum(person_level_file):
    with collect_notes(quiet=True):
        path = person_level_file("../faults/files/no_break_space.csv")
        episodes = ji.episodes_from_dates(path, "stroke")
        rates = ji.MultistateModel(episodes, cuts=[55, 100], strata="clinic").fit().rate()
    onsets = rates.query("clinic == 'North Road' and to == 'stroke'")
    assert onsets.estimate.tolist() == [pytest.approx(0.0724, abs=5e-5)]
