"""The bootstrap: one compiled, vmapped kernel, run over batches of replicate numbers."""

import abc
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxinc.arguments import as_count, as_seed
from jaxinc.arrays import Array, Params, float64
from jaxinc.cluster import connected
from jaxinc.errors import FitError, InputError, is_quiet, warn
from jaxinc.inference.batches import batch_size_for, pytree_size
from jaxinc.inference.devices import devices_for, platform_of
from jaxinc.inference.dispatch import batches_of

MOST_REPLICATES = 10_000_000
_MOST_BYTES = 8 * 2**30
# With more failures than this, those that are left say little about the tails.
_MOST_FAILED = 0.2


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
