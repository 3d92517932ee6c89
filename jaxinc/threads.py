"""How jaxinc uses the cores: whole batches and chains in parallel, and no threads inside BLAS."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import Any, TypeVar

_T = TypeVar("_T")
_R = TypeVar("_R")


class _SerialBlas:
    """Holds BLAS to one thread while any thread is inside, and then restores it.

    JAX's factorisations call SciPy's OpenBLAS. On matrices this small its threads gain nothing, and
    they spin while they wait: on a busy machine that made a gradient twelve times slower.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._controller: Any = None
        self._limits: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._controller is None:
                import scipy.linalg  # noqa: F401  The controller sees only what is loaded.
                from threadpoolctl import ThreadpoolController

                self._controller = ThreadpoolController()
            if not self._inside:
                self._limits = self._controller.limit(limits=1, user_api="blas")
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limits.restore_original_limits()


serial_blas = _SerialBlas()


def cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_parallel(
    work: Callable[[_T], _R], items: Iterable[_T], threads: int | None = None
) -> Generator[_R, None, None]:
    """`map`, in order, on a thread for each core. Compiled code frees the GIL, so they overlap.

    Few items are in hand at once, so memory is bounded and an interruption takes effect soon.
    Each sees the caller's context variables, so its errors and warnings read as the caller's would.
    """
    threads = threads or cores()
    pool = ThreadPoolExecutor(threads)
    pending: deque[Future[_R]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(copy_context().run, work, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
