"""Workbooks, Parquet, frames, and the files of statistical programs."""

import datetime
import sys

import numpy as np
import openpyxl
import pandas as pd
import polars
import pyarrow
import pyreadstat
import pytest

from jaxinc import InputError, JaxincWarning, read_table
from jaxinc.tables.reading import LIMITS

WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "por": pyreadstat.write_por,
    "xpt": pyreadstat.write_xport,
}
DAYS = np.array(["1931-02-03", "2005-03-31", "9999-12-31", "NaT"], dtype="datetime64[D]")


@pytest.fixture
def workbook(tmp_path):
    def written(merge=None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(list(row))
        if merge:
            sheet.merge_cells(merge)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return written


def rows_of(frame):
    return [list(frame), *frame.itertuples(index=False)]


@pytest.mark.parametrize("suffix", WRITERS)
def test_format_gives_the_clean_numbers(suffix, miners, tmp_path, is_miners):
    path = tmp_path / f"miners.{suffix}"
    WRITERS[suffix](miners, path)
    is_miners(read_table(path))
    if suffix != "por":  # Its only mark is its name.
        is_miners(read_table(path.rename(tmp_path / "misnamed.csv")))


@pytest.mark.parametrize("suffix", WRITERS)
def test_damaged_file(suffix, miners, tmp_path):
    path = tmp_path / f"miners.{suffix}"
    WRITERS[suffix](miners, path)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match="cannot be read"):
        read_table(path)


@pytest.mark.parametrize(
    "convert",
    [
        polars.from_pandas,
        pyarrow.table,
        lambda frame: frame.to_dict("list"),
        lambda frame: frame.set_index("age"),
        lambda frame: frame.astype(str),
        lambda frame: frame.astype(object),
        lambda frame: frame.astype("category"),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.assign(age=pd.cut(range(20, 65, 5), range(20, 70, 5), right=False)),
        read_table,
    ],
)
def test_frames(convert, miners, is_miners):
    is_miners(read_table(convert(miners)))


def test_a_frame_is_neither_changed_nor_shared(miners, is_miners):
    frame = miners.set_index("age")
    table = read_table(frame)
    assert frame.index.name == "age" and "age" not in frame.columns
    frame.iloc[0, 0] = 0
    is_miners(table)


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "dta", "sav"])
def test_limit_on_rows_or_cells(suffix, miners, tmp_path, monkeypatch):
    WRITERS[suffix](miners, tmp_path / f"a.{suffix}")
    monkeypatch.setitem(LIMITS, "rows", 8)
    monkeypatch.setitem(LIMITS, "cells in a sheet", 39)
    for source in (tmp_path / f"a.{suffix}", miners, polars.from_pandas(miners)):
        with pytest.raises(InputError, match="which is the limit"):
            read_table(source)


@pytest.mark.parametrize(("suffix", "module"), [("xlsx", "python_calamine"), ("sav", "pyreadstat")])
def test_missing_library_says_what_to_install(suffix, module, miners, tmp_path, monkeypatch):
    WRITERS[suffix](miners, tmp_path / f"a.{suffix}")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r'pip install "\.\[files\]"'):
        read_table(tmp_path / f"a.{suffix}")


def test_sheet_with_title_margin_and_notes(workbook, miners, is_miners):
    rows = [[], ["Coal miners", 1970], [], *rows_of(miners), [], ["Source: a survey"]]
    table = read_table(workbook(About=[["Read me"]], Data=[[None, *row] for row in rows]))
    is_miners(table)
    assert table.row(0) == 5


def test_choice_of_sheet(workbook, miners, is_miners):
    path = workbook(Old=rows_of(miners.assign(n=1)), New=rows_of(miners))
    with pytest.raises(InputError, match=r'Old, New\. Name one, as with sheet="Old"'):
        read_table(path)
    with pytest.raises(InputError, match=r"no sheet 'Neu'\. It has: Old, New"):
        read_table(path, sheet="Neu")
    for sheet in ("new", 2, "2"):
        is_miners(read_table(path, sheet=sheet))


def test_stored_numbers_are_never_ambiguous(workbook):
    table = read_table(workbook(A=[["n", "cases"], [1.234, 1.234], [5, "2,5"], [7, "NA"]]))
    assert table.numbers("n").tolist() == [1.234, 5, 7]
    assert table.numbers("cases", missing=True)[:2].tolist() == [1.234, 2.5]


def test_dates_and_merged_cells_in_a_sheet(workbook):
    rows = [
        ["sex", "birth", "exit"],
        ["male", datetime.date(1931, 2, 3), datetime.datetime(1931, 2, 3, 14, 30)],
        [None, datetime.date(2005, 3, 31), "31.03.2005"],
        [None, datetime.date(9999, 12, 31), datetime.date(9999, 12, 31)],
        ["female", None, None],
    ]
    table = read_table(workbook(A=rows, merge="A2:A4"))
    assert table.text("sex").tolist() == ["male"] * 3 + ["female"]
    for role in ("birth", "exit"):
        np.testing.assert_array_equal(table.times(role, missing=True).dates, DAYS)


def test_bands_that_excel_made_dates(workbook):
    ages = [0, datetime.date(2024, 4, 1), datetime.date(2024, 5, 9), datetime.date(2014, 10, 1)]
    table = read_table(workbook(A=[["age", "n"], *([age, 5] for age in [*ages, "15-19"])]))
    with pytest.warns(JaxincWarning, match="2014-10-01 as 10-14"):
        bands = table.bands("age")
    assert (bands.lower.tolist(), bands.upper.tolist()) == ([0, 1, 5, 10, 15], [1, 5, 10, 15, 20])


def counts_since(origin, per_day):
    return (DAYS - np.datetime64(origin)) / np.timedelta64(1, "D") * per_day


@pytest.mark.parametrize(
    ("suffix", "shown_as", "origin", "per_day"),
    [
        ("dta", "%td", "1960-01-01", 1),
        ("dta", "%tdDD/NN/CCYY", "1960-01-01", 1),
        ("dta", "%tc", "1960-01-01", 86_400_000),
        ("xpt", "DATE9.", "1960-01-01", 1),
        ("xpt", "DDMMYY10.", "1960-01-01", 1),
        ("xpt", "DATETIME20.", "1960-01-01", 86_400),
        ("sav", "EDATE10", "1582-10-14", 86_400),
    ],
)
def test_dates_of_statistical_programs(tmp_path, suffix, shown_as, origin, per_day):
    frame = pd.DataFrame({"birth": counts_since(origin, per_day), "id": [1, 2, 3, 4]})
    WRITERS[suffix](frame, tmp_path / f"a.{suffix}", variable_format={"birth": shown_as})
    times = read_table(tmp_path / f"a.{suffix}").times("birth", missing=True)
    np.testing.assert_array_equal(times.dates, DAYS)
    assert times.years[2] == np.inf


def test_stata_months_are_not_taken_for_years(tmp_path):
    frame = pd.DataFrame({"onset": [540.0, 551.0]})
    pyreadstat.write_dta(frame, tmp_path / "a.dta", variable_format={"onset": "%tm"})
    years = read_table(tmp_path / "a.dta").times("onset").years
    np.testing.assert_allclose(years, [2005 + 1 / 24, 2006 - 1 / 24])


def test_dates_in_parquet_and_frames(tmp_path):
    arrow = pyarrow.table({"birth": DAYS})
    polars.from_arrow(arrow).write_parquet(tmp_path / "a.parquet")
    frames = arrow.to_pandas(), arrow.to_pandas(types_mapper=pd.ArrowDtype)
    for source in (arrow, tmp_path / "a.parquet", *frames):
        np.testing.assert_array_equal(read_table(source).times("birth", missing=True).dates, DAYS)


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_labelled_integers(tmp_path, suffix):
    frame = pd.DataFrame(dict.fromkeys(["age", "sex", "event", "year"], (1, 2, 1)))
    labels = {
        "age": {1: "20-24", 2: "25-29"},
        "sex": {1: "male", 2: "female"},
        "event": {1: "dead", 2: "alive"},
        "year": {1: "2004", 2: "2009"},
        "bmi": {99: "refused"},
    }
    path = tmp_path / f"a.{suffix}"
    WRITERS[suffix](frame.assign(bmi=[21, 99, 30]), path, variable_value_labels=labels)
    table = read_table(path)
    assert table.bands("age").upper.tolist() == [25, 30, 25]
    assert table.text("sex").tolist() == ["male", "female", "male"]
    assert list(table.values("sex").cat.categories) == ["male", "female"]
    assert table.numbers("event").tolist() == [1, 2, 1]
    assert table.times("year").lower.tolist() == [2004, 2009, 2004]
    assert len(read_table(path, where={"sex": "female"})) == 1
    with pytest.raises(InputError, match=r"row 1: age \('20-24'\) is not a number"):
        table.numbers("age")
    with pytest.warns(JaxincWarning, match=r"99 \(refused\)"):
        assert table.values("bmi").tolist() == [21, 99, 30]


def test_tagged_and_declared_missing_values(tmp_path, write):
    tagged = pd.DataFrame({"bmi": [21.5, "a", 30.0]})
    pyreadstat.write_dta(tagged, tmp_path / "a.dta", missing_user_values={"bmi": ["a"]})
    declared = pd.DataFrame({"bmi": [21.5, 99, 30.0]})
    pyreadstat.write_sav(declared, tmp_path / "a.sav", missing_ranges={"bmi": [99]})
    for path in (tmp_path / "a.dta", tmp_path / "a.sav", write("id,bmi\n1,21.5\n2,.a\n3,30\n")):
        np.testing.assert_array_equal(
            read_table(path).numbers("bmi", missing=True), [21.5, np.nan, 30]
        )
