"""The results as Markdown, aligned so that a terminal shows them well too."""

import platform
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from benchmarks.speed.compare import Comparison, Side
from benchmarks.speed.scaling import Growth
from benchmarks.speed.task import IMPORTS, Peer


def machine(peers: Iterable[Peer], seconds: float) -> str:
    import jax

    from jaxinc.threads import cores

    about = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", about.read_text()) if about.exists() else None
    kinds = Counter(f"{device.platform} ({device.device_kind})" for device in jax.devices())
    devices = ", ".join(f"{count} × {kind}" for kind, count in kinds.items())
    versions = [f"Python {platform.python_version()}", f"jax {jax.__version__}"]
    versions += [f"{peer.name} {peer.version}" for peer in peers if peer is not IMPORTS]
    return (
        f"{named[1] if named else platform.machine()}, {cores()} cores, {platform.system()}. "
        f"JAX's devices: {devices}. The run took {seconds / 60:.1f} minutes.\n"
        f"{', '.join(versions)}."
    )


def speed(comparisons: Sequence[Comparison], judged: bool) -> str:
    rows = [["Task, and its peers", "Compiled", "Ratio", "Process", "Ratios", "Peak MB", "Target"]]
    for each in comparisons:
        ours = each.ours
        assert ours.first is not None
        times = f"{_time(ours.first.seconds)}, then {_time(ours.whole.seconds)}"
        memory = f"{ours.first.megabytes:,.0f}, then {ours.whole.megabytes:,.0f}"
        rows.append([f"**{ours.label}**", _time(ours.compiled), "", times, "", memory, ""])
        rows += [_beside(ours, theirs, judged) for _, theirs in each.theirs]
    return _markdown(rows)


def _beside(ours: Side, theirs: Side, judged: bool) -> list[str]:
    assert ours.first is not None and theirs.rival is not None
    compiled = ours.compiled and theirs.compiled and theirs.compiled / ours.compiled
    first, later = (theirs.whole.seconds / each.seconds for each in (ours.first, ours.whole))
    targets = ("compiled", theirs.rival.compiled, compiled), ("later", theirs.rival.later, later)
    verdicts = [
        f"{name} {_number(target)}: {_verdict(ratio >= target)}"
        for name, target, ratio in targets
        if judged and target and ratio
    ]
    return [
        theirs.label,
        _time(theirs.compiled) if compiled else "",
        _number(compiled) if compiled else "",
        _time(theirs.whole.seconds),
        f"{_number(first)}, then {_number(later)}",
        f"{theirs.whole.megabytes:,.0f}",
        "; ".join(verdicts),
    ]


def growth(growths: Sequence[Growth], judged: bool) -> str:
    rows = [["Design", "n", "Work", "Time", "Growth", "MB", "Growth", "Peak MB", "n log n"]]
    for each in growths:
        verdict = f"{each.limit:.1f}: {_verdict(each.is_within_limit)}"
        if each.most_megabytes:
            verdict += f"; {each.most_megabytes:,} MB: {_verdict(each.peak < each.most_megabytes)}"
        rows.append(
            [
                each.design,
                " → ".join(f"{size:,}" for size in each.sizes),
                each.work,
                " → ".join(map(_time, each.seconds)),
                f"{each.time_growth:.1f}",
                " → ".join(f"{size:,.0f}" for size in each.megabytes),
                f"{each.memory_growth:.1f}",
                f"{each.peak:,.0f}",
                verdict if judged else "",
            ]
        )
    return _markdown(rows)


def _verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def _number(value: float, digits: int = 2) -> str:
    return f"{value:,.0f}" if value >= 10 ** (digits - 1) else f"{value:.{digits}g}"


def _time(seconds: float | None) -> str:
    if seconds is None:
        return ""
    unit, size = next(each for each in _UNITS if seconds >= each[1] or each is _UNITS[-1])
    return f"{_number(seconds / size)} {unit}"


_UNITS = ("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)


def _markdown(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)
