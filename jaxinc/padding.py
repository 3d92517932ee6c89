"""Sizes for arrays that hold one entry for each row, so that similar tables share compiled code.

JAX compiles anew for each shape. A design therefore pads such arrays with entries that count for
nothing. No result, and no random draw, may depend on how far they are padded.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

# Up to this size, computing with any amount of padding costs less than compiling again.
_CHEAP = 2**14
# Beyond it, a group is padded to at most this many times its own size.
_MOST_WASTE = 8
_LEAST = 8

_used: ContextVar[dict[str, set[int]] | None] = ContextVar("used", default=None)


def capacity(name: str, size: int) -> int:
    """The length to give `size` entries. `name` says which dimension of which design it is.

    It is one of eight steps between two powers of two, unless `shared_capacities` has one to reuse.
    """
    used = _used.get()
    if used is None:
        return _rounded(size)
    known = used.setdefault(name, set())
    fitting = [each for each in known if size <= each <= max(_CHEAP, _MOST_WASTE * size)]
    if fitting:
        return min(fitting)
    known.add(room := _rounded(size + size // 8 + 4 * int(size**0.5)))
    return room


@contextmanager
def shared_capacities() -> Iterator[None]:
    """Within the block, tables reuse the sizes of earlier ones. Give the largest first."""
    outer = _used.get()
    token = _used.set({} if outer is None else outer)
    try:
        yield
    finally:
        _used.reset(token)


def padded(values: np.ndarray, length: int, fill: float | None = 0) -> np.ndarray:
    """`values`, extended along the first axis with `fill`, or if that is None its last entry."""
    widths = [(0, length - len(values))] + [(0, 0)] * (values.ndim - 1)
    if fill is None:
        return np.pad(values, widths, mode="edge")
    return np.pad(values, widths, constant_values=fill)


def _rounded(size: int) -> int:
    step = 1 << max(int(size).bit_length() - 4, 0)
    return max(_LEAST, -(-int(size) // step) * step)
