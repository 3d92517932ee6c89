"""Time and peak memory of tabulating claims that are read in a stream, at two sizes.

python -m benchmarks.streaming [--people 2500000 25000000] [--cases parquet csv ...] [--folder DIR]

The largest case needs about 200 bytes of temporary disk for each person.
"""

import argparse
import os
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from benchmarks.speed.processes import run

# Whether it holds persons with dates, its format, and whether it is in many files.
CASES = {
    "parquet": (False, "parquet", False),
    "parquet-files": (False, "parquet", True),
    "csv": (False, "csv", False),
    "csv-files": (False, "csv", True),
    "persons-parquet-files": (True, "parquet", True),
    "persons-csv": (True, "csv", False),
}
PIECE = 500_000
MOST_MEMORY = 2000

ANALYSIS = """
import sys, jaxinc as ji
files, result, persons = sys.argv[1:]
dates = {"events": "ill", "window": (2004, 2014)} if persons == "True" else {}
model = ji.MultistateModel(ji.tabulate(files, cuts=range(50, 115, 5), strata="sex", **dates))
model.fit().rate()
model.counts().to_csv(result)
"""


def labels(codes: np.ndarray, *names: str | None) -> pa.Array:
    return pa.array(names, pa.string()).take(codes.astype(np.int8))


def lives(rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The years from entry to onset, which may never come, and to death."""
    onset, death = rng.exponential(1 / 0.03, size), rng.exponential(1 / 0.02, size)
    ill = onset < death
    return np.where(ill, onset, np.inf), np.where(ill, onset + rng.exponential(10, size), death)


def add_totals(totals: Counter, onset: np.ndarray, death: np.ndarray, end: np.ndarray) -> None:
    """Of those followed from 0 to `end`."""
    ill, dead, stop = onset <= end, death <= end, np.minimum(death, end)
    totals["healthy", "ill"] += ill.sum()
    totals["healthy", "dead"] += (dead & ~ill).sum()
    totals["ill", "dead"] += (dead & ill).sum()
    totals["healthy"] += np.minimum(onset, stop).sum()
    totals["ill"] += (stop - onset)[ill].sum()


def episodes(people: int, totals: Counter) -> Iterator[pa.Table]:
    """Each person's second episode comes in a later piece than the first."""
    rng, later = np.random.default_rng(1), []
    for first in range(0, people, PIECE):
        size = min(PIECE, people - first)
        ids, sex = first + rng.permutation(size), rng.integers(0, 2, size)
        entry = rng.uniform(50, 99, size).round(5)
        onset, death = (np.ceil(each * 1e4) / 1e4 for each in lives(rng, size))
        death = np.maximum(death, np.where(onset < np.inf, onset + 1e-4, 0))
        add_totals(totals, onset, death, np.full(size, 10.0))
        ill, dead, stop = onset <= 10, death <= 10, np.minimum(death, 10)
        times = {"start": entry, "stop": entry + np.minimum(onset, stop)}
        healthy = {
            "from": labels(0 * sex, "healthy"),
            "to": labels(2 * ill + dead, None, "dead", "ill", "ill"),
        }
        diseased = {"from": labels(0 * sex, "ill"), "to": labels(dead, None, "dead")}
        tables = [
            pa.table(
                {"id": ids, "sex": labels(sex, "female", "male"), **states}
                | {name: each.round(5) for name, each in own.items()}
            )
            for own, states in (
                (times, healthy),
                ({"start": times["stop"], "stop": entry + stop}, diseased),
            )
        ]
        following = [tables[1].filter(ill)]
        yield pa.concat_tables([tables[0], *later, *following * (first + size == people)])
        later = following


def persons(people: int, totals: Counter) -> Iterator[pa.Table]:
    """Everyone is covered from the window's first day. pandas gives the ages for the totals."""
    rng, opens = np.random.default_rng(2), np.datetime64("2004-01-01")
    days = np.arange(opens, np.datetime64("2014-01-02"))
    births = np.arange(np.datetime64("1905-01-01"), np.datetime64("1953-01-01"), 31)
    births = births[pd.DatetimeIndex(births).strftime("%m%d") != "0229"]
    age = np.stack([ages_on(days, pd.Timestamp(birth)) for birth in births])
    for first in range(0, people, PIECE):
        size, last = min(PIECE, people - first), days.size - 1
        born = rng.integers(0, births.size, size)
        onset, death = (np.ceil(each * 365.25) for each in lives(rng, size))
        death = np.maximum(death, np.where(onset < np.inf, onset + 1, 0))
        columns, years = {}, []
        for name, day in (("ill", onset), ("death", death)):
            place = np.minimum(day, last).astype(int)
            columns[name] = pa.array(days[place], mask=day >= last)
            years.append(np.where(day < last, age[born, place] - age[born, 0], np.inf))
        add_totals(totals, *years, age[born, last] - age[born, 0])
        yield pa.table(
            {
                "id": first + rng.permutation(size),
                "sex": labels(rng.integers(0, 2, size), "female", "male"),
                "birth": births[born],
                "entry": np.full(size, opens),
                **columns,
            }
        )


def ages_on(days: np.ndarray, birth: pd.Timestamp) -> np.ndarray:
    years = np.arange(2003, 2016)
    birthdays = np.array([birth.replace(year=year) for year in years], dtype="datetime64[D]")
    return np.interp(days.astype(int), birthdays.astype(int), years - birth.year)


def write(pieces: Iterator[pa.Table], folder: Path, form: str, many: bool) -> int:
    """The number of rows."""
    rows, writer = 0, None
    kind = pyarrow.parquet.ParquetWriter if form == "parquet" else pyarrow.csv.CSVWriter
    with ExitStack() as stack:
        for k, piece in enumerate(pieces):
            if many or writer is None:
                stack.close()
                writer = stack.enter_context(kind(str(folder / f"{k:04}.{form}"), piece.schema))
            writer.write_table(piece)
            rows += len(piece)
    return rows


def check(counts: pd.DataFrame, totals: Counter) -> None:
    found = counts.groupby(["from", "to"])[["events", "exposure"]].sum()
    assert len(found) == 3
    for (origin, target), (events, exposure) in found.iterrows():
        assert events == totals[origin, target], (origin, target)
        np.testing.assert_allclose(exposure, totals[origin], rtol=1e-9)


def measure(case: str, people: int, parent: str | None) -> float:
    """Prints the figures, and returns the peak memory."""
    dated, form, many = CASES[case]
    totals: Counter = Counter()
    with tempfile.TemporaryDirectory(dir=parent) as name:
        folder, result = Path(name) / "claims", Path(name) / "counts.csv"
        folder.mkdir()
        rows = write((persons if dated else episodes)(people, totals), folder, form, many)
        command = [sys.executable, "-c", ANALYSIS, folder, result, dated]
        before = sum(os.times()[2:4])
        wall, memory, _ = run(command, Path.cwd(), TMPDIR=name)
        busy = sum(os.times()[2:4]) - before
        check(pd.read_csv(result), totals)
        sizes = [path.stat().st_size for path in folder.iterdir()]
    print(
        f"{case}, {people:,} people ({rows:,} rows, {sum(sizes) / 1e6:,.0f} MB in {len(sizes)} "
        f"file{'s' * (len(sizes) > 1)}): {wall:.1f} s, {1e6 * wall / rows:.2f} µs a row, "
        f"{1e6 * busy / rows:.2f} µs of CPU a row, peak {memory:,.0f} MB",
        flush=True,
    )
    return memory


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--people", type=int, nargs="+", default=[2_500_000, 25_000_000])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--folder", help="Where to write the claims, which are then removed.")
    asked = parser.parse_args()
    peak = max(measure(case, size, asked.folder) for case in asked.cases for size in asked.people)
    verdict = "met" if peak < MOST_MEMORY else "MISSED"
    print(f"All totals are the generator's. Peak memory under {MOST_MEMORY:,} MB: {verdict}.")


if __name__ == "__main__":
    main()
