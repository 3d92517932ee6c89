"""Years, months and periods are spans, and an end far in the future is open."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxinc import InputError, JaxincWarning, read_table
from jaxinc.tables.axes import instant
from jaxinc.tables.times import Times, in_order

FEBRUARY = [2004 + 31 / 366, 2004 + 60 / 366]


@pytest.mark.parametrize("role", ["birth", "onset", "exit", "year"])
@pytest.mark.parametrize(
    ("cell", "limits", "middle"),
    [
        (2004, [2004, 2005], 2004.5),
        ("2004", [2004, 2005], 2004.5),
        ("2000-2004", [2000, 2005], 2002.5),
        *((month, FEBRUARY, 2004.125) for month in ["2004-02", "2004M02", "2/2004", "Feb 2004"]),
        (2004.25, [2004.25, 2004.25], 2004.25),
    ],
)
def test_a_time_means_the_same_in_every_role(role, cell, limits, middle):
    times = read_table({role: [cell, None]}).times(role, missing=True)
    np.testing.assert_allclose([times.lower[0], times.upper[0]], limits, rtol=1e-15)
    np.testing.assert_allclose(times.years, [middle, np.nan], rtol=1e-15)


def test_year_labels_make_a_year_its_first_day():
    assert read_table({"exit": [2004, 2006]}, year_labels="exact").times("exit").exact


def test_the_whole_column_decides_and_not_the_rows_selected():
    rows = {"g": ["a", "b"], "onset": [2004, 2005.3], "year": ["2000-2005", "2005-2010"]}
    table = read_table(rows, where={"g": "a"})
    assert table.times("onset").years.tolist() == [2004]
    assert table.times("year").upper.tolist() == [2005]


def test_a_total_or_a_slip_does_not_make_years_exact():
    rows = {"id": [1, 2, 3, "Total"], "birth": [1940, 1951, 195, 4086]}
    with pytest.warns(JaxincWarning, match="a total"):
        assert read_table(rows).times("birth").years[0] == 1940.5


def test_one_year_for_all_is_an_instant_only_among_finer_times():
    assert read_table({"birth": [1950.2, 1951.7], "entry": 2005}).times("entry").exact
    assert read_table({"birth": ["1950-02-01"] * 2, "entry": 2005}).times("entry").exact
    assert not read_table({"birth": [1950, 1951], "entry": 2005}).times("entry").exact


@pytest.mark.parametrize("year", [2099, 2999, 4712, 9999])
@pytest.mark.parametrize("form", ["{}-12-31", "{}-12", "{}", "{}.5"])
def test_an_exit_far_in_the_future_is_open(year, form):
    table = read_table({"birth": [1950, 1950], "exit": [form.format(2005), form.format(year)]})
    assert np.isinf(table.times("exit").years).tolist() == [False, True]


def test_a_projection_may_reach_the_next_century():
    assert read_table({"year": [2100]}).times("year").years.tolist() == [2100.5]


def test_days_since_an_origin_stay_as_they_are():
    rows = {"birth": [0, 0, 0], "exit": [2004, 3980, 9999], "onset": [2100, 2004, 2005]}
    table = read_table(rows)
    assert table.times("exit").years.tolist() == rows["exit"]
    assert table.times("onset").years.tolist() == rows["onset"]
    rows["birth"] = [-20_000, -10_000, 5]
    with pytest.raises(InputError, match='date_origin="none" to read_table'):
        read_table(rows).times("exit")
    assert read_table(rows, date_origin="none").times("exit").years.tolist() == rows["exit"]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["2009-10", "2010-11"], "may be a month, a year that runs across two"),
        (["2004-02", "2004-13"], "is not a month"),
        (["2004-02-03", "2004-02"], "a month among dates"),
    ],
)
def test_what_is_no_month_is_refused(cells, message):
    with pytest.raises(InputError, match=message):
        read_table({"year": cells}).times("year")


@pytest.mark.parametrize(
    "value", [2004, "2004", 2004.0, "2004-01", "2004-01-01", "1 Jan 2004", pd.Timestamp(2004, 1, 1)]
)
def test_an_argument_is_its_first_day(value):
    assert instant("window", value).dates.tolist() == [pd.Timestamp(2004, 1, 1).date()]


def test_times_in_one_year_divide_it_as_order_statistics():
    year = Times.of_spans(np.array([2004.0]), np.array([2005.0]))
    assert [each.years[0] for each in in_order(year, year, year)] == [2004.25, 2004.5, 2004.75]
    assert in_order(year, Times(np.array([2004.2])))[0].years[0] == pytest.approx(2004.1)


@given(
    st.lists(st.floats(2000, 2003), min_size=3, max_size=3).map(sorted),
    st.lists(st.sampled_from([0, 1, 8]), min_size=3, max_size=3),
)
def test_rounded_times_stay_in_order_and_in_their_spans(times, parts):
    columns = [
        Times.of_spans(*(np.floor(np.array([t]) * n) / n + k / n for k in (0, 1)))
        if n
        else Times(np.array([t]))
        for t, n in zip(times, parts, strict=True)
    ]
    placed = [each.years[0] for each in in_order(*columns)]
    assert placed == sorted(placed)
    assert all(c.lower[0] <= t <= c.upper[0] for c, t in zip(columns, placed, strict=True))
