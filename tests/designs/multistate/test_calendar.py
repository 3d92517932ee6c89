"""A day belongs to one year, and a whole year or month is a span."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxinc as ji
from jaxinc.errors import collect_notes

MOVES = ["healthy->ill", "healthy->dead", "ill->dead"]
YEARS = [2011, 2012, 2013, 2014]


def around_new_year(seed, born_on_new_year):
    """Every entry, event and exit is within a day of 1 January."""
    rng, size = np.random.default_rng(seed), 300

    def days(first, last, empty=0.0):
        years = (rng.integers(first, last, size) - 1970).astype("M8[Y]").astype("M8[D]")
        dates = pd.Series((years + rng.integers(-1, 2, size)).astype("M8[s]"))
        return dates.mask(rng.random(size) < empty)

    birth = np.datetime64("1940-01-01") + rng.integers(0, 8000, size)
    birth = birth.astype("M8[Y]") if born_on_new_year else birth
    people = pd.DataFrame({"birth": birth.astype("M8[s]"), "entry": days(2009, 2013)})
    people = people.assign(exit=days(2014, 2017), death=days(2011, 2016, 0.4))
    return people.assign(ill=days(2010, 2016, 0.3))


def by_transition(model, *keys):
    return model.counts().groupby([*keys, "from", "to"])[["events", "exposure"]].sum()


@pytest.mark.parametrize(("seed", "born_on_new_year"), [(0, False), (1, False), (2, True)])
def test_windows_and_periods_count_the_days_of_their_years(seed, born_on_new_year, tmp_path):
    people = around_new_year(seed, born_on_new_year)
    with collect_notes(quiet=True):
        ji.episodes_from_dates(people, "ill").to_csv(tmp_path / "episodes.csv", index=False)
        periods = by_transition(
            ji.MultistateModel(tmp_path / "episodes.csv", period_cuts=YEARS), "period"
        )
        windows = {
            ends: by_transition(
                ji.MultistateModel(
                    ji.episodes_from_dates(people, "ill", window=ends), transitions=MOVES
                )
            )
            for ends in [*pairwise(YEARS), (2011, 2014)]
        }
    whole, parts = windows.pop((2011, 2014)), sum(windows.values())
    assert whole.events.tolist() == parts.events.tolist()
    alive = [each.exposure.xs("dead", level="to").sum() for each in (whole, parts)]
    assert alive[0] == pytest.approx(alive[1], rel=1e-12)
    onset = people.ill.where((people.ill > people.entry) & ~(people.ill > people.death))
    death = people.death.where(people.death > people.entry)
    for (first, last), counts in windows.items():
        expected = [
            np.sum(dates[dates <= people.exit].dt.year == first) for dates in (death, onset)
        ]
        assert counts.events.groupby("to").sum().tolist() == expected
        period = periods.loc[f"{first} to {last}"]
        assert period.events.tolist() == counts.events.tolist()
        # Two events of one day are moved apart by some hours, from one state to the next.
        assert_allclose(period.exposure, counts.exposure, atol=0.02)


def test_ages_in_days_of_365_25_keep_their_calendar_year():
    birth = np.datetime64("1950-01-01") + np.arange(0, 1500, 7)
    for day, year in (("2012-12-31", 0), ("2013-01-01", 1)):
        stop = (np.datetime64(day) - birth).astype(int) / 365.25
        rows = {"id": range(birth.size), "start": 50, "stop": stop, "from": "a", "to": "b"}
        rows = pd.DataFrame(rows).assign(birth=birth.astype(str))
        counts = ji.MultistateModel(rows, period_cuts=[1990, 2013, 2020]).counts()
        assert counts.events[year] == birth.size


def test_whole_years_of_birth_are_spans_unless_they_were_computed(simple):
    rows = simple((60, 62, 0), (60, 61.2, 1)).assign(birth=1950)
    cuts = {"period_cuts": [2000, 2011, 2020]}
    assert ji.MultistateModel(rows, **cuts).counts().exposure[0] == pytest.approx(1)
    drawn = ji.simulate_multistate(5, {"a->b": 1e-9}, entry=60, year=2010)
    counts = ji.MultistateModel(drawn, transitions="a->b", **cuts).counts()
    assert counts.exposure[0] == pytest.approx(5)


@pytest.mark.parametrize("options", [{"trend": "period"}, {"period_cuts": [1900, 2000, 9000]}])
def test_days_are_not_added_to_a_year_of_birth(simple, options):
    with pytest.raises(ji.InputError, match="row 1: stop is 900 years after birth"):
        ji.MultistateModel(simple((0, 100, 1), (0, 900, 0)).assign(birth=[1980, 1990]), **options)


def ages(**times):
    events = [name for name in times if name == "ill"]
    table = ji.read_table(
        pd.DataFrame([{"birth": 1950, "entry": 2000, **times}]), year_labels="span"
    )
    episodes = ji.episodes_from_dates(table, events)
    return [episodes.start[0], *episodes.stop], episodes.to.dropna().tolist()


@pytest.mark.parametrize(
    ("times", "expected", "events"),
    [
        ({"entry": "2000-01-01", "exit": "2010-01-01"}, [49.5, 59.5], []),
        ({"exit": 2005, "ill": 2005}, [50, 55 - 1 / 6, 55 + 1 / 6], ["ill"]),
        ({"exit": 2010, "death": 2005, "ill": 2005}, [50, 55 - 1 / 6, 55 + 1 / 6], ["ill", "dead"]),
        ({"exit": 2005, "death": 2005}, [50, 55], ["dead"]),
        ({"exit": 2000, "death": 2000}, [50 - 1 / 6, 50 + 1 / 6], ["dead"]),
        ({"exit": 2005.2, "ill": 2005}, [50, 54.6, 54.7], ["ill"]),
        ({"exit": 2005.2, "death": 2005}, [50, 54.7], ["dead"]),
        ({"exit": 2005, "death": 2005.9}, [50, 55.4], ["dead"]),
        ({"exit": 2005, "ill": 2005.8}, [50, 55.3, 55.4], ["ill"]),
        ({"exit": 2005, "ill": 2006}, [50, 55], []),
        ({"entry": 1950, "exit": 1960, "ill": 1950}, [0, 1 / 3, 10 + 1 / 6], ["ill"]),
        ({"entry": 1950.2, "exit": 1960.2}, [0.1, 10.1], []),
        ({"birth": "1950-07", "entry": "2000-01", "exit": "2000-10"}, [49.5, 50.25], []),
    ],
)
def test_a_span_is_placed_where_the_other_times_allow(times, expected, events):
    assert ages(**times) == (pytest.approx(expected), events)


def test_an_event_in_the_year_of_entry_delays_everyone():
    people = pd.DataFrame({"birth": 1950, "entry": [2000, 2002, 2003], "exit": [2010, 2010, 2003]})
    with pytest.warns(
        ji.JaxincWarning, match="1 person with an event in the year or month of entry"
    ):
        episodes = ji.episodes_from_dates(people.assign(ill=[2000, None, None]), "ill")
    assert episodes[["start", "from"]].to_numpy().tolist() == [[50.5, "ill"], [52.5, "healthy"]]
    account = ji.MultistateModel(episodes, transitions=MOVES).attrition().set_index("step")
    assert account.people["left out: the year or month of entry"] == 1


@pytest.fixture(scope="module")
def register():
    """Constant rates of 0.1, with short follow-up, so that its first year matters."""
    rng, size = np.random.default_rng(0), 60_000
    entry = rng.uniform(2000, 2006, size)
    ill, death = entry - 3 + rng.exponential(10, size), entry + rng.exponential(10, size)
    times = {"birth": entry - rng.uniform(50, 80, size), "entry": entry}
    times["exit"] = np.minimum(entry + rng.exponential(6, size), death).clip(max=2060)
    times |= {
        name: np.where(own <= times["exit"], own, np.nan)
        for name, own in (("ill", ill), ("death", death))
    }
    days = np.floor((pd.DataFrame(times) - 1970) * 365.2425)
    return days.apply(pd.to_datetime, unit="D")


@pytest.mark.parametrize("diagnoses", [False, True])
@pytest.mark.parametrize(
    ("unit", "columns"),
    [
        ("Y", ["birth", "entry", "exit", "ill", "death"]),
        ("M", ["birth", "entry", "exit", "ill", "death"]),
        ("Y", ["birth", "ill"]),
        ("Y", ["entry"]),
    ],
)
def test_a_rounded_register_gives_the_true_rates(register, unit, columns, diagnoses):
    people = register.assign(id=range(len(register)))
    for name in columns:
        text = register[name].to_numpy().astype(f"M8[{unit}]").astype(str)
        people[name] = pd.Series(text).where(register[name].notna())
    with collect_notes(quiet=True):
        if diagnoses:
            records = (
                people[["id", "ill"]].dropna().set_axis(["id", "date"], axis=1).assign(code="E11")
            )
            people = ji.dates_from_diagnoses(
                records,
                people.drop(columns="ill"),
                {"ill": "E11"},
                run_in=1,
                remove_prevalent="ill",
            )
        counts = ji.MultistateModel(ji.episodes_from_dates(people, "ill")).counts()
    errors = (counts.events / counts.exposure / 0.1 - 1) * np.sqrt(counts.events)
    assert np.abs(errors).max() < 3


def test_events_on_the_cuts_of_rounded_ages_are_pointed_out():
    rng = np.random.default_rng(0)
    death = np.rint(60 + 10 * np.log1p(rng.exponential(size=200_000) * 2))
    rows = pd.DataFrame(
        {"id": range(death.size), "start": 60, "stop": death, "from": "a", "to": "dead"}
    )
    rows = rows[rows.stop > 60]
    with pytest.warns(ji.JaxincWarning, match="exactly on a cut.*Cuts between whole ages"):
        ji.MultistateModel(rows, cuts=[60, 65, 70, np.inf])
    band = ji.MultistateModel(rows, cuts=[60, 64.5, 69.5, np.inf]).counts().iloc[1]
    grid = np.linspace(4.5, 9.5, 1001) / 10
    truth = np.average(np.exp(grid) / 20, weights=np.exp(-np.exp(grid) / 2))
    assert band.events / band.exposure == pytest.approx(truth, rel=0.015)


def test_a_year_of_death_that_outlasts_a_delayed_entry_is_kept():
    people = {"id": [1, 2], "birth": "1950-01-01", "entry": ["2000-08", "2000-03"]}
    people = pd.DataFrame(people).assign(exit=["2000-10-22", "2004-01-09"], death=[2000, 2004])
    records = pd.DataFrame({"id": [2], "date": "2000-03", "code": "E11"})
    with pytest.warns(ji.JaxincWarning, match="in the year or month of entry"):
        dated = ji.dates_from_diagnoses(records, people, {"ill": "E11"})
    assert ji.episodes_from_dates(dated, "ill").to.tolist() == ["dead", "dead"]
