"""What makes a command start sooner: caches of compiled code, and imports without collections."""

import contextlib
import gc
import os
import re
import sys
import time
import warnings
from importlib import import_module
from pathlib import Path
from typing import Any

from jaxinc.cli.streams import say

# Every analysis needs these, and with them JAX, Equinox, pandas and Arrow.
_ALWAYS = ("jaxinc.inference.results", "jaxinc.tables.read")
_DAYS_KEPT = 30
# JAX's warning, which names the function and, in later versions, may go on to its key.
_UNREADABLE = r"Error reading persistent compilation cache entry for '([\w.-]+)'"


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
