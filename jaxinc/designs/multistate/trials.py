"""Simulated studies: a sample of the people, or for a table of counts new events."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params
from jaxinc.designs.multistate.assembly import Assembly
from jaxinc.designs.multistate.fitting import expected_events
from jaxinc.designs.multistate.resampling import ClosedForm, NewCounts, NewTable
from jaxinc.designs.multistate.weighted_sums import WeightedSums
from jaxinc.inference.counts import Counts, PoissonCounts
from jaxinc.inference.delta import unless_held
from jaxinc.inference.estimate import VANISHED, Estimate
from jaxinc.inference.replicates import Resampler
from jaxinc.inference.trials import Trial, needs_function
from jaxinc.likelihoods.multistate import TableLikelihood
from jaxinc.likelihoods.multistate_episodes import EpisodeLikelihood


class _SampledSums(WeightedSums):
    """The tabulation of a sample in which each person is seen a Poisson number of times."""

    counts: PoissonCounts
    row: Array
    column: Array
    value: Array
    columns: int

    def __call__(self, key: jax.Array) -> Array:
        weighted = self.counts(key)[self.row] * self.value
        return jax.ops.segment_sum(weighted, self.column, self.columns)

    def working_size(self) -> int:
        return 2 * self.value.size + self.columns


class _SampledWeights(Resampler):
    counts: PoissonCounts

    def __call__(self, key: jax.Array, likelihood: EpisodeLikelihood) -> EpisodeLikelihood:
        return likelihood.reweighted(self.counts(key) / self.counts.mean)


class Ratios(Trial):
    """Rates that are N/E, whose logs are independent with the variance 1/N."""

    form: ClosedForm
    scale: Array

    def __call__(
        self, key: jax.Array, function: Callable[[Params], Array]
    ) -> tuple[dict[str, Array], Array]:
        form = self.form
        drawn = form.resampler(key, form.likelihood)
        assert isinstance(drawn, TableLikelihood)
        events, exposure = form.by_parameter(drawn.events), form.by_parameter(drawn.exposure)
        seen = events > 0
        x = jnp.where(seen, jnp.log(events / exposure), VANISHED)
        slopes, value = jax.jacfwd(lambda x: (function(form.layout(x)),) * 2, has_aux=True)(x)
        se = jnp.sqrt(slopes**2 @ jnp.where(seen, 1 / (events * self.scale), 0.0))
        se = unless_held(se, value, slopes, ~seen)
        return {"estimate": value, "se": se}, jnp.all(jnp.isfinite(x))

    def working_size(self) -> int:
        return self.form.working_size() + 4 * self.form.estimate.size**2


def study_resampler(assembly: Assembly, found: Estimate, scale: float) -> Resampler:
    if assembly.data.sampled:
        raise needs_function("it has weights or clusters")
    if assembly.table is None:
        return _SampledWeights(PoissonCounts.of(scale, assembly.by_episode.units))
    if assembly.data.aggregated:
        counts = Counts.poisson(scale * expected_events(assembly.table, found.params))
        return NewCounts(counts, np.asarray(1 / scale))
    row, column, value, (units, columns) = assembly.entries()
    sums = _SampledSums(PoissonCounts.of(scale, units), row, column, value / scale, columns)
    return NewTable(sums, assembly.tabulation.layout, assembly.kept, assembly.live)
