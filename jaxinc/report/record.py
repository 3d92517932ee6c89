"""The record of a run, run.json. It is a stored format: docs/report.md describes it."""

import dataclasses
import enum
import hashlib
import json
import math
import platform
from collections.abc import Mapping
from datetime import UTC, datetime
from importlib import metadata
from pathlib import PurePath
from typing import Any

import jax
import numpy as np

from jaxinc import __version__
from jaxinc.report.analysis import Analysis
from jaxinc.report.files import FORMAT
from jaxinc.tables.origins import arguments_of

FORMAT_VERSION = 1

_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "numpy", "scipy", "pandas", "matplotlib")


def record_of(analysis: Analysis) -> dict[str, Any]:
    """Everything but the `files`, which include the page that shows this."""
    results = [(group, each) for group, outcome in analysis.outcomes for each in outcome.reports]
    sampled = any(report.intervals.posterior is not None for _, report in results)
    record = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": {
            "jaxinc": __version__,
            "python": platform.python_version(),
            **_versions([*_LIBRARIES, *["numpyro"] * sampled]),
        },
        "platform": f"{platform.system()} {platform.machine()}, {jax.default_backend()}",
        "command": analysis.command,
        "options": analysis.options,
        "level": analysis.level,
        "inputs": [
            {
                "name": origin.name,
                "kind": "frame" if origin.path is None else "file",
                "rows": origin.rows,
                "sha256": origin.sha256,
                "reading": origin.reading,
            }
            for origin in analysis.inputs
        ],
        "results": [
            {
                "group": group,
                "model": type(report.model).__name__,
                "arguments": arguments_of(report.model),
                "intervals": report.intervals.record,
            }
            for group, report in results
        ],
        "warnings": list(analysis.warnings),
    }
    return _plain(record)


def record_bytes(record: Mapping[str, Any], files: Mapping[str, bytes]) -> bytes:
    sums = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    text = json.dumps({**record, "files": sums}, indent=1, ensure_ascii=False, allow_nan=False)
    return f"{text}\n".encode(errors="replace")


def _versions(names: list[str]) -> dict[str, str]:
    found = {}
    for name in names:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return found


def _plain(value: Any) -> Any:
    """What JSON can hold. No table's cells get here, nor an address in memory."""
    if isinstance(value, enum.Enum):
        return _plain(value.value)
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, PurePath):
        return str(value)
    if isinstance(value, Mapping):
        return {str(name): _plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple | range | set):
        return [_plain(each) for each in value]
    if hasattr(value, "frame") or hasattr(value, "columns"):
        return "(a table)"
    if (arguments := arguments_of(value)) is not None:
        return {"model": type(value).__name__, "arguments": _plain(arguments)}
    if dataclasses.is_dataclass(value):
        fields = {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
        return {"family": type(value).__name__, **_plain(fields)}
    if callable(value):
        return f"(the function {getattr(value, '__name__', type(value).__name__)})"
    return value.isoformat() if hasattr(value, "isoformat") else f"(a {type(value).__name__})"
