"""The model for a register of cases only."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from operator import attrgetter
from typing import Any

import equinox as eqx
import numpy as np
from scipy import special

from jaxinc.arguments import as_number, as_numbers
from jaxinc.arrays import Array, Params, float64
from jaxinc.designs.base import Model, Observed
from jaxinc.designs.cases.births import BirthGroups, births_for
from jaxinc.designs.cases.checks import warn_of_trend
from jaxinc.designs.cases.data import REGISTER_ROLES, Register, as_window
from jaxinc.designs.cases.follow_up import FOLLOW_UP_ROLES, FollowUpResult, fit_follow_up
from jaxinc.designs.cases.nonparametric import (
    Nonparametric,
    death_counts,
    efron_petrosian,
    has_limits,
    inverse_births,
    warn_of_wide_rows,
    with_death_share,
)
from jaxinc.designs.cases.parametric import padded_process, predicted_cases, row_terms, smooth_model
from jaxinc.designs.cases.quantities import CasesResult, SmoothCasesResult
from jaxinc.designs.cases.report import CasesReport
from jaxinc.errors import FitError, InputError, collect_notes, option, warn
from jaxinc.inference.bayes.posterior import Predictive
from jaxinc.inference.estimate import estimate
from jaxinc.inference.profile import AroundMaximum
from jaxinc.inference.quantity import evaluate
from jaxinc.inference.schemes import Independent, Scheme
from jaxinc.inference.space import Space
from jaxinc.inference.units import Units
from jaxinc.likelihoods.cases import WithDeaths
from jaxinc.process.births import Births
from jaxinc.rates.family import Family
from jaxinc.rates.parameter import Parameter
from jaxinc.rates.spline import Spline
from jaxinc.tables.ages import AgeLabels
from jaxinc.tables.matching import constant_labels, matching_rows, without_margins
from jaxinc.tables.read import Source, as_table, is_table
from jaxinc.tables.table import Table

DEATHS_ROLES = ("diseased", "deaths")


class CasesModel(Model[Any], result=SmoothCasesResult, report=CasesReport):
    """Age at onset, lifetime risk and future cases, from all the onsets in a window of years.

    Unless `onset` has a trend, every birth cohort is taken to have the same risk. Migration into
    and out of each cohort is taken to balance.

    For the nonparametric estimate, the parameters are the `log_mass` in each cell of age, and
    `initial_params()` is already the maximum of `loglik`.

    Args:
        cases: A table with `birth` and `onset`, or with `age` and optional `onset`; and `count` if
            a row stands for several cases. Times are dates, decimal years, whole calendar years or
            periods such as 1910-1919. Or `age` with each case's own limits, `lower` and `upper`.
        window: The start and the end of the register, as years or dates. The end is not included.
        births: A table with `year`, `births` and optional `month`, whose other columns are matched
            to those of `cases`; or a number of births a year; or "constant", if the number is
            steady but unknown. Without births, the estimate is Efron and Petrosian's.
        onset: A rate family for the curve of onset, in which a trend is by year of birth. The
            default is nonparametric. `Weibull` and `Gompertz` are the distribution of the age at
            onset; the others describe its density. Its covariates multiply the risk, and need
            `births` for each of their groups.
        deaths: For lifetime risk under constant births: how many of the population's deaths in the
            window were diseased and how many there were in all. A pair, or a table with `diseased`
            and `deaths`.
        age_range: The ages that the register covers, for an `onset` family; by default the table's.
        columns: The table's column for each role, such as `{"count": "onsets"}`.
        age_labels: What plain numbers in `age` are: a band's "start" or "midpoint", or "exact". By
            default whole numbers are completed years.
        open_age: The mean age at onset in an open band such as 85+.
    """

    _family: Family | None
    _curve: Any
    _nonparametric: Nonparametric | None

    def __init__(
        self,
        cases: Source,
        window: Any = None,
        births: Any = None,
        onset: Family | None = None,
        *,
        deaths: Any = None,
        age_range: Sequence[float] | None = None,
        columns: Mapping[str, str] | None = None,
        age_labels: AgeLabels | None = None,
        open_age: float | None = None,
    ) -> None:
        if age_range is not None and onset is None:
            raise InputError(f"{option('age_range')} applies only with {option('onset')}.")
        table = as_table(cases, "the cases", columns, REGISTER_ROLES, age_labels)
        self._register = Register(table, None if window is None else as_window(window), open_age)
        table = self._register.whole
        self._deaths = None if deaths is None else _death_counts(deaths, table)
        self._basis, self._births = self._birth_process(births, table, onset)
        self._age_range, self._open_age, self._given_births = age_range, open_age, births
        names = onset.covariates if isinstance(onset, Family) else ()
        self._groups = BirthGroups.of(self._register, names, births, self._births)
        vars(self).update(self._built(onset))

    @property
    def sample_size(self) -> float:
        """The number of cases."""
        return self._register.total

    @float64
    def fit(self) -> Any:
        """Maximise the likelihood.

        Returns:
            A result with `lifetime_risk`, `cumulative_risk`, `age_at_onset`, `mean_age`, `project`,
            `stationarity_test` and `bootstrap`. With an `onset` family it also has `onset_density`,
            `cohort_trend`, `risk_ratio`, `loglik`, `aic` and the like.
        """
        with collect_notes() as notes:
            if self._nonparametric is None:
                found = estimate(self._likelihood, self._space)
                self._check_estimate(found.params)
            elif self._nonparametric.failure:
                raise FitError(self._nonparametric.failure)
            else:
                self._check_risk(self._nonparametric.mass.sum())
                warn_of_wide_rows(self._register)
            self._check_data()
        if self._nonparametric is None:
            return self._result(AroundMaximum(found), notes)
        influence = self._nonparametric.influence
        if self._deaths is not None:
            influence = with_death_share(influence, self._deaths)
        return CasesResult(self, influence, [*self._notes, *notes], self._curve.lengths)

    @float64
    def follow_up(
        self, cohort: Source, *, columns: Mapping[str, str] | None = None
    ) -> FollowUpResult:
        """The same curve from follow-up of the disease-free, for comparison.

        It describes a cohort that lives through the window's incidence and mortality, where the
        register's estimate reflects the mortality that each cohort has really met.

        Args:
            cohort: One row for each person, with the ages `start` and `stop`, and `event`: "onset",
                "dead", or empty if censored (or 1, 2 and 0). With `birth`, the two may be dates or
                months. Or counts by `age`: `onsets`, and the `deaths` and person-years
                (`exposure`) of the disease-free.
            columns: The table's column for each role.
        """
        table = as_table(cohort, "the follow-up", columns, FOLLOW_UP_ROLES)
        with collect_notes() as notes:
            table = _matched(table, self._register.whole, FOLLOW_UP_ROLES, table.has("exposure"))
        return fit_follow_up(self, table, notes)

    def __repr__(self) -> str:
        return f"CasesModel({self._describe()})"

    def _check_data(self) -> None:
        if self._basis != "unknown" and not self._curve.by_cohort:
            known, deaths = self._basis == "known", self._deaths is not None
            warn_of_trend(self._register, self._groups, known, deaths)

    def _check_estimate(self, params: Params) -> None:
        x = self._curve.density.x
        profiles = np.c_[np.full(len(x), self._curve.reference), x]
        self._check_risk(
            evaluate(self._curve.risk(np.full(len(x), np.inf), profiles), params).max()
        )

    def _check_risk(self, ever: float) -> None:
        if self._basis == "known" and ever > 1:
            warn(
                f"The lifetime risk is {ever:.3g}, and a risk cannot exceed 1. Check that the "
                "births are whole counts for the register's population, that the window is "
                "right, and that each person's first onset alone is counted."
            )

    def _remedy_without_births(self) -> str:
        if self._register.limits is None:
            return f"Pass {option('births')}"
        return (
            f"Drop the columns lower and upper, and pass {option('window')} and {option('births')}"
        )

    def _trend_needs_births(self) -> InputError:
        return InputError(
            f"A trend in risk cannot be told from one in births. {self._remedy_without_births()}."
        )

    def _is_nonparametric(self) -> bool:
        return self._nonparametric is not None

    def _observed(self) -> Mapping[str, Observed]:
        inner = "cases." * (self._deaths is not None)
        rows = Ellipsis if self._own_terms is None else self._own_terms[: -1 - bool(inner)]
        own = {"count": Observed(attrgetter(f"{inner}count"), rows)}
        if self._nonparametric is not None and self._basis != "unknown":
            own["exposed"] = Observed(attrgetter(f"{inner}exposed"))
        return own | {name: Observed(attrgetter(name)) for name in DEATHS_ROLES if inner}

    def _predictive(self) -> Sequence[Predictive]:
        return [predicted_cases(self)]

    def _pointwise(self) -> Callable[[Params], Array]:
        assert self._own_terms is not None
        rows = self._own_terms.size - 1 - (self._deaths is not None)
        return eqx.Partial(row_terms, self._likelihood, rows)

    def _pointwise_name(self) -> str:
        return "rows" if self._register.regions.exact or self._deaths else "cases"

    def _describe(self) -> str:
        register = self._register
        seen = "{:g} to {:g}".format(*register.window) if register.limits is None else "own limits"
        curve = "nonparametric" if self._family is None else type(self._family).__name__
        trend = " with a cohort trend" * self._curve.by_cohort
        return f"{register.total:,.0f} cases, {seen}, {self._basis} births, {curve}{trend}"

    def _birth_process(self, births: Any, table: Table, onset: Family | None) -> tuple[str, Births]:
        """Whether births are "known", "constant" or "unknown". The last two have a rate of 1."""
        register = self._register
        unit = Births.constant(1.0, register.window[0])
        if register.limits is not None:
            if not (births is None and onset is None and self._deaths is None):
                raise InputError(
                    f"{table.name} gives each case its own limits, which only the Efron-Petrosian "
                    "estimate uses. Leave out births, deaths and onset, or drop lower and upper."
                )
            return "unknown", unit
        if births is None and self._deaths is None:
            if onset is None and has_limits(register):
                return "unknown", unit
            if isinstance(onset, Family) and onset.trend is True:
                raise self._trend_needs_births()
            warn(
                "No births are given, so they are taken to have been constant. If they were not, "
                f"large cohorts bend the curve towards their ages. Pass {option('births')} with a "
                f"table, or {option('births', 'constant')} to confirm."
            )
        if births is None or (isinstance(births, str) and births == "constant"):
            return "constant", unit
        if self._deaths is not None:
            raise InputError("The lifetime risk comes from births or from deaths. Give only one.")
        if isinstance(births, Real):
            return "known", Births.constant(as_number("births", births, above=0.0), unit.edges[0])
        series = births_for(births, table)
        register.require_births(series)
        return "known", series

    def _built(self, family: Family | None) -> dict[str, Any]:
        """The attributes that depend on the curve of onset."""
        register = self._register
        found: Nonparametric | None = None
        curve: Any
        likelihood: Any
        scheme: Scheme
        terms = None
        if family is not None:
            curve, smooth, parameters = smooth_model(
                register, self._births, self._groups, family, self._age_range
            )
            likelihood = padded_process(smooth, register)
            last = likelihood.count.size + np.arange(1 + (self._deaths is not None))
            terms = np.append(np.arange(smooth.count.size), last)
            scheme = Units(
                likelihood.count, grouped=register.table.has("count") or not register.regions.exact
            )
        else:
            unknown = self._basis == "unknown"
            found = efron_petrosian(register) if unknown else inverse_births(register, self._births)
            curve, likelihood = found.curve, found.likelihood
            scheme = Units(likelihood.count, grouped=True, gamma=unknown)
            parameters = {"log_mass": curve.parameter(found.mass)}
        if self._deaths is not None:
            if curve.by_cohort:
                raise InputError("Risk from deaths assumes a steady state, so it takes no trend.")
            diseased, deaths = self._deaths
            likelihood = WithDeaths(likelihood, np.asarray(diseased), np.asarray(deaths))
            scheme = Independent((scheme, death_counts(self._deaths)))
            parameters["logit_risk"] = Parameter(
                special.logit(diseased / deaths), meaning="the lifetime risk"
            )
        own = {"_family": family, "_curve": curve, "_nonparametric": found, "_scheme": scheme}
        own |= {"_likelihood": likelihood, "_own_terms": terms}
        return own | {"_space": Space.of(parameters)}

    @float64
    def _with_trend(self) -> "CasesModel":
        if self._basis == "unknown":
            raise self._trend_needs_births()
        other = self._but(_deaths=None)
        return other._but(**other._built(dataclasses.replace(self._family or Spline(), trend=True)))

    def _part(self, rows: Table) -> "CasesModel":
        """The register and the births of some groups, as a source of a joint model."""
        register = Register(rows, self._register.window, self._open_age)
        register.ages = self._register.ages
        return self._but(
            _register=register, _births=births_for(self._given_births, rows, every=False)
        )

    def _observations(self) -> Sequence[np.ndarray]:
        register = self._register
        rows = np.vstack([*vars(register.regions).values(), register.count])
        given = np.array([*register.window, *(self._deaths or ())])
        return [rows[:, np.lexsort(rows)], given, self._births.edges, self._births.rates]


def _matched(table: Table, cases: Table, roles: Sequence[str], added: bool) -> Table:
    """The rows of `table` for the cases' own group. Rows that will be `added` lose their totals."""
    labels = constant_labels(cases, [*REGISTER_ROLES, *roles, "year", "id", "exit", "dead"])
    table = table.take(matching_rows(table, labels))
    return without_margins(table, roles) if added else table


def _death_counts(deaths: Any, cases: Table) -> tuple[float, float]:
    if is_table(deaths) or isinstance(deaths, Mapping):
        table = _matched(as_table(deaths, "the deaths"), cases, DEATHS_ROLES, added=True)
        deaths = [table.numbers(role, negative=False).sum() for role in DEATHS_ROLES]
    counts = as_numbers("deaths", deaths)
    if counts.size != 2 or not 0 < counts[0] < counts[1]:
        raise InputError(
            "deaths must be the number who died with the disease, which is above 0, and then the "
            f"larger number of all deaths; got {', '.join(f'{count:g}' for count in counts[:5])}."
        )
    return float(counts[0]), float(counts[1])
