"""Telling a file's format from its first bytes, and unpacking it within the limits."""

import bz2
import difflib
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa

from jaxinc.errors import InputError, some
from jaxinc.tables.formats.delimited import read_delimited
from jaxinc.tables.formats.frames import PROGRAMS, read_parquet, read_statistical
from jaxinc.tables.formats.sheet import Sheet
from jaxinc.tables.formats.workbook import read_workbook
from jaxinc.tables.reading import LIMITS, Reading, check_size

_SIGNATURES = {
    b"PK\x03\x04": "zip",
    b"\x1f\x8b": "gzip",
    **{b"BZh%d1AY&SY" % level: "bzip2" for level in range(1, 10)},
    b"\xfd7zXZ\0": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"PAR1\x15": "parquet",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"HEADER RECORD*": "xport",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
}
# Formats without a signature, at least in their older versions.
_SUFFIXES = {".dta": "dta", ".por": "por", ".parquet": "parquet"}
_OPENERS: dict[str, Callable[[Path], Any]] = {
    "text": lambda path: path.open("rb"),
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
    "zstd": lambda path: pa.input_stream(path, compression="zstd"),
}
TEXT_KINDS = ("zip", *_OPENERS)


def read_file(path: Path, name: str, reading: Reading, named: Collection[str]) -> Sheet:
    with reading_file(path, name):
        kind = kind_of(path)
        if reading.sheet is not None and kind != "workbook":
            raise InputError(f"{name} is not a workbook, so it has no sheet {reading.sheet!r}.")
        if kind == "workbook":
            return read_workbook(path.read_bytes(), name, reading, named)
        if kind == "parquet":
            return read_parquet(path, name)
        if kind in PROGRAMS:
            return read_statistical(path, kind, name, reading)
        if kind != "text" or path.stat().st_size > min(LIMITS["rows"], LIMITS["bytes of text"]):
            _check_limits(path, kind, name)
        with unpacked(path, kind, name) as file:
            return read_delimited(file.read(), name, reading, named)


@contextmanager
def reading_file(path: Path, name: str) -> Iterator[None]:
    """Say in plain words why a file cannot be read."""
    try:
        yield
    except FileNotFoundError:
        beside = [each.name for each in path.parent.glob("*")]
        close = difflib.get_close_matches(path.name, beside, n=1, cutoff=0.75)
        guess = f" Did you mean {path.with_name(close[0])}?" if close else ""
        raise InputError(f"{name} does not exist.{guess}") from None
    except (OSError, EOFError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
        reason = getattr(error, "strerror", None) or error
        cut = isinstance(error, EOFError) or "runcated" in str(error)
        advice = " It seems to have been cut short: copy it again." * cut
        raise InputError(f"{name} cannot be read: {reason}.{advice}") from None


def kind_of(path: Path) -> str:
    """Such as "parquet", or one of `TEXT_KINDS`."""
    if not path.is_file():  # A pipe can be read only once.
        return "text"
    with path.open("rb") as file:
        start = file.read(16)
    kind = next((kind for mark, kind in _SIGNATURES.items() if start.startswith(mark)), None)
    if kind == "zip":
        with zipfile.ZipFile(path) as archive:
            if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                return "workbook"
    return kind or _SUFFIXES.get(path.suffix.lower(), "text")


@contextmanager
def unpacked(path: Path, kind: str, name: str) -> Iterator[Any]:
    """A binary file of the text."""
    if kind != "zip":
        with _OPENERS[kind](path) as file:
            yield file
        return
    with zipfile.ZipFile(path) as archive:
        try:
            member = archive.open(_only_table(archive, name))
        except (RuntimeError, NotImplementedError) as error:  # A password, or a rare method.
            raise InputError(f"{name} cannot be unpacked: {error}. Unzip it first.") from None
        with member:
            yield member


def _only_table(archive: zipfile.ZipFile, name: str) -> str:
    files = [each for each in archive.namelist() if not each.startswith("__MACOSX")]
    for suffixes in ((".csv", ".tsv"), (".txt",)):
        found = [each for each in files if each.lower().endswith(suffixes)]
        if len(found) == 1:
            return found[0]
        if found:
            break
    raise InputError(
        f"{name} does not hold just one text table, but {some(files)}. Unzip it first."
    )


def _check_limits(path: Path, kind: str, name: str) -> None:
    """Count the bytes and rows, without keeping them."""
    if kind == "text":
        check_size(name, "bytes of text", path.stat().st_size)
    size = newlines = returns = 0
    with unpacked(path, kind, name) as file:
        while chunk := file.read(1 << 22):
            size += len(chunk)
            newlines, returns = newlines + chunk.count(b"\n"), returns + chunk.count(b"\r")
            check_size(name, "bytes of text", size)
            check_size(name, "rows", max(newlines, returns) - 1)
