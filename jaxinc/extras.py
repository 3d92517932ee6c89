"""The optional libraries, and how to get one that is missing."""

from importlib import import_module
from types import ModuleType

from jaxinc.errors import InputError

# As in pyproject.toml.
_PACKAGES = {
    "bayes": "numpyro arviz",
    "cluster": "dask distributed",
    "files": "python-calamine pyreadstat",
}


def optional(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a module of an extra, or say what `purpose` needs."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs {module.replace('_', '-')}. Install the `{extra}` extra: "
            f'pip install ".[{extra}]" in a clone of jaxinc, or pip install {_PACKAGES[extra]}'
        ) from None
