"""The exceptions and the warning that jaxinc raises."""

import inspect
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar


class JaxincError(Exception):
    """Base of every exception that jaxinc raises on purpose."""


class InputError(JaxincError, ValueError):
    """The data or an argument cannot be used. The message says where, why and how to mend it."""


class FitError(JaxincError, RuntimeError):
    """A fit has no result that can be trusted: it did not converge, or is not identified."""


class JaxincWarning(UserWarning):
    """An assumption or a doubt that belongs beside the numbers."""


_PACKAGE = os.path.dirname(__file__) + os.sep
_collectors: ContextVar[tuple[list[str], ...]] = ContextVar("collectors", default=())
_quiet: ContextVar[bool] = ContextVar("quiet", default=False)


def warn(message: str) -> None:
    """Warn at the caller's own line, and add the message to any notes being collected."""
    for notes in _collectors.get():
        if message not in notes:
            notes.append(message)
    if _quiet.get():
        return
    frame, depth = inspect.currentframe(), 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") == "contextlib"
    ):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, JaxincWarning, stacklevel=depth)


@contextmanager
def collect_notes(quiet: bool = False) -> Iterator[list[str]]:
    """Gather what `warn` says inside the block, so that a result can carry it.

    If `quiet`, it is neither shown nor passed to an outer block.
    """
    notes: list[str] = []
    token = _collectors.set((notes,) if quiet else (*_collectors.get(), notes))
    silence = _quiet.set(quiet or _quiet.get())
    try:
        yield notes
    finally:
        _quiet.reset(silence)
        _collectors.reset(token)


def is_quiet() -> bool:
    """Whether this is inside `collect_notes(quiet=True)`, where no progress is shown either."""
    return _quiet.get()


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    """Refuse a value that is not one of an argument's named options."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}.")


def some(items: Sequence[object], most: int = 5) -> str:
    """The first few items as text, and how many more there are."""
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


on_command_line: ContextVar[bool] = ContextVar("on_command_line", default=False)


def option(name: str, value: object = None) -> str:
    """An option as the reader of a message would type it, in Python or on the command line."""
    if on_command_line.get():
        return f"--{name.replace('_', '-')}" + ("" if value is None else f" {value}")
    if value is None:
        return f"{name}="
    return f'{name}="{value}"' if isinstance(value, str) else f"{name}={value}"


def column_option(*roles: str) -> str:
    """How to say which columns hold these roles."""
    if on_command_line.get():
        return " ".join(f"--column {role}=NAME" for role in roles)
    return "columns={" + ", ".join(f'"{role}": NAME' for role in roles) + "}"


def needs_function(why: str) -> InputError:
    """The error for a study that the kernel cannot draw or analyse. `why` is a clause."""
    return InputError(
        f"These studies cannot be drawn from a fit: {why}. Give simulation_study a function that "
        "takes a seed, simulates one study and returns its result."
    )
