"""Array types, and the float64 rule.

jaxinc never changes JAX's global configuration. Whatever returns NumPy enters float64 for itself.
A pure log-likelihood cannot, because the caller's `jax.grad` would run outside the context.
"""

from collections.abc import Callable
from functools import wraps
from types import ModuleType
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.scipy.special
import numpy as np
from scipy import special

from jaxinc.errors import JaxincError
from jaxinc.threads import serial_blas

# NumPy while a model is being built, a JAX array or tracer inside compiled code.
Array: TypeAlias = jax.Array | np.ndarray
Params: TypeAlias = dict[str, Any]

_P = ParamSpec("_P")
_R = TypeVar("_R")


def float64(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run `function` with JAX in float64, in this thread only, and with BLAS on one thread."""

    @wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with jax.enable_x64(True), serial_blas:
            return function(*args, **kwargs)

    return wrapper


def require_float64() -> None:
    """Refuse to compute a log-likelihood in float32, where its derivatives are mostly noise."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise JaxincError(
            "A jaxinc log-likelihood needs float64. Call it, and any jax.grad or jax.jit of it, "
            "inside `with jax.enable_x64(True):`, or start your program with "
            '`jax.config.update("jax_enable_x64", True)`.'
        )


def special_of(xp: ModuleType) -> ModuleType:
    """The special functions that go with `numpy` or with `jax.numpy`."""
    return special if xp is np else jax.scipy.special


def padded(values: Any, length: int, fill: float | None = 0) -> np.ndarray:
    """`values`, extended along the first axis with `fill`, or if that is None its last entry."""
    longer = np.empty((length, *values.shape[1:]), values.dtype)
    longer[: len(values)] = values
    longer[len(values) :] = values[-1:] if fill is None else fill
    return longer


def unit_rule(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes inside (0, 1), and weights that sum to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2
