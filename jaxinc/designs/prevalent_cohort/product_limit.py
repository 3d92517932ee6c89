"""Survival from the forward times alone, which holds whatever incidence did in the past."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxinc.arguments import as_number
from jaxinc.arrays import Array, Params
from jaxinc.designs.prevalent_cohort.checks import warn_of_early_deaths
from jaxinc.designs.prevalent_cohort.data import Cohort
from jaxinc.designs.prevalent_cohort.quantities import times_asked
from jaxinc.errors import InputError, collect_notes, option, warn
from jaxinc.inference.declared import quantity
from jaxinc.inference.estimators import Estimator
from jaxinc.inference.influence import Influence
from jaxinc.inference.programs import Program
from jaxinc.inference.quantity import Quantity
from jaxinc.inference.results import Result
from jaxinc.likelihoods.risk_sets import RiskSets, running_sum
from jaxinc.padding import padded, room
from jaxinc.tables.ties import snap


class ProductLimit(Estimator):
    """Its parameters are the `hazard` at each time of death."""

    risk_sets: RiskSets
    event: Array

    @classmethod
    def of(cls, entry: np.ndarray, stop: np.ndarray, event: np.ndarray) -> "ProductLimit":
        """Each case is at risk on (entry, stop]."""
        stop, event = np.maximum(entry, stop), event & (stop > entry)
        return cls(RiskSets.of(entry, stop, np.unique(stop[event])), event)

    def padded(self, cases: int, times: int) -> "ProductLimit":
        return ProductLimit(self.risk_sets.padded(cases, times), padded(self.event, cases))

    def __call__(self, weights: Array) -> tuple[Params, Array]:
        own = weights[: self.event.size]
        return {"hazard": self.risk_sets.hazard(own, self.event)}, jnp.sum(own) > 0


_estimate = Program(ProductLimit.__call__)


class ProductLimitResult(Result):
    """The Kaplan-Meier estimate with delayed entry, with errors from each person's influence."""

    def __init__(self, model: Any, start: float) -> None:
        cohort = model._cohort
        start = float(snap(cohort.total, np.array([as_number("start", start, least=0.0)]))[1][0])
        entry = np.maximum(cohort.backward, start)
        estimator = ProductLimit.of(entry, cohort.total, cohort.event)
        if not np.any(estimator.event):
            raise InputError(
                f"{cohort.table.name} has no deaths after both recruitment and time {start:g}."
            )
        self._deaths = deaths = estimator.risk_sets.times
        estimator = estimator.padded(
            cohort.slots, room("times of death", deaths.size, cohort.slots)
        )
        with collect_notes() as notes:
            _warn_of_thin_risk_sets(cohort, entry, start)
            if start == 0:
                warn_of_early_deaths(cohort, f"Start later, with {option('start')}.")
        point = jax.device_get(_estimate(estimator, cohort.sampling.weights)[0])
        influence = Influence(estimator, cohort.sampling, point, adjusted=True)
        super().__init__(model, influence, notes, {"hazard": deaths.size})

    @quantity(
        "Product-limit survival, which does not assume a constant incidence",
        name="survival_product_limit",
        default=True,
    )
    def survival(self, time: Any = None) -> Quantity:
        """The chance of living longer than `time` after onset, for a case alive at `start`.

        It is empty beyond the longest time, unless it has reached 0.
        """
        cohort, fit = self.model._cohort, self._fit
        times, reached = times_asked(cohort, time)
        passed = np.searchsorted(fit._deaths, reached, side="right")
        ended = np.append(False, np.logical_or.accumulate(fit.params["hazard"] > 1 - 1e-9))[passed]
        known = ended | (
            snap(cohort.total, padded(times, reached.size, None))[1] <= cohort.total.max()
        )
        function = eqx.Partial(_survival, passed, known)
        return Quantity(function, pd.DataFrame({"time": times}), "logit")

    def summary(self, *, level: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """Survival at a few round times."""
        return self.survival(level=level, interval=interval)


def _survival(passed: Array, known: Array, params: Params) -> Array:
    # Sums of weights carry rounding error, so the last one at risk may die with a hazard below 1.
    ends = params["hazard"] > 1 - 1e-9
    logs = running_sum(jnp.log1p(-jnp.where(ends, 0.0, params["hazard"])))
    ended = jnp.any(ends) & (jnp.argmax(ends) < passed)
    return jnp.where(known, jnp.where(ended, 0.0, jnp.exp(jnp.append(0.0, logs)[passed])), jnp.nan)


def _warn_of_thin_risk_sets(cohort: Cohort, entry: np.ndarray, start: float) -> None:
    table, remedy = cohort.table, f"Start later, with {option('start')}."
    if (at_once := cohort.event & (cohort.total == cohort.backward) & (cohort.total > start)).any():
        warn(
            f"{table.name}: death comes at recruitment in {table.rows(at_once)}. With no time at "
            "risk, the product-limit estimate leaves those out."
        )
    followed = np.flatnonzero(cohort.total > entry)
    followed = followed[np.argsort(entry[followed])]
    reached = np.maximum.accumulate(cohort.total[followed])[:-1]
    following = entry[followed[1:]]
    for k in np.flatnonzero(following >= reached)[:1]:
        last = followed[: k + 1][cohort.total[followed[: k + 1]] == reached[k]]
        if cohort.event[last].all():
            warn(
                f"{table.name}: everyone at risk at {reached[k]:g} dies, so the product-limit "
                f"estimate is 0 from then on, though {following.size - k:,} enter later. {remedy}"
            )
        elif following[k] > reached[k]:
            warn(
                f"{table.name}: nobody is at risk from {reached[k]:g} to {following[k]:g}, so the "
                f"product-limit estimate takes it that nobody dies then. {remedy}"
            )
