"""One simulated study, from its data to its estimates, as a pure function of a key."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np

from jaxinc.arrays import Array, Params
from jaxinc.errors import InputError
from jaxinc.inference.batches import pytree_size
from jaxinc.inference.delta import critical_value, symmetric_limits
from jaxinc.inference.quantity import Limits


class Trial(eqx.Module):
    """Draws a study's data and analyses them as the design's own `fit` would."""

    @abc.abstractmethod
    def __call__(
        self, key: jax.Array, function: Callable[[Params], Array]
    ) -> tuple[dict[str, Array], Array]:
        """What `limits` needs, each with a row for each value, and whether the fit succeeded."""

    def limits(self, found: dict[str, np.ndarray], scale: str, level: float) -> Limits:
        """The default intervals of many studies, as [study, row]."""
        critical, shift = critical_value(level), found.get("shift", 0.0)
        return symmetric_limits(found["estimate"], found["se"], scale, critical, shift)

    def working_size(self) -> int:
        """Roughly how many numbers one study holds at once."""
        return 4 * pytree_size(self)


def needs_function(why: str) -> InputError:
    """The error for a study that the kernel cannot draw or analyse. `why` is a clause."""
    return InputError(
        f"These studies cannot be drawn from a fit: {why}. Give simulation_study a function that "
        "takes a seed, simulates one study and returns its result."
    )
