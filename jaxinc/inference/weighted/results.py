"""The fit, the bootstrap and the Bayesian bootstrap of an estimator of weights."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import wraps
from typing import Any

from jaxinc.arrays import Params
from jaxinc.inference.bayes.posterior import Posterior, Reweighable
from jaxinc.inference.replicates import Replicates, Replicator
from jaxinc.inference.results import Bootstrap, Resamplable
from jaxinc.inference.trials import Trial
from jaxinc.inference.weighted.estimator import Draw, Estimator, Reweigh
from jaxinc.inference.weighted.influence import AdjustedDraws, Influence
from jaxinc.inference.weighted.padding import Padded, trimmed
from jaxinc.inference.weighted.trial import WeightedTrial


class WeightedFit(Padded, Resamplable[Any], Reweighable):
    """The estimate at the observed weights."""

    _uncertainty: Influence

    def __init__(
        self, model: Any, influence: Influence, lengths: Mapping[str, int], notes: Sequence[str]
    ) -> None:
        super().__init__(model, influence, notes)
        self._own_lengths = lengths

    def _replicator(self) -> Replicator:
        return self._reweigh(self._uncertainty.sampling.resampled())

    def _bayesian_replicator(self) -> Replicator:
        return self._reweigh(self._uncertainty.sampling.bayesian())

    def _reweigh(self, draw: Draw) -> Reweigh:
        return Reweigh(self._replicated(), draw, self._uncertainty.inputs)

    def _replicated(self) -> Estimator:
        """The estimator of a replicate, which may be a quicker one."""
        return self._uncertainty.estimator

    def _trial(self, scale: float) -> Trial:
        return WeightedTrial.of(self._uncertainty, scale)


class WeightedBootstrap(Padded, Bootstrap):
    def __init__(self, origin: WeightedFit, replicates: Replicates, notes: Sequence[str]) -> None:
        super().__init__(origin, replicates, notes)
        if (influence := origin._uncertainty).adjusted:
            vars(self)["_uncertainty"] = AdjustedDraws(influence.point, replicates.draws, influence)

    @property
    def draws(self) -> Params:
        """The parameters of the replicates that succeeded, in order, along a leading axis."""
        return trimmed(super().draws, self._lengths)


class WeightedPosterior(Padded, Posterior):
    @property
    def draws(self) -> Params:
        """The parameters of every draw, along a leading axis."""
        return trimmed(super().draws, self._lengths)

    @wraps(Posterior.to_arviz)
    def to_arviz(self, **options: Any) -> Any:
        sample = dataclasses.replace(self._sample, draws=self.draws)
        return Posterior(self.model, sample, ()).to_arviz(**options)
