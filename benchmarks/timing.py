"""Timing and reporting that the benchmarks share."""

import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The shortest wall time of `work`, which must wait for its own result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


# A child starts with its parent's peak memory, so the command is run from a small process.
_LAUNCHER = """
import os, subprocess, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL).pid, 0)
print(time.perf_counter() - start, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3))
sys.exit(status != 0)
"""


def process(command: Sequence[object], env: Mapping[str, str] | None = None) -> tuple[float, float]:
    """The wall time in seconds and the peak memory in MB of a whole process."""
    launch = [sys.executable, "-c", _LAUNCHER, *map(str, command)]
    done = subprocess.run(launch, capture_output=True, text=True, env={**os.environ, **(env or {})})
    if done.returncode:
        sys.exit(f"{command} failed:\n{done.stderr}")
    wall, memory = map(float, done.stdout.split())
    return wall, memory


def rscript(name: str, *arguments: object) -> Any:
    """Run an R script from this folder, and return the JSON that it prints."""
    if shutil.which("Rscript") is None:
        sys.exit("This benchmark needs R. The manual's page on benchmarks lists the packages.")
    command = ["Rscript", str(Path(__file__).with_name(name)), *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def report_ratio(what: str, ours: float, theirs: float, target: float) -> None:
    verdict = "met" if theirs / ours >= target else "MISSED"
    print(
        f"{what}: {ours:.3g} s against {theirs:.3g} s, {theirs / ours:,.1f} times faster "
        f"(target {target:,g}, {verdict})"
    )
