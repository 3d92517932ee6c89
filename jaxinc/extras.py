"""The optional libraries, and how to get one that is missing or too old."""

from contextlib import suppress
from importlib import import_module, metadata
from types import ModuleType

from packaging.version import Version

from jaxinc.errors import InputError

# Each extra's packages and their oldest versions, as in pyproject.toml.
EXTRAS = {
    "bayes": {"arviz": "0.23", "numpyro": "0.21"},
    "cluster": {"dask": "2024.12", "distributed": "2024.12"},
    "files": {"python-calamine": "0.4", "pyreadstat": "1.3.7"},
}


def optional(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a module of an extra, or say what `purpose` needs."""
    name = module.replace("_", "-")
    oldest = EXTRAS[extra][name]
    with suppress(metadata.PackageNotFoundError):
        if Version(installed := metadata.version(name)) < Version(oldest):
            raise InputError(
                f"{purpose} needs {name} {oldest} or later, but {installed} is installed. "
                f'Upgrade it: pip install "{name}>={oldest}"'
            )
    try:
        return import_module(module)
    except ImportError as error:
        if isinstance(error, ModuleNotFoundError) and error.name == module:
            raise InputError(
                f"{purpose} needs {name}. Install the `{extra}` extra: pip install "
                f'".[{extra}]" in a clone of jaxinc, or pip install {" ".join(EXTRAS[extra])}'
            ) from None
        raise InputError(
            f"{purpose} needs {name}, which is installed but cannot be imported: {error}. It may "
            f"not suit the other libraries here. Try: pip install -U {name}"
        ) from error
