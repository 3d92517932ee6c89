"""Bootstrap replicates: a Poisson(1) weight for each person or cluster, or new Poisson counts."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params
from jaxinc.designs.multistate.assembly import Assembly
from jaxinc.designs.multistate.fitting import slots
from jaxinc.designs.multistate.lexis import Sums
from jaxinc.designs.multistate.sizes import extended, padded_layout
from jaxinc.designs.multistate.weighted_sums import WeightedSums, as_matrix, weighted_sums
from jaxinc.inference.counts import Counts, poisson_weights
from jaxinc.inference.estimate import VANISHED, Estimate
from jaxinc.inference.replicates import Refit, Replicator, Resampler
from jaxinc.inference.space import Layout
from jaxinc.likelihoods.multistate import TableLikelihood
from jaxinc.likelihoods.multistate_episodes import EpisodeLikelihood
from jaxinc.padding import padded


class NewCounts(Resampler):
    """Each row's events are `scale` times a Poisson count, around those observed."""

    counts: Counts
    scale: Array

    def __call__(self, key: jax.Array, likelihood: TableLikelihood) -> TableLikelihood:
        return dataclasses.replace(likelihood, events=self.scale * self.counts(key)[:, None])

    def working_size(self) -> int:
        return 4 * self.counts.lowest.size


class NewTable(Resampler):
    """Tabulates the reweighted people again."""

    sums: WeightedSums
    layout: Sums
    kept: Array
    live: Array

    @classmethod
    def of(cls, assembly: Assembly, table: TableLikelihood) -> "NewTable":
        sizes, own = assembly.sizes, assembly.tabulation.layout
        patterns = assembly.room_for("patterns", own.patterns, 1)
        pairs = assembly.room_for("pairs", own.pattern.size, sizes.exits)
        layout, places = padded_layout(own, assembly.padded_mesh, patterns, pairs)
        units = sizes.varying("units", assembly.data.units, 1)
        # The moments of a start, a stop and an event.
        entries = partial(sizes.pieces, "entries", a_piece=3 * table.points + 2)
        sums = weighted_sums(as_matrix(*assembly.entries()), (units, layout.size), places, entries)
        band, pair = np.divmod(assembly.kept, own.pattern.size)
        kept = padded(band * pairs + pair, len(table.events))
        return cls(sums, layout, kept, extended(assembly.live, table.events.shape))

    def __call__(self, key: jax.Array, likelihood: TableLikelihood) -> TableLikelihood:
        more = [(0, n) for n in np.subtract(likelihood.events.shape, self.live.shape)]
        events, exposure = (
            jnp.pad(x[self.kept] * self.live, more) for x in self.layout.at_nodes(self.sums(key))
        )
        return dataclasses.replace(likelihood, events=events, exposure=exposure)

    def working_size(self) -> int:
        return self.sums.working_size()


class NewWeights(Resampler):
    def __call__(self, key: jax.Array, likelihood: EpisodeLikelihood) -> EpisodeLikelihood:
        return likelihood.reweighted(poisson_weights(key, likelihood.units))


class ClosedForm(Replicator):
    """log(N/E) of a resampled table. A rate that loses all its exposure keeps its estimate.

    Attributes:
        slot: The parameter of each entry of the table.
    """

    resampler: Resampler
    likelihood: TableLikelihood
    slot: Array
    layout: Layout
    estimate: Array

    @classmethod
    def of(cls, assembly: Assembly, found: Estimate, resampler: Resampler) -> "ClosedForm":
        table = assembly.table
        assert table is not None
        slot = slots(assembly)[table.transition[:, None], table.stratum[:, None], table.node]
        return cls(resampler, table, slot.ravel(), found.space.layout, found.x)

    def by_parameter(self, values: Array) -> Array:
        return jax.ops.segment_sum(jnp.ravel(values), self.slot, self.estimate.size)

    def __call__(self, key: jax.Array) -> tuple[Params, Array]:
        drawn = self.resampler(key, self.likelihood)
        assert isinstance(drawn, TableLikelihood)
        events, exposure, original = map(
            self.by_parameter, (drawn.events, drawn.exposure, self.likelihood.exposure)
        )
        x = jnp.where(events > 0, jnp.log(events / exposure), VANISHED)
        x = jnp.where((events > 0) | (exposure > 1e-6 * original), x, self.estimate)
        return self.layout.unravel(x), jnp.all(jnp.isfinite(x))

    def working_size(self) -> int:
        return self.resampler.working_size() + 4 * self.slot.size


def replicator(assembly: Assembly, found: Estimate) -> Replicator:
    table = assembly.table
    resampler: Resampler
    if table is None:
        return Refit.of(found, NewWeights())
    if assembly.data.aggregated:
        scale = np.asarray(found.objective.dispersion)
        resampler = NewCounts(Counts.poisson(np.ravel(table.events) / scale), scale)
    else:
        resampler = NewTable.of(assembly, table)
    if not assembly.closed:
        return Refit.of(found, resampler)
    return ClosedForm.of(assembly, found, resampler)
