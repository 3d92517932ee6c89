"""A simulated study that is drawn from the units of a sample, and analysed as they were."""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np

from jaxinc.arrays import Array, Params
from jaxinc.errors import InputError
from jaxinc.inference.delta import critical_value
from jaxinc.inference.quantity import Limits
from jaxinc.inference.trials import Trial, needs_function
from jaxinc.inference.weighted.estimator import Reweigh
from jaxinc.inference.weighted.influence import Influence, Spread, spread, spread_limits
from jaxinc.inference.weighted.sampling import PoissonSampling


class WeightedTrial(Trial):
    """Each unit is drawn a number of times, and each time is a person of weight 1/`scale`.

    An outside input is as uncertain in every study as it is in the sample.
    """

    reweigh: Reweigh
    scale: Array
    adjusted: bool = eqx.field(static=True)

    @classmethod
    def of(cls, influence: Influence, scale: float) -> "WeightedTrial":
        reweigh = Reweigh(influence.estimator, influence.sampling.study(scale), influence.inputs)
        return cls(reweigh, np.asarray(float(scale)), influence.adjusted)

    def __call__(
        self, key: jax.Array, function: Callable[[Params], Array]
    ) -> tuple[dict[str, Array], Array]:
        counts, noise = self.reweigh.drawn(key)
        tangent, exists = self.reweigh.estimator.near(counts / self.scale)
        values, found = spread(
            function, lambda counts: tangent(counts / self.scale), PoissonSampling(counts), noise
        )
        return values._asdict(), exists & found & (counts.sum() > 0)

    def limits(self, found: dict[str, np.ndarray], scale: str, level: float) -> Limits:
        return spread_limits(Spread(**found), scale, critical_value(level), adjusted=self.adjusted)

    def working_size(self) -> int:
        return 2 * self.reweigh.working_size()


class OwnInputs(Trial):
    """A trial some of whose inputs are estimated from the study, and so shrink as it grows.

    Attributes:
        errors: The standard deviation of each input in a study, where it is 1 in the sample.
    """

    trial: Trial
    errors: Array

    @staticmethod
    def only_by_default() -> InputError:
        """For a study with another interval, which is found without this trial."""
        return needs_function("this model has only its default interval there")

    def __call__(
        self, key: jax.Array, function: Callable[[Params], Array]
    ) -> tuple[dict[str, Array], Array]:
        return self.trial(key, lambda p: function(p | {"inputs": self.errors * p["inputs"]}))

    def working_size(self) -> int:
        return self.trial.working_size()
