"""The model for several sources at once."""

import dataclasses
from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxinc.arguments import as_number
from jaxinc.arrays import Array, Params, float64
from jaxinc.designs.base import Model, Observed
from jaxinc.designs.joint.cells import Setting
from jaxinc.designs.joint.checks import Agreement, undetermined
from jaxinc.designs.joint.data import Given, Sources
from jaxinc.designs.joint.dynamics import JointDynamics, families_of, is_zero, stepwise
from jaxinc.designs.joint.fitting import by_stand_ins, rough_fit
from jaxinc.designs.joint.populations import known_of
from jaxinc.designs.joint.quantities import JointResult
from jaxinc.designs.joint.report import JointReport
from jaxinc.designs.joint.sampling import CellLaws
from jaxinc.errors import FitError, InputError, check_choice, collect_notes, option, some, warn
from jaxinc.inference.bayes.posterior import Predictive, Sampling
from jaxinc.inference.estimate import Errors, Estimate, estimate
from jaxinc.inference.profile import AroundMaximum
from jaxinc.inference.quantity import evaluate
from jaxinc.inference.space import Space
from jaxinc.likelihoods.joint import BINOMIAL, POISSON, JointLikelihood
from jaxinc.process.joint_lattice import MEASURES, LatticeSums
from jaxinc.rates.family import Family
from jaxinc.rates.spline import Spline
from jaxinc.tables.axes import instant
from jaxinc.tables.matching import describe

_DEFAULT_SPLINE = Spline()
# The solver's error may move no estimate by more than this many standard errors.
_TOLERANCE = 0.05


class JointModel(Model[JointResult], result=JointResult, report=JointReport):
    """Incidence, mortality and remission from any mix of independent sources on one population.

    Each kind of source takes one table, or a dict of them by name. Ages and times are in years.
    For other names of columns, use `read_table`. If one table is of a single group, such as women,
    only that group's rows of the others are used. If any rate has covariates, such as sex, each of
    their groups is followed as a population, and every source must have those columns.

    Args:
        incidence: A rate family, with any trend and covariates.
        mortality: A dict of rate families: "healthy", and one of "ratio" and "diseased". A number
            stands for `Known`. The default is `{"healthy": Spline(), "ratio": Gompertz()}`.
        remission: A rate family or a number, if people recover.
        survey: Prevalence, as a `PrevalenceModel` reads it.
        cases: A `CasesModel` with its window and births. Its `onset` is ignored. It holds first
            onsets only, even if people recover.
        onsets, deaths: A table with `age`, optional `year`, `onsets` or `deaths`, and `exposure`:
            the person-years of the whole population, diseased or not. With remission, `onsets`
            include recurrences; a column `first_onsets` in their place does not.
        follow_up: Episodes or counts, as a `MultistateModel` reads them. The states are healthy,
            dead and one other, or diseased and dead.
        prevalent: Prevalent cases, as a `PrevalentCohortModel` reads them, with `onset_age` or the
            date `birth`. Without dates, `year` is the time of recruitment.
        published: A table with `quantity`, `age`, optional `year`, `estimate`, and the 95% limits
            `lower` and `upper`. The quantity is "incidence", "remission", or a mortality:
            "healthy", "diseased", "general" or "ratio".
        start_age: Nobody falls ill before this age.
        start_year: Estimate the prevalence at this time as a curve of its own, and assume nothing
            about earlier rates. It is exact: 2004 is 1 January 2004. By default, the rates are
            followed back to each cohort's birth.
        open_age: The mean age in an open band such as 85+, or a dict of them by source.
        band: Whether each band of age is taken at its "midpoint", or gets the "average" over its
            people. By default, bands wider than five years are averaged.
        prevalence_per: The unit of any survey's column `prevalence`, such as 100 for percentages.
    """

    _likelihood: JointLikelihood
    _scheme = CellLaws()

    def __init__(
        self,
        incidence: Family = _DEFAULT_SPLINE,
        mortality: Mapping[str, Family | float] | None = None,
        *,
        remission: Family | float | None = None,
        survey: Any = None,
        cases: Any = None,
        onsets: Any = None,
        follow_up: Any = None,
        prevalent: Any = None,
        deaths: Any = None,
        published: Any = None,
        start_age: float = 0.0,
        start_year: float | None = None,
        open_age: float | Mapping[str, float] | None = None,
        band: Literal["midpoint", "average"] | None = None,
        prevalence_per: float | None = None,
    ) -> None:
        remission = None if remission == 0 else remission
        families = families_of(incidence, mortality, remission)
        start_age = as_number("start_age", start_age, least=0.0)
        if start_year is not None:
            start_year = as_number("start_year", instant("start_year", start_year).years[0])
            if remission is not None:
                raise InputError(f"{option('start_year')} cannot be combined with remission.")
        kinds = {"survey": survey, "cases": cases, "onsets": onsets, "follow_up": follow_up}
        kinds |= {"prevalent": prevalent, "deaths": deaths, "published": published}
        dated = start_year is not None or any(f.trend is not False for f in families.values())
        given = Given(kinds, open_age, families)
        self._labels, self._open_bands = given.labels, given.open_bands
        self._open_age = None if isinstance(open_age, Mapping) else open_age
        families = {role: known_of(f, role, given.labels) for role, f in families.items()}
        self._families = families
        used = {kind for kind, _ in given.sources.values()}
        setting = Setting(
            start_age,
            start_year,
            None,
            dated,
            remission is not None,
            band=band,
            stepwise=stepwise(families),
            prevalence_per=prevalence_per,
            cohorts=bool(used - {"follow_up", "published"}),
        )
        data = Sources(given, setting)
        self._dynamics = dynamics = JointDynamics(
            families, data, given.populations, start_age, start_year
        )
        # Only bound rates show where they jump, and whether a table or function uses the year.
        if dynamics.dated != dated or np.any(dynamics.jumps % 1):
            setting = dataclasses.replace(
                setting, dated=dynamics.dated, jumps=dynamics.jumps.tolist()
            )
            data = Sources(given, setting)
        self._data, self._setting, self._halvings = data, setting, 0
        self._refuse_deaths_of_the_healthy()
        self._warn_of_history(restartable=remission is None and not used & {"cases", "prevalent"})
        if not dynamics.parameters:
            raise InputError("Every rate is known, so there is nothing to estimate.")
        self._space, self._left_out = Space.of(dynamics.parameters), tuple[str, ...]()
        columns = ("law", "observed", "size", "constant", "filled")
        self._likelihood = JointLikelihood(
            dynamics.sums(data.terms), *(data.cells[name].to_numpy() for name in columns)
        )

    @property
    def sources(self) -> tuple[str, ...]:
        """The names of the sources. One that was given without a name is called by its kind."""
        return tuple(n for n in self._data.cells.source.unique() if n not in self._left_out)

    @property
    def sample_size(self) -> float:
        """The cases and events in all sources, plus one for each published figure."""
        cells = self._used_cells()
        return max(float(cells.observed.where(cells.law.isin([POISSON, BINOMIAL]), 1).sum()), 1.0)

    def without(self, *sources: str) -> "JointModel":
        """The model with the same parameters, knots and start values, but without these sources."""
        for name in sources:
            check_choice("A source", name, self.sources)
        if set(sources) == set(self.sources):
            raise InputError("At least one source must be left.")
        used = self._likelihood.used & ~self._data.cells.source.isin(sources).to_numpy()
        likelihood = dataclasses.replace(self._likelihood, used=used)
        return self._but(_likelihood=likelihood, _left_out=(*self._left_out, *sources))

    @float64
    def fit(self, *, errors: Literal["model", "overdispersed"] = "model") -> JointResult:
        """Maximise the likelihood, and warn of any source that is at odds with the rest.

        Args:
            errors: "model" trusts each source's variance. "overdispersed" widens all intervals by
                the Pearson dispersion of all sources together, which must be tables of counts.
        """
        check_choice("errors", errors, ("model", "overdispersed"))
        cells = self._used_cells()
        if errors == "overdispersed" and cells.tabulated.any():
            raise InputError(
                "Overdispersion needs tables of counts, and there is a row for each person in "
                f"{some(cells.source[cells.tabulated].unique().tolist())}."
            )
        with collect_notes() as notes:
            fit = self._fitted(errors)
            self._check_data()
            fit._agreement.warn()
        return fit._but(_notes=tuple(dict.fromkeys([*self._notes, *notes])))

    def __repr__(self) -> str:
        rates = (f"{type(family).__name__} {role}" for role, family in self._families.items())
        youngest, oldest = self._data.ages
        return (
            f"JointModel({some(self.sources, 8)}; ages {youngest:g} to {oldest:g}; "
            f"{', '.join(rates)})"
        )

    def _fitted(self, errors: Errors, near: Estimate | None = None) -> JointResult:
        """The fit on a lattice that is fine enough at the estimate. It has no notes."""
        usual = self._space.start
        start = self._start() if near is None else np.where(near.on_boundary, usual, near.x)
        found = self._maximum(dataclasses.replace(self._space, start=start), errors)
        refined = self._refined(found.params, float(found.objective.dispersion))
        if refined is not None:
            return refined._fitted(errors, found)
        fit = JointResult(self, AroundMaximum(dataclasses.replace(found, expected=True)), ())
        return fit._but(_agreement=Agreement(self._data.cells, found))

    def _maximum(self, space: Space, errors: Errors) -> Estimate:
        """Where the quick search fails, a slower one on the likelihood itself has the last word."""
        rates = self._undetermined()
        try:
            found = by_stand_ins(self._likelihood, space, errors)
        except FitError:
            found = None
        if found is None and rates:
            raise FitError(
                f"These kinds of source cannot identify {rates}. Add a source that bears on that, "
                "or make a rate Known."
            )
        return found or estimate(self._likelihood, space, errors=errors)

    def _start(self) -> np.ndarray:
        return rough_fit(self._likelihood, self._space, self._dynamics, self._data)

    def _refined(self, params: Params, dispersion: float = 1.0) -> "JointModel | None":
        """The model on a finer lattice, unless this one will do."""
        likelihood = self._likelihood
        if likelihood.mean.lattice is None:
            return None
        better = self._dynamics.sums(self._data.terms, self._halvings + 1)
        if (
            evaluate(eqx.Partial(_distance, likelihood, better), params)
            < _TOLERANCE**2 * dispersion
        ):
            return None
        dynamics, halvings = self._dynamics.finer(self._halvings, params)
        likelihood = dataclasses.replace(likelihood, mean=dynamics.sums(self._data.terms, halvings))
        return self._but(_likelihood=likelihood, _dynamics=dynamics, _halvings=halvings)

    def _sample(self, how: Sampling) -> JointResult:
        posterior = self._sampled(how, first=self._start())
        refined = self._refined(posterior.params)
        return posterior if refined is None else refined._sample(how)

    def _predictive(self) -> Sequence[Predictive]:
        found, cells = [], self._used_cells()
        for name, law in (("prevalent_cases", BINOMIAL), ("events", POISSON)):
            own = cells[cells.law == law]
            labels = [
                f"{c.Index}: {c.source}, {c.measure}, age {c.age:.4g}" for c in own.itertuples()
            ]
            expected = eqx.Partial(_some_means, self._likelihood.mean, own.index.to_numpy())
            trials = own["size"].to_numpy() if law == BINOMIAL else None
            found.append(Predictive(name, labels, own.observed.to_numpy(), expected, trials))
        return [each for each in found if each.labels]

    def _observations(self) -> Sequence[np.ndarray]:
        rows = self._used_cells()[["law", "age", "observed", "size"]].to_numpy(dtype=float).T
        return [rows[:, np.lexsort(rows)]]

    def _used_cells(self) -> Any:
        return self._data.cells[np.asarray(self._likelihood.used)]

    def _observed(self) -> Mapping[str, Observed]:
        """By source. One that is called like a rate leaves that name to any known input."""
        rows = self._data.cells.groupby("source", sort=False).indices
        keys = {name: name + " (source)" * (name in self._families) for name in self.sources}
        return {key: Observed(attrgetter("observed"), rows[name]) for name, key in keys.items()}

    def _undetermined(self) -> str:
        cells, dynamics = self._used_cells(), self._dynamics
        seen = cells.assign(year=cells.year - cells.duration.fillna(0))
        restarted = dynamics.start_year is not None
        if rates := undetermined(seen, self._families, dynamics.parameters, restarted):
            return rates
        # A group needs sources of its own only for the rates in which it may differ.
        effects = {role: {"effects": None} for role in dynamics.populations.by_role}
        for k, labels in enumerate(dynamics.populations.labels if effects else ()):
            if rates := undetermined(
                seen[seen.population == k], self._families, effects, restarted
            ):
                return f"{rates} for {describe(labels)}"
        return ""

    def _check_data(self) -> None:
        if rates := self._undetermined():
            warn(
                f"These kinds of source cannot identify {rates}: the results there rest on the "
                "forms, and any priors, that the rates were given. Add a source that bears on "
                "that, or make a rate Known."
            )

    def _refuse_deaths_of_the_healthy(self) -> None:
        cells = self._data.cells
        seen = cells[cells.measure.isin(["healthy", "ratio"]) & (cells.observed > 0)]
        if len(seen) and is_zero(self._families["healthy"]):
            raise InputError(
                f"The mortality of the healthy is given as 0, but {seen.source.iloc[0]!r} has "
                "deaths of the healthy, or a ratio to them. Give that mortality a rate family."
            )

    def _warn_of_history(self, restartable: bool) -> None:
        terms, dynamics = self._data.terms, self._dynamics
        solved = terms[terms.measure.isin(list(MEASURES))]
        if solved.empty or dynamics.start_year is not None:
            return
        if not dynamics.changing:
            warn(
                "The rates are assumed to be in a steady state, the same in all years back to each "
                "cohort's birth. If they have changed, the estimates can be far off and their "
                "intervals will not show it. Give the rates trends"
                + (f", or pass {option('start_year')}." if restartable else ".")
            )
            return
        earliest = np.floor((solved.year - solved.age).min() + dynamics.origin)
        if earliest < self._data.years[0] - 1:
            warn(
                f"The sources begin around {self._data.years[0]:.0f}, but their cohorts need "
                f"rates back to {earliest:.0f}. The rates and their trends are extrapolated that "
                "far, and the intervals take this as right."
            )


def _some_means(mean: LatticeSums, cells: Array, params: Params) -> Array:
    return mean(params)[cells].clip(0)


def _distance(likelihood: JointLikelihood, better: LatticeSums, params: Params) -> Array:
    """Σ (error / standard deviation)² over the cells. It bounds the same for any estimate."""
    coarse, fine = likelihood.predict(params), better(params)
    return (coarse - fine) ** 2 @ likelihood.information_at(jnp.maximum(coarse, fine))
