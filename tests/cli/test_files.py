"""Reading options on the command line, and messy files through a whole analysis."""

import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxinc import datasets

AGES = np.arange(111)
LABELS = [*map(str, AGES[:-1]), "110+"]
MORTALITY = np.exp(-9.3 + 0.092 * (AGES + 0.5)).round(6)


def hmd(title, header, cells):
    rows = [f"  1970 {age:>8}   {cells(rate)}" for age, rate in zip(LABELS, MORTALITY, strict=True)]
    top = f"Somewhere, {title}\tLast modified: 01 Jan 2024;  Methods Protocol: v6 (2017)"
    return "\n".join([top, "", f"  Year      Age   {header}", *rows, ""])


def eurostat():
    codes = ["Y_LT1", *(f"Y{age}" for age in AGES[1:-1]), "Y_OPEN"]
    rows = [
        f"A,DEATHRATE,T,{code},{geo}\t{factor * rate:.6f} p"
        for geo, factor in (("DK", 1), ("SE", 2))
        for code, rate in zip(codes, MORTALITY, strict=True)
    ]
    return "\n".join(["freq,indic_de,sex,age,geo\\TIME_PERIOD\t1970 ", *sorted(rows), ""])


@pytest.fixture
def files(tmp_path, monkeypatch):
    """A clean survey.csv and deaths.csv in the working folder, and their frames."""
    monkeypatch.chdir(tmp_path)
    survey, deaths = datasets.coal_miners(), pd.DataFrame({"age": LABELS, "general": MORTALITY})
    survey.to_csv("survey.csv", index=False)
    deaths.to_csv("deaths.csv", index=False)
    return survey, deaths


@pytest.fixture
def run(cli, files):
    def ran(survey, deaths, *options):
        fixed = ("--ratio", 2, "--incidence", "gompertz", "--format", "csv")
        return cli("prevalence", survey, "--mortality", deaths, *fixed, *options)

    return ran


@pytest.fixture
def is_clean(run):
    """Asserts that a run printed the numbers of the clean files."""

    def numbers(result):
        assert result.exit_code == 0, result.stderr
        return pd.read_csv(io.StringIO(result.stdout))[["age", "estimate", "se"]]

    clean = numbers(run("survey.csv", "deaths.csv"))
    return lambda result: pd.testing.assert_frame_equal(numbers(result), clean, rtol=1e-9)


DOWNLOADS = {
    "life table": hmd(
        "Life tables (period 1x1), Males",
        "mx  qx  ax  lx  dx  Lx  Tx  ex",
        lambda m: f"{m:.6f}  {1 - np.exp(-m):.6f}  0.50  9  8  7  6  5.00",
    ),
    "death rates": hmd(
        "Death rates (period 1x1)", "Female  Male  Total", lambda m: f".  {2 * m:.6f}  {m:.6f}"
    ),
}


@pytest.mark.parametrize("kind", DOWNLOADS)
def test_human_mortality_database_as_downloaded(kind, run, is_clean, tmp_path):
    (tmp_path / "hmd.txt").write_text(DOWNLOADS[kind])
    is_clean(run("survey.csv", "hmd.txt"))


def test_mortality_is_matched_to_each_sex(run, files, is_clean, tmp_path):
    rates = hmd("Death rates", "Female Male Total", lambda m: f"{2 * m:.6f} {m:.6f} .")
    (tmp_path / "hmd.txt").write_text(rates)
    files[0].assign(Gender="M").to_csv("men.csv", index=False)
    is_clean(run("men.csv", "hmd.txt"))
    is_clean(run("men.csv", "hmd.txt", "--by", "gender"))
    (tmp_path / "hmd.txt").write_text(DOWNLOADS["life table"].replace("Males", "Females"))
    result = run("men.csv", "hmd.txt", "--by", "gender")
    assert result.exit_code == 2 and "no rows for Gender = M" in result.stderr


def test_eurostat_needs_one_country(run, is_clean, tmp_path):
    (tmp_path / "estat.tsv").write_text(eurostat())
    result = run("survey.csv", "estat.tsv")
    assert result.exit_code == 2 and "--mortality-where geo=DK" in result.stderr
    is_clean(run("survey.csv", "estat.tsv", "--mortality-where", "geo=DK"))


def test_two_sheets_of_one_workbook(run, files, is_clean):
    with pd.ExcelWriter("book.xlsx") as book:
        files[0].to_excel(book, sheet_name="Survey", index=False, startrow=2)
        files[1].to_excel(book, sheet_name="Deaths", index=False)
    result = run("book.xlsx", "book.xlsx", "--sheet", "Survey")
    assert result.exit_code == 2 and "--mortality-sheet Survey" in result.stderr
    is_clean(run("book.xlsx", "book.xlsx", "--sheet", "Survey", "--mortality-sheet", "Deaths"))


def test_each_table_has_its_own_conventions(run, files, is_clean):
    survey = files[0].assign(n=[f"{n:,}".replace(",", ".") for n in files[0].n], pit="шахта")
    both = pd.concat([survey, survey.assign(pit="other", cases=1)])
    both.to_csv("messy.csv", sep=";", index=False, encoding="cp1251")
    files[1].to_csv("colons.txt", sep=":", index=False)
    options = ("--encoding", "cp1251", "--where", "pit=шахта", "--mortality-separator", ":")
    result = run("messy.csv", "colons.txt", *options)
    assert result.exit_code == 2
    assert "messy.csv, row 2: n ('1.952') may be 1952" in result.stderr
    assert "--decimal point or --decimal comma" in result.stderr
    is_clean(run("messy.csv", "colons.txt", *options, "--decimal", "comma"))


def test_global_burden_of_disease_as_downloaded(cli, files):
    share = files[0].cases / files[0].n
    limits = {"lower": 0.8 * share, "upper": 1.2 * share}
    pd.DataFrame({"age": files[0].age, "prevalence": share, **limits}).to_csv("clean.csv")
    rates = {"val": 1e5 * share, "upper": 1e5 * limits["upper"], "lower": 1e5 * limits["lower"]}
    keys = {
        "measure": "Prevalence",
        "sex": "Both",
        "age": files[0].age + " years",
        "metric": "Rate",
    }
    pd.DataFrame({**keys, "year": 2021, **rates}).to_csv("gbd.csv", index=False)
    options = ("--incidence", "gompertz", "--format", "csv")
    found, clean = (
        pd.read_csv(io.StringIO(cli("prevalence", name, *options).stdout))
        for name in ("gbd.csv", "clean.csv")
    )
    np.testing.assert_allclose(found[["estimate", "se"]], clean[["estimate", "se"]], rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--mortality-sheet", "A"], "--mortality-sheet needs --mortality"),
        (["--where", "age"], "COLUMN=VALUES"),
        (["--where", "age=70:"], "no rows with age = 70:"),
        (["--column", "n=N_"], "Did you mean 'n'"),
    ],
)
def test_bad_options(cli, files, options, message):
    result = cli("prevalence", "survey.csv", *options)
    assert result.exit_code == 2 and message in result.stderr


def test_help_tells_of_the_options_without_heavy_imports():
    code = (
        "import sys; from jaxinc.cli import app; app(['prevalence', '--help'], "
        "standalone_mode=False)"
        "; assert not {'jax', 'pandas', 'pyarrow'} & set(sys.modules)"
    )
    shown = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "--date-order" in shown.stdout and "-sheet" in shown.stdout.partition("Arguments")[0]


def prevalent_cohort():
    random = np.random.default_rng(0)
    times = (0.25 + random.exponential(5, (2, 60))).round(2)
    return pd.DataFrame({"backward": times[0], "forward": times[1], "event": np.arange(60) % 2})


def register():
    random = np.random.default_rng(0)
    onset = np.datetime64("1993-01-01") + random.integers(0, 4000, 200)
    return pd.DataFrame({"birth": onset - random.integers(8000, 20_000, 200), "onset": onset})


@pytest.mark.parametrize(
    ("command", "table", "options"),
    [
        ("multistate", datasets.aok_dementia, ()),
        ("cases", register, ("--window", "1993,2004", "--ages", "40")),
        ("prevalent-cohort", prevalent_cohort, ("--screened", 1000)),
    ],
)
def test_every_command_reads_messy_files(cli, files, command, table, options):
    table = table()
    table.to_csv("clean.csv", index=False)
    text = table.rename(columns=str.upper).to_csv(
        sep=";", decimal=",", date_format="%d.%m.%Y", index=False, lineterminator="\n"
    )
    Path("messy.csv").write_text(f"Table 1\n\n{text}\nSource: made up\n", encoding="utf-16")
    table.to_excel("messy.xlsx", index=False, startrow=2, startcol=1)
    clean, *messy = (
        cli(command, name, *options, "--format", "csv")
        for name in ("clean.csv", "messy.csv", "messy.xlsx")
    )
    assert clean.exit_code == 0, clean.stderr
    assert [result.stdout for result in messy] == [clean.stdout] * 2
