import unicodedata
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxinc import InputError, read_table


@pytest.mark.parametrize(
    "text",
    [
        "age,n\n1,1.234\n2,987\n",
        "age;n\n1;1.234\n2;987\n",
        "age;n\n1;1,234\n2;987\n",
        'age,n\n1,"1,234"\n2,987\n',
        "age\tn\n1\t1.234\n2\t12.500\n",
        "age;n;a;b\n1;1.234;0,5;0.5\n",
    ],
)
def test_a_count_that_reads_two_ways_is_refused(write, text):
    with pytest.raises(InputError, match=r'row 2: n .* may be 1234 .*decimal="point" or'):
        read_table(write(text)).numbers("n")
    found = {read_table(write(text), decimal=mark).numbers("n")[0] for mark in ".,"}
    assert found == {1.234, 1234}


@pytest.mark.parametrize(
    ("text", "role", "first"),
    [
        ("cases,n\n1.698,33169.139\n5.105,33118.612\n", "cases", 1.698),
        ("age,n\n1,1.234\n2,0.125\n", "n", 1.234),
        ("id,stop\n1,61.250\n2,70.125\n", "stop", 61.25),
        ("age;n\n1;1.234\n2;1.234.567\n", "n", 1234),
        ("n;rate\n1.234;0,5\n", "n", 1234),
        ("n;rate\n1,234;0,5\n", "n", 1.234),
        ("stop\tbmi\n1.234\t21,5\n", "stop", 1234),
        ("id,event\n1,TRUE\n2,false\n", "event", 1),
        ("id,x\n1,１２．５\n", "x", 12.5),
        ("id;x\n1;−1,5e-3\n", "x", -0.0015),
    ],
)
def test_the_file_decides(write, text, role, first):
    assert read_table(write(text)).numbers(role)[0] == first


def test_rows_that_are_not_selected_still_decide(write):
    path = write("sex;n\nf;1.234\nm;2.345,5\n")
    assert read_table(path, where={"sex": "f"}).numbers("n").tolist() == [1234]
    assert [rows.numbers("n")[0] for _, rows in read_table(path).groups(["sex"])] == [1234, 2345.5]


def test_marks_that_disagree(write):
    path = write("id;x\n1;1.5\n2;2,5\n")
    with pytest.raises(InputError, match=r"row 3: x \('2,5'\) needs a decimal comma, but row 2"):
        read_table(path).values("x")
    with pytest.raises(InputError, match=r"row 2: .* not a number with a decimal comma"):
        read_table(path, decimal=",").numbers("x")


@pytest.mark.parametrize(
    "cell", ["1_000", "0x10", "12%", "<5", "1 2", "1,23,4", "1.2.3", "12²", "#DIV/0!", "5 p", "NAN"]
)
def test_what_is_no_number(cell):
    with pytest.raises(InputError, match=r"row 1: x .* is not a number"):
        read_table({"x": ["1", cell]}).numbers("x")


def test_flags():
    table = read_table({"x": ["-1", "Inf", " NA "], "y": [Decimal("1.234"), 2, None]})
    np.testing.assert_array_equal(
        table.numbers("x", missing=True, infinite=True), [-1, np.inf, np.nan]
    )
    np.testing.assert_array_equal(table.numbers("y", missing=True), [1.234, 2, np.nan])
    for flags, message in [
        ({}, "row 2: x is empty"),
        ({"missing": True}, "row 1: x is infinite"),
        ({"missing": True, "infinite": True, "negative": False}, "row 0: .* negative"),
    ]:
        with pytest.raises(InputError, match=message):
            table.numbers("x", **flags)


@given(
    st.lists(st.integers(-(10**9), 10**9) | st.integers(0, 10**6), min_size=1, max_size=5),
    st.integers(0, 4),
    st.sampled_from([".", ".,", ". ", ".'", ",", ",.", ",\xa0"]),
)
def test_any_spelling_is_right_or_refused(digits, places, marks):
    numbers = [Decimal(each).scaleb(-places) for each in digits]
    spelling = str.maketrans({".": marks[0], ",": marks[1:]})
    column = {"n": [f"{number:,f}".translate(spelling) for number in numbers]}
    expected = list(map(float, numbers))
    assert read_table(column, decimal=marks[0]).numbers("n").tolist() == expected
    try:
        assert read_table(column).numbers("n").tolist() == expected
    except InputError as error:
        assert "three decimals" in str(error) and places in (0, 3)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1))
def test_full_precision(numbers):
    assert read_table({"x": list(map(repr, numbers))}).numbers("x").tolist() == numbers


@given(st.text("0123456789.,-+eE '_", max_size=8) | st.text(max_size=5))
def test_any_text_is_a_number_or_our_error(cell):
    try:
        number = read_table({"x": [cell]}, decimal=".").numbers("x")[0]
    except InputError:
        return
    words = {"true": 1, "false": 0}
    digits = "".join(c for c in unicodedata.normalize("NFKC", cell) if c in "0123456789.-+eE")
    assert number == (words[cell.lower()] if cell.lower() in words else float(digits))
