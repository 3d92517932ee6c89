"""Compiled programs: kept between runs, and mapped over draws in batches of bounded memory.

JAX's own cache saves compiling, but it finds an entry only by tracing the function again, which
takes seconds. So a traced program is kept too, under a hash of all that tracing can depend on:
jaxinc's source, the libraries' versions, JAX's settings, and everything about the arguments except
the numbers in their arrays. A call that holds anybody else's function or class is never kept.
"""

import contextlib
import functools
import hashlib
import io
import itertools
import os
import pickle
import sys
import tempfile
import threading
import types
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxinc.inference.lapack import unbatched_lapack

_P = ParamSpec("_P")
_R = TypeVar("_R")

_PACKAGE = Path(__file__).parent.parent
_LIBRARIES = ("jax", "jaxlib", "equinox", "diffrax", "numpy", "scipy")
# Whose functions and classes a key may name, since it also holds their source or version.
_VERSIONED = {"jaxinc", "builtins", *_LIBRARIES}
_DIGEST = hashlib.sha256().digest_size
# 16 MiB of float64. On a CPU, larger batches fall out of the cache and run no faster.
_BUDGET = 2**21
_LARGEST = 1024
# A GPU needs far more at once to fill its threads. 256 MiB leaves room for a rough `working_size`.
_GPU_BUDGET = 2**25
_GPU_LARGEST = 4096


class _Skeleton(NamedTuple):
    """A pytree without its arrays, which leave None among the `leaves`."""

    tree: Any
    leaves: list[Any]

    @classmethod
    def split(cls, value: Any) -> tuple["_Skeleton", list[Any]]:
        leaves, tree = jax.tree.flatten(value)
        arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
        return cls(tree, [None if eqx.is_array(leaf) else leaf for leaf in leaves]), arrays

    def filled(self, arrays: Any) -> Any:
        rest = iter(arrays)
        return self.tree.unflatten([next(rest) if leaf is None else leaf for leaf in self.leaves])


class _Kept(NamedTuple):
    """A program from flat arrays to flat arrays, and the pytree that its outputs fill."""

    run: Any
    result: _Skeleton


class _Namer(pickle.Pickler):
    """A pickle restores its value, so different values cannot share one. It refuses closures."""

    fast = True  # Whether two equal values are one object must not matter.

    def reducer_override(self, value: Any) -> Any:
        is_code = isinstance(value, type | types.FunctionType | types.BuiltinFunctionType)
        if type(value) is object or (
            is_code and str(value.__module__).partition(".")[0] not in _VERSIONED
        ):
            raise pickle.PicklingError(f"{value!r} is not known by its name.")
        return NotImplemented


def _named(value: Any) -> bytes | None:
    buffer = io.BytesIO()
    try:
        _Namer(buffer).dump(value)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError):
        return None
    return buffer.getvalue()


def _installation() -> bytes | None:
    """A hash of the code that tracing runs; None if that cannot be read."""
    try:
        sources = {
            str(path): (path.stat().st_mtime_ns, hashlib.sha256(path.read_bytes()).digest())
            for path in sorted(_PACKAGE.rglob("*.py"))
        }
        versions = [sys.version, *map(metadata.version, _LIBRARIES)]
    except (OSError, metadata.PackageNotFoundError):
        return None
    switches = sorted(item for item in os.environ.items() if item[0].startswith("EQX_"))
    whole = repr([sources, versions, switches]).encode()
    return hashlib.sha256(whole).digest() if sources else None


class _Store:
    """A folder with a file for each program. A file that cannot be used is written anew."""

    def __init__(self, folder: Path, installation: bytes) -> None:
        self._folder, self._installation = folder, installation
        self._found: dict[bytes, _Kept | None] = {}
        self._lock = threading.RLock()

    def find(self, function: Any, arguments: _Skeleton, arrays: list[Any]) -> _Kept | None:
        """The function's program for such arguments; None if it cannot be kept."""
        # Programs are kept for CPUs alone, and have no derivatives.
        if jax.default_backend() != "cpu" or any(isinstance(x, jax.core.Tracer) for x in arrays):
            return None
        kinds = [(kind.shape, kind.dtype, kind.weak_type) for kind in map(jax.typeof, arrays)]
        settings = {**jax.config.values, "jax_default_device": None}
        name = _named([function.__module__, function.__qualname__, arguments])
        if name is None:
            return None
        key = hashlib.sha256(self._installation + name + repr([kinds, settings]).encode()).digest()
        with self._lock:
            if key not in self._found:
                path = self._folder / f"{function.__name__}-{key.hex()}"
                content = self._read(path, key)
                if content is None and (content := _traced(function, arguments, kinds)):
                    self._write(path, key, content)
                self._found[key] = _loaded(content) if content else None
            return self._found[key]

    def _read(self, path: Path, key: bytes) -> bytes | None:
        try:
            whole = path.read_bytes()
        except OSError:
            return None
        digest, content = whole[:_DIGEST], whole[_DIGEST:]
        return content if digest == hashlib.sha256(key + content).digest() else None

    def _write(self, path: Path, key: bytes, content: bytes) -> None:
        if _installation() != self._installation:  # What was traced may be the old code or the new.
            return
        with contextlib.suppress(OSError):
            self._folder.mkdir(mode=0o700, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=self._folder) as aside:
                draft = Path(aside) / path.name
                draft.write_bytes(hashlib.sha256(key + content).digest() + content)
                draft.replace(path)


def _traced(function: Any, arguments: _Skeleton, kinds: list[Any]) -> bytes | None:
    results = []

    def flat(*arrays: Any) -> list[Any]:
        args, kwargs = arguments.filled(arrays)
        result, outputs = _Skeleton.split(function(*args, **kwargs))
        results.append(result)
        return outputs

    flat.__name__ = function.__name__
    shapes = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in kinds]
    try:
        exported = jax.export.export(jax.jit(flat), platforms=["cpu"])(*shapes).serialize()
    except (NotImplementedError, ValueError, ImportError):  # The plain call raises any true error.
        return None
    # A pytree's structure does not survive a pickle, where the pytree itself should.
    content = _named((bytes(exported), results[-1].filled(itertools.repeat(np.zeros(())))))
    return content if content and _loaded(content).result == results[-1] else None


def _loaded(content: bytes) -> _Kept:
    exported, result = pickle.loads(content)
    call = jax.export.deserialize(bytearray(exported)).call
    return _Kept(jax.jit(call), _Skeleton.split(result)[0])


_store: _Store | None = None


def keep_programs(folder: Path | None) -> None:
    """From now on keep traced programs in this folder, or with None nowhere.

    Call it before the code that they trace is imported. The folder must be the user's own.
    """
    global _store
    installation = None if folder is None else _installation()
    _store = _Store(folder, installation) if folder and installation else None


class Program(Generic[_P, _R]):
    """`eqx.filter_jit`, for a module-level function that depends on its arguments alone.

    It is safe to run in several threads at once, whatever it factorises.
    """

    __qualname__: str

    def __init__(self, function: Callable[_P, _R]) -> None:
        if "<" in function.__qualname__:
            raise TypeError(f"{function.__qualname__} is not known by its name alone.")
        functools.update_wrapper(self, function)
        self._function = unbatched_lapack(function)
        self._plain: Any = eqx.filter_jit(self._function)

    def __call__(self, *args: _P.args, **kwargs: _P.kwargs) -> _R:
        kept, arrays = self._kept(args, kwargs)
        if kept is None:
            return self._plain(*args, **kwargs)
        return kept.result.filled(jax.block_until_ready(kept.run(*arrays)))

    def lower(self, *args: _P.args, **kwargs: _P.kwargs) -> Any:
        """The lowered program, whose `as_text` shows what it calls."""
        kept, arrays = self._kept(args, kwargs)
        return self._plain.lower(*args, **kwargs) if kept is None else kept.run.lower(*arrays)

    def __reduce__(self) -> str:
        return self.__qualname__

    def _kept(self, args: Any, kwargs: Any) -> tuple[_Kept | None, list[Any]]:
        if _store is None:
            return None, []
        arguments, arrays = _Skeleton.split((args, kwargs))
        return _store.find(self._function, arguments, arrays), arrays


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
