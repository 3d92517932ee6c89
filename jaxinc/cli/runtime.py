"""What surrounds every command: warnings on standard error, exit codes, devices."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

from jaxinc.cli.startup import start
from jaxinc.cli.streams import say
from jaxinc.errors import InputError, JaxincError, JaxincWarning, on_command_line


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
