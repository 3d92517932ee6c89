"""A smooth curve of onset, from a rate family, with any trend by birth cohort."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxinc.arguments import as_increasing
from jaxinc.arrays import Array, Params, padded, unit_rule
from jaxinc.designs.cases.births import BirthGroups
from jaxinc.designs.cases.data import Register
from jaxinc.designs.cases.nonparametric import distinct_regions
from jaxinc.designs.known import Known
from jaxinc.errors import InputError, option
from jaxinc.inference.bayes.posterior import Predictive
from jaxinc.inference.padding import capacity, room
from jaxinc.likelihoods.cases import OnsetDensity, ProcessLikelihood, WithDeaths
from jaxinc.process.births import Births
from jaxinc.process.lexis import Nodes, Regions, slice_edges
from jaxinc.rates.family import Family, bind, check_family
from jaxinc.rates.parameter import Parameter, Parameters
from jaxinc.rates.parametric import Gompertz, Weibull
from jaxinc.rates.terms import Domain

# Whole years of age, and a spline's knots, seldom cut a register's ages into more slices.
_USUAL_SLICES = 144
_BANDS = 20


@dataclass(frozen=True, eq=False)
class Smooth:
    """The same questions as `Masses` answers. Each method returns a function of the parameters.

    A profile is a time of birth, followed by any covariate terms.
    """

    density: OnsetDensity
    # The time of birth at which a trend's factor is 1.
    reference: float

    @property
    def by_cohort(self) -> bool:
        return self.density.rate.changes

    @property
    def ages(self) -> tuple[float, float]:
        return float(self.density.ages[0]), float(self.density.ages[1])

    @property
    def breaks(self) -> np.ndarray:
        return np.asarray(self.density.rate.pieces())

    def risk(self, age: np.ndarray, profile: np.ndarray, power: int = 0) -> Any:
        """∫ y^power f(y | birth) dy up to each age."""
        edges = slice_edges(*self.ages, self.breaks)
        age = np.clip(age, *self.ages)
        whole = np.searchsorted(edges, age, side="right") - 1
        edges = padded(edges, capacity("slices of age", max(edges.size, _USUAL_SLICES)), None)
        cohorts, cohort = np.unique(np.c_[profile], axis=0, return_inverse=True)
        slices, rest = _rule(edges[:-1], edges[1:], power), _rule(edges[whole], age, power)
        return eqx.Partial(_integral, self.density, slices, rest, whole, cohorts, cohort.ravel())

    def moment(self, profile: np.ndarray) -> Any:
        return self.risk(np.full(len(profile), np.inf), profile, power=1)

    def onsets(self, births: Sequence[Births], start: np.ndarray, stop: np.ndarray) -> Any:
        """For each group in turn."""
        return eqx.Partial(OnsetDensity.expected, self.density, self.periods(births, start, stop))

    def periods(self, births: Sequence[Births], start: np.ndarray, stop: np.ndarray) -> Nodes:
        count = len(births)
        regions = Regions.periods(np.tile(start, count), np.tile(stop, count), self.ages)
        group = np.arange(count).repeat(start.size) if self.density.x.size else None
        nodes = regions.nodes(births, self.breaks, self.by_cohort, group)
        each = capacity(
            "nodes of a period", max(nodes.age.size // nodes.regions, 3 * _USUAL_SLICES)
        )
        return nodes.padded(each * nodes.regions, nodes.regions)

    def at(self, age: np.ndarray, profile: np.ndarray) -> Any:
        inside = np.clip(age, *self.ages)
        return eqx.Partial(_density, self.density, inside, profile, inside == age)


def _rule(lower: np.ndarray, upper: np.ndarray, power: int) -> tuple[np.ndarray, np.ndarray]:
    points, weights = unit_rule(3)
    age = lower[:, None] + np.outer(upper - lower, points)
    return age, np.outer(upper - lower, weights) * age**power


def _integral(
    density: OnsetDensity,
    slices: tuple[Array, Array],
    rest: tuple[Array, Array],
    whole: Array,
    cohorts: Array,
    cohort: Array,
    params: Params,
) -> Array:
    each = jnp.sum(
        slices[1] * _density(density, slices[0], cohorts[:, None, None], 1, params), axis=-1
    )
    before = jnp.pad(jnp.cumsum(each, axis=1), ((0, 0), (1, 0)))
    last = jnp.sum(rest[1] * _density(density, rest[0], cohorts[cohort, None], 1, params), axis=-1)
    return before[cohort, whole] + last


def _density(
    density: OnsetDensity, age: Array, profile: Array, inside: Any, params: Params
) -> Array:
    x = profile[..., 1:] if profile.shape[-1] > 1 else None
    age, birth = jnp.broadcast_arrays(age, profile[..., 0])
    return inside * density(params, age, birth, x)


def padded_process(likelihood: ProcessLikelihood, register: Register) -> ProcessLikelihood:
    """The same likelihood, with more terms that are 0."""
    rows = likelihood.rows
    if rows.exact:
        nodes = regions = register.slots
    else:
        regions = room("regions of onset", rows.regions, register.slots)
        nodes = room("nodes of regions", rows.age.size)
    count = padded(likelihood.count, regions)
    return dataclasses.replace(likelihood, count=count, rows=rows.padded(nodes, regions))


def smooth_model(
    register: Register, births: Births, groups: BirthGroups, family: Family, age_range: Any
) -> tuple[Smooth, ProcessLikelihood, Parameters]:
    _check(register, family)
    regions, count, member = cells_of(register, groups)
    lower, upper = ages = _age_range(register, births, age_range)
    middle = regions.age.mean(axis=0)
    mass = count / np.maximum(births.exposed(register.window, middle), 1e-300)
    domain = Domain(
        lower=lower,
        upper=upper,
        ages=np.repeat(middle, np.ceil(count * min(1, 1e6 / count.sum())).astype(int)),
        crude=mass.sum() / (upper - lower),
        year=np.floor(register.mean_birth()) + 0.5,
        year_span=upper - lower + register.window[1] - register.window[0],
        by_birth=True,
        covariates=groups.covariates.terms,
        factors=groups.covariates.factors,
    )
    rate, own = bind(family, domain)
    is_hazard = isinstance(family, Gompertz | Weibull)
    if is_hazard:
        own |= _distribution_start(own, middle, mass, upper - lower)
    x = groups.covariates.encode(groups.profiles)
    curve = Smooth(OnsetDensity(rate, np.array(ages), is_hazard, x, np.ones(len(x))), domain.year)
    rows = regions.nodes(groups.births, curve.breaks, curve.by_cohort, member)
    whole = curve.periods(groups.births, *np.array(register.window)[:, None])
    return curve, ProcessLikelihood(curve.density, count, rows, whole), {"onset": own}


def cells_of(
    register: Register, groups: BirthGroups
) -> tuple[Regions, np.ndarray, np.ndarray | None]:
    """The regions of the likelihood's terms, with their cases and their groups."""
    if register.regions.exact:
        return register.regions, register.count, groups.member
    regions, count, place = distinct_regions(register, groups.member)
    first = np.unique(place, return_index=True)[1]
    return regions, count, None if groups.member is None else groups.member[first]


def check_estimable(name: str, family: Family) -> None:
    check_family(name, family)
    if isinstance(family, Known):
        raise InputError(f"{name} is to be estimated, so it cannot be Known.")


def _check(register: Register, family: Family) -> None:
    check_estimable("onset", family)
    if family.trend is True and not register.dated:
        raise InputError(
            f"A trend by birth cohort cannot be estimated from ages alone. {register.table.name} "
            "needs a column onset or birth."
        )
    periods = np.unique(register.regions.onset[0]).size
    if family.trend is True and periods == 1 and not np.isfinite(register.regions.birth).all():
        raise InputError(
            f"All onsets in {register.table.name} lie in one period, so a trend by birth cohort "
            "cannot be told from the effect of age."
        )
    if isinstance(family, Weibull):
        register.table.reject(
            register.regions.age[1] == 0,
            "the age at onset is 0, where a Weibull density is 0 or infinite. Use a spline.",
        )


def _age_range(register: Register, births: Births, stated: Any) -> tuple[float, float]:
    """By default the table's ages, out to whole years, as far as the births cover them."""
    covered = max(0.0, register.window[1] - births.stop), register.window[0] - births.start
    if stated is None:
        lower, upper = register.ages
        if register.regions.exact:
            lower, upper = np.floor(lower), np.floor(upper) + 1
        return float(max(lower, covered[0])), float(min(upper, covered[1]))
    ages = as_increasing("age_range", stated)
    if ages.size != 2 or ages[0] < covered[0] or ages[1] > covered[1]:
        raise InputError(
            f"{option('age_range')} takes two ages from {covered[0]:g} to {covered[1]:g}, which "
            "are those that the births cover."
        )
    age = register.regions.age
    register.table.reject(
        (age[0] < ages[0]) | (age[1] > ages[1]),
        f"the age at onset is not within {option('age_range')}, {ages[0]:g} to {ages[1]:g}.",
    )
    return float(ages[0]), float(ages[1])


def _distribution_start(
    own: Parameters, age: np.ndarray, mass: np.ndarray, span: float
) -> Parameters:
    """Roughly the Gompertz or Weibull distribution with the mean and spread of these masses."""
    mean = np.average(age, weights=mass)
    spread = max(np.sqrt(np.average((age - mean) ** 2, weights=mass)), span / 50)
    slope = 1.28 / spread
    starts = {
        "slope": slope,
        "intercept": np.log(slope) - slope * mean - 0.58,
        "log_scale": np.log(mean + 0.3 * spread),
        "log_shape": 1.086 * np.log(mean / spread),
    }
    shape = {k: dataclasses.replace(own[k], start=starts[k]) for k in own.keys() & starts.keys()}
    return {**shape, "log_risk": Parameter(np.log(mass.sum()), meaning="the lifetime risk")}


def predicted_cases(model: Any) -> Predictive:
    """The cases in each distinct row of a table, or for exact ages in twenty bands of age."""
    register, curve, groups = model._register, model._curve, model._groups
    regions, count, member = cells_of(register, groups)
    if regions.exact:
        edges, size = np.linspace(curve.ages[0], curve.ages[1], _BANDS + 1), len(groups.births)
        rows = [np.zeros(len(regions)) if member is None else member, regions.age[0]]
        count = np.histogramdd(rows, [np.arange(size + 1), edges], weights=count)[0].ravel()
        start, stop = np.outer(register.window, np.ones(count.size))
        whole = Regions.periods(start, stop, curve.ages)
        regions = Regions(np.tile([edges[:-1], edges[1:]], size), whole.birth, whole.onset)
        member = None if member is None else np.arange(size).repeat(_BANDS)
    labels = [
        f"{k}: age {age[0]:.4g} to {age[1]:.4g}, onset {onset[0]:g} to {onset[1]:g}"
        for k, (age, onset) in enumerate(zip(regions.age.T, regions.onset.T, strict=True))
    ]
    nodes = regions.nodes(groups.births, curve.breaks, curve.by_cohort, member)
    return Predictive(
        "cases", labels, count, eqx.Partial(OnsetDensity.expected, curve.density, nodes)
    )


def row_terms(likelihood: Any, rows: int, params: Params) -> Array:
    """The likelihood with its integral over the window shared among the first `rows`.

    A row of a table takes its own expected count, which makes it a Poisson term. What lies outside
    all rows, and for exact ages the whole integral, is shared in proportion to the counts.
    """
    if isinstance(likelihood, WithDeaths):
        return jnp.append(row_terms(likelihood.cases, rows, params), likelihood.terms(params)[-1])
    terms = likelihood.terms(params)
    own = likelihood.density.expected(likelihood.rows, params) * (not likelihood.rows.exact)
    share = likelihood.count / jnp.sum(likelihood.count)
    return (terms[:-1] - own + (terms[-1] + jnp.sum(own)) * share)[:rows]
