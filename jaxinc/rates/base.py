"""A rate is a shape in age, times a calendar trend, times covariate effects.

Users describe one with a `Family`. A design binds the family to the `Domain` of its data and gets
a `Rate`: a pytree whose data-dependent parts are array leaves, so that new data of the same size
reuse compiled code.
"""

import abc
from collections.abc import Sequence
from dataclasses import dataclass, field

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arguments import as_number
from jaxinc.arrays import Array, Params
from jaxinc.errors import InputError
from jaxinc.rates.parameter import Parameters, ratios
from jaxinc.rates.quadrature import unit_rule


@dataclass(frozen=True, eq=False)
class Domain:
    """Where the data lie. It places knots and gives starting values and scales.

    Attributes:
        lower, upper: The finite range of ages over which the rate is needed.
        ages: Ages that carry information, such as those of events. Knots follow their quantiles.
        crude: A rough, positive, overall rate.
        year: The calendar time at which the trend's factor is 1.
        year_span: About how much calendar time the data cover.
        terms: The standard deviation of each column of the covariate matrix, by its name.
    """

    lower: float
    upper: float
    ages: np.ndarray
    crude: float
    year: float = 0.0
    year_span: float = 1.0
    terms: dict[str, float] = field(default_factory=dict)


class Shape(eqx.Module):
    """How a rate depends on age. Most shapes ignore `year`; tables and users' functions may not."""

    @abc.abstractmethod
    def log_rate(self, params: Params, age: Array, year: Array) -> Array: ...

    @abc.abstractmethod
    def parameters(self, domain: Domain) -> Parameters: ...

    def rate(self, params: Params, age: Array, year: Array) -> Array:
        return jnp.exp(self.log_rate(params, age, year))

    def jumps(self) -> Array:
        """The ages at which the rate is not continuous."""
        return np.empty(0)

    def year_jumps(self) -> Array:
        """The calendar times at which the rate is not continuous."""
        return np.empty(0)

    def pieces(self) -> Array:
        """The ages between which the rate is smooth."""
        return self.jumps()

    def uses_year(self) -> bool:
        return False

    def quadrature_factor(self, params: Params, ages: Array, widths: Array) -> Array:
        """What makes the three-point Gauss rule exact on each step, for a shape with a pole.

        `ages` are the nodes as [step, node, cohort], and `widths` is [step, cohort].
        """
        return np.ones(())

    def integral(
        self, params: Params, start: Array, stop: Array, birth: Array, growth: Array
    ) -> Array:
        """∫ rate(a, birth + a) exp(growth (a − start)) da from `start` to `stop`.

        All arguments have one shape. This is 16-point quadrature on each smooth piece, for
        shapes that have no closed form.
        """
        nodes, weights = unit_rule(16)
        start, stop, birth, growth = (x[..., None] for x in (start, stop, birth, growth))
        ages = jnp.broadcast_to(self.pieces(), (*start.shape[:-1], self.pieces().size))
        breaks = jnp.concatenate([ages, self.year_jumps() - birth], axis=-1)
        if self.year_jumps().size:
            breaks = jnp.sort(breaks, axis=-1)
        edges = jnp.concatenate([start, jnp.clip(breaks, start, stop), stop], axis=-1)
        width = jnp.diff(edges, axis=-1)
        age = edges[..., :-1, None] + width[..., None] * nodes
        value = self.rate(params, age, birth[..., None] + age)
        value = value * jnp.exp(growth[..., None] * (age - start[..., None]))
        return jnp.sum(width * (value @ weights), axis=-1)


class Rate(eqx.Module):
    """rate(age, year, x) = shape(age) exp(trend (year − reference year) + x · effects).

    `params` holds the shape's parameters, `trend` if that is estimated, and `effects` if there are
    covariates. `x` has the covariates on its last axis. Other arguments broadcast.
    """

    shape: Shape
    reference_year: Array
    stated_trend: Array

    def trend(self, params: Params) -> Array:
        return params.get("trend", self.stated_trend)

    def log_factor(self, params: Params, year: Array, x: Array | None = None) -> Array:
        """What the trend and the covariates add to the log rate."""
        factor = self.trend(params) * (year - self.reference_year)
        return factor + x @ params["effects"] if "effects" in params and x is not None else factor

    def log_rate(self, params: Params, age: Array, year: Array, x: Array | None = None) -> Array:
        return self.shape.log_rate(params, age, year) + self.log_factor(params, year, x)

    def rate(self, params: Params, age: Array, year: Array, x: Array | None = None) -> Array:
        return self.shape.rate(params, age, year) * jnp.exp(self.log_factor(params, year, x))

    def integral(
        self, params: Params, start: Array, stop: Array, birth: Array, x: Array | None = None
    ) -> Array:
        """The cumulative rate between two finite ages, along the cohort born at `birth`."""
        start, stop, birth, growth = jnp.broadcast_arrays(start, stop, birth, self.trend(params))
        along = self.shape.integral(params, start, stop, birth, growth)
        return along * jnp.exp(self.log_factor(params, birth + start, x))


@dataclass(frozen=True, kw_only=True, eq=False)
class Family(abc.ABC):
    """What every rate family accepts.

    Args:
        trend: `True` estimates a log-linear calendar trend. A number states it, as the change in
            the log rate per year: 0.02 is a rise of about 2% a year.
        covariates: Column names, or a formula such as `"sex * np.log(bmi)"`. Each term multiplies
            the rate by a factor that is the same at all ages.
    """

    trend: bool | float = False
    covariates: str | Sequence[str] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.trend, bool):
            as_number("trend", self.trend)
        if not isinstance(self.covariates, str):
            object.__setattr__(self, "covariates", tuple(self.covariates))

    @abc.abstractmethod
    def _shape(self, domain: Domain) -> Shape: ...


def bind(family: Family, domain: Domain) -> tuple[Rate, Parameters]:
    """The rate that `family` describes on this domain, and its parameters."""
    shape = family._shape(domain)
    parameters = shape.parameters(domain)
    if family.trend is True:
        parameters["trend"] = ratios(1 / domain.year_span, "the rate ratio per year")
    if domain.terms:
        spread = np.array(list(domain.terms.values()))
        parameters["effects"] = ratios(1 / spread, "a rate ratio", labels=list(domain.terms))
    stated = 0.0 if isinstance(family.trend, bool) else float(family.trend)
    return Rate(shape, np.asarray(float(domain.year)), np.asarray(stated)), parameters


def check_family(name: str, family: object) -> None:
    """Refuse anything but a rate family, with a hint for the usual slips."""
    if isinstance(family, Family):
        return
    hint = ""
    if isinstance(family, type):
        hint = f" Call the class: {family.__name__}()."
    elif callable(family):
        hint = " Wrap your own function with its parameters: Custom(function, {...})."
    raise InputError(f"{name} must be a rate family such as Spline() or Gompertz().{hint}")


def exprel(x: Array) -> jax.Array:
    """(eˣ − 1)/x, with accurate derivatives at 0."""
    small = jnp.abs(x) < 1e-2
    safe = jnp.where(small, 1.0, x)
    series = 1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5 * (1 + x / 6 * (1 + x / 7)))))
    return jnp.where(small, series, jnp.expm1(safe) / safe)
