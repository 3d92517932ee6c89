"""Writing a set of files whole, or not at all."""

import io
import os
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from jaxinc.errors import InputError


def figure_bytes(figure: Any, kind: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=150)
    return buffer.getvalue()


def write_files(folder: Path, files: Mapping[str, bytes], inputs: Iterable[Path] = ()) -> None:
    """Write every file aside first and then move each into place. None may replace an input."""
    sources = [source for source in inputs if source.exists()]
    for target in (folder / name for name in files):
        if target.is_dir():
            raise InputError(f"{target} is a folder, so a file of results cannot take its name.")
        if target.exists() and any(target.samefile(source) for source in sources):
            raise InputError(
                f"{target} is an input and would be overwritten. Choose another folder."
            )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".jaxinc-") as aside:
            for name, content in files.items():
                Path(aside, name).write_bytes(content)
            for name in files:
                os.replace(Path(aside, name), folder / name)
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}.") from None
