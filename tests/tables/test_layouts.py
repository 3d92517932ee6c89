"""Small made-up files in the layouts of statistical offices."""

import numpy as np
import pandas as pd
import pytest

from jaxinc import InputError, JaxincWarning, read_table
from jaxinc.errors import collect_notes
from jaxinc.tables.matching import matching_rows
from jaxinc.tables.read import as_table

INF = np.inf

LIFE_TABLE = """\
Denmark, Life tables (period 1x1), Females\tLast modified: 01 Jan 2024;  Methods Protocol: v6 (2017)

  Year          Age         mx       qx    ax      lx      dx      Lx       Tx     ex
  2005           0      0.00400  0.00399  0.14  100000     399   99657  8000000  80.00
  2005           1      0.00030  0.00030  0.50   99601      30   99586  7900343  79.32
  2005           2+     6.00000  1.00000  0.17   99571   99571   16595    16595   0.17
"""
DEATH_RATES = """\
Denmark, Death rates (period 5x1), \tLast modified: 01 Jan 2024;  Methods Protocol: v6 (2017)

  Year          Age             Female            Male           Total
  1921            0             0.060000        0.080000        0.070000
  1921          1-4             0.004000        0.006000        0.005000
  1921           5+                    .        1.500000        1.500000
"""
EUROSTAT = """\
freq,indic_de,sex,age,geo\\TIME_PERIOD\t2018 \t2019 \t2020
A,DEATHRATE,F,TOTAL,DK\t: \t0.009 \t0.009
A,DEATHRATE,F,UNK,DK\t: \t0 \t0
A,DEATHRATE,F,Y1,DK\t: \t0.002 p\t0.0021 ep
A,DEATHRATE,F,Y2,DK\t: \t0.003 \t: c
A,DEATHRATE,F,Y_LT1,DK\t: \t0.004 b\t0.0041
A,DEATHRATE,F,Y_LT2,DK\t: \t0.0033 \t0.0033
A,DEATHRATE,F,Y_OPEN,DK\t: \t0.05 \t0.04
A,DEATHRATE,F,Y_LT1,SE\t1 \t1 \t1
A,PROBDEATH,F,Y_LT1,DK\t1 \t1 \t1
"""
DESTATIS = """\ufeffGENESIS-Tabelle: 00000-0000
Bevölkerung: Deutschland, Stichtag, Altersjahre;;;;
Bevölkerungsstand (Anzahl);;;;
;31.12.2019;;31.12.2020;
;männlich;weiblich;männlich;weiblich
unter 1 Jahr;1.200;-;3,5;.
1-Jährige;10;20;...;/
2 bis unter 18 Jahre;30;40;x;50
18 Jahre und mehr;60;70;80;90
Insgesamt;1300;130;83,5;140
__________
Ab 2011: Ergebnisse auf Grundlage des Zensus;2011;1;2;3
© Statistisches Bundesamt (Destatis), 2021
Stand: 01.01.2021 / 12:00:00
"""
GBD_HEADER = (
    "measure_id,measure_name,location_id,location_name,sex_id,sex_name,age_id,age_name,"
    "cause_id,cause_name,metric_id,metric_name,year,val,upper,lower\n"
)


def gbd(ages, measure="Prevalence", metric="Rate", cause="Asthma"):
    return "".join(
        f"5,{measure},1,Global,3,Both,{k},{age},9,{cause},3,{metric},2021,"
        f"{k}000,{k}500,{k - 1}500\n"
        for k, age in enumerate(ages, start=2)
    )


def cells(table, role="value"):
    """The numbers by their band, in order of age."""
    bands, numbers = table.bands("age"), table.numbers(role, missing=True)
    return sorted(zip(bands.lower, bands.upper, np.nan_to_num(numbers, nan=-1), strict=True))


@pytest.mark.parametrize("text", [LIFE_TABLE, LIFE_TABLE.replace("\n", "\r\n")])
def test_life_table_gives_mx_and_not_qx(write, text):
    table = read_table(write(text))
    assert cells(table, "general") == [(0, 1, 0.004), (1, 2, 0.0003), (2, INF, 6)]
    assert table.other_columns(["age", "year", "general"]) == ["sex"]
    assert set(table.text("sex")) == {"female"}
    assert table.row(0) == 4


def test_other_columns_of_a_life_table(write):
    path = write(LIFE_TABLE)
    assert read_table(path, columns={"n": "Lx"}).numbers("n")[0] == 99657
    assert read_table(path, columns={"n": "lx"}).numbers("n")[0] == 100000
    assert not read_table(path, columns={"healthy": "mx"}).has("general")
    with pytest.raises(InputError, match="qx is the probability"):
        read_table(path, columns={"general": "qx"})


def test_death_rates_by_sex(write):
    table = read_table(write(DEATH_RATES))
    women = table.take(matching_rows(table, {"Gender": "Women"}))
    assert cells(women, "general") == [(0, 1, 0.06), (1, 5, 0.004), (5, INF, -1)]
    with pytest.warns(JaxincWarning, match="both together are used"):
        both = table.take(matching_rows(table, {}))
    assert both.numbers("general").tolist() == [0.07, 0.005, 1.5]
    with pytest.raises(InputError, match=r"no rows for sex = 2\. It has: sex = female"):
        matching_rows(table, {"sex": "2"})
    men = read_table(write(DEATH_RATES), columns={"general": "Male"})
    assert men.numbers("general").tolist() == [0.08, 0.006, 1.5]


def test_only_death_rates_are_mortality(write):
    assert not read_table(write(DEATH_RATES.replace("Death rates", "Deaths"))).has("general")
    assert not read_table(write(DEATH_RATES.replace("period", "cohort"))).has("year")


def test_change_of_territory(write):
    rows = "1921- 0 1 1 1\n1921+ 0 2 2 2\n1922 0 3 3 3\n"
    path = write(f"Denmark, Population size\n\nYear Age Female Male Total\n{rows}")
    with pytest.warns(JaxincWarning, match=r"1 row \(row 4\), from before a change"):
        table = read_table(path, where={"sex": "total"})
    assert table.times("year").lower.tolist() == [1921, 1922]
    assert table.numbers("population").tolist() == [2, 3]


def test_eurostat(write):
    path = write(EUROSTAT)
    with pytest.warns(JaxincWarning), collect_notes() as notes:
        table = as_table(read_table(path, where={"geo": "DK", "indic_de": "DEATHRATE"}), "")
    assert len(notes) == 4 and "3 values (row 2), for all ages" in notes[0]
    years = {group["year"]: cells(rows, "general") for group, rows in table.groups(["year"])}
    assert years == {
        "2019": [(0, 1, 0.004), (1, 2, 0.002), (2, 3, 0.003), (3, INF, 0.05)],
        "2020": [(0, 1, 0.0041), (1, 2, 0.0021), (2, INF, 0.04)],
    }
    assert set(table.text("sex")) == {"female"}
    with pytest.warns(JaxincWarning), pytest.raises(InputError, match='"indic_de": "DEATHRATE"'):
        read_table(path)


@pytest.mark.parametrize(
    ("ages", "lowers"),
    [
        ("Y_LT5 Y5-9 Y_GE10 Y_GE5 Y_LT10", [0, 5, 10]),
        ("Y_LT80 Y_GE75 Y80-84 Y_GE85 Y_GE80", [0, 80, 85]),
        ("Y80-84 Y85-89 Y_GE85", [80, 85]),
    ],
)
def test_overlapping_groups_count_people_once(write, ages, lowers):
    rows = "".join(f"ESTAT:X,T,{age},DK,2020,5,p\n" for age in ages.split())
    with pytest.warns(JaxincWarning, match="also given in other bands"):
        table = read_table(write(f"DATAFLOW,sex,age,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG\n{rows}"))
    assert cells(table) == [(a, b, 5) for a, b in zip(lowers, [*lowers[1:], INF], strict=True)]


def test_destatis_with_years_and_sexes_across(write):
    with pytest.warns(JaxincWarning, match="for all ages") as caught:
        table = read_table(write(DESTATIS))
    assert len(caught) == 1
    found = {tuple(group.values()): cells(rows) for group, rows in table.groups(["year", "sex"])}
    assert found["31.12.2019", "male"] == [(0, 1, 1200), (1, 2, 10), (2, 18, 30), (18, INF, 60)]
    assert [cell[2] for cell in found["31.12.2019", "female"]] == [0, 20, 40, 70]
    assert [cell[2] for cell in found["31.12.2020", "male"]] == [3.5, -1, -1, 80]
    assert [cell[2] for cell in found["31.12.2020", "female"]] == [-1, -1, 50, 90]
    assert str(table.times("year").dates[0]) == "2019-12-31"


@pytest.mark.parametrize("columns", [{}, {"age": "Altersgruppen"}])
def test_destatis_with_named_columns(write, columns):
    text = (
        "Kranke;;\nAltersgruppen;Fälle;Personen\nunter 6 Jahre;-;10,5\n6 bis unter 18 Jahre;2;20\n"
    )
    with pytest.warns(JaxincWarning, match="a dash is read as 0"):
        table = read_table(write(text), columns={"cases": "Fälle", "n": "Personen", **columns})
    assert cells(table, "cases") == [(0, 6, 0), (6, 18, 2)]
    assert table.numbers("n").tolist() == [10.5, 20]


def test_german_signs_stay_labels_among_labels(write):
    table = read_table(write("Alter;Gruppe;n\n0-4 Jahre;x;1\n5-9 Jahre;-;2\n10-14 Jahre;y;3\n"))
    assert table.text("Gruppe").tolist() == ["x", "-", "y"]


def test_a_dash_elsewhere_is_not_guessed(write):
    with pytest.raises(InputError, match="Write 0 if it means none"):
        read_table(write("age;cases\n0-4;-\n5-9;2\n")).numbers("cases")


@pytest.mark.parametrize(
    ("sex", "ages"),
    [
        ("Kvinder", ["Alder i alt", "73 år", "74 år", "75 år og derover"]),
        ("K", ["IALT", "73", "74", "75OV"]),
        ("Women", ["Age, total", "73 years", "74 years", "75 years and over"]),
    ],
)
def test_statistics_denmark(write, sex, ages):
    values = ["9,5", "1,5", "..", "8"]
    rows = "".join(f"{sex};{age};2020;{value}\n" for age, value in zip(ages, values, strict=True))
    with pytest.warns(JaxincWarning, match="for all ages"):
        table = read_table(write(f"\ufeffKØN;ALDER;TID;INDHOLD\n{rows}"), columns={"n": "INDHOLD"})
    assert cells(table, "n") == [(73, 74, 1.5), (74, 75, -1), (75, INF, 8)]
    assert set(table.text("sex")) == set(table.text("KØN")) == {"female"}


def test_danish_quarters(write):
    with pytest.warns(JaxincWarning, match="first day"):
        table = read_table(write("ALDER;TID;INDHOLD\n0 år;2020K1;5\n0 år;2020K3;6\n"))
    assert list(map(str, table.times("year").dates)) == ["2020-01-01", "2020-07-01"]


@pytest.mark.parametrize("load", [str, pd.read_csv])
def test_global_burden_of_disease(write, load):
    ages = ["<1 year", "12-23 months", "2 to 4", "5-94 years", "95 plus"]
    extra = ["<5 years", "0-6 days", "All ages", "Age-standardized"]
    path = write(GBD_HEADER + gbd(ages + extra) + gbd(ages, metric="Percent"))
    with pytest.warns(JaxincWarning), collect_notes() as notes:
        table = read_table(load(path))
    assert [note.split("left out ")[1][0] for note in notes] == ["2", "5", "2"]
    assert cells(table, "prevalence") == [
        *[(0, 1, 0.02), (1, 2, 0.03), (2, 5, 0.04), (5, 95, 0.05), (95, INF, 0.06)]
    ]
    assert (table.numbers("lower")[0], table.numbers("upper")[0]) == (0.015, 0.025)
    assert (table.text("sex")[0], table.text("year")[0]) == ("total", "2021")


def test_measures_of_the_global_burden(write):
    ages = ["20-24 years", "25-29 years"]
    path = write(GBD_HEADER + gbd(ages, "Deaths", cause="All causes") + gbd(ages, "Incidence"))
    with pytest.raises(InputError, match="several measures: Deaths, Incidence"):
        read_table(path)
    assert read_table(path, where={"measure_name": "deaths"}).numbers("general")[0] == 0.02
    assert read_table(path, where={"measure": "Incidence"}).numbers("incidence")[0] == 0.02
    assert not read_table(write(GBD_HEADER + gbd(ages, "Deaths"))).has("general")
    with pytest.raises(InputError, match="Percent is a share of all causes"):
        read_table(write(GBD_HEADER + gbd(ages, metric="Percent")))
