"""Standard output and standard error: always UTF-8, and a reader who leaves stops no work."""

import errno
import io
import os
import sys

import typer

from jaxinc.errors import InputError

# Windows reports a pipe that was closed as an invalid argument.
_CLOSED = (errno.EPIPE, errno.EINVAL)


def use_utf8() -> None:
    """Redirected output would otherwise be in a code page, which lacks many letters."""
    for stream, errors in ((sys.stdout, "replace"), (sys.stderr, "backslashreplace")):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors=errors)


def say(text: str, *, err: bool = False, nl: bool = True) -> None:
    """Print. Once a pipe is closed, as by `head`, the rest goes nowhere and the command goes on."""
    try:
        typer.echo(text, err=err, nl=nl)
    except OSError as error:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), (sys.stderr if err else sys.stdout).fileno())
        if not err and error.errno not in _CLOSED:
            raise InputError(f"Cannot write to standard output: {error.strerror}.") from None
