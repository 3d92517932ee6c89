"""Mapping a function over many draws, in batches of bounded memory."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxinc.inference.programs import Program

# 16 MiB of float64. On a CPU, larger batches fall out of the cache and run no faster.
_BUDGET = 2**21
_LARGEST = 1024
# A GPU needs far more at once to fill its threads. 256 MiB leaves room for a rough `working_size`.
_GPU_BUDGET = 2**25
_GPU_LARGEST = 4096


def pytree_size(tree: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf))


def batch_size_for(working_size: int, platform: str = "cpu") -> int:
    """A power of two that keeps a batch within the budget.

    It does not depend on how many replicates are wanted, so asking for more compiles nothing.
    """
    budget, largest = (_BUDGET, _LARGEST) if platform == "cpu" else (_GPU_BUDGET, _GPU_LARGEST)
    fitting = max(1, min(largest, budget // max(working_size, 1)))
    return 1 << (fitting.bit_length() - 1)


@Program
def _mapped(function: Callable[[Any], Any], batch: Any) -> Any:
    return jax.vmap(lambda each: function(each))(batch)


def in_batches(function: Callable[[Any], Any], draws: Any, working_size: int) -> Any:
    """`function` of each draw along the leading axis, as NumPy. All batches have one size."""
    count, size = len(jax.tree.leaves(draws)[0]), batch_size_for(working_size)
    batches = []
    for first in range(0, count, size):
        rows: Any = slice(first, first + size)
        if first + size > count:
            rows = np.minimum(np.arange(first, first + size), count - 1)
        batch = jax.tree.map(lambda leaf, rows=rows: leaf[rows], draws)
        batches.append(jax.device_get(_mapped(function, batch)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *batches)
