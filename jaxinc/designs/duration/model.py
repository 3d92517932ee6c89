"""The model for the duration of disease in a register of cases."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from operator import attrgetter
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from jaxinc.arrays import float64
from jaxinc.designs.base import Model, Observed
from jaxinc.designs.cases.data import as_window
from jaxinc.designs.cases.model import CasesModel
from jaxinc.designs.cases.quantities import round_ages
from jaxinc.designs.cases.report import CasesReport
from jaxinc.designs.duration import checks
from jaxinc.designs.duration.data import PATIENT_ROLES, Patients
from jaxinc.designs.duration.mortality import (
    MortalityResult,
    ill_by_age,
    mortality_model,
    warn_of_extrapolation,
)
from jaxinc.designs.duration.nonparametric import AgesResult, fit_nonparametric
from jaxinc.designs.duration.quantities import (
    INPUTS,
    WEIBULL_YEARS,
    OnsetAges,
    OnsetHistory,
    WeibullResult,
    weibull_ill_by_age,
)
from jaxinc.errors import FitError, InputError, collect_notes, option, warn
from jaxinc.inference.estimate import Estimate, estimate
from jaxinc.inference.padding import as_before, capacity, room
from jaxinc.inference.profile import AroundMaximum
from jaxinc.inference.schemes import Independent
from jaxinc.inference.space import Space
from jaxinc.inference.units import Units
from jaxinc.likelihoods.case_duration import DurationLikelihood
from jaxinc.rates.family import Family
from jaxinc.rates.parameter import Parameter
from jaxinc.rates.spline import Spline
from jaxinc.tables.axes import OLDEST_AGE
from jaxinc.tables.read import Source, as_table


class DurationModel(Model[Any], result=WeibullResult, report=CasesReport):
    """How long the disease lasts, and how many will have it, from a register with deaths.

    Most diseases need `mortality`, such as `Spline()`, since the old die sooner than the young.
    Without it, `fit` gives the Weibull duration of Støvring and Wang (2005),
    K(d) = 1 − exp(−(e^alpha d)^(e^gamma)), which is the same for all ages of onset. Every fit is
    compared with the prevalent cases and the deaths in the table, and warns if they contradict it.
    Intervals carry the uncertainty of the curve of onset, which comes from the same table.

    Args:
        patients: A table with `birth`, `onset`, `exit` and `dead` (1 or 0), and optional `count`.
            Times are dates, decimal years, months or whole years. Those prevalent when the window
            opens have an empty `onset`, or an earlier one if it is known. Follow-up is cut at the
            end of the window, and an empty `exit` means alive until then.
        window, births, onset: As in `CasesModel`. Without births, they are taken to be constant.
        mortality: A rate family for the mortality of the diseased by age, without a trend or
            covariates.
        columns: The table's column for each role.
    """

    _likelihood: Any

    def __init__(
        self,
        patients: Source,
        window: Any,
        births: Any = None,
        onset: Family | None = None,
        *,
        mortality: Family | None = None,
        columns: Mapping[str, str] | None = None,
    ) -> None:
        if getattr(onset, "covariates", None):
            raise InputError("A duration takes no covariates of the onset. Fit each group apart.")
        table = as_table(patients, "the patients", columns, PATIENT_ROLES)
        self._window = as_window(window)
        self._patients = data = Patients(table, self._window)
        if births is None:
            warn(
                f"No births are given, so they are taken to have been constant. Pass "
                f"{option('births')} with a table, or "
                f"{option('births', 'constant')} to confirm."
            )
        births = "constant" if births is None else births
        self._onsets = CasesModel(data.table.take(data.incident), window, births, onset).fit()
        self._mortality = mortality
        if mortality is None:
            self._build_weibull()
        else:
            self._build_by_age(mortality)

    @property
    def sample_size(self) -> float:
        """The number of cases that add to the likelihood."""
        return float(self.contributions().cases[: 3 if self._mortality is None else 4].sum())

    @property
    def onsets(self) -> Any:
        """The fit of a `CasesModel` to the onsets in the window."""
        return self._onsets

    def contributions(self) -> pd.DataFrame:
        """How many cases add each kind of term to the likelihood, and how many add none."""
        return self._patients.contributions(all_used=self._mortality is not None)

    @float64
    def fit(self) -> Any:
        """Maximise the likelihood, and check the result against the table.

        Returns:
            A result with `mean_duration`, `survival`, `prevalent_cases` and `steady_prevalence`,
            and for a mortality by age `mortality`.
        """
        with collect_notes() as notes:
            found = estimate(self._likelihood, self._space)
            self._check(found)
        return self._result(AroundMaximum(found), notes)

    @float64
    def nonparametric(self) -> AgesResult:
        """The duration from the birth-weighted ages at onset and at death.

        It assumes that incidence and mortality are the same for all cohorts, that the mortality of
        the diseased depends on age alone, and that the table holds every death with the disease in
        the window, of prevalent cases too. It does not use `mortality`.
        """
        return fit_nonparametric(self)

    def __repr__(self) -> str:
        data = self._patients
        return (
            f"DurationModel({data.count.sum():,.0f} cases, {data.count @ data.dead:,.0f} deaths, "
            "{:g} to {:g})".format(*self._window)
        )

    def _round_ages(self) -> np.ndarray:
        """Among those at which the mortality by age is estimated."""
        ages, oldest = round_ages(*self._ages), self._ages[1]
        return np.minimum(ages, oldest)[: max(1, np.sum(ages <= oldest))]

    def _build_by_age(self, family: Family) -> None:
        curve = self._onsets._curve
        if curve.by_cohort and curve.density.rate.needs_calendar:
            raise InputError(
                "With mortality by age, a Custom onset is a function of age alone. For a change "
                "between birth cohorts, give it trend=True."
            )
        data = self._patients
        self._likelihood, parameters, self._ages = mortality_model(data, self._window, family)
        self._own_terms = np.arange(data.count.size)
        self._onset_ages = OnsetAges.of(self._onsets, self._likelihood.steps.edges)
        self._space, self._result_type = Space.of(parameters, INPUTS, INPUTS), MortalityResult
        self._scheme = Units(self._likelihood.count, grouped=data.table.has("count"))

    def _build_weibull(self) -> None:
        data, (start, end) = self._patients, self._window
        self._history = history = OnsetHistory.of(self._onsets)
        known, before = data.followed, history.edges[1:] <= start
        truncated = as_before("known onsets listed at death", data.only_if_dead[known].any())
        likelihood = DurationLikelihood(
            entry=data.entry[known],
            time=data.time[known],
            dead=data.dead[known],
            root_time=np.sqrt((data.exit[data.prevalent] - start) / (end - start)),
            count=np.append(data.count[known], data.count[data.prevalent]),
            length=np.asarray(end - start),
            onsets=history.onsets[before][::-1].copy(),
            loadings=history.loadings[before][::-1].copy(),
            limits=None if data.time_limits is None else data.time_limits.T[known],
            only_if_dead=data.only_if_dead[known] if truncated else None,
        )
        unknown = likelihood.root_time.size
        size = capacity("patients", data.count.size)
        more = 0
        if as_before("any deaths of unknown onset", unknown > 0):
            more = room("deaths of unknown onset", unknown, size)
        self._likelihood = likelihood.padded(size, more)
        self._own_terms = np.append(np.arange(likelihood.time.size), size + np.arange(unknown))
        exposure = data.count[known] @ (data.time - data.entry)[known]
        crude = (data.count @ (known & data.dead) + 0.5) / (exposure + 0.5)
        parameters = {
            "alpha": Parameter(np.log(crude), meaning="1 over the Weibull scale", link="log"),
            "gamma": Parameter(0.0, meaning="the Weibull shape", link="log", width=1.25),
        }
        self._space = Space.of(parameters, *history.loadings.shape[1:] * 2)
        counts = np.split(self._likelihood.count, [size])
        self._scheme = Independent(
            tuple(Units(each, grouped=data.table.has("count")) for each in counts)
        )

    def _check(self, found: Estimate) -> None:
        data, family, prevalent = self._patients, self._mortality, self._against_listed(found)
        if family is None:
            messages = [checks.weibull_warning(prevalent, checks.depends_on_age(data))]
        else:
            flexible = isinstance(family, Spline) and family.df is None and family.knots is None
            messages = [
                checks.prevalence_warning(prevalent, flexible),
                checks.duration_warning(data),
            ]
        for message in filter(None, messages):
            warn(message)
        if family is not None:
            steps = self._likelihood.steps
            warn_of_extrapolation(steps, self._onset_ages, self._ages[1], found.params)

    def _against_listed(self, found: Estimate) -> str:
        if (listed := checks.Listed.of(self._patients)) is None:
            return ""
        within = np.asarray(listed.only_deaths * np.ptp(self._window))
        if self._mortality is None:
            onsets = OnsetAges.of(self._onsets, np.arange(OLDEST_AGE + 1.0))
            edges = np.arange(float(OLDEST_AGE + WEIBULL_YEARS))
            ill = eqx.Partial(weibull_ill_by_age, onsets, within)
        else:
            onsets, steps = self._onset_ages, self._likelihood.steps
            edges, ill = steps.edges, eqx.Partial(ill_by_age, steps, onsets, within)
        births = self._onsets.model._births
        return listed.against_fit(found, onsets, ill, edges, births, self._window)

    def _check_data(self) -> None:
        """A posterior is checked as the maximum is, if there is one."""
        with suppress(FitError):
            with collect_notes(quiet=True):
                found = estimate(self._likelihood, self._space)
            self._check(found)

    def _observed(self) -> Mapping[str, Observed]:
        return {"count": Observed(attrgetter("count"), self._own_terms)}

    def _observations(self) -> Sequence[np.ndarray]:
        """The likelihood by age is of other events than the Weibull's, so they do not compare."""
        data = self._patients
        rows = [data.onset, data.exit, data.dead, data.count]
        table = np.nan_to_num(np.stack(rows if self._mortality is None else [*rows, data.birth]))
        return [table[:, np.lexsort(table)], np.array(self._window)]
