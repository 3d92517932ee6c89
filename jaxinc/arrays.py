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
