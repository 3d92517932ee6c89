"""Posterior sampling with NumPyro, from the same likelihoods that are maximised.

Only `posterior` can be imported without the `bayes` extra.
"""

from importlib import import_module
from types import ModuleType

from jaxinc.errors import InputError


def require(package: str) -> ModuleType:
    """Import NumPyro or ArviZ, or say how to get it."""
    try:
        return import_module(package)
    except ImportError:
        raise InputError(
            f"Bayesian models need {package}. Install jaxinc with its `bayes` extra: "
            'pip install ".[bayes]" in a clone, or pip install numpyro arviz.'
        ) from None
