"""A smooth curve of onset, from a rate family, with any trend by birth cohort."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxinc.arguments import as_increasing
from jaxinc.arrays import Array, Params
from jaxinc.designs.cases.nonparametric import distinct_regions
from jaxinc.designs.cases.register import Register
from jaxinc.designs.known import Known
from jaxinc.errors import InputError, option
from jaxinc.likelihoods.cases import ProcessLikelihood
from jaxinc.padding import capacity, padded, room
from jaxinc.process.births import Births
from jaxinc.process.lexis import Nodes, Regions, slice_edges
from jaxinc.process.onset_density import OnsetDensity
from jaxinc.rates.family import Family, bind, check_family
from jaxinc.rates.parameter import Parameter, Parameters
from jaxinc.rates.parametric import Gompertz, Weibull
from jaxinc.rates.quadrature import unit_rule
from jaxinc.rates.terms import Domain

# Whole years of age, and a spline's knots, seldom cut a register's ages into more slices.
_USUAL_SLICES = 144


@dataclass(frozen=True, eq=False)
class Smooth:
    """The same questions as `Masses` answers. Each method returns a function of the parameters."""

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

    def risk(self, age: np.ndarray, birth: np.ndarray, power: int = 0) -> Any:
        """∫ y^power f(y | birth) dy up to each age."""
        edges = slice_edges(*self.ages, self.breaks)
        age = np.clip(age, *self.ages)
        whole = np.searchsorted(edges, age, side="right") - 1
        edges = padded(edges, capacity("slices of age", max(edges.size, _USUAL_SLICES)), None)
        cohorts, cohort = np.unique(birth, return_inverse=True)
        slices, rest = _rule(edges[:-1], edges[1:], power), _rule(edges[whole], age, power)
        return eqx.Partial(_integral, self.density, slices, rest, whole, cohorts, cohort)

    def moment(self, birth: np.ndarray) -> Any:
        return self.risk(np.full(birth.size, np.inf), birth, power=1)

    def onsets(self, births: Births, start: np.ndarray, stop: np.ndarray) -> Any:
        nodes = Regions.periods(start, stop, self.ages).nodes(births, self.breaks, self.by_cohort)
        return eqx.Partial(OnsetDensity.expected, self.density, _padded_periods(nodes))

    def at(self, age: np.ndarray, birth: np.ndarray) -> Any:
        inside = np.clip(age, *self.ages)
        return eqx.Partial(_density, self.density, inside, birth, inside == age)


def _padded_periods(nodes: Nodes) -> Nodes:
    each = capacity("nodes of a period", max(nodes.age.size // nodes.regions, 3 * _USUAL_SLICES))
    return nodes.padded(each * nodes.regions, nodes.regions)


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
    each = jnp.sum(slices[1] * density(params, slices[0], cohorts[:, None, None]), axis=-1)
    before = jnp.pad(jnp.cumsum(each, axis=1), ((0, 0), (1, 0)))
    last = jnp.sum(rest[1] * density(params, rest[0], cohorts[cohort, None]), axis=-1)
    return before[cohort, whole] + last


def _density(
    density: OnsetDensity, age: Array, birth: Array, inside: Array, params: Params
) -> Array:
    return inside * density(params, age, birth)


def padded_process(likelihood: ProcessLikelihood, register: Register) -> ProcessLikelihood:
    """The same likelihood, with more terms that are 0."""
    rows = likelihood.rows
    if rows.exact:
        nodes = regions = register.slots
    else:
        regions = room("regions of onset", rows.regions, register.slots)
        nodes = room("nodes of regions", rows.age.size)
    count, window = padded(likelihood.count, regions), _padded_periods(likelihood.window)
    return ProcessLikelihood(likelihood.density, count, rows.padded(nodes, regions), window)


def smooth_model(
    register: Register, births: Births, family: Family, age_range: Any
) -> tuple[Smooth, ProcessLikelihood, Parameters]:
    _check(register, family)
    regions, count = register.regions, register.count
    if not regions.exact:
        regions, count, _ = distinct_regions(register)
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
    )
    rate, own = bind(family, domain)
    is_hazard = isinstance(family, Gompertz | Weibull)
    if is_hazard:
        own |= _distribution_start(own, middle, mass, upper - lower)
    density = OnsetDensity(rate, np.array(ages), is_hazard)
    curve = Smooth(density, domain.year)
    window = Regions.periods(np.array(register.window[:1]), np.array(register.window[1:]), ages)
    rows, whole = (part.nodes(births, curve.breaks, curve.by_cohort) for part in (regions, window))
    return curve, ProcessLikelihood(density, count, rows, whole), {"onset": own}


def check_estimable(name: str, family: Family) -> None:
    check_family(name, family)
    if isinstance(family, Known):
        raise InputError(f"{name} is to be estimated, so it cannot be Known.")
    if family.covariates:
        raise InputError(
            f"{name} takes no covariates, since births differ by group. Fit each group apart."
        )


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
