"""The fit, the bootstrap and the posterior of a joint model."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxinc.arrays import float64
from jaxinc.designs.joint.agreement import Agreement
from jaxinc.designs.joint.quantities import JointQuantities
from jaxinc.designs.joint.resampling import JointResampler
from jaxinc.designs.prevalence.saturation import with_saturated_limits
from jaxinc.errors import FitError, InputError, JaxincWarning, collect_notes
from jaxinc.inference.bayes.posterior import Posterior
from jaxinc.inference.estimate import Estimate
from jaxinc.inference.quantity import Quantity
from jaxinc.inference.refitted import Refitted
from jaxinc.inference.replicates import Resampler
from jaxinc.inference.results import Bootstrap, Fit

_LIMITS = ["estimate", "se", "lower", "upper"]


class JointBootstrap(JointQuantities, Bootstrap):
    """A bootstrap of a `JointModel`, with every source drawn anew from the fitted rates."""


class JointPosterior(JointQuantities, Posterior):
    """The posterior of a `JointModel`."""


class JointFit(JointQuantities, Fit[JointBootstrap]):
    """A fitted `JointModel`."""

    _bootstrap_type = JointBootstrap

    def __init__(
        self, model: Any, estimate: Estimate, notes: Sequence[str], agreement: Agreement
    ) -> None:
        super().__init__(model, estimate, notes)
        self._agreement = agreement

    @property
    def information(self) -> pd.DataFrame:
        """The Fisher information, with each cell's log mean taken as linear at the estimate."""
        return super().information

    def goodness_of_fit(self) -> pd.DataFrame:
        """One row for each source.

        Returns:
            The `observed` and `expected` cases or events. Pearson's χ² over cells that are pooled
            until they expect about five, with its `df`, `p_value` and `dispersion` (χ²/df). And
            `conflict`, a χ² test of whether the source has the same rates as the others, with
            `conflict_df` and `conflict_p`. That is empty if the others say nothing about it.
        """
        return self._agreement.table.copy()

    @float64
    def leave_one_out(
        self, age: Any = None, year: Any = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """The estimated rates when each source in turn is left out.

        For any other quantity, fit `model.without(name)`.

        Returns:
            For each source `left_out` and each `quantity`: estimate, se, lower and upper; `change`,
            the estimate over that from all sources; `conflict_p`, the smallest among the sources
            that remain; and a `note`, which says what those cannot identify.
        """
        model = self.model
        if len(model.sources) < 2:
            raise InputError("The model has only one source, so none can be left out.")
        roles = [role for role in model._families if role in model._dynamics.parameters]
        quantities = {role: self._measure(role, age, year) for role in roles}
        full = self._stacked(quantities, level, None)
        tables = {}
        for name in model.sources:
            try:
                with collect_notes() as notes, warnings.catch_warnings():
                    warnings.simplefilter("ignore", JaxincWarning)
                    fit = model.without(name)._fitted(self._estimate.errors, self._estimate)
                    fit.model._check_data()
                table, conflict = (
                    fit._stacked(quantities, level, None),
                    fit._agreement.table.conflict_p.min(),
                )
            except FitError as error:
                table = full.assign(**dict.fromkeys(_LIMITS, np.nan))
                notes, conflict = [str(error)], np.nan
            change = table.estimate / full.estimate
            tables[name] = table.assign(change=change, conflict_p=conflict, note=" ".join(notes))
        return pd.concat(tables, names=["left_out"]).reset_index(level=0).reset_index(drop=True)

    @float64
    def _table(self, quantity: Quantity, level: float, interval: str | None) -> pd.DataFrame:
        table = super()._table(quantity, level, interval)
        return with_saturated_limits(table, quantity, self._estimate, level, interval)

    def _resampler(self) -> Resampler:
        return JointResampler.of(self._estimate, float(self._estimate.objective.dispersion))

    def _refitted(self, scale: float) -> Refitted:
        resampler = JointResampler.of(self._estimate, 1 / scale)
        return Refitted.of(self._estimate, resampler, scale, expected=True)
