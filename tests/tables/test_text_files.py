"""Each way of writing a text file gives the clean file's numbers, or an error with the cause."""

import gzip
import re
import zipfile

import numpy as np
import pytest

from jaxinc import InputError, JaxincWarning, read_table
from jaxinc.tables.reading import LIMITS


def csv(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def thousands(frame, mark):
    return frame.assign(n=[f"{n:,}".replace(",", mark) for n in frame.n])


def under_header(frame, line):
    return csv(frame).replace("\n", f"\n{line}\n", 1)


FORMS = {
    "clean": csv,
    "tabs": lambda f: csv(f, sep="\t"),
    "semicolons": lambda f: csv(f, sep=";"),
    "bars": lambda f: csv(f, sep="|"),
    "single spaces": lambda f: csv(f, sep=" "),
    "aligned": lambda f: f.to_string(index=False),
    "aligned, with a title and a note": lambda f: (
        f"Cases by age and year\n\n{f.to_string(index=False)}\n\nFrom the survey of miners\n"
    ),
    "R's write.table": lambda f: f.rename(index=str).to_csv(sep=" ", quoting=2, index_label=False),
    "R's write.csv": lambda f: f.rename(index=str).to_csv(quoting=2),
    "pandas with its index": lambda f: f.to_csv(),
    "declared separator": lambda f: "sep=;\n" + csv(f, sep=";"),
    "decimal comma": lambda f: csv(f, sep=";", decimal=","),
    "decimal comma and tabs": lambda f: csv(f, sep="\t", decimal=","),
    "decimal comma and spaces": lambda f: csv(f, sep=" ", decimal=","),
    "decimal comma in quotes": lambda f: csv(f, decimal=","),
    "thousands with points": lambda f: csv(thousands(f, "."), sep=";", decimal=","),
    "thousands with commas": lambda f: csv(thousands(f, ",")),
    "thousands with spaces": lambda f: csv(thousands(f, "\u202f"), sep=";", decimal=","),
    "thousands with apostrophes": lambda f: csv(thousands(f, "'"), sep=";"),
    "exponents": lambda f: csv(f, float_format="%.4E"),
    "byte-order mark": lambda f: csv(f).encode("utf-8-sig"),
    "UTF-16": lambda f: csv(f, sep="\t").encode("utf-16"),
    "UTF-16 without a mark": lambda f: csv(f).encode("utf-16-be"),
    "UTF-32": lambda f: csv(f).encode("utf-32"),
    "Windows line ends": lambda f: csv(f).replace("\n", "\r\n"),
    "old Mac line ends": lambda f: csv(f).replace("\n", "\r"),
    "no last line end": lambda f: csv(f).rstrip(),
    "capitals": lambda f: csv(f).upper(),
    "stray spaces": lambda f: csv(f).replace(",", " ,\xa0"),
    "spaces before quotes": lambda f: csv(f, quoting=1).replace(",", ", "),
    "all in quotes": lambda f: csv(f, quoting=1),
    "empty rows": lambda f: "\n" + csv(f).replace("\n", "\n\n  \n,,,\n"),
    "empty column": lambda f: csv(f).replace("\n", ",\n"),
    "separator after data only": lambda f: re.sub(r"(\d)\n", r"\1,\n", csv(f)),
    "margin": lambda f: "".join(f",{line}\n" for line in csv(f).splitlines()),
    "title": lambda f: "Breathlessness, British coal miners, 1970\n\n" + csv(f),
    "padded title": lambda f: "Table 1,,,\n,,,\n" + csv(f),
    "export details": lambda f: "Exported,2024-01-31\nRows,9\nBy,age\n\n" + csv(f),
    "group names": lambda f: "Band,Counts,,\n" + csv(f),
    "comments": lambda f: "# age, cases and n\n" + csv(f) + "# end\n",
    "notes": lambda f: csv(f) + "\nSource: Ashford, Sowden, 1970\n1) Smokers only\nSee the text\n",
    "padded notes": lambda f: csv(f) + "Counts are of men at work,,,\n",
    "line break in a cell": lambda f: csv(f.assign(remark="one\ntwo")),
    "gzip": lambda f: gzip.compress(csv(f).encode()),
}


@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_clean_numbers(form, miners, write, is_miners):
    is_miners(read_table(write(FORMS[form](miners))))


WARNED = {
    "units": (lambda f: under_header(f, "years,people,people,of all"), r"1 of the rows.*row 2"),
    "total": (lambda f: csv(f) + "Total,2427,18282,\n", r"1 row \(row 11\), for all ages"),
    "total first": (lambda f: under_header(f, "All ages,2427,18282,0.13"), r"\(row 2\)"),
    "total in another column": (
        lambda f: csv(f.assign(pit="north")[["pit", *f]]) + "TOTAL,,2427,18282,\n",
        r"row 11\), a total",
    ),
    "cp1252": (lambda f: csv(f.assign(sex="mænd")).encode("cp1252"), "row 2 has 'mænd'"),
    "short rows": (lambda f: csv(f).replace("share", "share,remark"), "9 of the rows"),
    "what may be a broken row": (lambda f: csv(f) + "\nExported on,2024-01-31,by,me\n", "row 12"),
}


@pytest.mark.parametrize("form", WARNED)
def test_what_is_assumed_or_left_out_is_said(form, miners, write, is_miners):
    content, warning = WARNED[form]
    with pytest.warns(JaxincWarning, match=warning):
        is_miners(read_table(write(content(miners))))


def test_stated_options(miners, write, is_miners):
    text = "a:b:c:d:e\n" + csv(thousands(miners, ".").assign(sex="мужской"), sep=":", decimal=",")
    path = write(text.encode("cp1251"))
    table = read_table(path, encoding="cp1251", separator=":", decimal="comma", header_row=2)
    is_miners(table)
    assert table.text("sex")[0] == "мужской"


def test_zip_with_a_citation(miners, tmp_path, is_miners):
    with zipfile.ZipFile(tmp_path / "download.zip", "w") as archive:
        archive.writestr("results.csv", csv(miners))
        archive.writestr("citation.txt", "Please cite this.")
    is_miners(read_table(tmp_path / "download.zip"))


def test_own_column_names_under_a_title(write):
    table = read_table(write("Register,Fyn\n\ndob,dx\n1950,1993\n1940,1994\n"))
    assert table.times("dx").lower.tolist() == [1993, 1994]


def test_one_column(write):
    assert read_table(write("age at onset\n61,5\n7\n")).numbers("age at onset").tolist() == [
        61.5,
        7,
    ]
    assert read_table(write("age\n61.5\n\n7\n")).numbers("age").tolist() == [61.5, 7]


@pytest.mark.parametrize("note", ["", "\nSource: a survey\n"])
def test_rows_are_numbered_as_in_a_spreadsheet(write, note):
    path = write(f'Title\n\nage,n,remark\n20-24,5,"two\nlines"\n\n25-29,x,\n30-34,7,\n{note}')
    with pytest.raises(InputError, match=r"row 6: n \('x'\) is not a number"):
        read_table(path).numbers("n")


def test_large_file_with_notes(write):
    rows = "".join(f"{k},{k / 8}\n" for k in range(25_000))
    table = read_table(write(f"Title\nid,stop\n{rows}\nNote: made up\n"))
    assert np.array_equal(table.numbers("stop"), np.arange(25_000) / 8)
    assert table.row(24_999) == 25_002


@pytest.mark.parametrize(
    "last", ["north pit,65-69,abc,100", "north pit,65-69,,", "east,old,3,many", "a b,,,", "P17,,,"]
)
def test_a_broken_last_row_is_no_note(write, last):
    table = read_table(write(f"pit,age,cases,n\na b,20-24,1,9\nc,25-29,2,9\n{last}\n"))
    with pytest.raises(InputError, match="row 4"):
        table.numbers("cases"), table.numbers("n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\n \n", "is empty"),
        ("age,cases,n\n", "has no rows"),
        ("age,cases,n", "has no rows"),
        ("20-24,1,9\n25-29,2,9\n", "row 1: the table begins with data"),
        ("age,n,n\n20-24,1,9\n", "two columns called 'n'"),
        ("age,cases,n\n20-24,1,9\n25-29,2,5,9\n30-34,1,9\n", "row 3: there are 4 cells"),
        ("age,cases,n\n20-24,1,5,9\n25-29,2,5,9\n", "row 2: there are 4 cells"),
        ("age cases n\n20-24 1 9\n25-29 9\n30-34 1 9\n", "row 3: there are 2 cells"),
        ('age,n,to\n20-24,1,a\n25-29,2,"b\n30-34,1,c\n', "row 3: a quotation mark"),
        (bytes(range(256)) * 4, "is not text"),
        (gzip.compress(b"age,n\n1,2\n" * 50, mtime=0)[:-12], "cannot be read"),
        (b"PK\x03\x04 broken", "cannot be read"),
    ],
)
def test_refusals(write, content, message):
    with pytest.raises(InputError, match=message):
        read_table(write(content))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"encoding": "klingon"}, "not an encoding"),
        ({"encoding": "ascii"}, "row 2: the text is not ascii"),
        ({"separator": "::"}, "one character"),
        ({"decimal": ";"}, "point, comma"),
        ({"date_order": "ydm"}, "dmy, mdy"),
        ({"date_origin": "unix"}, "excel"),
        ({"header_row": 9}, "row 9 is empty"),
        ({"sheet": "A"}, "not a workbook"),
        ({"where": "sex"}, "must be a dict"),
        ({"where": {"sex": "f"}}, "no rows with sex = f. It has: mænd"),
        ({"where": {"sexe": "f"}}, "Did you mean 'sex'"),
    ],
)
def test_bad_options(write, options, message):
    with pytest.raises(InputError, match=message):
        read_table(write("sex,n\nmænd,2\n"), **options)


def test_missing_file_and_folder(write, tmp_path):
    write("a\n1\n", "survey.csv")
    with pytest.raises(InputError, match=r"does not exist. Did you mean .*survey.csv"):
        read_table(tmp_path / "survey.cvs")
    with pytest.raises(InputError, match="cannot be read"):
        read_table(tmp_path)


@pytest.mark.parametrize(("what", "limit"), [("rows", 8), ("columns", 3), ("bytes of text", 50)])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_limits(miners, write, monkeypatch, what, limit, pack):
    monkeypatch.setitem(LIMITS, what, limit)
    with pytest.raises(InputError, match=f"more than {limit} {what}"):
        read_table(write(pack(csv(miners).encode())))
