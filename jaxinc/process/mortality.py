"""How excess mortality and remission remove the diseased, for each kind of mortality input.

Prevalence is carried as the net cumulative hazard H = −log(1 − p), `cumhaz`. Along a cohort
H′ = p′/(1 − p) = i − the removal rate, so incidence enters linearly, and p stays below 1.
"""

from collections.abc import Mapping
from types import ModuleType

import jax.numpy as jnp

from jaxinc.arrays import Array

MORTALITY_ROLES = ("general", "healthy", "diseased", "ratio", "excess")


def excess_and_remission(known: Mapping[str, Array]) -> dict[str, Array]:
    """Reduce the known rates to the coefficients that `removal_rate` needs.

    | Known           | removal rate                  |
    | m0, m1, excess  | p (m1 − m0)                   |
    | m and m1        | p (m1 − m) / (1 − p)          |
    | m and R         | m p (R − 1) / (1 + p (R − 1)) |
    | m and m0        | m − m0                        |
    | remission       | r p / (1 − p), added          |
    """
    m, m0, m1, ratio, excess = (known.get(role) for role in MORTALITY_ROLES)
    found: dict[str, Array] = {}
    if excess is not None:
        found["share"] = excess
    elif m0 is not None and m1 is not None:
        found["share"] = m1 - m0
    elif m0 is not None and ratio is not None:
        found["share"] = m0 * (ratio - 1)
    elif m1 is not None and ratio is not None:
        found["share"] = m1 * (1 - 1 / ratio)
    elif m is not None and m1 is not None:
        found["odds"] = m1 - m
    elif m is not None and ratio is not None:
        found["share"], found["dilution"] = m * (ratio - 1), ratio - 1
    elif m is not None and m0 is not None:
        found["flat"] = m - m0
    if "remission" in known:
        found["odds"] = found.get("odds", 0.0) + known["remission"]
    return found


def removal_rate(cumhaz: Array, removal: Mapping[str, Array], xp: ModuleType = jnp) -> Array:
    """i − H′ at H = `cumhaz`. `xp` is `jax.numpy` or `numpy`."""
    total = xp.zeros_like(cumhaz) + removal.get("flat", 0.0)
    if "share" in removal:
        p = 1 - xp.exp(-cumhaz)
        total += removal["share"] * (
            p / (1 + p * removal["dilution"]) if "dilution" in removal else p
        )
    if "odds" in removal:
        total += removal["odds"] * (xp.exp(cumhaz) - 1)
    return total
