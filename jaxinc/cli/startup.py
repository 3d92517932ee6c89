"""What makes a command start sooner: caches of compiled code, and imports without collections."""

import gc
import os
import sys
from importlib import import_module
from pathlib import Path

# Every analysis needs these, and with them JAX, Equinox, pandas and Arrow.
_ALWAYS = ("jaxinc.inference.results", "jaxinc.tables.read")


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
        folder = Path(home or Path.home() / ".cache") / "jaxinc"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # Without a home folder, each run compiles.
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        keep_programs(folder / "programs")
