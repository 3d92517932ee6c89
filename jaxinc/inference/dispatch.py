"""Handing the batches of a kernel to threads, devices and Dask workers."""

import threading
from collections.abc import Callable, Generator
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxinc.arrays import Array, float64
from jaxinc.cluster import spread, worker_threads
from jaxinc.inference.devices import devices_for, portable
from jaxinc.inference.programs import Program
from jaxinc.threads import cores, in_parallel

# A Dask task costs milliseconds, as a batch may, so it holds several. Each thread still gets enough
# tasks to even out the load, and to lose little with a worker.
_TASKS_A_THREAD = 8
_MOST_BATCHES_A_TASK = 32


@Program
def replicate_batch(replicator: Callable[[jax.Array], Any], seed: Array, numbers: Array) -> Any:
    """The kernel. Replicate k's key depends on the seed and k, and on nothing else."""
    root = jax.random.key(seed, impl="threefry2x32")
    return jax.vmap(lambda k: replicator(jax.random.fold_in(root, k)))(numbers)


def batches_of(
    replicator: Any, seed: int, size: int, count: int, device: Any, client: Any
) -> Generator[Any, None, None]:
    """Batches 0 to count − 1, each of `size` replicates, in order. Several may come joined."""
    if client is None:
        batches = _Batches(replicator, seed, size, devices_for(device)[:count])
        return in_parallel(batches, range(count), batches.threads)
    each = min(-(-count // (_TASKS_A_THREAD * worker_threads(client))), _MOST_BATCHES_A_TASK)
    runs = (range(first, min(first + each, count)) for first in range(0, count, each))
    return spread(_OnWorker(replicator, seed, size, portable(device)), runs, client)


class _Batches:
    """Computes a batch from its number. Whole batches go to the devices in turn."""

    def __init__(self, replicator: Any, seed: int, size: int, devices: list[Any]) -> None:
        self._replicator, self._seed, self._size = replicator, np.asarray(seed), size
        self._devices = devices
        self._placed: dict[int, tuple[Any, Array]] = {}
        self._first_use = [threading.Lock() for _ in self._devices]
        # A second thread keeps a GPU busy while the first fetches its results.
        on_cpu = devices[0].platform == "cpu"
        self.threads = max(cores(), len(devices)) if on_cpu else 2 * len(devices)

    @float64
    def __call__(self, batch: int) -> Any:
        turn = batch % len(self._devices)
        with self._first_use[turn]:  # One thread compiles for each device.
            if turn not in self._placed:
                self._placed[turn] = self._on(self._devices[turn])
                return self._compute(turn, batch)
        return self._compute(turn, batch)

    def _compute(self, turn: int, batch: int) -> Any:
        numbers = np.arange(batch * self._size, (batch + 1) * self._size, dtype=np.uint32)
        return jax.device_get(replicate_batch(*self._placed[turn], numbers))

    def _on(self, device: Any) -> tuple[Any, Array]:
        """The replicator and the seed, copied to a device once for all its batches."""
        arrays, rest = eqx.partition((self._replicator, self._seed), eqx.is_array)
        return eqx.combine(jax.device_put(arrays, device), rest)


class _OnWorker:
    """Computes a run of batches on a Dask worker, with that worker's own devices."""

    _starting = threading.Lock()

    def __init__(self, replicator: Any, seed: int, size: int, device: list[str] | None) -> None:
        self._start, self._device = partial(_Batches, replicator, seed, size), device
        self._batches: _Batches | None = None

    def __call__(self, run: range) -> Any:
        with self._starting:
            if self._batches is None:
                self._batches = self._start(devices_for(self._device))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *map(self._batches, run))
