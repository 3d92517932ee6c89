"""Running each side of a task, and checking that they agree."""

import json
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from benchmarks.speed.processes import Failure, Process, jax_cache, run
from benchmarks.speed.task import Answers, Missing, Peer, Rival, Task, scaled

# A peer that takes longer than this is run once: its noise and its warming up no longer matter.
_SLOW = 4.0


@dataclass(frozen=True)
class Side:
    """What was measured of one side.

    Attributes:
        compiled: The seconds of the work, or of one of its `count`; None for a command alone.
        whole: A process that reads the files and does the work once; for jaxinc, with its cache.
        first: jaxinc's process with an empty cache.
    """

    label: str
    compiled: float | None
    answers: Answers
    whole: Process
    first: Process | None = None
    rival: Rival | None = None


@dataclass(frozen=True)
class Comparison:
    ours: Side
    theirs: list[tuple[Peer, Side]] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)


def compare(task: Task, folder: Path, scale: float) -> Comparison:
    settings = {**task.settings, **scaled(task.sizes, scale)}
    task.prepare(folder, SimpleNamespace(**settings))
    found = Comparison(_ours(task, folder, settings))
    for rival in task.rivals:
        try:
            rival.peer.require()
        except Missing as error:
            found.missing.append(str(error))
            continue
        side = _theirs(rival, folder, settings | scaled(rival.settings, scale))
        try:
            task.agree(found.ours.answers, side.answers)
        except AssertionError as error:
            raise Failure(f"jaxinc and {rival.peer.name} disagree. {error}") from None
        found.theirs.append((rival.peer, side))
    return found


def _ours(task: Task, folder: Path, settings: dict[str, Any]) -> Side:
    def script(how: str) -> Process:
        assert task.ours is not None
        side = _python(task.ours.__module__, task.ours.__name__, settings)
        return run([*side, how], folder, **jax_cache(folder / "cache"))

    def whole() -> Process:
        if task.command is None:
            return script("once")
        command = [sys.executable, "-m", "jaxinc", *task.command.format(**settings).split()]
        return run([*command, "--format", "csv"], folder, XDG_CACHE_HOME=folder / "home")

    first, later = whole(), _quickest(whole)
    if task.command is not None and first.output != later.output:
        raise Failure("The command's results changed once it had a cache.")
    compiled, answers = _work(script("repeated")) if task.ours else (None, {})
    return Side(task.title.format(**settings), compiled, answers, later, first)


def _theirs(rival: Rival, folder: Path, settings: dict[str, Any]) -> Side:
    adapters, adapter = Path(__file__).with_name("peers"), rival.peer.adapter
    side = _python(f"{__package__}.peers.{adapter}", folder.name, settings)
    if rival.peer.in_r:
        side = ["Rscript", adapters / "side.R", adapters / adapter, *side[-2:]]
    whole = _quickest(lambda: run([*side, "once"], folder))
    compiled, answers = _work(whole)
    if answers and whole.seconds < 2 * _SLOW:
        compiled = min(compiled, _work(run([*side, "repeated"], folder))[0])
    return Side(rival.how.format(**settings), compiled, answers, whole, rival=rival)


def _python(module: str, function: str, settings: dict[str, Any]) -> list[object]:
    return [sys.executable, "-m", f"{__package__}.side", module, function, json.dumps(settings)]


def _quickest(start: Callable[[], Process]) -> Process:
    once = start()
    return once if once.seconds > _SLOW else min(once, start())


def _work(process: Process) -> tuple[float, Answers]:
    found = json.loads(process.output.splitlines()[-1])
    return found["seconds"] / found["answers"].get("count", 1), found["answers"]
