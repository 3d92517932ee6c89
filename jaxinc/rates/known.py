"""Known inputs, such as mortality, inside a likelihood or a quantity."""

import abc
from collections.abc import Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax

from jaxinc.arrays import Array

_T = TypeVar("_T")


class KnownInput(eqx.Module):
    """A part of a pytree that holds rates which are given, and which `model.data` shows by name."""

    @abc.abstractmethod
    def stated(self) -> Mapping[str, Array]:
        """The values that the user gave."""

    @abc.abstractmethod
    def given(self, data: Mapping[str, Array]) -> Any:
        """The same part, with the values that `data` has under those names."""


def known_inputs(tree: Any) -> dict[str, Array]:
    found = filter(_is_known, jax.tree.leaves(tree, is_leaf=_is_known))
    return {name: values for each in found for name, values in each.stated().items()}


def with_known_inputs(tree: _T, data: Mapping[str, Array]) -> _T:
    """The pytree with those of its known inputs that are in `data` replaced."""

    def given(node: Any) -> Any:
        return node.given({**node.stated(), **data}) if _is_known(node) else node

    return jax.tree.map(given, tree, is_leaf=_is_known)


def _is_known(node: Any) -> bool:
    return isinstance(node, KnownInput)
