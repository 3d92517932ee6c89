"""Labels that look the same are the same, and only groups match two tables."""

import pandas as pd
import pytest

from jaxinc import InputError, JaxincWarning, read_table
from jaxinc.tables.matching import constant_labels, matching_rows, without_margins


@pytest.mark.parametrize("other", ["North\xa0Road", "North Ro\xadad\u200b", "North\u202fRoad"])
def test_what_cannot_be_seen_makes_no_second_label(other):
    assert len(read_table({"clinic": ["North Road", other]}).codes("clinic")[1]) == 1


@pytest.mark.parametrize("other", ["St  Mary's-West", "St Mary’s–West"])
def test_spacing_dashes_and_quotes_are_spellings(other):
    table = read_table({"clinic": ["St Mary's-West"] * 2 + [other]})
    with pytest.warns(JaxincWarning, match="several spellings"):
        assert list(table.codes("clinic")[1]) == ["St Mary's-West"]
    assert matching_rows(read_table({"clinic": ["x", other]}), {"clinic": "St Mary's-West"}) == [1]


def test_short_labels_that_differ_in_case_are_selected_apart():
    assert len(read_table({"genotype": ["AA", "Aa", "aa"]}, where={"genotype": "Aa"})) == 1


@pytest.mark.parametrize("header", ['""', "Unnamed: 0", "X", "...1"])
def test_row_numbers_are_no_group(write, header):
    table = read_table(write(f'{header},sex,year,births\n"7",female,1901,35\n'))
    assert table.other_columns(["year", "births"]) == ["sex"]
    assert constant_labels(table, ["year", "births"]) == {"sex": "female"}
    assert matching_rows(table, {table.frame.columns[0]: "12", "sex": "F"}) == [0]


def test_another_make_up_by_sex_is_warned_of(write):
    rows = "Year Age mx qx\n2009 0 0.006 0.006\n2009 1-4 0.0003 0.001\n"
    both = read_table(write(f"Utopia, Life tables (period 5x1), Total\n\n{rows}"))
    with pytest.warns(JaxincWarning, match="both sexes together, but is used for sex = female"):
        assert len(matching_rows(both, {"sex": "female"})) == 2
    assert len(matching_rows(both, {})) == 2

    women = read_table(write("Life table\nFemales\nage,rate\n0,0.006\n1,0.0003\n"))
    with pytest.warns(JaxincWarning, match="is only for sex = female"):
        assert len(matching_rows(women, {})) == 2
    assert len(matching_rows(women, {"sex": "F"})) == 2
    with pytest.raises(InputError, match="no rows for sex = male"):
        matching_rows(women, {"sex": "male"})


def test_totals_of_a_group_are_left_out_before_rows_are_added():
    rows = pd.MultiIndex.from_product(
        [["Total", "F", "M"], ["All", "north", "south"], ["ALL", "AML"]]
    )
    table = read_table(rows.to_frame(index=False, name=["sex", "area", "disease"]))
    with pytest.warns(JaxincWarning, match="the total over"):
        assert len(without_margins(table, ())) == 8
