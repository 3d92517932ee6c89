"""How many replicates to compute at once."""

from typing import Any

import equinox as eqx
import jax

# 16 MiB of float64. On a CPU, larger batches fall out of the cache and run no faster.
_BUDGET = 2**21
_LARGEST = 1024


def pytree_size(tree: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf))


def batch_size_for(working_size: int) -> int:
    """A power of two that keeps a batch within the budget.

    It does not depend on how many replicates are wanted, so asking for more compiles nothing.
    """
    fitting = max(1, min(_LARGEST, _BUDGET // max(working_size, 1)))
    return 1 << (fitting.bit_length() - 1)
