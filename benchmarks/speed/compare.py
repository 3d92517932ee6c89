"""Running each side of a task, and checking that they agree."""

import json
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from benchmarks.speed.processes import Failure, Process, jax_cache, run
from benchmarks.speed.task import Answers, Missing, Peer, Rival, Task, scaled

# A peer whose work takes longer than this does it once: its warming up no longer matters.
_SLOW = 3.0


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

    first, later = whole(), _quickest(whole, task.rivals)
    if task.command is not None and first.output != later.output:
        raise Failure("The command's results changed once it had a cache.")
    compiled, answers = _work(script("repeated")) if task.ours else (None, {})
    return Side(task.title.format(**settings), compiled, answers, later, first)


def _theirs(rival: Rival, folder: Path, settings: dict[str, Any]) -> Side:
    adapters, adapter = Path(__file__).with_name("peers"), rival.peer.adapter
    side = _python(f"{__package__}.peers.{adapter}", folder.name, settings)
    if rival.peer.in_r:
        side = ["Rscript", adapters / "side.R", adapters / adapter, *side[-2:]]
    whole = _quickest(lambda: run([*side, "once"], folder), [rival])
    compiled, answers = _work(whole)
    if answers and compiled * answers.get("count", 1) < _SLOW:
        compiled = min(compiled, _work(run([*side, "repeated"], folder))[0])
    return Side(rival.how.format(**settings), compiled, answers, whole, rival=rival)


def _python(module: str, function: str, settings: dict[str, Any]) -> list[object]:
    return [sys.executable, "-m", f"{__package__}.side", module, function, json.dumps(settings)]


def _quickest(start: Callable[[], Process], rivals: Sequence[Rival]) -> Process:
    """The best of three where a target rests on it, and otherwise the only one."""
    return min(start() for _ in range(3 if any(rival.later for rival in rivals) else 1))


def _work(process: Process) -> tuple[float, Answers]:
    found = json.loads(process.output.splitlines()[-1])
    return found["seconds"] / found["answers"].get("count", 1), found["answers"]
