"""The shared rates, bound to the sources, and the solutions that follow from them."""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxinc.arrays import Params
from jaxinc.designs.joint.cells import terms as terms_of
from jaxinc.designs.joint.data import Sources
from jaxinc.designs.joint.populations import Populations
from jaxinc.designs.known import Known
from jaxinc.designs.prevalence.cells import labels_of
from jaxinc.errors import FitError, InputError, option
from jaxinc.inference.quantity import evaluate
from jaxinc.likelihoods.joint import POISSON
from jaxinc.process.grid import Grid, lay_grid
from jaxinc.process.joint import SharedRates
from jaxinc.process.joint_lattice import MEASURES, Lattice, LatticeSums, Restart
from jaxinc.rates.family import Family, bind, check_family
from jaxinc.rates.parameter import Parameters
from jaxinc.rates.parametric import Constant, Gompertz
from jaxinc.rates.piecewise import Piecewise
from jaxinc.rates.spline import Spline
from jaxinc.rates.terms import ByStratum, Domain, Rate, Stratified
from jaxinc.tables.matching import describe
from jaxinc.tables.table import Table

# In years, before any halving: the longest step of age, and the time between cohorts.
_STEP, _SPACING = 1.0, 8.0
_MOST_HALVINGS = 3
# Rates that add up to more than this, per year, settle a change in prevalence within one step.
_FAST = 2.0
# The measures that give each rate's starting level, and the level without them.
_STARTS = {
    "incidence": (["incidence", "onsets", "first_onsets", "cases"], 0.005),
    "healthy": (["healthy", "general"], 0.02),
    "diseased": (["diseased", "general"], 0.04),
    "ratio": ([], 2.0),
    "remission": (["remission"], 0.05),
    "baseline": ([], 0.002),
}


def families_of(incidence: Any, mortality: Any, remission: Any) -> dict[str, Family]:
    """The family of each role. Numbers stand for known rates."""
    if mortality is None:
        mortality = {"healthy": Spline(), "ratio": Gompertz()}
    if not isinstance(mortality, Mapping) or set(mortality) not in (
        {"healthy", "ratio"},
        {"healthy", "diseased"},
    ):
        raise InputError(
            'mortality is a dict with "healthy" and one of "ratio" and "diseased", such as '
            '{"healthy": Spline(), "ratio": Constant()}. General mortality is a source: give its '
            f"counts as {option('deaths')}."
        )
    given = {"incidence": incidence, **mortality}
    if remission is not None:
        given["remission"] = remission
    families = {}
    for role, family in given.items():
        families[role] = Known(family) if isinstance(family, Real) else family
        check_family(role, families[role])
    healthy = families["healthy"]
    if isinstance(healthy, Known) and is_number(healthy) and healthy.rate > 1:
        raise InputError(
            f"The mortality of the healthy ({healthy.rate:g}) must be per person-year, not per "
            "1,000 or 100,000."
        )
    if is_zero(healthy) and "ratio" in families and not is_number(families["ratio"]):
        raise InputError(
            "A ratio to a mortality of 0 is undefined. Give the mortality of the diseased itself, "
            'as in {"healthy": 0, "diseased": Spline()}.'
        )
    return families


def is_number(family: Family) -> bool:
    return isinstance(family, Known) and isinstance(family.rate, Real)


def is_zero(family: Family) -> bool:
    return isinstance(family, Known) and is_number(family) and family.rate == 0


def stepwise(families: Mapping[str, Family]) -> list[str]:
    """The rates that are constant in age, or piecewise so."""
    roles = {
        role
        for role, family in families.items()
        if isinstance(family, Constant | Piecewise) or is_number(family)
    }
    if "healthy" in roles and roles & {"ratio", "diseased"}:
        roles |= {"ratio", "diseased"}
    return sorted(roles)


class JointDynamics:
    """Everything that determines the means of the cells, but for the parameters.

    Attributes:
        origin: The age at which cohorts begin. Only cases against births need the years before
            the start age.
        changing: Whether any rate depends on calendar time.
        year: The middle of the sources' middle year, at which a trend's factor is 1.
    """

    def __init__(
        self,
        families: Mapping[str, Family],
        sources: Sources,
        populations: Populations,
        start_age: float,
        start_year: float | None,
    ) -> None:
        self.start_age, self.start_year = start_age, start_year
        self.origin = 0.0 if (sources.cells.measure == "cases").any() else start_age
        self.year = float(np.floor(np.nan_to_num(np.mean(sources.years)))) + 0.5
        if sources.ages[1] <= start_age:
            raise InputError(f"No source has an age above the start age ({start_age:g}).")
        rates: dict[str, Rate] = {}
        self.parameters: Parameters = {}
        self.populations, self._own_curves = populations, start_year is not None
        first = {} if start_year is None else {"baseline": Spline()}
        for role, family in {**families, **first}.items():
            rates[role], own = self._bind(role, family, self._domain(role, family, sources))
            if own:
                self.parameters[role] = {name: _described(role, p) for name, p in own.items()}
        self._baseline = rates.pop("baseline", None)
        self.rates = self._shared(rates, populations.covariates.frame)
        self.changing = any(rate.changes for rate in rates.values())
        self._year_jumps = np.concatenate([rate.year_jumps() for rate in rates.values()])
        self.jumps = np.concatenate([rate.jumps() for rate in rates.values()])
        grading = [rate.grading() for rate in rates.values()]
        self._breaks = np.concatenate([[start_age], self.jumps, *grading])

    @property
    def dated(self) -> bool:
        """Whether results depend on calendar time."""
        return self.changing or self.start_year is not None

    def of_profiles(self, profiles: pd.DataFrame) -> "JointDynamics":
        """The same, for other populations than the sources': one for each row of covariates."""
        other = copy.copy(self)
        other.rates = self._shared(self.rates.rates, profiles)
        return other

    def _shared(self, rates: dict[str, Rate], profiles: pd.DataFrame) -> SharedRates:
        known, labels = self.populations.labels, labels_of(profiles, {})
        for own in (own for own in labels if own not in known and self._own_curves):
            raise InputError(
                f"No source has {describe(own)}, and each group has a known or a first curve of "
                "its own."
            )
        x: Params = {role: each.encode(profiles) for role, each in self.populations.by_role.items()}
        strata = np.array([known.index(own) if own in known else 0 for own in labels])
        return SharedRates(rates, np.asarray(self.start_age), x, strata)

    def _bind(self, role: str, family: Family, domain: Domain) -> tuple[Rate, Parameters]:
        """Each population has its own first prevalence, and its own rows of a table of rates."""
        groups, columns = self.populations.labels, self.populations.columns
        table = family.rate if isinstance(family, Known) else None
        if isinstance(table, Table) and any(map(table.find, columns)):
            each = [bind(family, dataclasses.replace(domain, group=labels)) for labels in groups]
            self._own_curves, (rate, own) = True, each[0]
            return Rate((ByStratum(tuple(one.shape for one, _ in each)), *rate.terms[1:])), own
        rate, own = bind(family, domain)
        if role != "baseline" or not columns:
            return rate, own
        stacked = {name: leaf.stacked(list(map(describe, groups))) for name, leaf in own.items()}
        return Rate((Stratified(rate, np.arange(len(groups)), tuple(own)),)), stacked

    def sums(self, terms: pd.DataFrame, halvings: int = 0) -> LatticeSums:
        """The function that adds up `terms`, as `cells.terms` describes them."""
        size, divided = len(terms), terms[terms.given.notna()]
        later = divided.assign(age=divided.given, year=divided.year + divided.given - divided.age)
        wanted = pd.concat([terms, later])
        measure, measures = pd.factorize(wanted.measure, sort=True)
        year = wanted.year.round(9) if self.dated else np.zeros(len(wanted))
        direct = ~wanted.measure.isin(list(MEASURES))
        points, point = np.unique(
            np.stack([direct, wanted.age, year, wanted.population]), axis=1, return_inverse=True
        )
        place = 1 + measure * points.shape[1] + point.ravel()
        divisor = np.zeros(size, dtype=int)
        divisor[terms.given.notna()] = place[size:]
        age, year, population = points[1:, points[0] == 0]
        return LatticeSums(
            self.rates,
            *self._solver(age, year - age, population.astype(int), halvings),
            age=points[1],
            year=points[2],
            population=points[3].astype(int),
            value=place[:size],
            divisor=divisor,
            weight=terms.weight.to_numpy(dtype=float),
            cell=terms.cell.to_numpy(dtype=int),
            measures=tuple(measures),
            solved=age.size,
            cells=int(terms.cell.max()) + 1,
        )

    def grid(self, first: np.ndarray, last: float, birth: np.ndarray | None, halvings: int) -> Grid:
        """Steps from each of the ages `first` to `last`. They end at every whole age."""
        return lay_grid(
            first,
            np.zeros(first.size) if birth is None else birth,
            np.arange(first.size),
            np.full(first.size, last),
            np.concatenate([self._breaks, np.arange(0, last, _STEP)]),
            np.empty(0) if birth is None else self._year_jumps,
            _STEP,
            halvings,
        )

    def finer(self, halvings: int, params: Params) -> tuple["JointDynamics", int]:
        """What to try next: short steps where fast rates call for them, or else one more halving.

        After the start age and after a jump, prevalence settles in a time of about 1 over the sum
        of the rates. The steps there grow by doubling from a fraction of that.
        """
        jumps = np.union1d([self.start_age], self.jumps[self.jumps > self.start_age])
        role, population, jump = np.indices((3, self.rates.strata.size, jumps.size)).reshape(3, -1)
        roles = np.array(["incidence", "excess", "remission"])[role]
        cell = population * jumps.size + jump
        wanted = terms_of(cell, roles, jumps[jump] + 1e-6, self.year, population=population)
        pace = evaluate(self.sums(wanted), params).reshape(-1, jumps.size).max(axis=0)
        offsets = _STEP / 2.0 ** np.arange(1, 20)
        needed = (pace[:, None] > _FAST) & (pace[:, None] * offsets > 0.25)
        breaks = np.setdiff1d((jumps[:, None] + offsets)[needed], self._breaks)
        if breaks.size:
            graded = copy.copy(self)
            graded._breaks = np.concatenate([self._breaks, breaks])
            return graded, halvings
        if halvings >= _MOST_HALVINGS:
            raise FitError(
                f"The cohorts' equations are not solved accurately even in steps of "
                f"{_STEP / 2**halvings:g} years, since some rate changes very fast with age or "
                "with calendar time. Check any trend, and that known rates are per person-year; or "
                "leave out the oldest ages."
            )
        return self, halvings + 1

    def accurate(self, build: Callable[["JointDynamics", int], Any], params: Params) -> Any:
        """The first `build(dynamics, halvings)` that a halving changes by under 1 in 10,000."""
        dynamics, halvings = self, 0
        while True:
            function = build(dynamics, halvings)
            values, better = (
                evaluate(f, params) for f in (function, build(dynamics, halvings + 1))
            )
            if np.allclose(values, better, rtol=1e-4, atol=1e-9, equal_nan=True):
                return function
            dynamics, halvings = dynamics.finer(halvings, params)

    def _solver(
        self, age: np.ndarray, birth: np.ndarray, population: np.ndarray, halvings: int
    ) -> tuple[Lattice | None, Restart | None]:
        if not age.size:
            return None, None
        restart = None
        if self._baseline is not None and self.start_year is not None:
            then = np.maximum(self.start_year - birth, self.start_age)
            restart = Restart(self._baseline, then, np.asarray(self.rates.strata)[population])
            age, birth, population = np.append(age, then), np.tile(birth, 2), np.tile(population, 2)
        # Cohorts born at a new year meet the jumps of a table by year at the ends of steps.
        spacing = (2.0 if self._year_jumps.size else _SPACING) / 2**halvings
        grid = self.grid(np.array([self.origin]), float(age.max()), None, halvings)
        return Lattice.through(
            grid, spacing if self.changing else None, age, birth, population
        ), restart

    def _domain(self, role: str, family: Family, sources: Sources) -> Domain:
        cells, terms = sources.cells, sources.terms
        measures, usual = _STARTS[role]
        direct = (cells.measure.isin(measures) & (cells.law == POISSON)).to_numpy()
        events, exposure = cells.observed[direct].sum(), terms.weight[direct[terms.cell]].sum()
        lower = sources.ages[0] if sources.ages[0] < sources.ages[1] else self.start_age
        if role == "incidence":
            lower = self.start_age
        elif isinstance(family, Known):
            lower = self.origin
        seen = cells.age[(cells.observed > 0) & (direct | (not events))]
        covariates = self.populations.by_role.get(role)
        return Domain(
            lower=lower,
            upper=sources.ages[1],
            ages=seen.to_numpy(),
            crude=float(events / exposure) if events else usual,
            year=self.year,
            year_span=max(float(np.nan_to_num(np.ptp(sources.years))), 10.0),
            covariates=covariates.terms if covariates else {},
            factors=covariates.factors if covariates else {},
            name=role,
        )


def _described(role: str, parameter: Any) -> Any:
    """Priors are printed with their meaning, and two of the roles are not rates."""
    nouns = {
        "ratio": "the mortality ratio",
        "baseline": "the first prevalence odds per year of age",
    }
    if role not in nouns or parameter.meaning not in ("the rate", "the rate at age 0"):
        return parameter
    return dataclasses.replace(
        parameter, meaning=parameter.meaning.replace("the rate", nouns[role])
    )
