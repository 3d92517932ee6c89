"""Real files, which are not distributed. Other tests have made-up numbers in their layouts."""

import numpy as np
import pytest

import jaxinc as ji
from jaxinc.designs.prevalence.inputs import mortality_rates
from jaxinc.tables.axes import calendar_years

pytestmark = pytest.mark.filterwarnings("ignore::jaxinc.JaxincWarning")


@pytest.fixture
def read(person_level_file):
    return lambda name, **options: ji.read_table(person_level_file(f"../files/{name}"), **options)


def general(table, age, group=None, per=None):
    rate = mortality_rates({"general": table, "ratio": 2}, per)["general"]
    return rate.sample(group or {}, np.array([age]), np.array([2009.5])).values[0]


def test_a_projection_counts_people_and_not_thousands(read):
    people = read(
        "destatis_12421-0002.csv", columns={"population": "value"}, where={"year": "31.12.2030"}
    )
    assert people.numbers("population")[0] == 360_600
    found = ji.project_prevalence(people, 0.01).query("quantity == 'cases'").estimate.iloc[0]
    assert found == pytest.approx(people.frame.value @ -np.expm1(-0.01 * np.arange(0.5, 5)))


@pytest.mark.parametrize("per", [None, 100_000])
def test_the_global_burden_of_disease_is_divided_once(read, per):
    deaths = read("gbd_2016_england.csv", where={"measure": "Deaths"})
    assert general(deaths, 72.0, per=per) == pytest.approx(0.0159075091969)


def test_its_changes_are_no_rates(read):
    with pytest.raises(ji.InputError, match="relative change"):
        read("gbd_2017_change.csv")


def test_life_tables_and_their_sexes(read):
    with pytest.warns(ji.JaxincWarning, match="both sexes together"):
        assert general(read("hmd_bltper_5x1.txt"), 52.0, {"sex": "F"}) == pytest.approx(0.00506)
    women = read("ssa_F_Hist.csv", columns={"age": "x", "general": "q(x)"})
    with pytest.warns(ji.JaxincWarning, match="only for sex = female"):
        assert general(women, 50.5) == pytest.approx(-np.log(1 - 0.003289))


def test_populations_are_of_the_first_of_january(read):
    assert calendar_years(read("hmd_Population5.txt"))[0] == 1933
    table = read("eurostat_pjangroup_en.csv", where={"sex": "total"})
    assert calendar_years(table)[0] == 2020
    assert table.frame.age.str.match("Y_GE").sum() == 1


def test_a_users_sas_format_is_no_date(person_level_file):
    survey = ji.read_table(person_level_file("../faults/files/sas_user_format.xpt"))
    assert set(calendar_years(survey)) == {2004.5}
