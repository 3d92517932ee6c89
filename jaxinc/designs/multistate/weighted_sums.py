"""w′A for a fixed sparse matrix A and fresh Poisson(1) weights w, one for each row.

This is all that a bootstrap of people asks of a table, so it sets the bootstrap's speed. People
who start, move and stop in the same cells fill the same few columns. Side by side they make small
dense blocks, whose sums need no indexing.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse, special

from jaxinc.arrays import Array
from jaxinc.inference.counts import poisson_weights
from jaxinc.padding import capacity, padded

_BLOCK = 64
_LANES = 128
# Below this many rows, blocks save less time than they take to compile.
FEW_ROWS = 20_000
# P(count ≤ k) of a Poisson(1) in 16 bits. The mean and the variance are within 1e-4 of 1.
_THRESHOLDS = np.round(special.pdtr(np.arange(8), 1.0) * 2**16).clip(max=2**16 - 1).astype(int)


class WeightedSums(eqx.Module):
    """Call it with a key."""

    @abc.abstractmethod
    def __call__(self, key: jax.Array) -> Array: ...

    @abc.abstractmethod
    def working_size(self) -> int: ...

    def padded(
        self, rows: int, places: np.ndarray, columns: int, entries: Callable[[int], int]
    ) -> "WeightedSums":
        """The same sums, at `places` among more columns. `entries` gives the room for so many."""
        raise NotImplementedError


class EntryByEntry(WeightedSums):
    row: Array
    column: Array
    value: Array
    shape: tuple[int, int] = eqx.field(static=True)

    def __call__(self, key: jax.Array) -> Array:
        weights = poisson_weights(key, self.shape[0])
        return jax.ops.segment_sum(weights[self.row] * self.value, self.column, self.shape[1])

    def working_size(self) -> int:
        return 2 * self.value.size + self.shape[1]

    def padded(
        self, rows: int, places: np.ndarray, columns: int, entries: Callable[[int], int]
    ) -> WeightedSums:
        size = entries(self.value.size)
        row, column = (padded(x.astype(np.int32), size) for x in (self.row, places[self.column]))
        return EntryByEntry(row, column, padded(np.asarray(self.value), size), (rows, columns))


class BlockByBlock(WeightedSums):
    """Blocks of rows, `_LANES` of them to a group, each with its distinct vectors.

    Attributes:
        vectors: [layer, row of the block, lane].
        group: That of each layer. The layers of a group share their weights.
        source, column, sign: Each block's sum that goes to a column, and with which sign.
    """

    vectors: Array
    group: Array
    source: Array
    column: Array
    sign: Array
    columns: int = eqx.field(static=True)

    def __call__(self, key: jax.Array) -> Array:
        counters = np.arange(_BLOCK // 4 * _LANES, dtype=np.uint32).reshape(-1, _LANES)

        def layer(packed: Any, now: Any) -> tuple[Any, Any]:
            vector, group, begins = now
            packed = jax.lax.cond(begins, lambda: four_counts(key, group, counters), lambda: packed)
            # Written out, this fuses into one pass. A matrix product is three times slower.
            weights = ((packed[j // 4] >> 8 * (j % 4) & 255) for j in range(_BLOCK))
            return packed, sum(w.astype(jnp.int32) * vector[j] for j, w in enumerate(weights))

        begins = jnp.append(True, self.group[1:] != self.group[:-1])
        sums = jax.lax.scan(layer, counters, (self.vectors, self.group, begins))[1]
        return jax.ops.segment_sum(sums.ravel()[self.source] * self.sign, self.column, self.columns)

    def working_size(self) -> int:
        return len(self.vectors) * _LANES + 4 * self.source.size + self.columns

    def padded(
        self, rows: int, places: np.ndarray, columns: int, entries: Callable[[int], int]
    ) -> WeightedSums:
        layers = capacity("layers of blocks", len(self.vectors))
        size = capacity("sums of blocks", self.source.size)
        source, column, sign = (
            padded(np.asarray(x), size) for x in (self.source, places[self.column], self.sign)
        )
        vectors, group = np.asarray(self.vectors), np.asarray(self.group)
        return BlockByBlock(
            padded(vectors, layers), padded(group, layers, None), source, column, sign, columns
        )


def threefry(key: jax.Array, first: Array, second: Array) -> tuple[Array, Array]:
    """JAX's own generator (Salmon et al. 2011), written out so that it fuses on a CPU."""
    low, high = jax.random.key_data(key)
    keys = low, high, low ^ high ^ np.uint32(0x1BD11BDA)
    first, second = first + low, second + high
    for block in range(5):
        for turn in (17, 29, 16, 24) if block % 2 else (13, 15, 26, 6):
            first = first + second
            second = (second << turn | second >> 32 - turn) ^ first
        first = first + keys[(block + 1) % 3]
        second = second + keys[(block + 2) % 3] + np.uint32(block + 1)
    return first, second


def four_counts(key: jax.Array, stream: Array, counters: Array) -> Array:
    """Four independent Poisson(1) counts for each counter, in the four bytes of a word."""
    halves = [
        half for word in threefry(key, stream, counters) for half in (word & 0xFFFF, word >> 16)
    ]
    counts = (sum((half >= int(t)).astype(jnp.uint32) for t in _THRESHOLDS) for half in halves)
    return jnp.asarray(sum(count << 8 * byte for byte, count in enumerate(counts)))


def weighted_sums(
    row: np.ndarray, column: np.ndarray, value: np.ndarray, shape: tuple[int, int]
) -> WeightedSums:
    """The quicker way to multiply by the matrix with these entries. Repeated entries add up."""
    matrix = sparse.csr_array((value, (row, column)), shape)
    matrix.eliminate_zeros()
    blocks = in_blocks(matrix) if shape[0] >= FEW_ROWS else None
    if blocks is not None:
        return blocks
    entries = matrix.tocoo()
    return EntryByEntry(entries.row, entries.col, entries.data, shape)


def in_blocks(matrix: sparse.csr_array) -> BlockByBlock | None:
    """None if the rows are too unlike each other for blocks to pay."""
    rows, columns = matrix.shape
    random = np.random.default_rng(0)
    filled = sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    # Rows that fill the same columns come together, near those that begin with the same column.
    lead = np.append(matrix.indices, 0)[matrix.indptr[:-1]]
    order = np.argsort(lead + filled @ random.random(columns) / columns, kind="stable")
    entries = matrix[order].tocoo()
    block, place = np.divmod(entries.row.astype(np.int64), _BLOCK)
    pairs, pair = np.unique(block * columns + entries.col, return_inverse=True)
    if pairs.size * _BLOCK > 6 * matrix.nnz:
        return None
    vectors = np.zeros((pairs.size, _BLOCK))
    vectors[pair, place] = entries.data
    block, column = np.divmod(pairs, columns)

    # An entry and an exit are the same vector but for its sign, and so are many events.
    sign = np.sign(vectors[np.arange(pairs.size), np.argmax(vectors != 0, axis=1)])
    vectors *= sign[:, None]
    keys = np.column_stack([block, vectors + 0.0]).view(f"V{8 * (_BLOCK + 1)}").ravel()
    _, kept, twin = np.unique(keys, return_index=True, return_inverse=True)
    by_block = np.argsort(block[kept], kind="stable")
    kept, twin = kept[by_block], np.argsort(by_block)[twin]
    owner = block[kept]

    width = np.bincount(owner, minlength=-(-rows // _BLOCK))
    widest_first = np.argsort(-width, kind="stable")
    group, lane = np.divmod(np.argsort(widest_first)[owner], _LANES)
    first = np.append(0, np.cumsum(width[widest_first[::_LANES]]))
    layer = first[group] + np.arange(kept.size) - np.searchsorted(owner, owner)
    layers = np.zeros((first[-1], _BLOCK, _LANES))
    layers[layer, :, lane] = vectors[kept]
    groups = np.repeat(np.arange(first.size - 1, dtype=np.uint32), np.diff(first))
    return BlockByBlock(layers, groups, (layer * _LANES + lane)[twin], column, sign, columns)
