"""What a task and a peer consist of."""

import functools
import pkgutil
import shutil
import subprocess
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

Answers = dict[str, Any]
Work = Callable[[], Answers]


class Missing(Exception):
    """A peer is not installed."""


@dataclass(frozen=True)
class Peer:
    """A library, with its adapter in peers/. That is an R file or a Python module."""

    name: str
    adapter: str

    @property
    def in_r(self) -> bool:
        return self.adapter.endswith(".R")

    @functools.cached_property
    def version(self) -> str | None:
        """None if the peer, or what its adapter reads and writes with, is not installed."""
        if not self.in_r:
            try:
                return metadata.version(self.name)
            except metadata.PackageNotFoundError:
                return None
        if shutil.which("Rscript") is None:
            return None
        names = f"c('{self.name}', 'data.table', 'jsonlite')"
        code = f"cat(sapply({names}, function(name) format(packageVersion(name)))[1])"
        done = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True)
        return None if done.returncode else done.stdout

    def require(self) -> None:
        if self.version is None:
            command = f"pip install {self.name.lower()}"
            if self.in_r:
                command = f"apt install r-cran-{{{self.name.lower()},data.table,jsonlite}}"
            raise Missing(f"{self.name} is missing. To install it: `{command}`")


SURVIVAL, EPI, POPEPI, ETM, DESOLVE = (
    Peer(name, f"{name}.R") for name in ("survival", "Epi", "popEpi", "etm", "deSolve")
)
LIFELINES = Peer("lifelines", "with_lifelines")
NUMPY = Peer("NumPy", "with_numpy")
NUMPYRO = Peer("NumPyro", "with_numpyro")
IMPORTS = Peer("diffrax", "imports")


@dataclass(frozen=True)
class Rival:
    """One peer's side of a task: the function of the task's name in its adapter.

    Attributes:
        how: For the table. It may name settings, as in "{replicates:,} replicates".
        compiled, later: Targets: how many times faster jaxinc should be once compiled, and as a
            whole process with its cache.
        settings: Those that differ from jaxinc's.
    """

    peer: Peer
    how: str
    compiled: float | None = None
    later: float | None = None
    settings: Mapping[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Task:
    """One job for jaxinc and its peers.

    Attributes:
        title: For the table. It may name settings.
        sizes: The settings that --scale multiplies.
        prepare: Writes the data into a folder, given the settings.
        ours: jaxinc's side in Python; None if only the command is timed.
        command: The same job as arguments of `jaxinc`, which may name settings. Without one, the
            whole process is that of `ours`.
        agree: Raises an AssertionError unless jaxinc's answers and a peer's agree. Where they hold
            a `count`, such as of replicates, compiled times are for one of those.
    """

    title: str
    sizes: Mapping[str, int]
    prepare: Callable[[Path, Any], None]
    ours: Callable[[Any], Work] | None
    command: str | None
    rivals: Sequence[Rival]
    agree: Callable[[Answers, Answers], None]
    settings: Mapping[str, Any] = field(default_factory=dict)


def scaled(sizes: Mapping[str, int], scale: float) -> dict[str, int]:
    return {name: max(round(size * scale), min(size, 20)) for name, size in sizes.items()}


def all_tasks() -> dict[str, Task]:
    modules = pkgutil.iter_modules([str(Path(__file__).with_name("tasks"))])
    return {name: import_module(f"{__package__}.tasks.{name}").TASK for _, name, _ in modules}
