"""Files read in a stream give the rows that `read_table` gives."""

import bz2
import gzip
import lzma
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxinc as ji
from jaxinc.errors import collect_notes
from jaxinc.tables.formats.blocks import TextBlocks
from jaxinc.tables.reading import Reading
from jaxinc.tables.stream import stream
from jaxinc.tables.stream.shuffle import BUCKETS, Needs, Sizes, as_ids, buckets

PACKERS = {
    "csv.gz": gzip.compress,
    "csv.bz2": bz2.compress,
    "csv.xz": lzma.compress,
    "csv.zst": lambda data: pa.compress(data, "zstd", asbytes=True),
}
ROWS = "id,x\n" + "".join(f"{k},{k * k % 977}.5\n" for k in range(900))


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes files in a folder, which is the working one, and returns their names."""
    monkeypatch.chdir(tmp_path)

    def write(**files):
        for name, content in files.items():
            path = tmp_path / name
            path.parent.mkdir(parents=True, exist_ok=True)
            if isinstance(content, dict):
                pq.write_table(pa.table(content), path, row_group_size=2)
            else:
                path.write_bytes(content.encode() if isinstance(content, str) else content)
        return list(files)

    return write


@pytest.fixture
def read(monkeypatch, tmp_path_factory):
    """All parts as one frame, in the order of the files. No temporary file may be left."""

    def read(files, rows=1, *, numbers=(), times=(), labels=(), **reading):
        monkeypatch.setattr(stream, "SIZES", Sizes(rows, 10 * rows))
        needs, scratch = Needs("id", numbers, times, labels), tmp_path_factory.mktemp("scratch")
        try:
            with stream.open_stream(
                files, Reading(**reading), {}, lambda _: needs, scratch=scratch
            ) as opened:
                parts = [opened.parsing.load([piece]).frame for piece in opened.pieces]
                values = {name: own.values() for name, own in opened.labels.items()}
        finally:
            assert not list(scratch.iterdir())
        ids = [part.id.astype(str) for part in parts]
        assert sum(each.nunique() for each in ids) == pd.concat(ids).nunique()
        frame = pd.concat(filter(len, parts)).sort_index().reset_index(drop=True)
        return frame.assign(
            **{k: v.reindex(frame[k].astype(object)).array for k, v in values.items()}
        )

    return read


def column(*cells, separator=";"):
    return "".join(f"{k}{separator}{cell}\n" for k, cell in [("id", "x"), *enumerate(cells)])


CELLS = st.sampled_from(["a", "", "1,5", 'say ""no""', "two\nlines", "Køge", "\r\n"])


@settings(max_examples=25)
@given(
    st.lists(CELLS, min_size=1, max_size=7),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["", "Claims, 2004\n\n"]),
    st.sampled_from(["", "\nSource: made up\n"]),
    st.sampled_from(["", "\n", "7\n", '7,8,5" disk\n']),
    st.integers(900, 3000),
)
def test_blocks_hold_the_rows_of_the_whole_file(
    tmp_path_factory, cells, end, encoding, title, note, odd, size
):
    if '"' in odd:
        cells = [cell for cell in cells if "\n" not in cell] or ["a"]
    rows = [f'{k},{k % 7},"{cells[k % len(cells)]}"{end}' for k in range(700)]
    rows.insert(450, odd.replace("\n", end))
    path = tmp_path_factory.getbasetemp() / "blocks.csv"
    title, note = (each.replace("\n", end) for each in (title, note))
    path.write_bytes(f"{title}id,start,x{end}{''.join(rows)}{note}".encode(encoding))
    with collect_notes(quiet=True) as theirs:
        whole = ji.read_table(path).frame
    with collect_notes(quiet=True) as ours:
        frames = list(TextBlocks(path, "text", str(path), Reading(), (), size).frames())
    assert len(frames) > 1
    pd.testing.assert_frame_equal(pd.concat(frames).sort_index(), whole)
    assert ours == theirs


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1.234", "7", "2,5"], {}, [1234, 7, 2.5]),
        (["1.234", "7", "2.5"], {}, [1.234, 7, 2.5]),
        (["1,234", "NA", "1,234.5"], {}, [1234, np.nan, 1234.5]),
        (["1.234", "7"], {"decimal": "comma"}, [1234, 7]),
        (["1.234", "7", "0,5"], {"where": {"id": [0, 1]}}, [1234, 7]),
        (["1", "oops", "3"], {"where": {"id": [0, 2]}}, [1, 3]),
    ],
)
def test_one_cell_anywhere_decides_the_decimal_mark(write, read, cells, options, expected):
    files = write(**{"a.csv": column(*cells)})
    np.testing.assert_array_equal(read(files, numbers=["x"], **options).x, expected)


@pytest.mark.parametrize(
    ("cells", "options", "first"),
    [
        (["03/04/2005", "05/06/2005", "", "13/04/2005"], {}, "2005-04-03"),
        (["03/04/2005", "05/06/2005", "", "04/13/2005"], {}, "2005-03-04"),
        (["03/04/2005", "2005-06-05"], {"date_order": "mdy"}, "2005-03-04"),
        (["2005", "2006", "16000"], {"date_origin": "sas"}, "1965-06-28"),
        (["20050403", "", "99991231"], {}, "2005-04-03"),
    ],
)
def test_one_cell_anywhere_decides_how_dates_are_read(write, read, cells, options, first):
    files = write(**{"a.csv": column(*cells)})
    assert read(files, times=["x"], **options).x[0] == pd.Timestamp(first)


@pytest.mark.parametrize(
    ("first", "second", "kind", "message"),
    [
        (
            "1.5",
            "2,5",
            "numbers",
            r"row 2 of b.csv: x \('2,5'\) needs a decimal comma, but row 2 of a",
        ),
        ("1.234", "2", "numbers", "row 2 of a.csv: x .* nothing in the table decides"),
        ("1", "one", "numbers", r"^b.csv, row 2: x \('one'\) is not a number"),
        ("03/04/2005", "04/05/2005", "times", "no date in the table decides"),
        ("13/04/2005", "04/13/2005", "times", "^b.csv, row 2: .* in the order of the others"),
        ("2005-01-01", "2005.5", "times", "^b.csv, row 2: .* is not a date"),
    ],
)
def test_files_that_disagree_or_leave_a_doubt_are_refused(
    write, read, first, second, kind, message
):
    files = write(**{"a.csv": f"id;x\n1;{first}\n", "b.csv": f"id;x\n2;{second}\n"})
    with pytest.raises(ji.InputError, match=message):
        read(files, **{kind: ["x"]})


def test_labels_are_read_as_one_column(write, read):
    files = write(
        **{
            "a.csv": "id,sex,code,grade\n1,Male,10,1.0\n2,female,9,\n",
            "b.csv": "ID,grade,code,Gender\n3,2,x,male\n4,1,9, male\n",
        }
    )
    with pytest.warns(ji.JaxincWarning, match="reads 'Male' as 'male'"):
        frame = read(files, labels=["sex", "code", "grade"])
    assert list(frame.sex) == ["male", "female", "male", "male"]
    assert list(frame.code.cat.categories) == ["10", "9", "x"]
    np.testing.assert_array_equal(frame.grade, [1, np.nan, 2, 1])


def test_parquet_keeps_its_order_of_categories_and_its_long_ids(write, read):
    risk = pa.array(pd.Categorical(["mid", "mid", "high", "low"], ["low", "mid", "high"]))
    ids = [10**19 + k for k in range(4)]
    columns = {"id": list(map(Decimal, ids)), "risk": risk, "x": [None, None, Decimal("1.25"), 2]}
    frame = read(write(**{"a.parquet": columns}), numbers=["x"], labels=["risk"], decimal="comma")
    assert list(frame.risk.cat.categories) == ["low", "mid", "high"]
    assert list(frame.id) == list(map(str, ids))
    np.testing.assert_array_equal(frame.x, [np.nan, np.nan, 1.25, 2])


def test_an_id_is_one_person_however_it_is_stored(write, read):
    files = write(
        **{
            "a.parquet": {"id": [7, 8]},
            "b.parquet": {"id": [7.0, 9.0]},
            "c.csv": "id,x\n 7,1\n007,1\nA7,1\n7.0,1\n",
        }
    )
    assert list(read(files).id.astype(str)) == ["7", "8", "7", "9", "7", "007", "A7", "7"]


@pytest.mark.parametrize("form", ["{}", "{}000000", "insurer 4, member {:012}"])
def test_ids_are_spread_evenly(form):
    ids = as_ids(pd.Series([form.format(k) for k in range(50 * BUCKETS)]))
    codes = buckets(ids, np.arange(len(ids)))
    assert np.bincount(codes, minlength=BUCKETS).max() < 100
    np.testing.assert_array_equal(buckets(ids[5:9], np.arange(4)), codes[5:9])


@pytest.mark.parametrize("suffix", [*PACKERS, "zip"])
def test_packed_text_is_read_and_a_cut_one_is_refused(write, read, suffix):
    name = f"a.{suffix}"
    if suffix == "zip":
        with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("a.csv", ROWS)
    else:
        write(**{name: PACKERS[suffix](ROWS.encode())})
    np.testing.assert_array_equal(
        read(name, 400, numbers=["x"]).x, ji.read_table(name).numbers("x")
    )
    with open(name, "r+b") as file:
        file.truncate(len(file.read()) - 30)
    with pytest.raises(ji.InputError, match=f"{name} cannot be read"):
        read(name, 400)


def test_a_row_far_down_is_named_by_its_number(write, read):
    write(**{"a.csv": "A title\n\n" + ROWS.replace("\n650,", "\n\n650,?")})
    with pytest.raises(ji.InputError, match=r"^a.csv, row 655: x \('\?436.5'\) is not a number"):
        read("a.csv", 100, numbers=["x"])
    write(**{"b.csv": ROWS.replace("\n650,", "\n650,1,")})
    with pytest.raises(ji.InputError, match=r"^b.csv, row 652: there are 3 cells"):
        read("b.csv", 100)
    write(**{"c.parquet": {"id": range(7), "x": [*"123456", "?"]}})
    with pytest.raises(ji.InputError, match=r"^c.parquet, row 7: x"):
        read("c.parquet", numbers=["x"])


def test_a_total_and_a_missing_line_break_are_noted(write, read):
    write(**{"a.csv": ROWS + "Total,99\n", "b.csv": ROWS[:-2]})
    with pytest.warns(ji.JaxincWarning, match=r"left out 1 row \(row 902\), a total"):
        assert len(read("a.csv", 400, numbers=["x"])) == 900
    with pytest.warns(ji.JaxincWarning, match="no line break after row 901"):
        read("b.csv", 400)


@pytest.mark.parametrize("given", ["claims", "claims/*", "claims/**", "claims/**/*.parquet"])
def test_folders_give_their_columns(write, read, given):
    write(
        **{
            "claims/region=S%C3%BCd/year=2005/part-0.parquet": {"id": [1, 2]},
            "claims/region=__HIVE_DEFAULT_PARTITION__/year=2004/part-0.parquet": {"id": [3]},
            "claims/region=north/year=2004/part-0.parquet": {"id": [4]},
            "claims/region=north/year=2004/.part-0.parquet.crc": "x",
            "claims/_temporary/part-0.parquet": {"id": [5]},
            "claims/_SUCCESS": "",
        }
    )
    frame = read(given, labels=["region", "year"]).astype(object).where(pd.notna, None)
    expected = [[1, "Süd", 2005], [2, "Süd", 2005], [3, None, 2004], [4, "north", 2004]]
    assert frame[["id", "region", "year"]].to_numpy().tolist() == expected
    assert list(read(given, where={"year": 2004, "region": "NORTH"}).id) == [4]


def test_what_is_passed_over_is_said(write, read):
    write(**{"d/a.csv": column(1), "d/b.csv": "id;x\n", "d/c.xlsx": "?"})
    with collect_notes(quiet=True) as notes:
        assert len(read("d", numbers=["x"])) == 1
    assert [note[-8:] for note in notes] == ["/c.xlsx.", "d/b.csv."]


GOOD = {"a.csv": "id,x\n1,2\n"}


@pytest.mark.parametrize(
    ("files", "given", "message"),
    [
        ({**GOOD, "b.csv": "id,y\n2,2\n"}, "*", "b.csv has no column 'x', which a.csv has"),
        ({**GOOD, "b.csv": "id,x,x\n2,2,2\n"}, "*", "b.csv has two columns called 'x'"),
        ({**GOOD, "b.csv": ""}, "*", "b.csv is empty"),
        ({**GOOD, "b.csv": "id,x\n2,2\n3"}, "*", "b.csv ends in the middle of row 3"),
        ({**GOOD, "b.csv": 'id,x\n2,"2\n3,4\n'}, "*", "b.csv, row 2: a quotation mark opens"),
        (
            {**GOOD, "b.parquet": b"PAR1\x15 and no more"},
            "*",
            "b.parquet cannot be read as Parquet",
        ),
        ({**GOOD, "b.parquet": {"id": [2], "x": [1]}}, "*", "as text in a.csv but as numbers in b"),
        ({**GOOD, "b.csv": GOOD["a.csv"]}, "*", "b.csv is a copy of a.csv"),
        ({**GOOD, "b.dta": "<stata_dta>"}, "*", "b.dta is not a text or Parquet file"),
        ({**GOOD, "_delta_log/0.json": "{}"}, ".", "is a Delta table"),
        (GOOD, ["a.csv", "./*.csv"], r"a.csv is given twice \(also as a.csv\)"),
        (GOOD, "*.parquet", r"No text or Parquet file is in, or matches, \*.parquet"),
        (GOOD, "aa.csv", "aa.csv does not exist. Did you mean .*a.csv"),
        (GOOD, pd.DataFrame({"id": [1]}), "files must be a path"),
        (GOOD, [], "files must be a path"),
        ({"a.csv": "id,x\n"}, "a.csv", "a.csv has no rows"),
    ],
)
def test_bad_files_are_refused(write, read, files, given, message):
    write(**files)
    with pytest.raises(ji.InputError, match=message):
        read(given, numbers=["x"])


def test_a_value_that_no_file_has_is_refused(write, read):
    with pytest.raises(ji.InputError, match=r"has no rows with x = 3. It has: 2\."):
        read(write(**GOOD), where={"x": 3})
