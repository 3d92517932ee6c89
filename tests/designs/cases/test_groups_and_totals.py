"""No case or birth is counted twice, or lost, by the way in which a table is laid out."""

import numpy as np
import pandas as pd
import pytest

import jaxinc as ji

WINDOW = (2000, 2010)
YEARS = np.arange(1950, 2010)
CASES = pd.DataFrame(
    {"sex": ["female", "male"] * 2, "age": [20, 20, 21, 21], "count": [3, 5, 7, 9]}
)


def births(column, **yearly):
    parts = [{column: name, "year": YEARS, "births": born} for name, born in yearly.items()]
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)


def risk(cases, born):
    return ji.CasesModel(cases, WINDOW, born).fit().lifetime_risk().estimate[0]


def test_row_numbers_written_by_r_are_no_group(cli, tmp_path):
    CASES.set_axis(range(11, 15)).to_csv(cases := tmp_path / "cases.csv")
    births("sex", female=100, male=200).to_csv(born := tmp_path / "births.csv")
    assert risk(cases, born) == pytest.approx(24 / 3000)
    assert risk(cases, ji.scale_births(born, 0.5)) == pytest.approx(24 / 1500)
    options = "--window", "2000,2010", "--births", born, "--by", "sex", "--format", "csv"
    lines = cli("cases", cases, *options).stdout.splitlines()
    found = [line.split(",") for line in lines if "lifetime_risk" in line]
    assert [float(row[-4]) for row in found] == pytest.approx([10 / 1000, 14 / 2000])


def test_labels_may_be_spelled_differently():
    cases = CASES.assign(sex=["F", "M", "Women", "M"]).rename(columns={"sex": "Gender"})
    assert risk(cases, births("sex", female=100, male=200)) == pytest.approx(24 / 3000)


def test_births_of_both_sexes_together_suit_cases_of_both():
    assert risk(CASES, births("sex", total=300)) == pytest.approx(24 / 3000)


def test_a_total_over_a_group_is_not_added():
    both = pd.concat([CASES, pd.DataFrame({"sex": "Total", "age": [20, 21], "count": [8, 16]})])
    with pytest.warns(ji.JaxincWarning, match="the total over sex"):
        found = risk(both, births("sex", female=100, male=200, total=300))
    assert found == pytest.approx(24 / 3000)


def test_totals_over_time_are_not_added():
    cases = {"onset": ["Total", "Total", "2000", "2001"], "age": [20, 21] * 2, "count": [3, 5] * 2}
    born = {"year": ["Total", *map(str, YEARS)], "births": [6000] + [100] * 60}
    with pytest.warns(ji.JaxincWarning, match="the total over"):
        assert risk(cases, born) == pytest.approx(8 / 1000)


def test_a_subtotal_of_ages_is_refused():
    with pytest.raises(ji.InputError, match="row 2: age 0-9 is the sum"):
        risk({"age": ["0-4", "5-9", "0-9", "10-14"], "count": [2, 3, 5, 1]}, 100)


def test_totals_of_deaths_and_of_follow_up_are_not_added():
    def with_total(**counts):
        rows = {name: [a, b, a + b] for name, (a, b) in counts.items()}
        return pd.DataFrame({"region": ["North", "South", "Total"], **rows}).iloc[::-1]

    deaths = with_total(diseased=(10, 20), deaths=(100, 200))
    cohort = with_total(onsets=(4, 5), deaths=(7, 9), exposure=(900, 800)).assign(age="0-49")
    model = ji.CasesModel(CASES, WINDOW, 100)
    for table, fit in (
        (deaths, lambda rows: ji.CasesModel(CASES, WINDOW, deaths=rows).fit()),
        (cohort, model.follow_up),
    ):
        with pytest.warns(ji.JaxincWarning, match="the total over region"):
            found = fit(table).lifetime_risk()
        pd.testing.assert_frame_equal(found, fit(table.iloc[1:]).lifetime_risk())


def test_a_region_without_cases():
    cases = CASES.drop(columns="sex").assign(region=["north", "south"] * 2)
    assert risk(cases, births("region", north=100, south=200, east=900)) == pytest.approx(24 / 3000)
    born = births("region", north=100, south=200, east=20)
    with pytest.raises(ji.InputError, match=r"no case with region = east.*added up"):
        risk(cases, born)
    assert risk(cases, born.groupby("year").births.sum().reset_index()) == pytest.approx(24 / 3200)


def test_a_person_has_one_onset():
    cases = {"id": [1, 2, 1], "birth": [1960.5, 1970.5, 1960.5], "onset": [2001.5, 2002.5, 2004.5]}
    with pytest.raises(ji.InputError, match="row 2: id 1 has another onset"):
        risk(cases, 100)
    assert risk({**cases, "birth": [1960.5, 1970.5, 1961.5]}, 100) == pytest.approx(3 / 1000)


def test_follow_up_coded_one_and_two_is_doubted():
    model = ji.CasesModel(CASES, WINDOW, 100)
    with pytest.warns(ji.JaxincWarning, match="If 1 means censored"):
        model.follow_up({"start": 0, "stop": [1, 2, 3], "event": [1, 2, 1]})
