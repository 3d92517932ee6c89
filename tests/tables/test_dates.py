import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from jaxinc import InputError, read_table


def days(cells, **options):
    return read_table({"onset": cells}, **options).times("onset", missing=True).dates.tolist()


@pytest.mark.parametrize(
    "cell",
    [
        *("2005-03-31", "2005/3/31", "2005.03.31", "31/03/2005", "3/31/2005", "31.3.2005"),
        *("31-03-2005", "31 Mar 2005", "31mar2005", "31-MAR-2005", "March 31, 2005"),
        *("31st March 2005", "31. März 2005", "31. marts 2005", "2005-Mar-31", "20050331"),
        *("2005-03-31T23:30:00+02:00", "2005-03-31 08:15", "3/31/2005 1:05:00 PM"),
        *("31MAR2005:08:15:00", 20050331, pd.Timestamp("2005-03-31 23:30", tz="America/Lima")),
    ],
)
def test_spellings(cell):
    assert days([None, cell]) == [None, datetime.date(2005, 3, 31)]


def test_order_that_nothing_decides():
    cells = ["01/01/2005", "03/04/2005"]
    with pytest.raises(InputError, match=r'row 1: .*date_order="dmy" or date_order="mdy"'):
        days(cells)
    assert days(cells, date_order="dmy")[1] == datetime.date(2005, 4, 3)
    assert days(cells, date_order="mdy")[1] == datetime.date(2005, 3, 4)
    assert days(cells[:1]) == [datetime.date(2005, 1, 1)]


@pytest.mark.parametrize(("birth", "month"), [("25/12/1950", 4), ("12/25/1950", 3)])
def test_another_column_or_group_decides(birth, month):
    columns = {"sex": ["f", "m"], "birth": ["01/01/1950", birth], "onset": ["03/04/2005"] * 2}
    assert read_table(columns, where={"sex": "f"}).times("onset").dates[0].item().month == month


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["25/12/2005", "13/12/2005", "12/25/2005"], "row 2: .* in the order of the others"),
        (["2005-03-31", "2005-02-30"], "row 1: .* not a date"),
        (["2005-03-31", "2005"], "row 1: .* not a date"),
        (["2005-03-31", "0001-01-01"], "row 1: .* not a date"),
        (["2005-03-31x"], "not a date"),
        (["2005.5", "2004", "soon"], "row 2: .* not a year"),
        (["31/03/05"], "century"),
        (["31-Mar-05"], "century"),
        (["1 jui 2005"], "not a date"),
        ([20050331, 20050401, 20051301], "row 2: .* not a date"),
        ([38442], 'date_origin="excel"'),
        ([-4000], "date_origin"),
    ],
)
def test_refusals(cells, message):
    with pytest.raises(InputError, match=message):
        days(cells)


@pytest.mark.parametrize(
    ("origin", "count"),
    [("excel", 38442.5), ("sas", 16526), ("stata", 16526), ("spss", 13331606400)],
)
def test_counts_from_an_origin(origin, count):
    table = read_table({"onset": [count], "year": [2004]}, date_origin=origin)
    assert table.times("onset").dates.tolist() == [datetime.date(2005, 3, 31)]
    assert table.times("year").lower.tolist() == [2004]


def test_open_ends_and_birthdays():
    table = read_table(
        {"birth": ["2000-03-01"] * 2, "exit": ["01.03.2001", "31.12.9999"], "year": [2001.5, 9999]}
    )
    assert table.times("exit").since(table.times("birth")).tolist() == [1, np.inf]
    assert table.times("year").years.tolist() == [2001.5, np.inf]


DATES = st.lists(st.dates(datetime.date(1800, 1, 1), datetime.date(2200, 1, 1)), min_size=1)


@given(
    DATES,
    st.sampled_from(
        ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%B %d, %Y", "%Y%m%d"]
    ),
)
def test_any_dates_are_right_or_refused(dates, spelling):
    cells = [date.strftime(spelling) for date in dates]
    assert days(cells, date_order="mdy" if spelling.startswith("%m") else "dmy") == dates
    try:
        assert days(cells) == dates
    except InputError as error:
        assert "date_order" in str(error) and all(date.day <= 12 for date in dates)


@given(DATES)
def test_decimal_years(dates):
    def decimal(date):
        first, following = datetime.date(date.year, 1, 1), datetime.date(date.year + 1, 1, 1)
        return date.year + (date - first) / (following - first)

    years = read_table({"year": dates}).times("year").years
    np.testing.assert_allclose(years, list(map(decimal, dates)), rtol=1e-15)


@given(st.lists(st.text("0123-/.: Tmar", max_size=12) | st.text(), min_size=1, max_size=3))
def test_any_text_is_a_time_or_our_error(cells):
    try:
        years = read_table({"onset": cells}).times("onset").years
    except InputError:
        return
    assert not np.isnan(years).any()


@given(st.dates(datetime.date(1896, 1, 1), datetime.date(1905, 1, 1)), st.integers(-3000, 50_000))
@example(datetime.date(1904, 2, 29), 365)
@example(datetime.date(1904, 2, 29), 366)
def test_age_against_counting_birthdays(birth, lived):
    day = birth + datetime.timedelta(lived)
    birthdays = {
        age: datetime.date(birth.year + age, birth.month, 1) + datetime.timedelta(birth.day - 1)
        for age in range(-10, 140)
    }
    age = max(age for age, birthday in birthdays.items() if birthday <= day)
    age += (day - birthdays[age]) / (birthdays[age + 1] - birthdays[age])
    table = read_table({"birth": [birth], "exit": [day]})
    assert table.times("exit").since(table.times("birth"))[0] == pytest.approx(age, abs=1e-12)
