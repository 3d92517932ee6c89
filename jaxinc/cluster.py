"""Running tasks on this machine's cores, or on a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from jaxinc.threads import in_parallel

_T = TypeVar("_T")
_R = TypeVar("_R")


def spread(work: Callable[[_T], _R], items: Iterable[_T], client: Any = None) -> Iterator[_R]:
    """`map`, in order: on a thread for each core, or on the workers of a Dask `client`.

    `work` must give the same answer whenever and wherever it runs, since a lost task is run again.
    """
    if client is None:
        yield from in_parallel(work, items)
        return
    for future in client.map(work, list(items), pure=False):
        yield future.result()
