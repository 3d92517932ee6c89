"""What a fit or a bootstrap of a prevalence model can tell."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxinc.arguments import as_increasing
from jaxinc.arrays import Array, Params, float64
from jaxinc.designs.axes import warn_outside
from jaxinc.designs.prevalence.cells import Points
from jaxinc.designs.prevalence.dynamics import Load, prevalence_of
from jaxinc.designs.prevalence.misfit import goodness_of_fit
from jaxinc.designs.prevalence.projection import Population, projection
from jaxinc.designs.prevalence.queries import query
from jaxinc.designs.prevalence.resampling import BinomialResampler
from jaxinc.designs.prevalence.survey import Survey
from jaxinc.errors import InputError
from jaxinc.inference.bayes.posterior import Posterior
from jaxinc.inference.quantity import Quantity
from jaxinc.inference.replicates import Resampler
from jaxinc.inference.results import Bootstrap, Fit, Result
from jaxinc.rates.base import Rate
from jaxinc.rates.quadrature import unit_rule
from jaxinc.tables.read import Source


class SurveyResult(Result):
    """What the forward model and the plug-in estimator have in common."""

    def fitted(self, *, level: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """Each row of the survey with its `observed` prevalence, and the fit as `estimate`."""
        survey = self._survey
        with np.errstate(invalid="ignore"):
            observed = survey.cases / survey.n
        keys = survey.cells.keys().assign(cases=survey.cases, n=survey.n, observed=observed)
        function = eqx.Partial(prevalence_of, self._load())
        return self._table(Quantity(function, keys, "logit"), level, interval)

    def _load(self) -> Load:
        return self.model._likelihood.load

    @property
    def _survey(self) -> Survey:
        return self.model._survey


class PrevalenceQuantities(SurveyResult):
    """The quantities of a `PrevalenceModel`.

    Each returns a table of its keys, then estimate, se, lower and upper, and takes `level` and
    `interval` as `derive` does. Ages are exact. A whole-number year means its middle.
    """

    def incidence(
        self,
        age: Any = None,
        year: Any = None,
        *,
        covariates: Mapping[str, Any] | None = None,
        level: float = 0.95,
        interval: str | None = None,
    ) -> pd.DataFrame:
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
        return self._table(Quantity(function, keys, "log"), level, interval)

    def mean_incidence(
        self,
        cuts: Sequence[float],
        year: Any = None,
        *,
        covariates: Mapping[str, Any] | None = None,
        level: float = 0.95,
        interval: str | None = None,
    ) -> pd.DataFrame:
        """Incidence between consecutive `cuts`, as a register would count it.

        Ages are weighted by the survey's disease-free people, spread evenly within each of its
        bands. Groups are pooled for the weights, so they are standardised alike. The keys are
        `age` and `age_end`.
        """
        edges = as_increasing("cuts", cuts)
        ages, weights = _band_weights(self._survey, edges, self.model._dynamics.incidence)
        points, _ = query(self._survey, ages, year, covariates)
        _, keys = query(self._survey, edges[:-1], year, covariates)
        keys.insert(keys.columns.get_loc("age") + 1, "age_end", np.resize(edges[1:], len(keys)))
        function = eqx.Partial(_averaged, self._incidence_at(points), weights)
        return self._table(Quantity(function, keys, "log"), level, interval)

    @float64
    def prevalence(
        self,
        age: Any = None,
        year: Any = None,
        *,
        covariates: Mapping[str, Any] | None = None,
        level: float = 0.95,
        interval: str | None = None,
    ) -> pd.DataFrame:
        """The fitted share who have the disease; by default at each survey's year."""
        survey, dynamics = self._survey, self.model._dynamics
        points, keys = query(survey, age, year, covariates, each_survey=True)
        warn_outside(points.age, survey.start_age, survey.oldest)
        points = points.padded("prevalence")
        if age is None and year is None and not covariates:  # The fit has checked these steps.
            load = dynamics.load(points)
        else:
            load = dynamics.accurate_load(points, self.params)
        return self._table(
            Quantity(eqx.Partial(prevalence_of, load), keys, "logit"), level, interval
        )

    def rate_ratio(self, *, level: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """The incidence rate ratio for each covariate `term`, and per year of a fitted trend."""
        terms = list(self._survey.covariates.terms) + ["year"] * (self.model._family.trend is True)
        if not terms:
            raise InputError(
                "The model has no covariates and no estimated trend. Give them to the rate, as in "
                'Spline(covariates=["sex"]).'
            )
        return self._table(Quantity(_ratios, pd.DataFrame({"term": terms}), "log"), level, interval)

    @float64
    def project(
        self,
        population: Source,
        *,
        by: str | Sequence[str] = "year",
        change: float | None = None,
        change_from: float | None = None,
        level: float = 0.95,
        interval: str | None = None,
    ) -> pd.DataFrame:
        """Carry prevalence forward along cohorts, and count the cases in a population.

        Any trend in incidence continues. The intervals hold the uncertainty of the fit, and none
        about the population or about whether the rates will last.

        Args:
            population: A table with `age`, `year`, `population` and any covariates.
            by: The keys to keep, among "year", "age" and the covariates. Others are summed over.
            change: A what-if: the factor on incidence, such as 0.8 for a fifth less.
            change_from: The time at which it begins, exactly: 2025 is 1 January 2025. By default
                the last survey, or the population's first year if the survey has none.

        Returns:
            A long table whose `quantity` is "prevalence" or "cases", and with `change` also
            "cases_change": the cases with the change less those without it.
        """
        survey, model = self._survey, self.model
        dated = survey.cells.year is not None
        if model._changes and not dated:
            raise InputError(f"To project a trend, {survey.table.name} needs a year column.")
        people = Population.for_survey(population, survey)
        warn_outside(people.cells.age, survey.start_age, survey.oldest)
        if change_from is None and dated:
            change_from = survey.years[-1]
        quantities = projection(
            model._dynamics, self.params, people, model._band, by, change, change_from
        )
        return self._stacked(quantities, level, interval)

    def _incidence_at(self, points: Points) -> Any:
        dynamics = self.model._dynamics
        terms = points.groups.terms[points.group]
        return eqx.Partial(_incidence, dynamics.incidence, points.age, points.year, terms)

    def _overview(self) -> pd.DataFrame:
        """Incidence at up to ten of the survey's ages."""
        ages = np.unique(self._survey.age)
        table = self.incidence(ages[:: -(-ages.size // 10)])
        return table.rename(columns={"estimate": "incidence"})


class PrevalenceBootstrap(PrevalenceQuantities, Bootstrap):
    """A bootstrap of a `PrevalenceModel`, with cases drawn from the fitted prevalence."""


class PrevalencePosterior(PrevalenceQuantities, Posterior):
    """The posterior of a `PrevalenceModel`."""


class PrevalenceFit(PrevalenceQuantities, Fit[PrevalenceBootstrap]):
    """A fitted `PrevalenceModel`."""

    _bootstrap_type = PrevalenceBootstrap

    def goodness_of_fit(self) -> pd.DataFrame:
        """One row: Pearson's χ², the deviance, their df, the p-value of χ², and χ²/df.

        The last, the dispersion, is about 1 if the model and the binomial variance are right.
        The test is unreliable where many rows expect fewer than about five cases.
        """
        return goodness_of_fit(self._survey, self._estimate)

    def _resampler(self) -> Resampler:
        return BinomialResampler.of(self._estimate, self._survey.n)

    def _study_resampler(self, scale: float) -> Resampler:
        return BinomialResampler.scaled(self._estimate, self._survey.n, scale)


def _band_weights(survey: Survey, edges: np.ndarray, rate: Rate) -> tuple[np.ndarray, np.ndarray]:
    """Ages, and the matrix that averages values at them over each band between `edges`."""
    bands, well = survey.cells.bands, survey.n - survey.cases
    if (
        edges.size < 2
        or edges[0] < min(bands.lower.min(), survey.start_age)
        or edges[-1] > survey.oldest
    ):
        raise InputError(
            f"cuts must be two or more ages from {survey.start_age:g} to {survey.oldest:g}."
        )
    if bands.exact:
        ages, mass = survey.age, well
    else:
        breaks = np.unique(np.concatenate([edges, bands.lower, bands.upper, rate.shape.jumps()]))
        nodes, shares = unit_rule(3)
        width = np.diff(breaks)[:, None]
        ages = (breaks[:-1, None] + width * nodes).ravel()
        held = (well > 0) & (bands.upper > bands.lower)
        ends = np.searchsorted(breaks, np.concatenate([bands.lower[held], bands.upper[held]]))

        def summed(each: np.ndarray) -> np.ndarray:
            """Over the bands that cover each gap between two breaks."""
            return np.cumsum(np.bincount(ends, np.append(each, -each), breaks.size))[:-1, None]

        density = summed(well[held] / (bands.upper - bands.lower)[held])
        mass = np.ravel(np.where(summed(np.ones(held.sum())) > 0, density, 0) * width * shares)
    weights = mass * ((edges[:-1, None] <= ages) & (ages < edges[1:, None]))
    for band in np.flatnonzero(weights.sum(axis=1) == 0):
        raise InputError(
            f"The survey has nobody disease-free from {edges[band]:g} to {edges[band + 1]:g}."
        )
    used = weights.any(axis=0)
    return ages[used], weights[:, used] / weights.sum(axis=1, keepdims=True)


def _incidence(rate: Rate, age: Array, year: Array, terms: Array, params: Params) -> Array:
    return rate.rate(params["incidence"], age, year, terms)


def _averaged(function: Any, weights: Array, params: Params) -> Array:
    return function(params).reshape(-1, weights.shape[1]) @ weights.T


def _ratios(params: Params) -> Array:
    own = params["incidence"]
    return jnp.exp(jnp.concatenate([jnp.ravel(own[k]) for k in ("effects", "trend") if k in own]))
