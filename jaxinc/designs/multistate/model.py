"""The model for follow-up with delayed entry."""

from collections.abc import Callable, Mapping, Sequence
from operator import attrgetter
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxinc.arrays import Array, Params, float64
from jaxinc.designs.base import Model, Observed, Opened
from jaxinc.designs.multistate.averages import band_keys
from jaxinc.designs.multistate.checks import (
    check_tabulated,
    live_cells,
    predicted_events,
)
from jaxinc.designs.multistate.data import ModelFrame
from jaxinc.designs.multistate.fitting import likelihood_of, maximum
from jaxinc.designs.multistate.nonparametric import NonparametricResult, fit_nonparametric
from jaxinc.designs.multistate.quantities import MultistateResult
from jaxinc.designs.multistate.report import MultistateReport
from jaxinc.designs.multistate.sampling import ByPerson, People
from jaxinc.errors import InputError, check_choice, collect_notes
from jaxinc.follow_up.data import FOLLOW_UP_ROLES, FollowUp
from jaxinc.follow_up.graph import Rules, SameDay, Transition, as_list
from jaxinc.follow_up.specification import Rates, Specification, Trend, as_keys
from jaxinc.follow_up.tabulated import Tabulated
from jaxinc.inference.bayes.posterior import Predictive, Sampling
from jaxinc.inference.estimate import Errors
from jaxinc.inference.profile import AroundMaximum
from jaxinc.inference.quantity import Combined
from jaxinc.inference.schemes import Poisson
from jaxinc.inference.units import Units
from jaxinc.rates.piecewise import band_labels
from jaxinc.tables.ages import AgeLabels
from jaxinc.tables.read import Source, as_table


class MultistateModel(Model[MultistateResult], result=MultistateResult, report=MultistateReport):
    """The rates of moving between states, from people who enter follow-up at any age and state.

    A person is at risk on (start, stop], and an event on a cut belongs to the band that ends there.
    A transition is written "healthy->stroke".

    Args:
        data: Episodes, with `id`, `start`, `stop`, `from` and `to`, which is empty if censored.
            Or counts, with `age`, `from`, `to`, `events` and `exposure`. Or the result of
            `tabulate`, whose bands, strata and covariates are then the defaults.
        rates: A rate family for all transitions, or a dict of them by transition. By default a
            rate is constant within each band. A family's own covariates replace the model's.
        cuts: The edges of the bands of age, such as `[50, 60, 70, inf]`. Follow-up outside them is
            left out and counted. By default: one band for episodes, and a table's own for counts.
        strata: Columns whose groups each get their own rates by age.
        covariates: Column names or a formula. Each transition gets its own rate ratios. Values
            may change from one episode to the next. Rows that lack one are left out and counted.
        trend: A log-linear trend in the calendar "period" or in the birth "cohort". Episodes need
            a column `birth` for it, and counts a column `year`.
        period_cuts: The edges of bands of calendar time, each with a rate ratio.
        time_in_state: The times since entering a state at which its rates change by a ratio, such
            as `[1, 5]`, or a dict of those by state. A list applies to states reached by a move.
        weights: A column of sampling weights.
        cluster: A column of clusters, such as practices, within which people may be alike.
        transitions: Those to model; by default all that occur. Any other is taken as censoring.
        absorbing: States that nobody may leave, besides any called dead, death, died or deceased.
        censored: The labels in `to` that mean censoring, such as `[0]`, besides an empty cell and
            "censored". "from" stands for a `to` that equals `from`. A label that reads like
            censoring must be named here, or as a state in `absorbing` or `transitions`.
        same_day: For two events of one person at one time: "separate" them by a moment, "merge"
            them into the later, or "refuse". An event at the time of entry is never counted.
        columns: The table's column for each role, such as `{"id": "patient"}`.
        age_labels: What plain numbers in `age` are: a band's "start" or "midpoint", or "exact".
        open_age: The mean age in an open band such as 85+, if a smooth rate is fitted to counts.
    """

    def __init__(
        self,
        data: Source,
        rates: Rates = None,
        *,
        cuts: Sequence[float] | None = None,
        strata: str | Sequence[str] | None = None,
        covariates: str | Sequence[str] | None = None,
        trend: Trend | None = None,
        period_cuts: Sequence[float] | None = None,
        time_in_state: Sequence[float] | Mapping[str, Sequence[float]] | None = None,
        weights: str | None = None,
        cluster: str | None = None,
        transitions: Transition | Sequence[Transition] = (),
        absorbing: str | Sequence[str] = (),
        censored: Any = None,
        same_day: SameDay = "separate",
        columns: Mapping[str, str] | None = None,
        age_labels: AgeLabels | None = None,
        open_age: float | None = None,
    ) -> None:
        checks: dict[str, Any] = {"transitions": transitions, "absorbing": absorbing}
        checks |= {"censored": censored, "same_day": same_day}
        matrix: dict[str, Any] = {"cuts": cuts, "strata": strata, "covariates": covariates}
        matrix |= {"period_cuts": period_cuts, "time_in_state": time_in_state}
        if isinstance(data, Tabulated):
            self._notes = data._notes
            data._check_options(**checks, columns=columns, age_labels=age_labels, open_age=open_age)
            follow_up, specification = data._specified(rates, trend, **matrix)
            follow_up = follow_up.with_sampling(weights, cluster)
        else:
            table = as_table(data, "the follow-up", columns, FOLLOW_UP_ROLES, age_labels)
            # A total may be a stratum of its own, if no parameter is shared with the others.
            apart = not (as_list(covariates) or trend or rates or period_cuts is not None)
            groups = as_list(strata) if apart else []
            rules = Rules(**checks, groups=groups, has_cuts=cuts is not None)
            follow_up = FollowUp.read(
                table, rules, open_age=open_age, durations=time_in_state is not None
            ).with_sampling(weights, cluster)
            specification = Specification(follow_up, rates, trend=trend, **matrix)
            follow_up = specification.narrow(follow_up)
            follow_up.check_period_cuts(specification.period_cuts)
            if "period" in specification.trend_kinds:
                follow_up.check_years()
            follow_up.warn_of_gaps()
            follow_up.warn_of_ties(specification.cuts)
        self._frame = ModelFrame(follow_up, specification, open_age is not None)
        if isinstance(data, Tabulated):
            check_tabulated(self._frame)
        self._space, self._likelihood = self._frame.space, likelihood_of(self._frame)
        self._own_terms, counts = self._frame.own_terms, self._frame.table
        events = np.ravel(counts.events) if counts and follow_up.aggregated else None
        self._scheme = People(self._frame) if events is None else Poisson(events)

    @property
    def states(self) -> tuple[str, ...]:
        """From the first to the final ones."""
        return self._frame.data.graph.states

    @property
    def transitions(self) -> tuple[str, ...]:
        """Their names, which are also the keys of the parameters."""
        return self._frame.data.graph.names

    @property
    def sample_size(self) -> float:
        """The number of events."""
        return max(float(self._frame.data.spells.totals().events), 1.0)

    def attrition(self) -> pd.DataFrame:
        """What was read, what each step left out, and what was kept, without weights.

        The columns are table, step, people, rows, events and exposure. A step's `people` and `rows`
        are those that it leaves out altogether.
        """
        return self._frame.data.attrition.frame()

    def counts(self) -> pd.DataFrame:
        """`events` and `exposure` by stratum, transition, period, time in state and band of age.

        They carry any weights. The table can be given to a model in place of the episodes.
        """
        frame = self._frame
        matrix, lexis, data = frame.matrix, frame.lexis, frame.data
        keys = as_keys(matrix.strata).merge(data.graph.keys(), how="cross")
        if matrix.periods.size:
            keys = keys.merge(pd.DataFrame({"period": band_labels(matrix.period_cuts)}), "cross")
        if matrix.durations.size:
            labels = [*band_labels(matrix.duration_cuts), "any or unknown"]
            keys = keys.merge(pd.DataFrame({"duration": labels}), how="cross")
        events, exposure = (
            data.mean_weight * lexis.in_bands(each, frame.edges[1:-1]).swapaxes(0, 1)
            for each in (lexis.events, lexis.exposure)
        )
        table = keys.merge(band_keys(frame.edges), how="cross")
        table = table.assign(events=events.ravel(), exposure=exposure.ravel())
        if (table.events % 1 == 0).all():
            table = table.astype({"events": int})
        followed = np.repeat(exposure.any(axis=-1), exposure.shape[-1])
        return table[followed].reset_index(drop=True)

    @float64
    def fit(self, *, errors: Errors | None = None) -> MultistateResult:
        """Maximise the likelihood.

        Args:
            errors: "model" trusts the likelihood. "sandwich" takes the variance from how people
                or clusters differ, and is the default with weights or clusters. "overdispersed"
                widens the intervals from a table of counts by the Pearson dispersion.
        """
        with collect_notes() as notes:
            found = maximum(self._frame, self._scheme, errors)
        return self._result(AroundMaximum(found), notes)

    def nonparametric(
        self, *, errors: Literal["model", "sandwich"] | None = None
    ) -> NonparametricResult:
        """The Nelson-Aalen and Aalen-Johansen estimators, in each stratum.

        Args:
            errors: "model" gives Aalen's and Greenwood's variances. "sandwich" gives the
                infinitesimal jackknife, and is the default with weights or clusters.
        """
        if errors is not None:
            check_choice("errors", errors, ("model", "sandwich"))
        robust = self._frame.data.sampled if errors is None else errors == "sandwich"
        return fit_nonparametric(self, robust)

    def __repr__(self) -> str:
        frame, totals = self._frame, self._frame.data.totals()
        size = f"{totals.rows:,} rows" if frame.data.banded else f"{totals.people:,} people"
        return (
            f"MultistateModel({size}, {totals.events:,.0f} events, ages {frame.span[0]:g} to "
            f"{frame.span[1]:g}, {', '.join(self.transitions)})"
        )

    def _sample(self, how: Sampling) -> MultistateResult:
        if self._frame.data.sampled:
            raise InputError(
                "A posterior takes people as independent and equally likely to be sampled, so it "
                "cannot allow for weights or clusters. Use the bootstrap."
            )
        return self._sampled(how)

    def _open(self) -> Opened:
        frame = self._frame
        if not isinstance(self._scheme, People):
            rows = np.arange(len(frame.data.spells)), 0
            observed = {name: Observed(attrgetter(name), rows) for name in ("events", "exposure")}
            return Opened(self._likelihood, self._scheme, observed)
        units = frame.data.units
        ones = np.ones(frame.by_episode.units if frame.table is None else units)
        likelihood = ByPerson(self._likelihood, self._scheme.weighted(jnp.asarray), ones)
        return Opened(
            likelihood, Units(ones), {"weights": Observed(attrgetter("weights"), np.arange(units))}
        )

    def _predictive(self) -> Sequence[Predictive]:
        return [predicted_events(self._frame)]

    def _pointwise(self) -> Callable[[Params], Array]:
        table = self._frame.table
        if table is None:
            return super()._pointwise()
        return Combined(jnp.take, table.terms, live_cells(table))

    def _pointwise_name(self) -> str:
        return "people" if self._frame.table is None else "events"

    def _observations(self) -> Sequence[np.ndarray]:
        data = self._frame.data
        spells: Any = data.spells
        columns = [spells.start, spells.stop, spells.origin, data.transition, data.weight]
        rows = np.stack([c for c in (*columns, spells.events, spells.exposure) if c is not None])
        return [rows[:, np.lexsort(rows)], data.graph.origin, data.graph.target]
