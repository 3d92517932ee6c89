"""Run the scenarios, one to a core, and print a Markdown table for each design.

It exits with 1 if a default interval misses 93 to 97% at the realistic size by more than two Monte
Carlo errors, for any value.
"""

import argparse
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

import numpy as np

from benchmarks.calibration.measuring import DESIGNS, SCENARIOS, measure
from benchmarks.calibration.scenario import DEFAULTS, Line, Scenario
from jaxinc.threads import cores


def monte_carlo_error(line: Line) -> float:
    return (0.95 * 0.05 / line.studies) ** 0.5


def misses(scenario: Scenario, line: Line) -> bool:
    distance = np.abs(np.subtract(line.coverage, 0.95))
    inside = distance <= 0.02 + 2 * monte_carlo_error(line)
    return scenario.judged and line.interval in DEFAULTS and not inside.all()


def cell(line: Line) -> str:
    percent = 100 * np.array(line.coverage)
    text = f"{percent.mean():.1f}"
    if percent.size > 1:
        text += f" ({percent.min():.1f} to {percent.max():.1f})"
    return text + (f", {line.left_out:,} left out" if line.left_out else "")


def rows(scenario: Scenario, small: list[Line], realistic: list[Line]) -> list[str]:
    sizes = f"{scenario.title} | | | *{scenario.small[0]}* | *{scenario.realistic[0]}*"
    return [f"| {sizes} |"] + [
        f"| | {large.interval} | {large.studies:,} ± {100 * monte_carlo_error(large):.1f} "
        f"| {cell(little)} | {cell(large)}{' MISSED' * misses(scenario, large)} |"
        for little, large in zip(small, realistic, strict=True)
    ]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"The start of any of {', '.join(SCENARIOS)}")
    parser.add_argument("--share", type=float, default=1.0, help="Of the usual number of studies")
    parser.add_argument("--keep", type=Path, help="A folder for results, so that a run can resume")
    parser.add_argument("--processes", type=int, default=cores())
    options = parser.parse_args()
    names = [name for name in SCENARIOS if name.startswith(tuple(options.names or [""]))]
    if not names:
        parser.error(f"no scenario begins with {' or '.join(options.names)}")
    if options.keep:
        options.keep.mkdir(parents=True, exist_ok=True)

    # A process for each scenario frees what the last one compiled.
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.processes, spawn, max_tasks_per_child=1) as pool:
        running = {pool.submit(measure, name, options.share, options.keep): name for name in names}
        try:
            found = {running[future]: future.result() for future in as_completed(running)}
        finally:  # A scenario that fails ends the run, without waiting for those not yet begun.
            pool.shutdown(cancel_futures=True)

    for title, design in DESIGNS.items():
        lines = [
            row
            for each in design.SCENARIOS
            if each.name in found
            for row in rows(each, *found[each.name])
        ]
        if lines:
            head = "| Scenario | Interval | Studies | Small | Realistic |\n" + "| --- " * 5 + "|"
            print(f"\n### {title}\n", head, *lines, sep="\n")
    missed = [name for name in names if any(misses(SCENARIOS[name], x) for x in found[name][1])]
    if missed:
        sys.exit(f"Outside 93 to 97%: {', '.join(missed)}")


if __name__ == "__main__":
    main()
