"""Columns, labels and rows of a table that has been read."""

import pickle

import numpy as np
import pandas as pd
import pytest

from jaxinc import InputError, JaxincWarning, read_table
from jaxinc.tables.matching import matching_rows


def text(role, cells):
    return read_table({role: cells}).text(role, missing=True).tolist()


def test_did_you_mean():
    with pytest.raises(InputError, match=r"no column 'cases'\. Did you mean 'CASE'"):
        read_table({"age": [1], "CASE": [2]}).numbers("cases")


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ([" a ", "a\xa0", "", "NA", None, "n/a"], ["a", "a", None, None, None, None]),
        (["007", "7"], ["007", "7"]),
        ([1.0, np.nan, 2.0], ["1", None, "2"]),
        (["1.0", "", "2.0"], ["1", None, "2"]),
        ([0.5, 1e-7, 2.0], ["0.5", "0.0000001", "2"]),
        ([2**62 + 1, 2**62], [str(2**62 + 1), str(2**62)]),
        ([1, "1", 2.5, None], ["1", "1", "2.5", None]),
        ([True, False], ["True", "False"]),
        (["e\u0301", "é"], ["é", "é"]),
        (pd.Categorical(["b ", "b", None, "."]), ["b", "b", None, None]),
    ],
)
def test_labels(cells, expected):
    assert text("state", cells) == expected


def test_codes_of_categories_follow_their_appearance():
    cells = pd.Categorical(["c", None, "a", "c"], categories=["a", "b", "c"])
    codes, labels = read_table({"to": cells}).codes("to", missing=True)
    assert (codes.tolist(), labels.tolist()) == ([0, -1, 1, 0], ["c", "a"])
    states = pd.DataFrame({"from": ["ill", "ill"], "to": ["ILL", None]}, dtype="category")
    with pytest.warns(JaxincWarning, match="'ILL' as 'ill'"):
        assert read_table(states).text("to", missing=True).tolist() == ["ill", None]
    assert text("to", pd.Categorical([None, None])) == [None, None]


def test_labels_that_differ_in_case():
    with pytest.warns(JaxincWarning, match="'Male' as 'male'"):
        assert text("sex", ["Male", "male", "male"]) == ["male"] * 3
    with pytest.warns(JaxincWarning, match="'ILL' as 'ill'"):
        assert read_table({"from": ["ill", "ill"], "to": ["ILL", "x"]}).text("to")[0] == "ill"
    with pytest.warns(JaxincWarning, match=r"'dead\.' as 'dead'"):
        assert text("state", ["dead.", "ｄｅａｄ", "dead"]) == ["dead"] * 3
    assert text("genotype", ["Aa", "AA"]) == ["Aa", "AA"]
    assert text("id", ["abc1", "ABC1"]) == ["abc1", "ABC1"]


def test_values():
    table = read_table(
        {"a": ["2,5", "1"], "b": ["y", "x"], "c": pd.Categorical(["y", "x"], [*"zyx"])}
    )
    assert table.values("a").tolist() == [2.5, 1]
    assert table.values("b").tolist() == table.values("c").tolist() == ["y", "x"]
    assert [list(table.values(name).cat.categories) for name in "bc"] == [["x", "y"], ["y", "x"]]


def test_a_typing_error_that_makes_categories_is_said():
    with pytest.warns(JaxincWarning, match=r"row 20: bmi \('2O'\)"):
        read_table({"bmi": [*range(20), "2O"]}).values("bmi")


def test_both_sexes_are_no_third_category():
    columns = {"sex": ["female", "male", "Total"], "n": [1, 2, 3]}
    with pytest.raises(
        InputError, match=r'count the others again\. Pass where={"sex": "female,male'
    ):
        read_table(columns).values("sex")
    assert len(read_table(columns, where={"sex": "female,male"}).values("sex")) == 2


def test_a_total_under_rows_of_people():
    with pytest.warns(JaxincWarning, match=r"1 row \(row 3\), a total"):
        assert text("sex", ["male", "male", "female", "Total"]) == ["male", "male", "female"]


def test_a_last_label_all_is_no_total():
    assert text("cancer", ["AML", "CML", "ALL"]) == ["AML", "CML", "ALL"]


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ({"year": 2005}, [1]),
        ({"YEAR": range(2004, 2006)}, [0, 1]),
        ({"year": "2005:2009"}, [1, 2]),
        ({"age": "25:"}, [1, 2]),
        ({"geo": "Korea, Rep."}, [2]),
        ({"geo": "dk,SE", "year": [2005, 2009]}, [1]),
    ],
)
def test_where(where, rows):
    columns = {
        "year": [2004, 2005, 2009],
        "age": ["20-24", "25-29", "30+"],
        "geo": ["DK", "SE", "Korea, Rep."],
    }
    for source in (columns, read_table(columns)):
        assert list(read_table(source, where=where).frame.index) == rows


def test_matching():
    table = read_table({"Sex": ["F", "M", "M"], "stage": ["1.0", "1", "2"]})
    assert matching_rows(table, {"sex": "male", "stage": "1", "pit": "north"}).tolist() == [1]
    assert matching_rows(table, {}).tolist() == [0, 1, 2]
    with pytest.raises(InputError, match="no rows for stage = 3"):
        matching_rows(table, {"stage": "3"})


def test_a_table_prints_and_pickles(write):
    table = pickle.loads(pickle.dumps(read_table(write("age;n\n0-4;1,5\n"))))
    assert "1 row" in repr(table) and "0-4" in repr(table)
    assert table.numbers("n").tolist() == [1.5]
