"""Checks of the numbers that callers pass as arguments."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from jaxinc.errors import InputError


def as_numbers(name: str, values: Any, *, infinite: bool = False) -> np.ndarray:
    """A number or a sequence of numbers as a new, non-empty float vector."""
    try:
        numbers = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or a list of numbers; got {values!r}.") from None
    if numbers.ndim != 1 or numbers.size == 0:
        raise InputError(f"{name} must be a number or a flat, non-empty list of numbers.")
    bad = np.isnan(numbers) if infinite else ~np.isfinite(numbers)
    if bad.any():
        raise InputError(f"{name} holds {numbers[bad][0]}, which is not a finite number.")
    return numbers


def as_increasing(name: str, values: Any, *, infinite: bool = False) -> np.ndarray:
    """Like `as_numbers`, for cuts and knots, which must rise strictly."""
    numbers = as_numbers(name, values, infinite=infinite)
    falls = np.flatnonzero(numbers[1:] <= numbers[:-1])
    if falls.size:
        before, after = numbers[falls[0] : falls[0] + 2]
        raise InputError(f"{name} must increase, but {after:g} follows {before:g}.")
    return numbers


def as_number(name: str, value: Any, *, least: float = -np.inf, above: float = -np.inf) -> float:
    """One finite number that is at least `least` and greater than `above`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise InputError(f"{name} must be a finite number; got {value!r}.")
    if float(value) < least:
        raise InputError(f"{name} must be at least {least:g}; got {float(value):g}.")
    if float(value) <= above:
        raise InputError(f"{name} must be greater than {above:g}; got {float(value):g}.")
    return float(value)


def as_count(name: str, value: Any, *, least: int = 1, most: int = 2**31 - 1) -> int:
    """One whole number within limits."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise InputError(f"{name} must be a whole number from {least} to {most:,}; got {value!r}.")
    return int(value)


def as_seed(seed: Any) -> int:
    """A seed that both JAX and NumPy accept."""
    return as_count("seed", seed, least=0, most=2**63 - 1)


def as_level(level: Any) -> float:
    """A confidence level, as a share."""
    if not 0 < as_number("level", level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95; got {level:g}.")
    return float(level)
