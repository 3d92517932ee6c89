"""The map between a model's nested parameters and the engine's flat, scaled vector."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxinc.arrays import Array, Params
from jaxinc.rates.parameter import Parameter, Parameters


class Layout(eqx.Module):
    """Builds the parameters from a vector, in the order of `jax.flatten_util.ravel_pytree`.

    Uncertain inputs are standard normal deviates that the data do not update. They follow the
    estimated parameters in the engine's vector, and a model finds them in `params["inputs"]`.
    """

    scale: Array
    tree: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    inputs: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.scale.size

    def unravel(self, x: Array, inputs: Array | None = None) -> Params:
        values, leaves, used = x * self.scale, [], 0
        for shape in self.shapes:
            size = int(np.prod(shape))
            leaves.append(values[used : used + size].reshape(shape))
            used += size
        params = jax.tree.unflatten(self.tree, leaves)
        if self.inputs:
            params["inputs"] = np.zeros(self.inputs) if inputs is None else inputs
        return params

    def __call__(self, both: Array) -> Params:
        """The parameters from the estimated part followed by the inputs."""
        return self.unravel(both[: self.size], both[self.size :])

    def ravel(self, params: Params) -> np.ndarray:
        """The inverse of `unravel`, for NumPy parameters."""
        leaves = jax.tree.leaves({k: v for k, v in params.items() if k != "inputs"})
        return np.concatenate([np.empty(0), *map(np.ravel, leaves)]) / self.scale


@dataclass(frozen=True, eq=False)
class Space:
    """Everything the engine knows about a model's parameters, in scaled units."""

    layout: Layout
    names: tuple[str, ...]
    start: np.ndarray
    may_be_zero: np.ndarray
    # [smooth term, parameter, parameter]
    penalties: np.ndarray
    # By dotted name, in the order of the vector.
    leaves: dict[str, Parameter]
    # How many of the uncertain inputs, the last ones, are estimated from the same sample.
    own_inputs: int = 0

    @property
    def boundary_below(self) -> np.ndarray:
        """Where the likelihood is flat above this, a rate is infinite and not zero."""
        return np.where(self.may_be_zero, self.start, -np.inf)

    @classmethod
    def of(cls, parameters: Parameters, inputs: int = 0, own_inputs: int = 0) -> "Space":
        entries, tree = jax.tree.flatten_with_path(parameters)
        leaves: list[Parameter] = [leaf for _, leaf in entries]
        shapes = tuple(np.shape(leaf.start) for leaf in leaves)

        def flat(attribute: str) -> np.ndarray:
            parts = (np.broadcast_to(getattr(p, attribute), np.shape(p.start)) for p in leaves)
            return np.concatenate([np.empty(0), *map(np.ravel, parts)])

        scale = flat("scale")
        names: list[str] = []
        penalties, by_stem = [], {}
        for path, leaf in entries:
            for penalty in (each for each in leaf.penalties if each.in_fit):
                own, matrix = len(names) + penalty.elements, np.zeros((scale.size, scale.size))
                matrix[np.ix_(own, own)] = penalty.matrix() * np.outer(scale[own], scale[own])
                penalties.append(matrix)
            stem = jax.tree_util.keystr(path, simple=True, separator=".")
            by_stem[stem] = leaf
            labels = range(np.size(leaf.start)) if leaf.labels is None else leaf.labels
            names += [f"{stem}[{label}]" for label in labels] if np.ndim(leaf.start) else [stem]
        return cls(
            Layout(scale, tree, shapes, inputs),
            tuple(names),
            flat("start") / scale,
            flat("may_be_zero").astype(bool),
            np.reshape(penalties, (len(penalties), scale.size, scale.size)),
            by_stem,
            own_inputs,
        )
