"""Runs one Python side: python -m benchmarks.speed.side MODULE FUNCTION SETTINGS once|repeated

It prints JSON: the answers, and the shortest time of the work. peers/side.R does the same for R.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from importlib import import_module
from types import SimpleNamespace
from typing import Any


def fastest(work: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """The shortest wall time, and the result. Results are NumPy, so a GPU has finished by then."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def repeats_for(seconds: float) -> int:
    """Enough to see past the machine's noise, in about a second."""
    return max(2, min(50, int(1 / seconds)))


def _plain(answer: Any) -> Any:
    """An answer that is a function is worked out only now, so that it is not timed."""
    return answer() if callable(answer) else answer.tolist()


if __name__ == "__main__":
    module, function, settings, repeated = sys.argv[1:]
    warnings.simplefilter("ignore")
    work = getattr(import_module(module), function)(SimpleNamespace(**json.loads(settings)))
    seconds, answers = fastest(work, 1)
    if repeated == "repeated":
        again = fastest(work, 1)[0]
        seconds = again if again > 1 else min(again, fastest(work, repeats_for(again))[0])
    print(json.dumps({"seconds": seconds, "answers": answers}, default=_plain))
