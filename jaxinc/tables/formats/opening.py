"""Telling a file's format from its first bytes, and unpacking it within the limits."""

import difflib
import gzip
import zipfile
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import IO

from jaxinc.errors import InputError, some
from jaxinc.tables.formats.delimited import read_delimited
from jaxinc.tables.formats.frames import read_parquet
from jaxinc.tables.formats.sheet import Sheet
from jaxinc.tables.formats.statistical import PROGRAMS, read_statistical
from jaxinc.tables.formats.workbook import read_workbook
from jaxinc.tables.limits import LIMITS, check_size
from jaxinc.tables.reading import Reading

_SIGNATURES = {
    b"PK\x03\x04": "zip",
    b"\x1f\x8b": "gzip",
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


def read_file(path: Path, name: str, reading: Reading, named: Collection[str]) -> Sheet:
    try:
        kind = _kind(path)
        if reading.sheet is not None and kind != "workbook":
            raise InputError(f"{name} is not a workbook, so it has no sheet {reading.sheet!r}.")
        if kind == "workbook":
            return read_workbook(path.read_bytes(), name, reading, named)
        if kind == "parquet":
            return read_parquet(path, name)
        if kind in PROGRAMS:
            return read_statistical(path, kind, name, reading)
        return read_delimited(_text(path, kind, name), name, reading, named)
    except FileNotFoundError:
        beside = [each.name for each in path.parent.glob("*")]
        close = difflib.get_close_matches(path.name, beside, n=1, cutoff=0.75)
        guess = f" Did you mean {path.with_name(close[0])}?" if close else ""
        raise InputError(f"{name} does not exist.{guess}") from None
    except (OSError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{name} cannot be read: {reason}.") from None


def _kind(path: Path) -> str:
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


def _text(path: Path, kind: str, name: str) -> bytes:
    if kind == "zip":
        with zipfile.ZipFile(path) as archive:
            member = _only_table(archive, name)
            try:
                with archive.open(member) as file:
                    return _within_limits(file, name)
            except (RuntimeError, NotImplementedError) as error:  # A password, or a rare method.
                raise InputError(f"{name} cannot be unpacked: {error}. Unzip it first.") from None
    if kind == "gzip":
        with gzip.open(path) as unpacked:
            return _within_limits(unpacked, name)
    check_size(name, "bytes of text", path.stat().st_size)
    with path.open("rb") as file:
        small = path.stat().st_size <= LIMITS["rows"]
        return file.read() if small else _within_limits(file, name)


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


def _within_limits(file: IO[bytes] | gzip.GzipFile, name: str) -> bytes:
    """The file's bytes, which are first counted without being kept."""
    size = newlines = returns = 0
    while chunk := file.read(1 << 22):
        size += len(chunk)
        newlines, returns = newlines + chunk.count(b"\n"), returns + chunk.count(b"\r")
        check_size(name, "bytes of text", size)
        check_size(name, "rows", max(newlines, returns) - 1)
    file.seek(0)
    return file.read()
