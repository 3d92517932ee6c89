"""What a fit, a bootstrap or a posterior of a joint model can tell."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxinc.arguments import as_number, as_numbers
from jaxinc.arrays import float64
from jaxinc.designs.base import rate_ratios
from jaxinc.designs.joint.cells import terms
from jaxinc.designs.joint.checks import Agreement
from jaxinc.designs.joint.dynamics import JointDynamics, is_number, is_zero
from jaxinc.designs.joint.populations import parts_of, rows_of
from jaxinc.designs.joint.tables import located
from jaxinc.designs.known import Known
from jaxinc.designs.population import POPULATION_ROLES
from jaxinc.errors import (
    FitError,
    InputError,
    JaxincWarning,
    check_choice,
    collect_notes,
    option,
    warn,
)
from jaxinc.inference.declared import Stacked, quantity
from jaxinc.inference.profile import with_saturated_limits
from jaxinc.inference.quantity import Limits, Quantity, Scale
from jaxinc.inference.results import Result, of_fit
from jaxinc.process.joint import LifeTable
from jaxinc.process.joint_lattice import MEASURES
from jaxinc.tables.axes import (
    OLDEST_AGE,
    as_shown,
    check_rows,
    combinations,
    mid_year,
    warn_outside,
)
from jaxinc.tables.covariates import Values, distinct_rows
from jaxinc.tables.read import Source, as_table
from jaxinc.tables.table import Table

_MOST_LIVES = 500
# Sources that end before this age leave out much of a lifetime.
_LIFETIME = 95


class JointResult(Result):
    """A result of a `JointModel`.

    Ages are exact, and by default every tenth that the sources cover. A whole-number year means its
    middle, and the default is the sources' middle year. `covariates` are the values to report on,
    such as `{"sex": "male"}`: by default each category, with continuous covariates at their mean.

    A fit's `information` takes each cell's log mean as linear at the estimate.
    """

    _agreement: Agreement

    @quantity("Incidence per disease-free person-year", default=True)
    def incidence(
        self, age: Any = None, year: Any = None, *, covariates: Values = None
    ) -> Quantity:
        """New cases per disease-free person-year."""
        return self._measure("incidence", age, year, covariates)

    @quantity("Fitted prevalence, as a share", default=True)
    def prevalence(
        self, age: Any = None, year: Any = None, *, covariates: Values = None
    ) -> Quantity:
        """The share of the living who have the disease."""
        return self._measure("prevalence", age, year, covariates, "logit")

    @quantity("Deaths per person-year of the whole population")
    def mortality(
        self,
        age: Any = None,
        year: Any = None,
        *,
        of: Literal["healthy", "diseased", "general"] = "general",
        covariates: Values = None,
    ) -> Quantity:
        """Deaths per person-year, `of` the healthy, the diseased or the general population."""
        check_choice("of", of, ("healthy", "diseased", "general"))
        return self._measure(of, age, year, covariates)

    @quantity(
        "Mortality of the diseased over that of the healthy",
        default=lambda result: result._excess() == "ratio",
    )
    def mortality_ratio(
        self, age: Any = None, year: Any = None, *, covariates: Values = None
    ) -> Quantity:
        """The mortality of the diseased over that of the healthy. It is empty where that is 0."""
        return self._measure("ratio", age, year, covariates)

    @quantity(
        "Mortality of the diseased less that of the healthy, per person-year",
        default=lambda result: result._excess() == "difference",
    )
    def excess_mortality(
        self, age: Any = None, year: Any = None, *, covariates: Values = None
    ) -> Quantity:
        """The mortality of the diseased less that of the healthy, per person-year."""
        return self._measure("excess", age, year, covariates, self._excess_scale())

    @quantity(
        "Recoveries per diseased person-year", default=lambda result: "remission" in result.params
    )
    def remission(
        self, age: Any = None, year: Any = None, *, covariates: Values = None
    ) -> Quantity:
        """Recoveries per diseased person-year."""
        if "remission" not in self.model._families:
            raise InputError(f"The model has no remission. Give it {option('remission')}.")
        return self._measure("remission", age, year, covariates)

    @quantity("Rate ratio", default=lambda result: result.model._dynamics.populations.columns)
    def rate_ratio(self) -> Quantity:
        """For each `rate`, the ratio for each covariate `term`, and per year of a fitted trend."""
        return rate_ratios(self.model._space, list(self.model._families), ["rate", "term"])

    @quantity("Chance of falling ill before dying")
    def lifetime_risk(
        self,
        age: Any = None,
        year: Any = None,
        *,
        birth: Any = None,
        until: float | None = None,
        covariates: Values = None,
    ) -> Quantity:
        """The chance that someone who is healthy at `age` falls ill, once or more, before dying.

        Args:
            age: By default, the model's start age.
            year: A life lived under this one year's rates, as in a period life table.
            birth: In place of `year`: the cohort born then, under rates that follow their trends.
            until: The age at which counting stops; by default the oldest in the sources.
        """
        return self._life("risk", age, year, birth, until, covariates, False, "logit")

    @quantity("Expected years with the disease")
    def years_with_disease(
        self,
        age: Any = None,
        year: Any = None,
        *,
        birth: Any = None,
        until: float | None = None,
        diseased: bool = False,
        covariates: Values = None,
    ) -> Quantity:
        """The years that someone healthy at `age`, or `diseased`, can expect to live with it.

        The other arguments are those of `lifetime_risk`.
        """
        return self._life(
            "years with the disease", age, year, birth, until, covariates, diseased, "log"
        )

    @quantity("Expected years of life lost to the disease")
    def years_lost(
        self,
        age: Any = None,
        year: Any = None,
        *,
        birth: Any = None,
        until: float | None = None,
        diseased: bool = False,
        covariates: Values = None,
    ) -> Quantity:
        """How much longer someone healthy at `age`, or `diseased`, would live without the disease.

        That is, at the mortality of the healthy. The other arguments are those of `lifetime_risk`.
        """
        scale: Scale = "log" if is_zero(self.model._families["healthy"]) else "identity"
        return self._life("years lost", age, year, birth, until, covariates, diseased, scale)

    @quantity("Projected prevalence, cases and onsets")
    def project(
        self,
        population: Source,
        *,
        by: str | Sequence[str] = "year",
        open_age: float | None = None,
        band: Literal["midpoint", "average"] | None = None,
    ) -> Stacked:
        """Carry the cohorts forward, and count the cases and the onsets in a population.

        Any trends continue. The intervals hold the uncertainty of the fit, and none about the
        population or about whether the rates will last.

        Args:
            population: A table with `age`, `year` and `population`. If the sources are of one
                group, such as women, only its rows are used. The sexes are added up, and so are
                other groups if the table has their total. It must have any covariates.
            by: The keys to keep, among "year", "age" and the covariates. Others are summed over.
            open_age: The mean age in the population's open band, such as 85+. By default it is the
                model's, if a source has the same band.
            band: As for the model, whose choice is the default.

        Returns:
            A long table whose `quantity` is "prevalence", "cases" or "onsets" (in a year, with any
            recurrences).
        """
        model = self.model
        groups = model._dynamics.populations
        table = rows_of(as_table(population, "the population"), model._labels, groups.columns)
        table, parts = parts_of(table, groups.columns)
        size = table.numbers("population", negative=False)
        open_age, band = self._open_age(table, open_age), band or model._setting.band
        setting = dataclasses.replace(model._setting, open_age=open_age, band=band)
        table.column("year")
        rows = located(table, POPULATION_ROLES, setting, parts, size)
        age, times = rows.age, rows.year
        setting.check_ages(table, rows.lower.clip(setting.start_age), rows.upper)
        setting.check_years(table, times)
        self._check_calendar("year", times)
        warn_outside(age, 0, model._data.ages[1])
        by = [by] if isinstance(by, str) else list(dict.fromkeys(by))
        for name in by or [""]:
            check_choice("by", name, ("year", "age", *groups.columns))
        shown = np.floor(times).astype(int) if np.all(times % 1 == 0.5) else times
        whose = groups.member(table)
        cell, keys = distinct_rows(
            groups.covariates.frame.iloc[whose].assign(year=shown, age=age)[by]
        )
        check_rows(len(keys))
        total = np.bincount(cell, size)[cell]
        table.reject(total == 0, "population is 0 in all the rows that are added to this one.")
        means = rows.means("prevalence", 1.0, size, setting)
        # Nobody is ill, or falls ill, before the start age.
        row, grown = means.cell.to_numpy(), means.age >= setting.start_age
        means = means.assign(
            cell=cell[row], population=whose[row], age=means.age.clip(setting.start_age)
        )
        shares = means.weight * grown
        wanted: dict[str, tuple[str, np.ndarray, Scale]] = {
            "prevalence": ("prevalence", size / total, "logit"),
            "cases": ("prevalence", size, "log"),
            "onsets": ("onsets", size, "log"),
        }
        quantities = {}
        for name, (measure, weight, scale) in wanted.items():
            own = means.assign(measure=measure, weight=shares * weight[row])
            quantities[name] = self._summed(model._dynamics, own, keys, scale)
        return Stacked(quantities)

    @of_fit
    def goodness_of_fit(self) -> pd.DataFrame:
        """One row for each source.

        Returns:
            The `observed` and `expected` cases or events. Pearson's χ² over cells that are pooled
            until they expect about five, with its `df`, `p_value` and `dispersion` (χ²/df). And
            `conflict`, a χ² test of whether the source has the same rates as the others, with
            `conflict_df` and `conflict_p`. That is empty if the others say nothing about it.
        """
        return self._agreement.table.copy()

    @of_fit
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
        quantities = {role: self._measure(role, age, year, None) for role in roles}
        full = self._table(Stacked(quantities), level, None)
        tables = {}
        for name in model.sources:
            try:
                with collect_notes() as notes, warnings.catch_warnings():
                    warnings.simplefilter("ignore", JaxincWarning)
                    fit = model.without(name)._fitted(self._estimate.errors, self._estimate)
                    fit.model._check_data()
                table = fit._table(Stacked(quantities), level, None)
                conflict = fit._agreement.table.conflict_p.min()
            except FitError as error:
                table = full.assign(**dict.fromkeys(Limits._fields, np.nan))
                notes, conflict = [str(error)], np.nan
            change = table.estimate / full.estimate
            tables[name] = table.assign(change=change, conflict_p=conflict, note=" ".join(notes))
        return pd.concat(tables, names=["left_out"]).reset_index(level=0).reset_index(drop=True)

    def _excess(self) -> str | None:
        """How a report shows the mortality of the diseased. It has no ratio to a rate of 0."""
        kind = "difference" if is_zero(self.model._families["healthy"]) else "ratio"
        return kind if self.params.keys() & {"ratio", "diseased"} else None

    def _open_age(self, table: Table, stated: float | None) -> float | None:
        """The model's mean age holds for the band that it was given for, or for any if for none."""
        bands, known = table.bands("age"), self.model._open_bands
        if stated is not None or not np.isinf(bands.upper).any():
            return stated
        start = bands.lower[np.isinf(bands.upper)].max()
        return known.get(start) if known else self.model._open_age

    def _excess_scale(self) -> Scale:
        """An excess that is a fixed share of the mortality of the diseased has its interval."""
        families = self.model._families
        ratio = families.get("ratio")
        raised = (
            isinstance(ratio, Known) and is_number(ratio) and not ratio.trend and ratio.rate > 1
        )
        return "log" if raised or is_zero(families["healthy"]) else "identity"

    def _measure(
        self, measure: str, age: Any, year: Any, covariates: Values, scale: Scale = "log"
    ) -> Quantity:
        age = self._usual_ages() if age is None else age
        keys, ages, times, population, dynamics = self._points(age, "year", year, covariates)
        first = dynamics.start_year
        if measure in MEASURES and first is not None and times.min() < first:
            raise InputError(f"The model has no prevalence before its start year, {first:g}.")
        wanted = terms(np.arange(len(keys)), measure, ages, times, population=population)
        return self._summed(dynamics, wanted, keys, scale)

    def _summed(
        self, dynamics: JointDynamics, wanted: pd.DataFrame, keys: pd.DataFrame, scale: Scale
    ) -> Quantity:
        sums = dynamics.accurate(lambda finer, halvings: finer.sums(wanted, halvings), self.params)
        finish = with_saturated_limits if scale == "logit" else None
        return Quantity(sums, keys, scale, sums.working_size(), finish)

    def _life(
        self,
        outcome: str,
        age: Any,
        year: Any,
        birth: Any,
        until: Any,
        covariates: Values,
        diseased: bool,
        scale: Scale,
    ) -> Quantity:
        start_age, oldest = self.model._dynamics.start_age, self.model._data.ages[1]
        if year is not None and birth is not None:
            raise InputError(f"Give {option('year')} or {option('birth')}, not both.")
        if until is None and oldest < _LIFETIME:
            warn(
                f"The sources end at age {oldest:g}, so later years of life are not counted. To "
                f"extrapolate the rates, pass an age as {option('until')}."
            )
        if is_zero(self.model._families["healthy"]):
            warn(
                "The mortality of the healthy is given as 0, so nothing competes with the disease: "
                "this holds for people who die of nothing else. For real lives, give the model "
                "that mortality, and deaths of all causes."
            )
        last = oldest if until is None else as_number("until", until)
        when = ("year", year) if birth is None else ("birth", birth)
        keys, ages, times, population, dynamics = self._points(
            start_age if age is None else age, *when, covariates
        )
        if last <= ages.max() or last > OLDEST_AGE or len(keys) > _MOST_LIVES:
            raise InputError(
                f"until ({last:g}) must lie above every age and be at most {OLDEST_AGE}, and at "
                f"most {_MOST_LIVES} rows can be asked for."
            )
        warn_outside(np.array([last]), 0, oldest)
        keys.insert(keys.columns.get_loc("age") + 1, "age_end", last)
        first = np.outer([not diseased, bool(diseased)], np.ones(len(keys)))
        which = np.asarray(LifeTable.OUTCOMES.index(outcome))

        def build(dynamics: JointDynamics, halvings: int) -> LifeTable:
            grid = dynamics.grid(ages, last, None if birth is None else times, halvings + 1)
            years = times + grid.ages * (birth is not None)
            return LifeTable(
                dynamics.rates, grid.widths, grid.ages, years, first, population, which
            )

        table = dynamics.accurate(build, self.params)
        return Quantity(table, keys, scale, 100 * table.widths.size)

    def _points(
        self, age: Any, key: str, time: Any, covariates: Values
    ) -> tuple[pd.DataFrame, np.ndarray, np.ndarray, np.ndarray, JointDynamics]:
        """Every combination, with age running fastest: its keys, age, time and population."""
        dynamics, ages = self.model._dynamics, as_numbers("age", age)
        if ages.min() < dynamics.start_age or ages.max() > OLDEST_AGE:
            raise InputError(
                f"Ages must lie between the start age ({dynamics.start_age:g}) and {OLDEST_AGE}."
            )
        if np.any(ages > dynamics.start_age):
            warn_outside(ages[ages > dynamics.start_age], *self.model._data.ages)
        shown = as_numbers(key, np.floor(dynamics.year) if time is None else time)
        times, shown = mid_year(shown), as_shown(shown)
        self._check_calendar(key, times)
        profiles = dynamics.populations.covariates.profiles(covariates)
        keys, population, when = combinations(profiles, ages, times)
        if time is not None or dynamics.dated:
            keys[key] = shown[when]
        return keys, keys.age.to_numpy(), times[when], population, dynamics.of_profiles(profiles)

    def _check_calendar(self, key: str, times: np.ndarray) -> None:
        dynamics = self.model._dynamics
        if dynamics.dated and np.abs(times - dynamics.year).max() > 2 * OLDEST_AGE:
            raise InputError(
                f"{key} must be a calendar year near the sources' {int(dynamics.year)}."
            )

    def _usual_ages(self) -> np.ndarray:
        youngest, oldest = self.model._data.ages
        tens = np.arange(10 * (youngest // 10 + 1), oldest, 10.0)
        return tens if tens.size > 1 else np.unique(np.linspace(youngest, oldest, 5)[1:-1])

    def _overview(self) -> pd.DataFrame:
        return self.incidence().rename(columns={"estimate": "incidence"})
