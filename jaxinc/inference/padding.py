"""Sizes for arrays that hold one entry for each row, so that similar tables share compiled code.

JAX compiles anew for each shape. A design therefore pads such arrays with entries that count for
nothing. No result, and no random draw, may depend on how far they are padded.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from jaxinc.arrays import padded

# Up to this size, computing with any amount of padding costs less than compiling again.
_CHEAP = 2**14
# Beyond it, a group is padded to at most this many times its own size.
_MOST_WASTE = 8
_LEAST = 8

# No list of round ages or times is longer.
_MOST_ROUND = 14

_used: ContextVar[dict[str, set[int]] | None] = ContextVar("used", default=None)


def capacity(name: str, size: int) -> int:
    """The length to give `size` entries. `name` says which dimension of which design it is.

    It is one of eight steps between two powers of two, unless `shared_capacities` has one to reuse.
    """
    if not is_sharing():
        return _rounded(size)
    return shared_capacity(name, size, _rounded(size + size // 8 + 4 * int(size**0.5)) - size)


def shared_capacity(name: str, size: int, spare: int = 0) -> int:
    """Like `capacity`, for a size that the shape of a table fixes: alone, it is not padded.

    The first table to ask keeps `spare` entries, in case a later one needs more.
    """
    used = _used.get()
    if used is None:
        return size
    known = used.setdefault(name, set())
    fitting = [each for each in known if size <= each <= max(_CHEAP, _MOST_WASTE * size)]
    # The largest, since a table that outgrew a size did the rest of its work in the next.
    known.add(length := max(fitting, default=size + spare))
    return length


def room(name: str, size: int, most: float = np.inf, least: int = 256) -> int:
    """The `capacity` for a number that differs between tables of one shape, such as distinct times.

    It is a power of two, unless the shape allows only `most`. For later tables to share it, it is
    at least half as large again as this one needs.
    """
    coarse = max(size, int(min(most, max(least, 1 << (int(size) - 1).bit_length()))))
    if not is_sharing():
        return capacity(name, coarse)
    return shared_capacity(name, size, max(coarse, int(min(most, 1.5 * size))) - size)


def is_sharing() -> bool:
    """Whether later tables may reuse what is compiled now."""
    return _used.get() is not None


def as_before(name: str, choice: bool) -> bool:
    """Whether `choice` holds now, or held for an earlier table that shares capacities."""
    return bool(shared_capacity(name, int(choice)))


@contextmanager
def shared_capacities() -> Iterator[None]:
    """Within the block, tables reuse the sizes of earlier ones. Give the largest first."""
    outer = _used.get()
    token = _used.set({} if outer is None else outer)
    try:
        yield
    finally:
        _used.reset(token)


def _rounded(size: int) -> int:
    step = 1 << max(int(size).bit_length() - 4, 0)
    return max(_LEAST, -(-int(size) // step) * step)


def as_many_as_before(name: str, values: np.ndarray) -> np.ndarray:
    """Round ages or times, with the last repeated so that every table has the same number."""
    return padded(
        values, shared_capacity(name, values.size, max(_MOST_ROUND - values.size, 0)), None
    )
