"""The model for the duration of disease in a register of cases."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxinc.arrays import float64
from jaxinc.designs.base import Model
from jaxinc.designs.cases.calendar import as_window
from jaxinc.designs.cases.duration_by_age import AgesFit, fit_by_age
from jaxinc.designs.cases.duration_results import DurationFit, DurationPosterior, History
from jaxinc.designs.cases.model import CasesModel
from jaxinc.designs.cases.patients import PATIENT_ROLES, Patients
from jaxinc.errors import collect_notes, option, warn
from jaxinc.inference.bayes.posterior import Sampling
from jaxinc.inference.estimate import estimate
from jaxinc.inference.space import Space
from jaxinc.likelihoods.case_duration import DurationLikelihood
from jaxinc.padding import as_before, capacity, room
from jaxinc.rates.base import Family
from jaxinc.rates.parameter import Parameter
from jaxinc.tables.read import Source, as_table


class DurationModel(Model):
    """How long the disease lasts, and how many will have it, from a register with deaths.

    `fit` gives a Weibull duration, K(d) = 1 − exp(−(e^alpha d)^(e^gamma)), that is the same for all
    ages and times of onset. `nonparametric` lets mortality depend on age instead. Both carry the
    uncertainty of the curve of onset, which comes from the same table.

    Args:
        patients: A table with `birth`, `onset`, `exit` and `dead` (1 or 0), and optional `count`.
            Times are dates or decimal years. Those prevalent when the window opens have an empty
            `onset`, or an earlier one if it is known. Follow-up is cut at the end of the window,
            and an empty `exit` means alive until then.
        window, births, onset: As in `CasesModel`. Without births, they are taken to be constant.
        columns: The table's column for each role.
    """

    @float64
    def __init__(
        self,
        patients: Source,
        window: Any,
        births: Any = None,
        onset: Family | None = None,
        *,
        columns: Mapping[str, str] | None = None,
    ) -> None:
        with collect_notes() as self._notes:
            table = as_table(patients, "the patients", columns, PATIENT_ROLES)
            self._window = start, end = as_window(window)
            self._patients = data = Patients(table, self._window)
            if births is None:
                warn(
                    f"No births are given, so they are taken to have been constant. Pass "
                    f"{option('births')} with a table, or "
                    f"{option('births', 'constant')} to confirm."
                )
            births = "constant" if births is None else births
            self._onsets = CasesModel(table.take(data.incident), window, births, onset).fit()
        self._history = history = History.of(self._onsets)
        known, before = data.followed, history.edges[1:] <= start
        likelihood = DurationLikelihood(
            entry=data.entry[known],
            time=data.time[known],
            dead=data.dead[known],
            root_time=np.sqrt((data.exit[data.prevalent] - start) / (end - start)),
            count=np.append(data.count[known], data.count[data.prevalent]),
            length=np.asarray(end - start),
            onsets=history.onsets[before][::-1].copy(),
            loadings=history.loadings[before][::-1].copy(),
        )
        unknown = likelihood.root_time.size
        size = capacity("patients", len(table))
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
        self._space = Space.of(parameters, inputs=history.loadings.shape[1])

    @property
    def sample_size(self) -> float:
        """The number of cases that add to the likelihood."""
        return float(self.contributions().cases[:3].sum())

    @property
    def onsets(self) -> Any:
        """The fit of a `CasesModel` to the onsets in the window."""
        return self._onsets

    def contributions(self) -> pd.DataFrame:
        """How many cases add each kind of term to the Weibull likelihood, and how many add none."""
        return self._patients.contributions()

    @float64
    def fit(self) -> DurationFit:
        """Maximise the Weibull likelihood."""
        with collect_notes() as notes:
            found = estimate(self._likelihood, self._space)
        return DurationFit(self, found, [*self._notes, *notes])

    @float64
    def nonparametric(self) -> AgesFit:
        """The duration from the birth-weighted ages at onset and at death.

        It assumes that incidence and mortality are the same for all cohorts, that the mortality of
        the diseased depends on age alone, and that the table holds every death with the disease in
        the window, of prevalent cases too.
        """
        return fit_by_age(self)

    def __repr__(self) -> str:
        data = self._patients
        return (
            f"DurationModel({data.count.sum():,.0f} cases, {data.count @ data.dead:,.0f} deaths, "
            "{:g} to {:g})".format(*self._window)
        )

    def _sample(self, how: Sampling) -> DurationPosterior:
        return self._sampled(DurationPosterior, how)

    def _observations(self) -> Sequence[np.ndarray]:
        data = self._patients
        rows = np.nan_to_num(np.stack([data.onset, data.exit, data.dead, data.count]))
        return [rows[:, np.lexsort(rows)], np.array(self._window)]
