"""Timing a whole process."""

import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

_ROOT = Path(__file__).parents[2]
# A child starts with its parent's peak memory, so the command is run from a small process.
_LAUNCHER = """
import os, subprocess, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0)
megabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
print(f"\\n{time.perf_counter() - start} {megabytes}", end="")
sys.exit(status != 0)
"""
# An installed package has its bytecode, and a user's first run has no cache of compiled code.
_UNSET = ("PYTHONDONTWRITEBYTECODE", "JAXINC_CACHE", "JAX_COMPILATION_CACHE_DIR")


class Failure(Exception):
    """A side crashed, or the answers differ."""


class Process(NamedTuple):
    """Its wall time, its peak of resident memory, and its standard output."""

    seconds: float
    megabytes: float
    output: str


def run(command: Sequence[object], folder: Path, **variables: object) -> Process:
    env = {name: value for name, value in os.environ.items() if name not in _UNSET}
    env |= {name: str(value) for name, value in variables.items()}
    env["PYTHONPATH"] = os.pathsep.join(filter(None, [str(_ROOT), env.get("PYTHONPATH")]))
    words = list(map(str, command))
    launch = [sys.executable, "-S", "-c", _LAUNCHER, *words]
    done = subprocess.run(launch, cwd=folder, env=env, capture_output=True, text=True)
    if done.returncode:
        raise Failure(f"`{' '.join(words)}` ended with:\n{done.stderr}")
    output, _, usage = done.stdout.rpartition("\n")
    seconds, megabytes = map(float, usage.split())
    return Process(seconds, megabytes, output)


def jax_cache(folder: Path) -> dict[str, object]:
    """The variables with which a script keeps its compiled code."""
    return {"JAX_COMPILATION_CACHE_DIR": folder, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": 0}
