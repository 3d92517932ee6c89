"""Writing a set of files whole, or not at all."""

import contextlib
import io
import json
import os
import re
import signal
import tempfile
import threading
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from jaxinc.errors import InputError, some, warn
from jaxinc.tables.origins import file_checksum

ALWAYS = PAGE, RESULTS, RECORD = "report.html", "results.csv", "run.json"
FORMAT = "jaxinc-run"

_NOT_IN_XML = re.compile(rb"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def figure_bytes(figure: Any, kind: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=150, metadata={"Date": None} if kind == "svg" else None)
    return _NOT_IN_XML.sub(b" ", buffer.getvalue()) if kind == "svg" else buffer.getvalue()


def write_files(folder: Path, files: Mapping[str, bytes], stale: Collection[str] = ()) -> None:
    """Put all `files` in place and remove the `stale` ones, or else leave the folder as it was."""
    _refuse_folders(folder, files)
    with _writing(folder), _undisturbed():
        made = [each for each in (folder, *folder.parents) if not each.exists()]
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder, prefix=".jaxinc-") as aside:
                _swap(folder, Path(aside), files, stale)
        except BaseException:
            for each in made:
                with contextlib.suppress(OSError):
                    each.rmdir()
            raise


def check_writable(folder: Path) -> None:
    """Try it, and leave no trace. Permissions say nothing of a full disk, or of a name too long."""
    with _writing(folder), _undisturbed():
        missing = [each for each in (folder, *folder.parents) if not os.path.lexists(each)]
        nearest = missing[-1].parent if missing else folder
        if not nearest.is_dir():
            kind = "a file" if nearest.exists() else "a link to nothing"
            raise InputError(f"Cannot write to {folder}: {nearest} is {kind}.")
        with tempfile.TemporaryDirectory(dir=nearest, prefix=".jaxinc-") as aside:
            for each in missing:
                Path(aside, each.name).mkdir(exist_ok=True)
            with tempfile.TemporaryFile(dir=aside) as trial:
                trial.write(bytes(4096))


def check_folder(folder: Path, names: Collection[str], inputs: Iterable[Path]) -> list[str]:
    """Refuse to replace an input, or any file but those of an earlier report, unchanged.

    Returns:
        The earlier report's other files, which are stale once `names` are written.
    """
    check_writable(folder)
    with _writing(folder):
        _refuse_folders(folder, names)
        sources, earlier = [source for source in inputs if source.exists()], _earlier_files(folder)

        def is_input(path: Path) -> bool:
            return path.exists() and any(path.samefile(source) for source in sources)

        def is_ours(name: str) -> bool:
            path = folder / name
            if name not in earlier or path.is_symlink() or not path.is_file():
                return False
            return name == RECORD or file_checksum(path) == earlier[name]

        for name in names:
            if is_input(folder / name):
                raise InputError(
                    f"{folder / name} is an input and would be overwritten. Choose another folder."
                )
            if os.path.lexists(folder / name) and not is_ours(name):
                why = (
                    "has been changed since it was written"
                    if name in earlier
                    else ("is not from an earlier report")
                )
                raise InputError(
                    f"{folder / name} {why}, and would be overwritten. Move it, or choose another "
                    "folder."
                )
        others = [name for name in earlier if name not in names]
        return [name for name in others if is_ours(name) and not is_input(folder / name)]


def warn_of_leftovers(folder: Path, current: Collection[str]) -> None:
    """Name the earlier report's files that will stay, though they are no part of this one."""
    if kept := [name for name in _earlier_files(folder) if name not in current]:
        warn(
            f"{folder} keeps {some(kept)} from an earlier run: changed since, and no part of this "
            "report."
        )


def _earlier_files(folder: Path) -> dict[str, str]:
    """The checksums in the folder's record, for those files that are in the folder itself."""
    try:
        record = json.loads((folder / RECORD).read_bytes())
        listed = {**record["files"], RECORD: ""} if record["format"] == FORMAT else {}
    except (OSError, ValueError, KeyError, TypeError):
        return {}
    return {name: listed[name] for name in sorted(os.listdir(folder)) if name in listed}


def _refuse_folders(folder: Path, names: Iterable[str]) -> None:
    for target in (folder / name for name in names):
        if os.path.isdir(target):
            raise InputError(f"{target} is a folder, so a file of results cannot take its name.")


def _swap(folder: Path, aside: Path, files: Mapping[str, bytes], stale: Collection[str]) -> None:
    for name, content in files.items():
        (aside / f"new-{name}").write_bytes(content)
    old = [name for name in (*files, *stale) if os.path.lexists(folder / name)]
    moves = [(folder / name, aside / f"old-{name}") for name in old]
    moves += [(aside / f"new-{name}", folder / name) for name in files]
    done = []
    try:
        for source, target in moves:
            os.replace(source, target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            os.replace(target, source)
        raise


@contextlib.contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}.") from None


@contextlib.contextmanager
def _undisturbed() -> Iterator[None]:
    """Put off Ctrl-C, and a request to end, until the block is over."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []
    handlers = {
        number: signal.signal(number, lambda number, _: held.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(number) is not None
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for caught in held[:1]:
            signal.raise_signal(caught)
