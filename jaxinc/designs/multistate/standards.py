"""The weight that a standard population gives each of a model's bands."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxinc.arguments import as_numbers
from jaxinc.designs.multistate.assembly import Assembly
from jaxinc.errors import InputError, warn
from jaxinc.tables.read import as_table, is_table

STANDARD_ROLES = ("age", "population")
NAMED_STANDARDS = ("pooled", "europe")

# Eurostat (2013), Revision of the European Standard Population: ages 0, 1-4, 5-9, ..., 95+.
_EUROPE_EDGES = np.array([0, 1, *range(5, 100, 5), np.inf])
_EUROPE = 100 * np.array(
    [10, 40, 55, 55, 55, 60, 60, 65, 70, 70, 70, 70, 65, 60, 55, 50, 40, 25, 15, 8, 2]
)


def standard_weights(assembly: Assembly, standard: Any) -> np.ndarray:
    """Shares that sum to 1.

    A band of the standard that spans several of the model's is divided as their exposure is. One
    that the model covers in part counts in proportion, and one that it does not is left out.
    """
    edges, tally = assembly.edges, assembly.tally
    exposure = tally.by_age(tally.exposure, edges[1:-1]).sum(axis=1)
    pooled = exposure[np.unique(assembly.data.graph.origin, return_index=True)[1]].sum(axis=0)
    if isinstance(standard, str) and standard in NAMED_STANDARDS:
        if standard == "pooled":
            return pooled / pooled.sum()
        lower, upper, people = _EUROPE_EDGES[:-1], _EUROPE_EDGES[1:], _EUROPE
    elif is_table(standard) or isinstance(standard, Mapping):
        table = as_table(standard, "the standard population")
        bands, people = table.bands("age"), table.numbers("population", negative=False)
        lower, upper = bands.lower, bands.upper
        table.reject(lower == upper, "age must be a band, such as 50-54.")
    else:
        weights = as_numbers("standard", standard)
        if weights.size != pooled.size or weights.min() < 0 or not weights.any():
            raise InputError(
                f"standard must be {' or '.join(NAMED_STANDARDS)}, a table with age and "
                f"population, or a weight of 0 or more for each of the {pooled.size} bands."
            )
        return weights / weights.sum()

    own = np.clip(edges, *assembly.span)
    if np.isinf(own[-1]):
        own[-1] = max(own[-2], lower.max(), np.max(upper, where=upper < np.inf, initial=0)) + 1
    shared = (np.minimum(upper[:, None], own[1:]) - np.maximum(lower[:, None], own[:-1])).clip(0)
    covered = np.where(np.isinf(upper), 1.0, shared.sum(axis=1) / (upper - lower))
    density = shared * pooled / np.maximum(np.diff(own), 1e-300)
    total = density.sum(axis=1)
    weights = (people * covered / np.where(total > 0, total, 1)) @ density
    if not weights.any():
        raise InputError(f"The standard has nobody aged {own[0]:g} to {own[-1]:g}.")
    if np.any((shared.sum(axis=0) < np.diff(own) * (1 - 1e-9)) & (pooled > 0)):
        warn("The standard population lacks some ages that the data have. They get no weight.")
    return weights / weights.sum()
