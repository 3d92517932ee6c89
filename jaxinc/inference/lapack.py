"""Keeping batches of matrices away from LAPACK, which can deadlock on them.

jaxlib shares a batch among the threads of XLA's pool, and waits for them on a thread of that same
pool. As many such calls at once as there are cores wait for ever. They can come from kernels that
run side by side, but also from one kernel, whose independent steps XLA overlaps, so no lock helps.
A single matrix is factorised on the spot. So once `vmap` and `grad` have made their batches, each
batched call in the traced program is replaced by a loop over its matrices.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun

_P = ParamSpec("_P")
_R = TypeVar("_R")

# The primitives of `jax.lax.linalg` that call LAPACK.
_FACTORISING = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}


def unbatched_lapack(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """The same function for `eqx.filter_jit`, giving a CPU's LAPACK one matrix at a time."""

    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        program, shapes, static = eqx.filter_make_jaxpr(function)(*args, **kwargs)
        arrays = filter(eqx.is_array, jax.tree.leaves((args, kwargs)))
        outputs = jaxpr_as_fun(_rewritten(program, {}))(*arrays)
        return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), outputs), static)

    return wrapper


def _rewritten(value: Any, done: dict[Jaxpr, Jaxpr]) -> Any:
    """A program, or any part of one, without batched calls; the same object if it had none."""
    if isinstance(value, Jaxpr):
        if value not in done:
            eqns = [_rewritten(eqn, done) for eqn in value.eqns]
            done[value] = value if _same(eqns, value.eqns) else value.replace(eqns=eqns)
        return done[value]
    if isinstance(value, ClosedJaxpr):
        inner = _rewritten(value.jaxpr, done)
        return value if inner is value.jaxpr else value.replace(jaxpr=inner)
    if isinstance(value, JaxprEqn):
        if value.primitive.name in _FACTORISING:
            return _looped(value)
        params = {name: _rewritten(each, done) for name, each in value.params.items()}
        same = _same(params.values(), value.params.values())
        return value if same else value.replace(params=params)
    if isinstance(value, tuple):  # The branches of a `cond`, or the named parts of a linear solve.
        parts = [_rewritten(each, done) for each in value]
        return value if _same(parts, value) else getattr(value, "_make", tuple)(parts)
    return value


def _same(new: Any, old: Any) -> bool:
    return all(first is second for first, second in zip(new, old, strict=True))


def _looped(eqn: JaxprEqn) -> JaxprEqn:
    """A factorisation as a loop over its batch, whose axes lead all its operands and results."""
    kinds: list[Any] = [each.aval for each in eqn.invars]
    batch = max((kind.shape for kind in kinds), key=len)[:-2]
    if math.prod(batch) <= 1:
        return eqn

    def call(*operands: jax.Array) -> Any:
        return eqn.primitive.bind(*operands, **eqn.params)

    def loop(*operands: jax.Array) -> Any:
        flat = [each.reshape(math.prod(batch), *each.shape[len(batch) :]) for each in operands]
        results = jax.lax.map(lambda one: call(*one), flat)
        return jax.tree.map(lambda each: each.reshape(*batch, *each.shape[1:]), results)

    @jax.jit
    def factorise(*operands: jax.Array) -> Any:
        return jax.lax.platform_dependent(*operands, cpu=loop, default=call)

    shapes = [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in kinds]
    (replacement,) = jax.make_jaxpr(factorise)(*shapes).eqns
    return replacement.replace(invars=eqn.invars, outvars=eqn.outvars)
