"""How follow-up was sampled: a Poisson(1) weight for each person or cluster, or Poisson counts."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params, padded
from jaxinc.designs.multistate.data import ModelFrame
from jaxinc.designs.multistate.fitting import slots
from jaxinc.designs.multistate.layout import extended, padded_layout
from jaxinc.designs.multistate.tabulation import Sums
from jaxinc.designs.multistate.weighted_sums import as_matrix, weighted_sums
from jaxinc.errors import FitError, needs_function, warn
from jaxinc.inference.delta import unless_held
from jaxinc.inference.estimate import BOUNDARY, Estimate, ScoreVariance
from jaxinc.inference.estimators import Estimator
from jaxinc.inference.schemes import Draw, Scheme, sum_of_squared_scores, working_size_of
from jaxinc.inference.space import Layout
from jaxinc.inference.studies.replicates import Joined, Study
from jaxinc.inference.units import Units
from jaxinc.likelihoods.base import Likelihood
from jaxinc.likelihoods.multistate import TableLikelihood

_FEW_CLUSTERS = 20


class People(Scheme):
    """People or clusters. Where the likelihood is a table, they are tabulated again."""

    frame: ModelFrame

    def bootstrap(self, found: Any) -> Draw:
        frame, table = self.frame, self.frame.table
        if table is None:
            return Units(np.ones(frame.by_episode.units)).bootstrap()
        sizes, own = frame.sizes, frame.tabulation.layout
        patterns = frame.room_for("patterns", own.patterns, 1)
        pairs = frame.room_for("pairs", own.pattern.size, sizes.exits)
        layout, places = padded_layout(own, frame.padded_mesh, patterns, pairs)
        units = sizes.varying("units", frame.data.units, 1)
        # The moments of a start, a stop and an event.
        entries = partial(sizes.pieces, "entries", a_piece=3 * table.points + 2)
        sums = weighted_sums(as_matrix(*frame.entries()), (units, layout.size), places, entries)
        band, pair = np.divmod(frame.kept, own.pattern.size)
        kept = padded(band * pairs + pair, len(table.events))
        return _Table(sums, layout, kept, extended(frame.live, table.events.shape))

    def study(self, found: Any, scale: float) -> Draw:
        frame = self.frame
        if frame.data.sampled:
            raise needs_function("it has weights or clusters")
        units = frame.by_episode.units if frame.table is None else frame.data.units
        return self.weighted(Units(np.ones(units)).study(found, scale))

    def weighted(self, weights: Callable[[Any], Array]) -> Callable[[Any], Any]:
        """From a function that gives the units' weights, one that gives the likelihood's data."""
        frame = self.frame
        if frame.table is None:
            return weights
        row, column, value, (_, columns) = frame.entries()
        sums = _Sums(weights, row, column, value, columns)
        return _Table(sums, frame.tabulation.layout, frame.kept, frame.live)

    def score_variance(self, found: Estimate) -> ScoreVariance:
        """With G units, the variance has the factor G/(G − 1), and t has G − 1 df."""
        units = self.frame.data.units
        if units < 2:
            raise FitError("Sandwich errors need at least two independent people or clusters.")
        if units < _FEW_CLUSTERS:
            warn(
                f"With only {units} independent people or clusters, sandwich errors may be too "
                "small."
            )
        meat = sum_of_squared_scores(self.frame.by_episode, found.space.layout, found.x)
        return ScoreVariance(np.asarray(meat) * units / (units - 1), units - 1.0)


class ByPerson(Likelihood):
    """A likelihood with a weight for each person or cluster, which it takes through `convert`."""

    likelihood: Likelihood
    convert: Callable[[Array], Any]
    weights: Array

    def terms(self, params: Params) -> Array:
        return self.likelihood.resampled(self.convert(self.weights)).terms(params)


class _Sums(eqx.Module):
    """The sums of a tabulation, with any weights."""

    weights: Callable[[Any], Array]
    row: Array
    column: Array
    value: Array
    columns: int

    def __call__(self, key: Any) -> Array:
        return jax.ops.segment_sum(
            self.weights(key)[self.row] * self.value, self.column, self.columns
        )

    def working_size(self) -> int:
        return 2 * self.value.size + self.columns


class _Table(eqx.Module):
    """The events and the exposure that follow from such `sums`."""

    sums: Draw
    layout: Sums
    kept: Array
    live: Array

    def __call__(self, key: Any) -> tuple[Array, ...]:
        return tuple(each[self.kept] * self.live for each in self.layout.at_nodes(self.sums(key)))

    def working_size(self) -> int:
        return working_size_of(self.sums)


class ClosedForm(Estimator):
    """log(N/E) of a resampled table. A rate that loses all its exposure keeps its estimate.

    Attributes:
        slot: The parameter of each entry of the table.
    """

    likelihood: TableLikelihood
    slot: Array
    layout: Layout
    estimate: Array

    @classmethod
    def of(cls, frame: ModelFrame, found: Estimate) -> "ClosedForm":
        table = frame.table
        assert table is not None
        slot = slots(frame)[table.transition[:, None], table.stratum[:, None], table.node]
        return cls(table, slot.ravel(), found.space.layout, found.x)

    def totals(self, table: TableLikelihood) -> tuple[Array, ...]:
        """The events and the exposure of each parameter."""
        both = table.events, table.exposure
        return tuple(jax.ops.segment_sum(jnp.ravel(x), self.slot, self.estimate.size) for x in both)

    def replicate(self, drawn: Any, noise: Array) -> tuple[Params, Array]:
        return self(drawn)

    def __call__(self, drawn: Any) -> tuple[Params, Array]:
        events, exposure = self.totals(self.likelihood.resampled(drawn))
        x = jnp.where(events > 0, jnp.log(events / exposure), BOUNDARY)
        followed = (events > 0) | (exposure > 1e-6 * self.totals(self.likelihood)[1])
        x = jnp.where(followed, x, self.estimate)
        return self.layout.unravel(x), jnp.all(jnp.isfinite(x))

    def working_size(self) -> int:
        return 4 * self.slot.size


class ClosedFormStudy(Study):
    """Rates that are N/E, whose logs are independent with the variance 1/N."""

    form: ClosedForm
    draw: Draw
    scale: Array

    def __call__(self, key: jax.Array, function: Joined) -> tuple[dict[str, Array], Array]:
        form = self.form
        events, exposure = form.totals(form.likelihood.resampled(self.draw(key)))
        seen = events > 0
        x = jnp.where(seen, jnp.log(events / exposure), BOUNDARY)
        slopes, value = jax.jacfwd(lambda x: (function(form.layout(x)),) * 2, has_aux=True)(x)
        se = jnp.sqrt(slopes**2 @ jnp.where(seen, 1 / (events * self.scale), 0.0))
        se = unless_held(se, value, slopes, ~seen)
        return {"estimate": value, "se": se}, jnp.all(jnp.isfinite(x))

    def working_size(self) -> int:
        return (
            self.form.working_size() + working_size_of(self.draw) + 4 * self.form.estimate.size**2
        )
