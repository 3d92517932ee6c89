"""w′A for a fixed sparse matrix A and fresh Poisson(1) weights w, one for each row.

This is all that a bootstrap of people asks of a table, so it sets the bootstrap's speed. People
who start, move and stop in the same cells fill the same few columns. Side by side they make small
dense blocks, whose sums need no indexing.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse, special

from jaxinc.arrays import Array, padded
from jaxinc.inference.padding import capacity
from jaxinc.inference.schemes import poisson_weights

_BLOCK = 64
_LANES = 128
_RUN = 512
# Below this many rows, blocks save less time than they take to compile.
FEW_ROWS = 20_000
# P(count ≤ k) of a Poisson(1) in 16 bits. The mean and the variance are within 1e-4 of 1.
_THRESHOLDS = np.round(special.pdtr(np.arange(8), 1.0) * 2**16).clip(max=2**16 - 1).astype(int)


class EntryByEntry(eqx.Module):
    """Entries as [run, entry]. Only the first `runs` hold any, and only those take time."""

    row: Array
    column: Array
    value: Array
    runs: Array
    shape: tuple[int, int] = eqx.field(static=True)

    @classmethod
    def of(
        cls, row: Array, column: Array, value: Array, shape: tuple[int, int], room: int
    ) -> "EntryByEntry":
        entries = row.astype(np.int32), column.astype(np.int32), value
        row, column, values = (padded(x, room + -room % _RUN).reshape(-1, _RUN) for x in entries)
        return cls(row, column, values, np.asarray(-(-value.size // _RUN)), shape)

    def __call__(self, key: jax.Array) -> Array:
        weights = poisson_weights(key, self.shape[0])

        def add(run: Array, sums: jax.Array) -> jax.Array:
            row, column, value = (jnp.asarray(x)[run] for x in (self.row, self.column, self.value))
            return sums.at[column].add(weights[row] * value)

        return jax.lax.fori_loop(0, self.runs, add, jnp.zeros(self.shape[1]))

    def working_size(self) -> int:
        return 2 * (self.shape[0] + _RUN) + self.shape[1]


class BlockByBlock(eqx.Module):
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

    def padded(self, places: np.ndarray, columns: int) -> "BlockByBlock":
        """The same sums at `places` among more columns, with layers and sums that add nothing."""
        layers = capacity("layers of blocks", len(self.vectors))
        size = capacity("sums of blocks", self.source.size)
        source, column, sign = (
            padded(x, size) for x in (self.source, places[self.column], self.sign)
        )
        vectors, group = padded(self.vectors, layers), padded(self.group, layers, None)
        return BlockByBlock(vectors, group, source, column, sign, columns)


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


def as_matrix(
    row: np.ndarray, column: np.ndarray, value: np.ndarray, shape: tuple[int, int]
) -> sparse.csr_array:
    """Repeated entries add up."""
    matrix = sparse.csr_array((value, (row, column)), shape)
    matrix.eliminate_zeros()
    return matrix


def weighted_sums(
    matrix: sparse.csr_array, shape: tuple[int, int], places: np.ndarray, room: Callable[[int], int]
) -> EntryByEntry | BlockByBlock:
    """The quicker way to multiply by the matrix.

    Args:
        shape: That to which it is padded, with its own columns at `places`.
        room: How many entries to allow for, given how many there are.
    """
    blocks = in_blocks(matrix) if matrix.shape[0] >= FEW_ROWS else None
    if blocks is not None:
        return blocks.padded(places, shape[1])
    entries = matrix.tocoo()
    return EntryByEntry.of(entries.row, places[entries.col], entries.data, shape, room(matrix.nnz))


def in_blocks(matrix: sparse.csr_array) -> BlockByBlock | None:
    """None if the rows are too unlike each other for blocks to pay."""
    rows, columns = matrix.shape
    random = np.random.default_rng(0)
    # Rows that fill the same columns come together, near those that begin with the same column.
    lead = np.append(matrix.indices, 0)[matrix.indptr[:-1]]
    order = np.argsort(lead + _filled(matrix) @ random.random(columns) / columns, kind="stable")
    matrix, blocks = matrix[order], -(-rows // _BLOCK)
    matrix.resize((blocks * _BLOCK, columns))
    members = np.arange(blocks * _BLOCK + 1)
    together = sparse.csr_array((np.ones(members.size - 1), members[:-1], members[::_BLOCK]))
    if (together @ _filled(matrix)).nnz * _BLOCK > 6 * matrix.nnz:
        return None
    dense = matrix.tobsr((_BLOCK, 1))
    vectors, column = dense.data[:, :, 0], dense.indices
    block = np.repeat(np.arange(blocks), np.diff(dense.indptr))

    # An entry and an exit are the same vector but for its sign, and so are many events.
    sign = np.sign(vectors[np.arange(block.size), np.argmax(vectors != 0, axis=1)])
    vectors *= sign[:, None]
    keys = np.column_stack([block, vectors + 0.0]).view(f"V{8 * (_BLOCK + 1)}").ravel()
    _, kept, twin = np.unique(keys, return_index=True, return_inverse=True)
    by_block = np.argsort(block[kept], kind="stable")
    kept, twin = kept[by_block], np.argsort(by_block)[twin]
    owner = block[kept]

    width = np.bincount(owner, minlength=blocks)
    widest_first = np.argsort(-width, kind="stable")
    group, lane = np.divmod(np.argsort(widest_first)[owner], _LANES)
    first = np.append(0, np.cumsum(width[widest_first[::_LANES]]))
    layer = first[group] + np.arange(kept.size) - np.searchsorted(owner, owner)
    layers = np.zeros((first[-1], _BLOCK, _LANES))
    layers[layer, :, lane] = vectors[kept]
    groups = np.repeat(np.arange(first.size - 1, dtype=np.uint32), np.diff(first))
    return BlockByBlock(layers, groups, (layer * _LANES + lane)[twin], column, sign, columns)


def _filled(matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
