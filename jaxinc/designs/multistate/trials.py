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
from jaxinc.inference.estimate import VANISHED, Estimate
from jaxinc.inference.refitted import Refitted, require_model_errors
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


class _Ratios(Trial):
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
        slopes, value = jax.jacrev(lambda x: (function(form.layout(x)),) * 2, has_aux=True)(x)
        se = jnp.sqrt(slopes**2 @ jnp.where(seen, 1 / (events * self.scale), 0.0))
        se = jnp.where(jnp.abs(slopes) @ ~seen > 1e-6 * jnp.abs(value), jnp.nan, se)
        return {"estimate": value, "se": se}, jnp.all(jnp.isfinite(x))

    def working_size(self) -> int:
        return self.form.working_size()


def trial(assembly: Assembly, found: Estimate, scale: float) -> Trial:
    require_model_errors(found)
    if assembly.data.sampled:
        raise needs_function("it has weights or clusters")
    table = assembly.table
    resampler: Resampler
    if table is None:
        resampler = _SampledWeights(PoissonCounts.of(scale, assembly.by_episode.units))
    elif assembly.data.aggregated:
        counts = Counts.poisson(scale * expected_events(table, found.params))
        resampler = NewCounts(counts, np.asarray(1 / scale))
    else:
        row, column, value, (units, columns) = assembly.entries()
        sums = _SampledSums(PoissonCounts.of(scale, units), row, column, value / scale, columns)
        resampler = NewTable(sums, assembly.tabulation.layout, assembly.kept, assembly.live)
    if assembly.closed:
        return _Ratios(ClosedForm.of(assembly, found, resampler), np.asarray(scale))
    return Refitted.of(found, resampler, scale)
