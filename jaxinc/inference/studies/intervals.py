"""Profile limits and simultaneous bands for studies that a kernel has drawn and fitted."""

import dataclasses
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params, float64
from jaxinc.errors import collect_notes
from jaxinc.inference.asked import Asked
from jaxinc.inference.delta import Normal
from jaxinc.inference.estimate import Estimate
from jaxinc.inference.execution import Execution
from jaxinc.inference.objective import Objective
from jaxinc.inference.profile import AroundMaximum
from jaxinc.inference.programs import Program
from jaxinc.inference.quantity import Limits, Quantity, Uncertainty
from jaxinc.inference.refitted import Refitted, Refound
from jaxinc.inference.replicates import Replicator, all_replicates
from jaxinc.inference.studies.outcomes import one_by_one

# A study's key as plain numbers, and its fit.
_Study = tuple[Array, Refound]


class _Fitted(Replicator):
    trial: Refitted

    def __call__(self, key: jax.Array) -> tuple[Params, Array]:
        found, succeeded = self.trial.fitted(key)
        return {"key": jax.random.key_data(key), "found": found}, succeeded

    def working_size(self) -> int:
        return self.trial.working_size()


def with_any_interval(
    truth: Estimate, trial: Refitted, asked: Sequence[Asked], count: int, seed: int, how: Execution
) -> list[Limits]:
    """The `limits[study, row]` of each question, by the same code as those of a fit."""
    every, succeeded = all_replicates(_Fitted(trial), count, seed, how, "Studies")
    studies = [
        (every["key"][k], Refound(*(part[k] for part in every["found"])))
        for k in np.flatnonzero(succeeded)
    ]
    questions = [(each.quantity, each.level, each.interval) for each in asked]
    found = list(one_by_one(partial(_limits, truth, trial, questions), studies, how, "Intervals"))
    return [
        Limits(
            *np.reshape([study[k] for study in found], (-1, 4, len(each.quantity.keys))).swapaxes(
                0, 1
            )
        )
        for k, each in enumerate(asked)
    ]


@Program
def _drawn(trial: Refitted, key: Array) -> Objective:
    return trial.drawn(jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32"))


@float64
def _limits(
    truth: Estimate,
    trial: Refitted,
    questions: Sequence[tuple[Quantity, float, str]],
    studies: Sequence[_Study],
) -> list[list[np.ndarray]]:
    def limits(study: _Study, quantity: Quantity, level: float, interval: str) -> np.ndarray:
        point, covariance, vanished, shift, penalty = map(np.asarray, study[1])
        around: Uncertainty = Normal(truth.space.layout, point, covariance, np.inf, vanished, shift)
        if interval == "profile":
            objective = dataclasses.replace(_drawn(trial, study[0]), penalty=penalty)
            found = dataclasses.replace(
                truth,
                objective=objective,
                x=point,
                covariance=covariance,
                vanished=vanished,
                shift=shift,
            )
            around = AroundMaximum(found)
        return np.array(around.limits(quantity, level, interval))

    with collect_notes(quiet=True):
        return [[limits(study, *question) for question in questions] for study in studies]
