"""A unit is applied exactly once. The files have made-up numbers in real layouts."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jaxinc as ji
from jaxinc.designs.known import known_rate
from jaxinc.designs.prevalence.inputs import mortality_rates
from jaxinc.tables.axes import calendar_years

GBD = "measure,location,sex,age,cause,metric,year,val,upper,lower\n"
AGES = ["40-49", "50-59", "60-69", "70-79"]
DEATHS = np.array([0.002, 0.005, 0.012, 0.03])


def gbd(measure, cause, values, ages=AGES):
    return GBD + "".join(
        f"{measure},Utopia,Female,{age},{cause},Rate,2019,{v:g},{1.2 * v:g},{v / 1.2:g}\n"
        for age, v in zip(ages, 1e5 * np.asarray(values), strict=True)
    )


def general(source, per=None):
    return mortality_rates({"general": source, "ratio": 2}, per)["general"].values


def test_thousands_in_a_title_are_applied_once(write):
    text = "GENESIS-Tabelle: 1\nBevölkerungsstand (1000);;\n;31.12.2030;31.12.2031\n"
    text += "unter 1 Jahr;360,6;359,0\n1-Jährige;362,1;361,2\n"
    table = ji.read_table(write(text), columns={"population": "value"})
    assert table.numbers("population").tolist() == [360_600, 362_100, 359_000, 361_200]


@pytest.mark.parametrize(
    ("title", "heading"), [("Population, in thousands", "people"), ("Utopia", "people ('000)")]
)
def test_thousands_in_any_table(write, title, heading):
    path = write(f"{title}\n\nage,{heading}\n0-4,12.5\n5-9,13\n")
    with pytest.warns(ji.JaxincWarning, match="multiplied by 1,000"):
        people = ji.read_table(path, columns={"population": heading}).numbers("population")
    assert people.tolist() == [12_500, 13_000]


@pytest.mark.parametrize("title", ["Deaths per 1000", "Rates (per 1,000)", "A sample of 1000"])
def test_other_thousands_are_no_unit(write, title):
    table = ji.read_table(write(f"{title}\n\nage,population\n0-4,12\n5-9,13\n"))
    assert table.numbers("population").tolist() == [12, 13]


@pytest.mark.filterwarnings("ignore:With one survey")
def test_a_download_is_not_divided_twice(write):
    deaths = ji.read_table(write(gbd("Deaths", "All causes", DEATHS)))
    for per in (None, 1, 100_000):
        np.testing.assert_allclose(general(deaths, per), DEATHS)
    with pytest.raises(ji.InputError, match="Leave out mortality_per=1000"):
        general(deaths, 1000)
    survey = ji.read_table(write(gbd("Prevalence", "Gout", DEATHS)))
    stated, plain = (ji.PrevalenceModel(survey, prevalence_per=p) for p in (100_000, None))
    assert stated._fingerprint() == plain._fingerprint()


@pytest.mark.parametrize(
    ("scale", "per", "message"),
    [(1, 1000, "too low"), (1e-5, None, "too low"), (1e5, 1000, "too high"), (1e3, None, "high")],
)
def test_implausible_death_rates_are_refused(scale, per, message):
    table = pd.DataFrame({"age": AGES, "general": scale * DEATHS})
    with pytest.raises(ji.InputError, match=f"{message}.*mortality_per=1\\."):
        general(table, per)
    np.testing.assert_allclose(general(table, 1), scale * DEATHS)
    np.testing.assert_allclose(general(table, scale), DEATHS)


def test_a_unit_for_no_table_is_refused():
    with pytest.raises(ji.InputError, match="the unit of a table"):
        general(12, 1000)


def test_an_incidence_in_another_unit_is_refused():
    with pytest.raises(ji.InputError, match="divide it"):
        known_rate("incidence", pd.DataFrame({"age": AGES, "incidence": 1e5 * DEATHS}))


@pytest.mark.parametrize("heading", ["q(x)", "qx", "nqx", "Sterbewahrscheinlichkeit [q(x)]"])
def test_a_probability_of_dying_becomes_a_rate(heading):
    rows = {"age": [*AGES, "80+"], heading: [*-np.expm1(-10 * DEATHS), 1]}
    rates = general(ji.read_table(rows, columns={"general": heading}))
    np.testing.assert_allclose(rates, [*DEATHS, np.nan])


def test_a_relative_change_is_refused(write):
    text = gbd("Incidence", "Gout", DEATHS).replace("year", "year_start,year_end")
    with pytest.raises(ji.InputError, match="relative change"):
        ji.read_table(write(text.replace("2019", "1990,2019")))


def test_fine_bands_win_over_a_wide_summary(write):
    with pytest.warns(ji.JaxincWarning, match="also given in other bands"):
        table = ji.read_table(write(gbd("Deaths", "Gout", [*DEATHS, 0.001], [*AGES, "<70 years"])))
    assert list(table.frame.age) == AGES


def test_a_population_is_counted_on_the_first_of_january(write):
    rows = "Year Age Female Male Total\n1933 0 10 11 21\n1934 0 12 13 25\n"
    for title, first in [("Population size (1-year)", 1933), ("Exposure to risk", 1933.5)]:
        assert calendar_years(ji.read_table(write(f"Utopia, {title}\n\n{rows}"))).min() == first


@pytest.mark.parametrize(("form", "year"), [("YEARF", 2004), ("DATEGRP", 2004), ("YEAR4", 1965)])
def test_only_the_programs_own_formats_are_dates(tmp_path, form, year):
    path = tmp_path / "survey.xpt"
    pyreadstat.write_xport(pd.DataFrame({"year": [2004.0]}), path, variable_format={"year": form})
    assert int(ji.read_table(path).times("year").years[0]) == year
