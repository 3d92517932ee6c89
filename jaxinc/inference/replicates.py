"""The bootstrap: one compiled, vmapped kernel, whose batches go to threads, devices or workers."""

import abc
import sys
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxinc.arguments import as_count, as_seed
from jaxinc.arrays import Array, Params, float64
from jaxinc.cluster import connected, distribute, worker_threads
from jaxinc.errors import FitError, InputError, is_quiet, warn
from jaxinc.inference.devices import devices_for, platform_of, portable
from jaxinc.inference.programs import Program, batch_size_for, pytree_size
from jaxinc.threads import cores, in_parallel

# A Dask task costs milliseconds, as a batch may, so it holds several. Each thread still gets enough
# tasks to even out the load, and to lose little with a worker.
_TASKS_A_THREAD = 8
_MOST_BATCHES_A_TASK = 32
MOST_REPLICATES = 10_000_000
_MOST_BYTES = 8 * 2**30
# With more failures than this, those that are left say little about the tails.
_MOST_FAILED = 0.2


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
    return distribute(_OnWorker(replicator, seed, size, portable(device)), runs, client)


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


@dataclass(frozen=True, eq=False)
class Execution:
    """The options of that name in `bootstrap`."""

    batch_size: int | None = None
    progress: bool | None = None
    device: Any = None
    client: Any = None

    def __post_init__(self) -> None:
        if self.client is None:  # Some results draw their replicates only once they are asked.
            devices_for(self.device)


class Replicator(eqx.Module):
    """Computes one bootstrap replicate, or one simulated study, from one key."""

    @abc.abstractmethod
    def __call__(self, key: jax.Array) -> tuple[Params, Array]:
        """The replicate's parameters, and whether it succeeded."""

    def working_size(self) -> int:
        """Roughly how many numbers one replicate holds at once."""
        return 4 * pytree_size(self)


@dataclass(frozen=True, eq=False)
class Replicates:
    """The parameters of the replicates that succeeded, and the numbers of those that did not."""

    draws: Params
    requested: int
    failed: np.ndarray
    seed: int


@float64
def all_replicates(
    replicator: Replicator, count: int, seed: int, how: Execution, title: str
) -> tuple[Params, np.ndarray]:
    """Replicates 0 to count − 1 along a leading axis, and which of them succeeded."""
    with connected(how.client) as client:
        platform = platform_of(how.device, client)
        size = how.batch_size
        if size is None:
            size = batch_size_for(replicator.working_size(), platform)
        size = as_count("batch_size", size, most=MOST_REPLICATES)
        with (
            progress_bar(title, count, how.progress) as advance,
            closing(
                batches_of(replicator, seed, size, -(-count // size), how.device, client)
            ) as parts,
        ):
            found, done = None, 0
            for part in parts:
                if found is None:
                    found = _room_for(count, part)
                new = min(len(part[1]), count - done)
                for whole, leaf in zip(*map(jax.tree.leaves, (found, part)), strict=True):
                    whole[done : done + new] = leaf[:new]
                done += new
                advance(new)
    assert found is not None
    return found


def _room_for(count: int, part: tuple[Params, np.ndarray]) -> tuple[Params, np.ndarray]:
    if 8 * pytree_size(part) / len(part[1]) * count > _MOST_BYTES:
        raise InputError(
            f"{count:,} replicates of this model would take more than "
            f"{_MOST_BYTES // 2**30} GiB to keep. Ask for fewer."
        )
    return jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), part)


def run_replicates(
    replicator: Replicator, count: int, seed: int, how: Execution | None = None
) -> Replicates:
    """A bootstrap. Failures are left out, counted and reported."""
    count = as_count("The number of replicates", count, least=2, most=MOST_REPLICATES)
    seed = as_seed(seed)
    draws, succeeded = all_replicates(replicator, count, seed, how or Execution(), "Bootstrap")
    failed = np.flatnonzero(~succeeded)
    if failed.size > _MOST_FAILED * count:
        raise FitError(
            f"{failed.size:,} of {count:,} bootstrap replicates failed, too many for an interval. "
            "The data barely identify this model; try one with fewer parameters."
        )
    if failed.size:
        warn(
            f"{failed.size:,} of {count:,} bootstrap replicates failed and are left out. "
            "They are often the extreme ones, so the intervals may be too narrow."
        )
        draws = jax.tree.map(lambda leaf: leaf[succeeded], draws)
    return Replicates(draws, count, failed, seed)


@contextmanager
def progress_bar(title: str, total: int, show: bool | None) -> Iterator[Callable[[int], None]]:
    """A bar on standard error; by default only in a terminal or a notebook."""
    if show is None:
        in_terminal = sys.stderr is not None and sys.stderr.isatty()  # A service may have none.
        show = not is_quiet() and (in_terminal or "ipykernel" in sys.modules)
    if not show:
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console = Console(stderr=True, force_jupyter=False)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=console, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=total)
        yield lambda done: bar.advance(task, done)
