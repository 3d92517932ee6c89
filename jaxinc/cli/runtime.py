"""What surrounds every command: a quick start, its output and warnings, and exit codes."""

import contextlib
import errno
import gc
import io
import os
import re
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import typer

from jaxinc.errors import InputError, JaxincError, JaxincWarning, on_command_line

# Windows reports a pipe that was closed as an invalid argument.
_CLOSED = (errno.EPIPE, errno.EINVAL)
# Every analysis needs these, and with them JAX, Equinox, pandas and Arrow.
_ALWAYS = ("jaxinc.inference.results", "jaxinc.tables.read")
_DAYS_KEPT = 30
# JAX's warning, which names the function and, in later versions, may go on to its key.
_UNREADABLE = r"Error reading persistent compilation cache entry for '([\w.-]+)'"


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


@contextmanager
def running(cache: bool, shown: list[str] | None = None, out: Path | None = None) -> Iterator[None]:
    """Bad input exits with 2 and a failed fit with 1, neither with a traceback.

    Each warning is printed once, and added to `shown`. The folder `out` is tried before any work.
    """
    said = [] if shown is None else shown

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.append(str(message))
            say(f"Warning: {message}", err=True)

    token = on_command_line.set(True)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", JaxincWarning)
            warnings.showwarning = show
            start(cache)
            if out is not None:
                from jaxinc.report.files import check_writable

                check_writable(out)
            yield
    except JaxincError as error:
        say(f"Error: {error}", err=True)
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
    finally:
        on_command_line.reset(token)


@contextmanager
def computing(device: str | None, scheduler: str | None) -> Iterator[Any]:
    """Check --device and --scheduler before any work, and give the Dask client, if there is one.

    With a scheduler, the device is the workers'. Without, it is where the whole command computes.
    """
    if device is None and scheduler is None:
        yield None
        return
    import jax

    from jaxinc.cluster import connected
    from jaxinc.inference.devices import devices_for, platform_of

    with connected(scheduler) as client:
        if device is not None:
            platform_of(device, client)
        before = jax.config.values["jax_default_device"]
        if client is None:  # Globally, since chains run in threads.
            jax.config.update("jax_default_device", devices_for(device)[0])
        try:
            yield client
        finally:
            jax.config.update("jax_default_device", before)


def start(cache: bool) -> None:
    """Import the libraries. They make no garbage, so the collector need never look at them."""
    first = "jax" not in sys.modules and gc.isenabled()
    if first:
        gc.disable()
    try:
        if cache:
            _keep_compiled_code()
        for name in _ALWAYS:
            import_module(name)
    finally:
        if first:
            gc.freeze()
            gc.enable()


def _keep_compiled_code() -> None:
    """Keep compiled and traced programs in the user's cache folder, unless JAX has a cache."""
    import jax

    from jaxinc.inference.programs import keep_programs

    if jax.config.values["jax_compilation_cache_dir"]:
        return
    try:
        home = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
        folder = (Path(home or Path.home() / ".cache") / "jaxinc").resolve()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        about = folder.stat()
    except (OSError, RuntimeError):  # Without a home folder, each run compiles.
        return
    # Whoever can write here can choose the code that a command runs.
    if sys.platform != "win32" and (about.st_uid != os.geteuid() or about.st_mode & 0o022):
        say(
            f"Note: others can write to {folder}, so it is not used and this run compiles anew. "
            "Make it yours alone, with chmod 700, or name another in XDG_CACHE_HOME.",
            err=True,
        )
    elif os.access(folder, os.W_OK):
        _forget_unused(folder)
        _forget_unreadable(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        keep_programs(folder / "programs")


def _forget_unused(folder: Path) -> None:
    """Each new version leaves programs behind that nothing will ask for again."""
    limit = time.time() - _DAYS_KEPT * 86_400
    for path in (*folder.glob("*-cache"), *folder.glob("programs/*")):
        with contextlib.suppress(OSError):
            about = path.stat()
            if max(about.st_atime, about.st_mtime) < limit:
                path.unlink()


def _forget_unreadable(folder: Path) -> None:
    """From now on, remove a function's entries as soon as JAX warns that it cannot read one.

    JAX then compiles, but never writes over a file, so a truncated one would stay for good.
    """
    show = warnings.showwarning

    def forget_or_show(message: Any, *where: Any, **more: Any) -> None:
        if not (damaged := re.match(_UNREADABLE, str(message))):
            return show(message, *where, **more)
        for path in folder.glob(f"{damaged[1]}-*cache"):
            with contextlib.suppress(OSError):
                path.unlink()

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = forget_or_show
