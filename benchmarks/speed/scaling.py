"""Each design's time and memory at its usual size and at ten times that.

Both are those of the work alone, once it is compiled: imports and the compiler cost the same at any
size, and would hide a square.
"""

import contextlib
import ctypes
import gc
import json
import math
import re
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.speed.designs import DESIGNS as DESIGNS
from benchmarks.speed.processes import run
from benchmarks.speed.side import fastest, repeats_for
from benchmarks.speed.task import scaled

# Less than this is lost among what the allocators hold back, so it counts as this.
_LEAST_MEGABYTES = 4.0
_STATUS = Path("/proc/self/status")


@dataclass(frozen=True)
class Growth:
    """One kind of work at two sizes. `peak` is that of the design's whole process."""

    design: str
    work: str
    sizes: list[int]
    seconds: list[float]
    megabytes: list[float]
    peak: float
    most_megabytes: int | None = None

    @property
    def limit(self) -> float:
        small, large = self.sizes
        return large * math.log(large) / (small * math.log(small))

    @property
    def time_growth(self) -> float:
        return self.seconds[1] / self.seconds[0]

    @property
    def memory_growth(self) -> float:
        small, large = (max(each, _LEAST_MEGABYTES) for each in self.megabytes)
        return large / small

    @property
    def is_within_limit(self) -> bool:
        return self.time_growth <= self.limit and not self.memory_growth > self.limit


def measure(name: str, folder: Path, scale: float) -> list[Growth]:
    design = DESIGNS[name]
    usual = scaled({"size": design.size}, scale)["size"]
    sizes = [usual, 10 * usual]
    process = run([sys.executable, "-m", __name__, name, *sizes], folder)
    return [
        Growth(design.title, work, sizes, *found, process.megabytes, design.most_megabytes)
        for work, found in json.loads(process.output).items()
    ]


def _cost(work: Callable[[], Any]) -> tuple[float, float]:
    """The seconds, and the memory above what the process held before; NaN where Linux is not."""
    work()
    gc.collect()
    before = math.nan
    with contextlib.suppress(OSError, AttributeError):
        import pyarrow

        pyarrow.default_memory_pool().release_unused()
        ctypes.CDLL(None).malloc_trim(0)
        _STATUS.with_name("clear_refs").write_text("5")  # The peak starts again from here.
        before = _peak()
    seconds = fastest(work, 1)[0]
    megabytes = before if math.isnan(before) else _peak() - before
    # That run had to get its memory back from the system, so both sizes are timed again.
    return min(seconds, fastest(work, max(3, repeats_for(seconds)))[0]), megabytes


def _peak() -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", _STATUS.read_text())[0]) * 1024 / 1e6


def _costs(name: str, size: int) -> dict[str, tuple[float, float]]:
    design = DESIGNS[name]
    fit = design.prepare(size)
    costs = {"Fit": _cost(lambda: design.ask(fit()))}
    if design.replicates:
        fitted = fit()
        work = f"{design.replicates:,} replicates"
        costs[work] = _cost(lambda: design.ask(fitted.bootstrap(design.replicates)))
    return costs


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    small, large = (_costs(sys.argv[1], int(size)) for size in sys.argv[2:])
    print(json.dumps({work: list(zip(small[work], large[work], strict=True)) for work in small}))
