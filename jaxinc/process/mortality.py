"""How deaths and remission drain prevalence, for each kind of mortality input.

Prevalence is carried as H = −log(1 − p). Along a cohort H′ = p′/(1 − p) = i − loss, so incidence
enters linearly, however large it is, and p stays below 1.
"""

from collections.abc import Mapping
from types import ModuleType

import jax.numpy as jnp

from jaxinc.arrays import Array

MORTALITY_ROLES = ("general", "healthy", "diseased", "ratio", "excess")


def drains(known: Mapping[str, Array]) -> dict[str, Array]:
    """Reduce the known rates to the coefficients that `loss` needs.

    | Known           | loss                          |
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


def loss(load: Array, drain: Mapping[str, Array], xp: ModuleType = jnp) -> Array:
    """i − H′ at H = `load`. `xp` is `jax.numpy` or `numpy`."""
    total = xp.zeros_like(load) + drain.get("flat", 0.0)
    if "share" in drain:
        p = 1 - xp.exp(-load)
        total += drain["share"] * (p / (1 + p * drain["dilution"]) if "dilution" in drain else p)
    if "odds" in drain:
        total += drain["odds"] * (xp.exp(load) - 1)
    return total
