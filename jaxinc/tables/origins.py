"""Where each table came from, for the record of a run."""

import functools
import hashlib
import inspect
import os
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from jaxinc.errors import collect_notes

_collectors: ContextVar[tuple[list["Origin"], ...]] = ContextVar("origins", default=())


@dataclass(frozen=True, eq=False)
class Origin:
    """A file, or a frame, as it was when it was read.

    Attributes:
        path: Absolute; None for a frame.
        content: The SHA-256 of a file's bytes. A frame is kept, and summed only if it is asked for.
        reading: The reading options that were stated.
    """

    name: str
    path: Path | None
    rows: int
    content: str | pd.DataFrame
    reading: Mapping[str, Any]

    @classmethod
    def of(
        cls, name: str, path: Path | None, frame: pd.DataFrame, reading: Mapping[str, Any]
    ) -> "Origin":
        if path is None or not path.is_file():  # A pipe can be read only once.
            return cls(name, None, len(frame), frame, reading)
        return cls(name, path.absolute(), len(frame), file_checksum(path), reading)

    @functools.cached_property
    def sha256(self) -> str:
        """Of a file's bytes, or of a frame as CSV without its index."""
        if isinstance(self.content, str):
            return self.content
        digest = hashlib.sha256()
        for first in range(0, self.rows, 100_000):
            rows = self.content.iloc[first : first + 100_000]
            text = rows.to_csv(index=False, header=not first, lineterminator="\n")
            digest.update(text.encode(errors="replace"))
        return digest.hexdigest()


def file_checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def announce(origin: Origin | None) -> None:
    """Tell the models that are being built of a table that they use."""
    for origins in _collectors.get():
        if origin is not None and origin not in origins:
            origins.append(origin)


def recording(init: Callable[..., None]) -> Callable[..., None]:
    """A model's `__init__`, which also keeps its tables, its arguments and its warnings."""
    signature = inspect.signature(init)

    @functools.wraps(init)
    def wrapper(self: Any, *args: Any, **options: Any) -> None:
        origins: list[Origin] = []
        token = _collectors.set((*_collectors.get(), origins))
        try:
            with collect_notes() as notes:
                init(self, *args, **options)
        finally:
            _collectors.reset(token)
        given = list(signature.bind(self, *args, **options).arguments.items())[1:]
        vars(self)["_notes"] = [*vars(self).get("_notes", ()), *notes]
        vars(self).update(_origins=tuple(origins), _arguments=_without_data(dict(given)))

    return wrapper


def arguments_of(model: Any) -> Mapping[str, Any] | None:
    """Those that a model was given, without its tables; None for anything but a model."""
    return getattr(model, "_arguments", None)


def origins_of(value: Any) -> list[Origin]:
    """A model's tables, after those of any models that it was made from."""
    if isinstance(value, Mapping | list):
        parts = value.values() if isinstance(value, Mapping) else value
        return [origin for part in parts for origin in origins_of(part)]
    return [*origins_of(value._arguments), *value._origins] if hasattr(value, "_origins") else []


def _without_data(value: Any) -> Any:
    """A copy with a few words in place of each table and long array."""
    if isinstance(value, Mapping):
        return {name: _without_data(each) for name, each in value.items()}
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    if isinstance(value, pd.DataFrame) or hasattr(value, "frame") or hasattr(value, "schema"):
        return "(a table)"
    if isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0:
        return list(map(_without_data, value)) if len(value) <= 200 else "(a long array)"
    return value
