"""The quantities of a prevalence model, and the groups, years and ages at which they are asked."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from jaxinc.arguments import as_increasing, as_numbers
from jaxinc.arrays import Array, Params
from jaxinc.designs.base import rate_ratios
from jaxinc.designs.prevalence.cells import AgeStructure, Points
from jaxinc.designs.prevalence.checks import goodness_of_fit
from jaxinc.designs.prevalence.data import Survey
from jaxinc.designs.prevalence.dynamics import CumulativeHazard, prevalence_of, refuse_negative
from jaxinc.designs.prevalence.projection import (
    WIDEST_AT_MIDPOINT,
    Mean,
    Population,
    Weights,
    projection,
)
from jaxinc.errors import InputError
from jaxinc.inference.declared import Stacked, quantity
from jaxinc.inference.estimate import Estimate
from jaxinc.inference.profile import with_saturated_limits
from jaxinc.inference.quantity import Asked, Quantity
from jaxinc.inference.results import Result, of_fit
from jaxinc.rates.terms import At, Rate
from jaxinc.tables.axes import as_shown, combinations, mid_year, warn_outside
from jaxinc.tables.read import Source

_MOST_ROWS = 200_000
INCIDENCE = "Incidence per disease-free person-year"
PREVALENCE = "Fitted prevalence, as a share"


def query(
    survey: Survey,
    age: Any,
    year: Any,
    covariates: Mapping[str, Any] | None,
    each_survey: bool = False,
) -> tuple[Points, pd.DataFrame]:
    """Every combination, with age running fastest, and the keys that name them.

    By default the ages are the middles of the survey's bands, and the time is halfway between the
    first survey and the last, or with `each_survey` that of each.
    """
    ages = np.unique(survey.age) if age is None else as_numbers("age", age)
    shown: np.ndarray | None = None
    if year is not None:
        if survey.cells.year is None:
            raise InputError(f"{survey.table.name} has no year column, so results have no year.")
        shown = as_numbers("year", year)
        exact = survey.table.reading.year_labels == "exact"
        times, shown = shown if exact else mid_year(shown), as_shown(shown)
    elif each_survey and survey.years.size > 1:
        times, shown = survey.years, np.unique(survey.cells.shown_years())
    else:
        times = np.array([survey.years[[0, -1]].mean()])
    profiles = survey.covariates.profiles(covariates)
    keys, group, time = combinations(profiles, ages, times, _MOST_ROWS)
    if shown is not None:
        keys["year"] = shown[time]
    return Points(survey.groups_of(profiles), group, keys.age.to_numpy(), times[time]), keys


class SurveyResult(Result):
    """What the forward model and the plug-in estimator have in common."""

    @quantity("Observed and fitted prevalence, as a share")
    def fitted(self) -> Quantity:
        """Each row of the survey with its `observed` prevalence, and the fit as `estimate`."""
        survey = self._survey
        with np.errstate(invalid="ignore"):
            observed = survey.cases / survey.n
        keys = survey.cells.keys().assign(cases=survey.cases, n=survey.n, observed=observed)
        return self._prevalence(self._cumhaz(), keys)

    @of_fit
    def goodness_of_fit(self) -> pd.DataFrame:
        """One row: Pearson's χ², the deviance, their df, the p-value of χ², and χ²/df.

        The last, the dispersion, is about 1 if the model and the binomial variance are right.
        The test is unreliable where many rows expect fewer than about five cases.
        """
        return goodness_of_fit(self._survey, self._binomial("A test of fit"))

    def _binomial(self, purpose: str) -> Estimate:
        return self._estimate

    def _prevalence(self, cumhaz: CumulativeHazard, keys: pd.DataFrame) -> Quantity:
        return Quantity(eqx.Partial(prevalence_of, cumhaz), keys, "logit", finish=_checked)

    def _cumhaz(self) -> CumulativeHazard:
        return self.model._likelihood.cumhaz

    @property
    def _survey(self) -> Survey:
        return self.model._survey


class PrevalenceResult(SurveyResult):
    """A result of a `PrevalenceModel`. Ages are exact. A whole-number year means its middle."""

    @quantity(INCIDENCE, default=True)
    def incidence(
        self, age: Any = None, year: Any = None, *, covariates: Mapping[str, Any] | None = None
    ) -> Quantity:
        """New cases per disease-free person-year, or per unit of whatever time the ages are in.

        Args:
            age: By default, the middle of each of the survey's bands.
            year: It matters only with a trend. By default, halfway from first survey to last.
            covariates: The values to report on, such as `{"sex": "male"}`. By default each
                category, with continuous covariates at their mean.
        """
        points, keys = query(self._survey, age, year, covariates)
        warn_outside(points.age, self.model._domain.lower, self.model._domain.upper)
        function = self._incidence_at(points.padded("incidence"))
        return Quantity(function, keys, "log")

    @quantity(PREVALENCE, default=True)
    def prevalence(
        self, age: Any = None, year: Any = None, *, covariates: Mapping[str, Any] | None = None
    ) -> Quantity:
        """The fitted share who have the disease; by default at each survey's year."""
        survey, dynamics = self._survey, self.model._dynamics
        points, keys = query(survey, age, year, covariates, each_survey=True)
        warn_outside(points.age, survey.start_age, survey.oldest)
        points = points.padded("prevalence")
        if age is None and year is None and not covariates:  # The fit has checked these steps.
            cumhaz = dynamics.cumhaz(points)
        else:
            cumhaz = dynamics.accurate_cumhaz(points, self.params)
        return self._prevalence(cumhaz, keys)

    @quantity("Mean incidence per disease-free person-year")
    def mean_incidence(
        self,
        cuts: Sequence[float],
        year: Any = None,
        *,
        population: Source | None = None,
        open_age: float | None = None,
        covariates: Mapping[str, Any] | None = None,
    ) -> Quantity:
        """Incidence between consecutive `cuts`, as a register would count it.

        Ages are weighted by disease-free people, spread evenly within each band of the table that
        counts them. The keys are `age` and `age_end`, and the last cut may be `inf`.

        Args:
            population: A table with `age`, `population`, and optional `year` and groups; by default
                the model's. Each group's own people count, times 1 − the fitted prevalence. Without
                one the weights are the survey's n − cases, of all groups and years together.
            open_age: The mean age in the open band of that table, such as 85+.
        """
        survey, model = self._survey, self.model
        edges = as_increasing("cuts", cuts, infinite=True)
        if edges.size < 2 or edges[0] < survey.start_age:
            raise InputError(f"cuts must be two or more ages from {survey.start_age:g} on.")
        if population is None and open_age is not None:
            raise InputError("open_age belongs to a table given here as population=.")
        census = (
            model._census if population is None else AgeStructure(population, open_age, "open_age")
        )
        rows, keys = query(survey, edges[:-1], year, covariates)
        keys.insert(keys.columns.get_loc("age") + 1, "age_end", np.resize(edges[1:], len(keys)))
        jumps, cumhaz = np.asarray(model._dynamics.incidence.jumps()), None
        if census is None:
            weights = Weights.of_survey(survey, rows, edges, jumps)
        else:
            dated = survey.cells.year is not None
            # A wide band of the population is integrated in pieces.
            pieces = np.append(jumps, np.linspace(survey.start_age, survey.oldest, 9))
            weights = Weights.of_census(census, dated, rows, edges, pieces)
            cumhaz = model._dynamics.accurate_cumhaz(weights.points, self.params)
        warn_outside(weights.points.age, model._domain.lower, np.nextafter(survey.oldest, np.inf))
        rate = self._incidence_at(weights.points)
        function = Mean(rate, cumhaz, weights.people, weights.row, len(keys))
        return Quantity(function, keys, "log")

    @quantity(
        "Incidence rate ratio",
        default=lambda result: result.params["incidence"].keys() & {"effects", "trend"},
    )
    def rate_ratio(self) -> Quantity:
        """The incidence rate ratio for each covariate `term`, and per year of a fitted trend."""
        return rate_ratios(self.model._space, ["incidence"], ["term"])

    @quantity("Projected prevalence and cases")
    def project(
        self,
        population: Source,
        *,
        by: str | Sequence[str] = "year",
        change: float | None = None,
        change_from: Any = None,
        open_age: float | None = None,
    ) -> Stacked:
        """Carry prevalence forward along cohorts, and count the cases in a population.

        Any trend in incidence continues. The intervals hold the uncertainty of the fit, and none
        about the population or about whether the rates will last.

        Args:
            population: A table with `age`, `year`, `population` and any covariates.
            by: The keys to keep, among "year", "age" and the covariates. Others are summed over.
            change: A what-if: the factor on incidence, such as 0.8 for a fifth less.
            change_from: The time at which it begins, exactly: 2025 is 1 January 2025. By default
                the last survey, or the population's first year if the survey has none.
            open_age: The mean age in the population's open band, such as 85+.

        Returns:
            A long table whose `quantity` is "prevalence" or "cases", and with `change` also
            "cases_change": the cases with the change less those without it.
        """
        survey, model = self._survey, self.model
        dated = survey.cells.year is not None
        if model._changes and not dated:
            raise InputError(f"To project a trend, {survey.table.name} needs a year column.")
        people = Population.for_survey(population, survey, open_age)
        warn_outside(people.cells.age, survey.start_age, survey.oldest)
        if change_from is None and dated:
            change_from = survey.years[-1]
        # Bands like the survey's are taken as it took them, so that they give its cases back.
        widths = (survey.cells.bands.upper - survey.cells.bands.lower)[~survey.cells.is_open]
        widest = 0.0 if model._band == "average" else widths.max(initial=WIDEST_AT_MIDPOINT)
        quantities = projection(
            model._dynamics, self.params, people, widest, by, change, change_from
        )
        return Stacked(quantities)

    def _incidence_at(self, points: Points) -> Any:
        dynamics = self.model._dynamics
        terms = points.groups.x[points.group]
        return eqx.Partial(_incidence, dynamics.incidence, points.age, points.year, terms)

    def _overview(self) -> pd.DataFrame:
        """Incidence at up to ten of the survey's ages."""
        ages = np.unique(self._survey.age)
        table = self.incidence(ages[:: -(-ages.size // 10)])
        return table.rename(columns={"estimate": "incidence"})


def _incidence(rate: Rate, age: Array, year: Array, terms: Array, params: Params) -> Array:
    return rate.factor(params["incidence"], At(age, year, terms))


def _checked(table: pd.DataFrame, asked: Asked) -> pd.DataFrame:
    refuse_negative(table.estimate.to_numpy())
    return with_saturated_limits(table, asked)
