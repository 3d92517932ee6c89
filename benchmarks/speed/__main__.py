"""Runs the benchmarks. Tables go to standard output as Markdown, and progress to standard error."""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.speed import scaling, tables
from benchmarks.speed.compare import compare
from benchmarks.speed.processes import Failure
from benchmarks.speed.task import Missing, all_tasks


def main() -> int:
    tasks = all_tasks()
    growths = {f"scaling:{name}": name for name in scaling.DESIGNS}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help=f"peers, scaling, or any of: {', '.join([*tasks, *growths])}. By default, all.",
    )
    parser.add_argument(
        "--scale", type=float, default=1.0, help="Multiplies the sizes. Targets hold only at 1."
    )
    arguments = parser.parse_args()
    groups = {"peers": list(tasks), "scaling": list(growths)}
    names = [name for each in arguments.names or groups for name in groups.get(each, [each])]
    for name in set(names) - {*tasks, *growths}:
        parser.error(f"There is no task {name!r}. Choose from {', '.join([*tasks, *growths])}.")
    if not 0 < arguments.scale <= 100:
        parser.error("--scale must be above 0, and at most 100.")

    # This process simulates the data, and must leave a GPU's memory to those that are timed.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    began, compared, grown, notes, failed = time.perf_counter(), [], [], [], False
    with tempfile.TemporaryDirectory() as scratch:
        for name in dict.fromkeys(names):
            print(f"{time.perf_counter() - began:4.0f} s  {name}", file=sys.stderr)
            folder = Path(scratch) / name.replace(":", "-")
            folder.mkdir()
            try:
                if name in tasks:
                    compared.append(compare(tasks[name], folder, arguments.scale))
                    notes += compared[-1].missing
                else:
                    grown += scaling.measure(growths[name], folder, arguments.scale)
            except Missing as error:
                notes.append(f"{name} was not run. {error}")
            except Failure as error:
                notes.append(f"FAILED, {name}: {error}")
                failed = True

    judged = arguments.scale == 1
    peers = dict.fromkeys(peer for each in compared for peer, _ in each.theirs)
    blocks = [tables.machine(peers, time.perf_counter() - began)]
    blocks += [tables.speed(compared, judged)] if compared else []
    blocks += [tables.growth(grown, judged)] if grown else []
    print(*blocks, *dict.fromkeys(notes), sep="\n\n")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
