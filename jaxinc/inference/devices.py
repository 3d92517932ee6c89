"""Which of JAX's devices a `device` option means."""

import re
from collections.abc import Sequence
from typing import Any

import jax

from jaxinc.cluster import distribute, worker_threads
from jaxinc.errors import InputError, on_command_line

_NAME = re.compile(r"(cpu|gpu)(?::([0-9]{1,6}))?")


def devices_for(device: Any) -> list[Any]:
    """This process's devices of that name. None is JAX's default device if set, or else all."""
    if device is None:
        default = jax.config.values["jax_default_device"]
        if default is None or isinstance(default, str):
            return jax.local_devices(backend=default)
        return [default]
    found = list(dict.fromkeys(one for each in _listed(device) for one in _named(each)))
    if len({each.platform for each in found}) > 1:
        raise InputError(f"{_option()} must be of one kind, all CPU or all GPU; got {device!r}.")
    return found


def portable(device: Any) -> list[str] | None:
    """The option as names, which a Dask worker looks up among its own devices."""
    if device is None:
        return None
    return [
        each
        if isinstance(each, str)
        else f"{each.platform}:{jax.local_devices(backend=each.platform).index(each)}"
        for each in _listed(device)
    ]


def platform_of(device: Any, client: Any) -> str:
    """The kind of device where the work will run, here or on a client's workers, if it is there.

    Workers that differ count as CPUs.
    """
    if client is None:
        return devices_for(device)[0].platform
    found = set(distribute(_on_worker, [portable(device)] * worker_threads(client), client))
    return found.pop() if len(found) == 1 else "cpu"


def _on_worker(names: list[str] | None) -> str:
    try:
        return platform_of(names, None)
    except InputError as error:
        raise InputError(f"On a Dask worker: {error}") from None


def _listed(device: Any) -> list[Any]:
    several = isinstance(device, Sequence) and not isinstance(device, str)
    listed = list(device) if several else [device]
    if not listed or not all(
        isinstance(each, jax.Device) or (isinstance(each, str) and _NAME.fullmatch(each.lower()))
        for each in listed
    ):
        others = "" if on_command_line.get() else ", or JAX devices"
        raise InputError(
            f"{_option()} must be cpu, gpu or one such as gpu:1{others}; got {device!r}."
        )
    return listed


def _named(name: Any) -> list[Any]:
    if not isinstance(name, str):
        return [name]
    kind, _, number = name.lower().partition(":")
    try:
        found = jax.local_devices(backend=kind)
    except RuntimeError:
        remedy = (
            'For an NVIDIA card, install its driver and then: pip install "jax[cuda13]"'
            if kind == "gpu"
            else "See whether JAX_PLATFORMS leaves it out"
        )
        raise InputError(
            f"{_option()} is {name}, but JAX finds no {kind.upper()}. {remedy}. "
            f"Or leave {_option()} out."
        ) from None
    if number and int(number) >= len(found):
        known = ", ".join(f"{kind}:{k}" for k in range(len(found)))
        raise InputError(f"{_option()} is {name}, but JAX finds only {known}.")
    return [found[int(number)]] if number else found


def _option() -> str:
    return "--device" if on_command_line.get() else "device"
