"""The bootstrap: one compiled, vmapped kernel, run over batches of replicate numbers."""

import abc
import dataclasses
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arguments import as_count, as_seed
from jaxinc.arrays import Array, Params, float64
from jaxinc.cluster import connected
from jaxinc.errors import FitError, InputError, is_quiet, warn
from jaxinc.inference.batches import batch_size_for, pytree_size
from jaxinc.inference.delta import matrix_root
from jaxinc.inference.devices import platform_of
from jaxinc.inference.dispatch import batches_of
from jaxinc.inference.estimate import Estimate
from jaxinc.inference.execution import Execution
from jaxinc.inference.newton import maximise
from jaxinc.inference.objective import Objective
from jaxinc.likelihoods.base import FEW_PARAMETERS, Likelihood

MOST_REPLICATES = 10_000_000
_MOST_BYTES = 8 * 2**30
# With more failures than this, those that are left say little about the tails.
_MOST_FAILED = 0.2
# A replicate stops within 0.003 standard errors of its maximum, and then takes one more step.
_TOLERANCE = 1e-5
_MOST_STEPS = 200


class Replicator(eqx.Module):
    """Computes one replicate from one key. Nonparametric estimators implement this directly."""

    @abc.abstractmethod
    def __call__(self, key: jax.Array) -> tuple[Params, Array]:
        """The replicate's parameters, and whether it succeeded."""

    def working_size(self) -> int:
        """Roughly how many numbers one replicate holds at once."""
        return 4 * pytree_size(self)


class Resampler(eqx.Module):
    """Draws new data, or new weights, for a likelihood."""

    # True if the data are drawn from the fitted model, False if the observed units are resampled.
    parametric: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, key: jax.Array, likelihood: Any) -> Likelihood: ...

    def working_size(self) -> int:
        return pytree_size(self)


class Refit(Replicator):
    """Resample, then maximise again from the original estimate.

    Uncertain inputs are drawn anew. The penalty keeps its weight, but its centre is drawn from the
    prior that it stands for. The replicates then spread as the fit's covariance does. A pull
    towards the estimate centres them where the fit's intervals are (see `unsmoothing`). Data drawn
    from the fitted curve are smooth already, and take that pull twice.
    """

    objective: Objective
    resampler: Resampler
    start: Array
    inverse_curvature: Array
    penalty_root: Array

    @classmethod
    def of(cls, found: Estimate, resampler: Resampler) -> "Refit":
        if not found.x.size:
            raise InputError("The model has no parameters to bootstrap.")
        objective, penalty = found.objective, np.asarray(found.objective.penalty)
        pull = (1 + resampler.parametric) * penalty @ found.x
        objective = dataclasses.replace(objective, pull=pull)
        root = matrix_root(penalty) if penalty.any() else np.zeros((len(penalty), 0))
        return cls(objective, resampler, found.x, found.inverse_curvature, root)

    def __call__(self, key: jax.Array) -> tuple[Params, Array]:
        inputs, rough = self.objective.layout.inputs, self.penalty_root.shape[1]
        noise = jnp.empty(0)
        if inputs + rough:
            key, noise_key = jax.random.split(key)
            noise = jax.random.normal(noise_key, (inputs + rough,))
        objective = dataclasses.replace(
            self.objective,
            likelihood=self.resampler(key, self.objective.likelihood),
            inputs=noise[:inputs],
            pull=self.objective.pull + self.penalty_root @ noise[inputs:],
        )
        if self.start.size <= FEW_PARAMETERS:
            maximum = maximise(objective, self.start, _TOLERANCE, _MOST_STEPS)
        else:
            steps = _MOST_STEPS + 2 * self.start.size
            maximum = maximise(
                objective.first_order, self.start, _TOLERANCE, steps, self.inverse_curvature
            )
        return objective.layout.unravel(maximum.x, objective.inputs), maximum.converged

    def working_size(self) -> int:
        return (
            self.objective.likelihood.working_size()
            + 4 * self.inverse_curvature.size
            + self.resampler.working_size()
        )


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
