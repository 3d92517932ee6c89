"""A rate that the user writes as a JAX function."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arguments import as_increasing
from jaxinc.arrays import Array, Params, float64
from jaxinc.errors import InputError, JaxincError
from jaxinc.rates.family import Family
from jaxinc.rates.parameter import Parameter, Parameters
from jaxinc.rates.terms import At, Domain, Shape


def required_arguments(function: Callable[..., Any]) -> int:
    """How many positional arguments without a default a function has."""
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # Some compiled functions, such as NumPy's, have no signature.
        return 1
    return sum(
        a.default is a.empty and a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)
        for a in arguments
    )


class CustomShape(Shape):
    function: Callable[..., Array] = eqx.field(static=True)
    initial: dict[str, np.ndarray]
    breaks: Array
    panels: Array

    def __init__(
        self,
        function: Callable[..., Array],
        initial: Mapping[str, np.ndarray],
        jumps: Sequence[float],
        domain: Domain,
    ) -> None:
        self.function, self.initial = function, dict(initial)
        self.breaks = np.array(jumps, dtype=float)
        # Nothing says how fast the function varies, so it is integrated in eighths of the ages.
        self.panels = np.sort([*jumps, *np.linspace(domain.lower, domain.upper, 9)[1:-1]])

    def factor(self, params: Params, at: At) -> Array:
        own = {name: params[name] for name in self.initial}
        value = self.function(own, *at[: required_arguments(self.function) - 1])
        value = value + jnp.zeros_like(at.age)
        return jnp.where(value < 0, jnp.nan, value)

    def log_rate(self, params: Params, age: Array, year: Array) -> Array:
        return jnp.log(jnp.maximum(self.factor(params, At(age, year)), 1e-300))

    def jumps(self) -> Array:
        return self.breaks

    def knots(self) -> Array:
        return self.panels

    def has_pole(self) -> bool:
        return True

    def depends_on(self) -> set[str]:
        return {"age", "year"} if required_arguments(self.function) == 3 else {"age"}

    @float64
    def parameters(self, domain: Domain) -> Parameters:
        """Each parameter's scale comes from how strongly the log rate responds to it."""
        age = np.linspace(domain.lower, domain.upper, 65)[1:]
        try:
            rate, slopes = _rate_and_slopes(self, age, np.full_like(age, domain.year))
        except JaxincError:
            raise
        except Exception as error:
            raise InputError(
                "The Custom rate could not be evaluated and differentiated on an array of ages. "
                f"Write it with jax.numpy, and jnp.where for `if`. It raised: {error!r}"
            ) from error
        rate = np.asarray(rate)
        if not np.all(np.isfinite(rate)) or (self.initial and not np.any(rate > 0)):
            where = age[np.argmin(np.isfinite(rate))]
            raise InputError(
                f"At its initial parameters the Custom rate is not a positive number at age "
                f"{where:g}. The function must return the rate itself, not its logarithm."
            )
        parameters = {}
        for name, start in self.initial.items():
            response = np.abs(np.asarray(slopes[name])[rate > 0]).max(axis=0)
            responds = np.isfinite(response) & (response > 1e-12)
            scale = 1 / np.where(responds, response, 1 / np.maximum(np.abs(start), 1))
            parameters[name] = Parameter(start, scale)
        return parameters


@eqx.filter_jit
def _rate_and_slopes(shape: CustomShape, age: Array, year: Array) -> tuple[Array, Params]:
    slopes = jax.jacfwd(shape.log_rate)(shape.initial, age, year) if shape.initial else {}
    return shape.factor(shape.initial, At(age, year)), slopes


@dataclass(frozen=True, eq=False)
class Custom(Family):
    """Your own rate. Takes `trend` and `covariates`.

    Args:
        function: `function(params, age)` or `function(params, age, year)`, written with
            `jax.numpy`. It gets arrays of any shape and returns the rate, not its logarithm.
        initial: A number or an array for each name in `params`. They give the parameters their
            shapes; rough values will do. Parameters are unconstrained.
        jumps: Any ages at which the function jumps or has a corner.
    """

    function: Callable[..., Any]
    initial: Mapping[str, Any]
    jumps: Sequence[float] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.function) or required_arguments(self.function) not in (2, 3):
            raise InputError("A Custom rate is function(params, age) or (params, age, year).")
        try:
            initial = {str(k): np.array(v, dtype=float) for k, v in self.initial.items()}
        except (AttributeError, TypeError, ValueError):
            raise InputError(
                'A Custom rate\'s initial values are a dict of numbers, such as {"level": -8.0}.'
            ) from None
        for name in initial.keys() & {"trend", "effects"}:
            raise InputError(f"The parameter name {name!r} is taken by every rate; choose another.")
        object.__setattr__(self, "initial", initial)
        if len(self.jumps):
            object.__setattr__(self, "jumps", tuple(as_increasing("jumps", self.jumps).tolist()))

    def _shape(self, domain: Domain) -> Shape:
        return CustomShape(self.function, self.initial, self.jumps, domain)
