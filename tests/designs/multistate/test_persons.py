"""From dates and diagnoses to episodes."""

import numpy as np
import pandas as pd
import pytest

import jaxinc as ji

PERSON = {"birth": 1940.0, "entry": 2000.0, "exit": 2010.0}


def moves(episodes):
    rows = episodes[["start", "stop", "from", "to"]].astype(object)
    return [tuple(row) for row in rows.where(rows.notna(), None).to_numpy()]


def one(**dates):
    return pd.DataFrame([{**PERSON, **dates}])


def test_a_birthday_is_a_whole_age():
    person = one(birth="2000-03-01", entry="2000-03-01", exit="2005-01-01", flu="2001-03-01")
    assert ji.episodes_from_dates(person, "flu").stop[0] == 1


def test_an_open_end_is_censored_at_the_end_of_the_study():
    person = one(birth="1940-01-01", entry="2000-01-01", exit="9999-12-31")
    assert moves(ji.episodes_from_dates(person, window=(2004, "2014-01-01"))) == [
        (64, 74, "healthy", None)
    ]
    with pytest.raises(ji.InputError, match=r"row 0: exit is empty or open.*window="):
        ji.episodes_from_dates(person)


@pytest.mark.parametrize(
    ("history", "later"),
    [
        ("highest", [(62, 68, "dementia", "dead")]),
        ("latest", [(62, 65, "dementia", "stroke"), (65, 68, "stroke", "dead")]),
        (
            "combined",
            [(62, 65, "dementia", "stroke+dementia"), (65, 68, "stroke+dementia", "dead")],
        ),
    ],
)
def test_the_state_after_several_events(history, later):
    person = one(stroke=2005, dementia=2002, death=2008)
    episodes = ji.episodes_from_dates(person, ["stroke", "dementia"], history=history)
    assert moves(episodes) == [(60, 62, "healthy", "dementia"), *later]


def test_recovery_and_relapse():
    events = {"ill": ["onset", "relapse"], "healthy": "cure"}
    episodes = ji.episodes_from_dates(
        one(onset=1990, cure=2003, relapse=2004), events, history="latest"
    )
    assert episodes["from"].tolist() == ["ill", "healthy", "ill"]
    assert episodes.entered.tolist() == [50, 63, 64]


def test_a_covariate_changes_after_its_date():
    people = pd.concat([one(ill=2005, obese=date) for date in (1990, 2003, 2005)])
    episodes = ji.episodes_from_dates(people, "ill", changes="obese")
    assert episodes.obese.tolist() == ["yes", "yes", "no", "yes", "yes", "no", "yes"]
    counts = ji.MultistateModel(episodes, strata="obese").counts()
    assert counts[["events", "exposure"]].to_numpy().tolist() == [[1, 8], [2, 7]]


def test_every_person_and_event_is_accounted_for():
    people = pd.concat(
        [
            one(ill=2005, death=2006),
            one(death=1999),
            one(exit=2001, ill=2000.5),
            one(ill=2007, death=2006),
            one(exit=2005, ill=2007),
            one(ill=2001),
            one(ill=2009),
        ]
    )
    with pytest.warns(ji.JaxincWarning, match="1 event after death"):
        episodes = ji.episodes_from_dates(people, "ill", window=(2002, 2009))
    account = ji.MultistateModel(episodes).attrition().query("table == 'persons'")
    numbers = account[["people", "events", "exposure"]].to_numpy()
    assert numbers[:, 1].tolist() == [9, 1, 1, 1, 1, 1, 1, 3]
    assert np.array_equal(numbers[0], numbers[1:].sum(axis=0))
    assert numbers[-1].tolist() == [5, episodes.to.count(), np.sum(episodes.stop - episodes.start)]
    assert set(ji.MultistateModel(episodes[:2]).attrition().table) == {"episodes"}


@pytest.mark.parametrize(
    ("people", "message"),
    [
        (one(exit=1999, ill=2001), r"exit \(1999\) is before entry"),
        (one(ill=1930), r"ill \(1930\) is before birth"),
        (one(entry=None, ill=2001), "entry is empty"),
        (pd.concat([one(id=7, ill=2001)] * 2), "id 7 has an earlier row"),
    ],
)
def test_impossible_dates_are_refused(people, message):
    with pytest.raises(ji.InputError, match=message):
        ji.episodes_from_dates(people, "ill")


@pytest.fixture
def claims():
    people = pd.DataFrame(
        {"id": list("abcde"), "birth": "1940-01-01", "entry": "2005-01-01", "exit": "2012-01-01"}
    )
    people.loc[4, "exit"] = "2005-06-01"
    records = [
        ("a", "2003-01-01", "I63.9"),
        ("a", "2006-07-01", "I63"),
        ("b", "2005-03-01", "i61"),
        ("c", "2009-01-01", "I64"),
        ("c", "2008-01-01", "I60.1"),
        ("d", "2008-01-01", "I65"),
    ]
    return pd.DataFrame(records, columns=["id", "date", "code"]), people


def test_an_earlier_diagnosis_makes_a_case_prevalent(claims):
    people = ji.dates_from_diagnoses(*claims, {"stroke": "I60-I64"}, run_in=1)
    assert moves(ji.episodes_from_dates(people, "stroke")) == [
        (66, 72, "stroke", None),
        (66, 72, "stroke", None),
        (66, 68, "healthy", "stroke"),
        (68, 72, "stroke", None),
        (66, 72, "healthy", None),
    ]


def test_prevalent_cases_can_be_removed_and_are_counted(claims):
    people = ji.dates_from_diagnoses(
        *claims, {"stroke": "I60-I64"}, run_in=1, remove_prevalent="stroke"
    )
    account = ji.MultistateModel(ji.episodes_from_dates(people, "stroke")).attrition()
    assert people.id.tolist() == ["c", "d"]
    assert account.query("table == 'diagnoses'").rows.tolist() == [6, 1, 2, 3]
    assert account.query("table == 'cover'").people.tolist() == [5, 1, 2, 2]


def test_codes_and_ids_that_match_nothing_are_named(claims):
    records, people = claims
    with pytest.warns(ji.JaxincWarning, match="No code belongs to diabetes"):
        ji.dates_from_diagnoses(records, people, {"diabetes": "A10"})
    with pytest.warns(ji.JaxincWarning, match="2 rows whose id is not in the persons, such as a"):
        ji.dates_from_diagnoses(records, people[1:], {"stroke": "I6"})
    with pytest.raises(ji.InputError, match="range of prefixes"):
        ji.dates_from_diagnoses(records, people, {"stroke": "I60-64"})
