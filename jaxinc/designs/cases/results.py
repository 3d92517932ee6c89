"""The fits and bootstraps of a `CasesModel`."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, get_args

import pandas as pd
from scipy import special

from jaxinc.arguments import as_level
from jaxinc.arrays import Array, Params
from jaxinc.designs.cases.quantities import CasesQuantities, SmoothQuantities
from jaxinc.designs.cases.resampling import (
    CasesResampler,
    Total,
    death_counts,
    in_study,
    resampled,
)
from jaxinc.errors import check_choice
from jaxinc.inference.bayes.posterior import Posterior
from jaxinc.inference.hypotheses import wald_test
from jaxinc.inference.replicates import Replicator, Resampler
from jaxinc.inference.results import Bootstrap, Fit, Resamplable
from jaxinc.inference.weighted.estimator import Draw
from jaxinc.inference.weighted.results import WeightedBootstrap, WeightedFit, WeightedPosterior
from jaxinc.inference.weighted.sampling import PoissonSampling, Sampling

_FIXED_TOTAL = (
    "The number of cases is held fixed, so intervals for risks and counts are too narrow."
)


class Fitted(CasesQuantities, Resamplable[Any]):
    """What the nonparametric and the smooth fit have in common."""

    _total: Total = "poisson"

    def bootstrap(
        self, replicates: int = 2000, *, seed: int = 0, total: Total = "poisson", **options: Any
    ) -> Any:
        """Estimate again from resampled cases. The result answers the same questions as the fit.

        Args:
            replicates: How many data sets to draw.
            seed: Replicate k depends on this and on k alone.
            total: "poisson" lets the number of cases vary, as it does between registers. "fixed"
                holds it, as Støvring and Wang did; intervals for risks are then far too narrow.
            options: Those of any bootstrap, such as `batch_size` and `progress`.
        """
        check_choice("total", total, get_args(Total))
        origin = copy.copy(self)
        origin.__dict__["_total"] = total
        if total == "fixed" and self.model._basis == "known":
            origin.__dict__["_notes"] = (*self.notes, _FIXED_TOTAL)
        return Resamplable.bootstrap(origin, replicates, seed=seed, **options)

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


class CasesBootstrap(CasesQuantities, WeightedBootstrap):
    """A bootstrap of the nonparametric estimate."""


class CasesPosterior(CasesQuantities, WeightedPosterior):
    """The Bayesian bootstrap of the nonparametric estimate."""


class CasesFit(Fitted, WeightedFit):
    """The nonparametric estimate of a `CasesModel`."""

    _bootstrap_type = CasesBootstrap
    _posterior_type = CasesPosterior

    def _replicator(self) -> Replicator:
        return self._reweigh(resampled(self._uncertainty.sampling, self._total))

    def _parameter_names(self) -> Sequence[str]:
        return self.model._space.names

    def _headline(self) -> list[str]:
        return [f"CasesFit: {self.model._describe()}"]


class SmoothCasesBootstrap(SmoothQuantities, Bootstrap):
    """A bootstrap of a `CasesModel` with a parametric or spline curve of onset."""


class SmoothCasesPosterior(SmoothQuantities, Posterior):
    """The posterior of a `CasesModel` with a parametric or spline curve of onset."""


class SmoothCasesFit(SmoothQuantities, Fitted, Fit[Any]):
    """A fitted `CasesModel` with a parametric or spline curve of onset."""

    _bootstrap_type = SmoothCasesBootstrap

    def _resampler(self) -> Resampler:
        return self._recounted(lambda sampling: resampled(sampling, self._total))

    def _study_resampler(self, scale: float) -> Resampler:
        return self._recounted(lambda sampling: in_study(sampling, scale))

    def _recounted(self, draw: Callable[[Sampling], Draw]) -> Resampler:
        model, register = self.model, self.model._register
        grouped = register.table.has("count") or not register.regions.exact
        if model._deaths is None:
            return CasesResampler(draw(PoissonSampling(model._likelihood.count, grouped)))
        cases = PoissonSampling(model._likelihood.cases.count, grouped)
        return CasesResampler(draw(cases), draw(death_counts(model._deaths)))
