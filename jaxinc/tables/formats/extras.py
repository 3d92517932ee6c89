"""The optional libraries that read other programs' files."""

from importlib import import_module
from types import ModuleType

from jaxinc.errors import InputError


def library(module: str, name: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"Reading {name} needs {module.replace('_', '-')}. "
            'Install it with: pip install "jaxinc[files]"'
        ) from None
