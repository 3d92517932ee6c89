"""The fits and bootstraps of a `CasesModel`."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxinc.arguments import as_level
from jaxinc.arrays import Array, Params
from jaxinc.designs.cases.parametric import CasesResampler
from jaxinc.designs.cases.quantities import CasesQuantities, SmoothQuantities
from jaxinc.designs.cases.weighting import Estimator, Influence, Recount, Reweigh, Total
from jaxinc.inference.hypotheses import wald_test
from jaxinc.inference.results import Bootstrap, Fit


class Fitted(CasesQuantities):
    """What the nonparametric and the smooth fit have in common."""

    def lifetime_risk(
        self, birth: Any = None, *, level: float = 0.95, interval: str | None = None
    ) -> pd.DataFrame:
        """The chance at birth of ever falling ill, allowing for death from other causes.

        It counts the ages that the register covers: for a register of children, childhood. If it
        is the diseased share of deaths, the default interval is Clopper and Pearson's, "exact".
        """
        if self.model._deaths is None or interval not in (None, "exact"):
            return super().lifetime_risk(birth, level=level, interval=interval)
        (diseased, deaths), tail = self.model._deaths, (1 - as_level(level)) / 2
        return (super().lifetime_risk(birth, level=level)).assign(
            lower=special.betaincinv(diseased, deaths - diseased + 1, tail),
            upper=special.betaincinv(diseased + 1, deaths - diseased, 1 - tail),
        )

    def stationarity_test(self) -> pd.DataFrame:
        """Test that all birth cohorts have the same risk, against a log-linear trend.

        This is the Wald test of the trend in the model's own family, or in a spline if the model
        is nonparametric.

        Returns:
            One row: statistic, df, p_value.
        """
        fit = self if "trend" in self.params.get("onset", ()) else self.model._with_trend().fit()
        return wald_test(fit, _trend)  # type: ignore[arg-type]


def _trend(params: Params) -> Array:
    return params["onset"]["trend"]


class CasesBootstrap(CasesQuantities, Bootstrap):
    """A bootstrap of the nonparametric estimate."""


class CasesFit(Fitted):
    """The nonparametric estimate of a `CasesModel`."""

    def __init__(self, model: Any, estimator: Estimator, notes: Sequence[str]) -> None:
        super().__init__(model, Influence(estimator, model.initial_params()), notes)
        self._estimator = estimator

    def bootstrap(
        self,
        replicates: int = 2000,
        *,
        seed: int = 0,
        total: Total = "poisson",
        batch_size: int | None = None,
        progress: bool | None = None,
    ) -> CasesBootstrap:
        """Estimate again from resampled cases. The result answers the same questions as the fit.

        Args:
            replicates: How many data sets to draw.
            seed: Replicate k depends on this and on k alone.
            total: "poisson" lets the number of cases vary, as it does between registers. "fixed"
                holds it, as Støvring and Wang did; intervals for risks are then far too narrow.
            batch_size: How many replicates to compute at once. It changes only speed and memory.
            progress: Whether to show a progress bar; by default, in a terminal or a notebook.
        """
        replicator = Reweigh(self._estimator, self._estimator.recount(total))
        origin = _noting_total(self, total)
        return CasesBootstrap._run(origin, replicator, replicates, seed, batch_size, progress)

    def _parameter_names(self) -> Sequence[str]:
        return self.model._space.names

    def _headline(self) -> list[str]:
        return [f"CasesFit: {self.model._describe()}"]


class SmoothCasesBootstrap(SmoothQuantities, Bootstrap):
    """A bootstrap of a `CasesModel` with a parametric or spline curve of onset."""


class SmoothCasesFit(SmoothQuantities, Fitted, Fit[SmoothCasesBootstrap]):
    """A fitted `CasesModel` with a parametric or spline curve of onset."""

    _bootstrap_type = SmoothCasesBootstrap

    def bootstrap(
        self,
        replicates: int = 2000,
        *,
        seed: int = 0,
        total: Total = "poisson",
        batch_size: int | None = None,
        progress: bool | None = None,
    ) -> SmoothCasesBootstrap:
        likelihood, deaths = self.model._likelihood, self.model._deaths
        if deaths is None:
            resampler = CasesResampler(Recount.of(likelihood.count, total), None)
        else:
            both = Recount.of(np.array([deaths[0], deaths[1] - deaths[0]]), total)
            resampler = CasesResampler(Recount.of(likelihood.cases.count, total), both)
        return _noting_total(self, total)._refit(resampler, replicates, seed, batch_size, progress)

    bootstrap.__doc__ = CasesFit.bootstrap.__doc__


def _noting_total(fit: Any, total: Total) -> Any:
    """A fit whose notes, which its bootstrap inherits, say if the total is held fixed."""
    if total != "fixed" or fit.model._basis != "known":
        return fit
    note = "The number of cases is held fixed, so intervals for risks and counts are too narrow."
    noted = copy.copy(fit)
    noted.__dict__["_notes"] = (*fit.notes, note)
    return noted
