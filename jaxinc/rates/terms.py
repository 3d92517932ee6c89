"""A log rate is a sum of terms: a shape in age, and any trend, covariate effects or others.

Each is a pytree whose data-dependent parts are array leaves, so that new data of the same size
reuse compiled code.
"""

import abc
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params, unit_rule
from jaxinc.rates.parameter import Parameters, exchangeable, ratios


@dataclass(frozen=True, eq=False)
class Domain:
    """Where the data lie. It places knots and gives starting values and scales.

    Attributes:
        lower, upper: The finite range of ages over which the rate is needed.
        ages: Ages that carry information, such as those of events. Knots follow their quantiles.
        crude: A rough, positive, overall rate.
        year: The calendar time at which the trend's factor is 1.
        year_span: About how much calendar time the data cover.
        by_birth: Whether the trend is in the time of birth, and `year` is one too.
        since_onset: Whether the ages are times since onset.
        covariates: The standard deviation of each column of the model matrix, by its name.
        factors: The columns of the model matrix that are the categories of each covariate.
        name, group: What a known rate is called in `model.data`, and whose rates it is to give.
    """

    lower: float
    upper: float
    ages: np.ndarray
    crude: float
    year: float = 0.0
    year_span: float = 1.0
    by_birth: bool = False
    since_onset: bool = False
    covariates: Mapping[str, float] = field(default_factory=dict)
    factors: Mapping[str, Sequence[str]] = field(default_factory=dict)
    name: str = "rate"
    group: Mapping[str, str] = field(default_factory=dict)


class At(NamedTuple):
    """Where a rate is wanted. These broadcast, and `x` has the model matrix's columns last.

    Without `x`, the covariates are at their reference values.
    """

    age: Array
    year: Array
    x: Array | None = None
    stratum: Array | None = None


class Term(eqx.Module):
    """One addend of a log rate. It finds its own parameters by name among those of the rate."""

    @abc.abstractmethod
    def __call__(self, params: Params, at: At) -> Array: ...

    @abc.abstractmethod
    def parameters(self, domain: Domain) -> Parameters:
        """Their starting values, scales and penalties."""

    @abc.abstractmethod
    def depends_on(self) -> set[str]:
        """Some of "age", "year", "birth" and "covariates"."""

    def factor(self, params: Params, at: At) -> Array:
        """Its exponential, which for a known rate may be 0."""
        return jnp.exp(self(params, at))

    def jumps(self) -> Array:
        """The ages at which it is not continuous."""
        return np.empty(0)

    def year_jumps(self) -> Array:
        """The calendar times at which it is not continuous."""
        return np.empty(0)

    def knots(self) -> Array:
        """The ages between which it is smooth, but for any pole."""
        return self.jumps()

    def has_pole(self) -> bool:
        """Whether the rate, or its slope, may be infinite at age 0."""
        return False

    def grading(self) -> Array:
        """Ages ever closer to a pole, for a quadrature."""
        return np.empty(0)

    def quadrature_factor(self, params: Params, ages: Array, widths: Array) -> Array:
        """What makes the three-point Gauss rule exact on each step, for a term with a pole.

        `ages` are the nodes as [step, node, cohort], and `widths` is [step, cohort].
        """
        return np.ones(())

    def cumulative(self, params: Params, start: Array, stop: Array) -> Array | None:
        """The cumulative hazard between two ages, if it has a closed form."""
        return None


class Shape(Term):
    """How a rate depends on age. Most shapes ignore `year`; tables and users' functions may not."""

    @abc.abstractmethod
    def log_rate(self, params: Params, age: Array, year: Array) -> Array: ...

    def __call__(self, params: Params, at: At) -> Array:
        return self.log_rate(params, at.age, at.year)

    def depends_on(self) -> set[str]:
        return {"age"}


class Stratified(Term):
    """A shape with parameters of its own for each stratum. `slots` gives each its row of those."""

    shape: Term
    slots: Array
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, params: Params, at: At) -> Array:
        age, year = jnp.broadcast_arrays(at.age, at.year)
        rows = {name: params[name] for name in self.names}
        each = jax.vmap(lambda row: jnp.ravel(self.shape(row, At(age, year))))(rows)
        return each[jnp.asarray(self.slots)[at.stratum], np.arange(age.size).reshape(age.shape)]

    def parameters(self, domain: Domain) -> Parameters:
        """Those of one stratum. See `Parameter.stacked`."""
        return self.shape.parameters(domain)

    def depends_on(self) -> set[str]:
        return self.shape.depends_on()

    def knots(self) -> Array:
        return self.shape.knots()

    def grading(self) -> Array:
        return self.shape.grading()

    def has_pole(self) -> bool:
        return self.shape.has_pole()


class ByStratum(Term):
    """A known shape of its own for each stratum, such as each sex's life table."""

    shapes: tuple[Term, ...]

    def __call__(self, params: Params, at: At) -> Array:
        return jnp.log(jnp.maximum(self.factor(params, at), 1e-300))

    def factor(self, params: Params, at: At) -> Array:
        chosen = [at.stratum == k for k in range(len(self.shapes))]
        return jnp.select(chosen, [shape.factor(params, at) for shape in self.shapes])

    def parameters(self, domain: Domain) -> Parameters:
        return {}

    def depends_on(self) -> set[str]:
        return Rate(self.shapes).depends_on()

    def jumps(self) -> Array:
        return Rate(self.shapes).jumps()

    def year_jumps(self) -> Array:
        return Rate(self.shapes).year_jumps()


class Trend(Term):
    """slope × (time − reference), in the year or the time of birth. The slope is `trend`."""

    reference: Array
    stated: Array | None
    by_birth: bool = eqx.field(static=True, default=False)

    def slope(self, params: Params) -> Array:
        return params["trend"] if self.stated is None else self.stated

    def __call__(self, params: Params, at: At) -> Array:
        time = at.year - at.age if self.by_birth else at.year
        return self.slope(params) * (time - self.reference)

    def parameters(self, domain: Domain) -> Parameters:
        if self.stated is not None:
            return {}
        return {"trend": ratios(1 / domain.year_span, "the rate ratio per year")}

    def depends_on(self) -> set[str]:
        return {"birth" if self.by_birth else "year"}


class Effects(Term):
    """x · β, for proportional hazards.

    Attributes:
        places: For each column of x, the place of its β in the parameter, or −1 if it has none.
            By default each column has its own.
    """

    name: str = eqx.field(static=True, default="effects")
    places: Array | None = None

    def coefficients(self, params: Params) -> Array:
        own = params[self.name]
        return own if self.places is None else jnp.append(own, 0.0)[self.places]

    def __call__(self, params: Params, at: At) -> Array:
        return np.zeros(()) if at.x is None else at.x @ self.coefficients(params)

    def parameters(self, domain: Domain) -> Parameters:
        labels, sd = list(domain.covariates), np.array(list(domain.covariates.values()))
        groups = {
            name: np.flatnonzero(np.isin(labels, own)) for name, own in domain.factors.items()
        }
        pooling = [exchangeable(name, own) for name, own in groups.items() if own.size]
        return {self.name: ratios(1 / sd, "a rate ratio", labels=labels, penalties=pooling)}

    def depends_on(self) -> set[str]:
        return {"covariates"}


class Rate(Term):
    """The sum of `terms`, of which the first is the `shape` in age."""

    terms: tuple[Term, ...]

    @property
    def shape(self) -> Term:
        return self.terms[0]

    @property
    def changes(self) -> bool:
        """Whether it depends on calendar time."""
        return bool(self.depends_on() & {"year", "birth"})

    @property
    def needs_calendar(self) -> bool:
        """Whether it does so by more than a trend, which needs only differences of times."""
        return self.without(Trend).changes

    def without(self, *kinds: type[Term]) -> "Rate":
        return Rate(tuple(term for term in self.terms if not isinstance(term, kinds)))

    def __call__(self, params: Params, at: At) -> Array:
        return self.shape(params, at) + self.log_ratio(params, at)

    def log_ratio(self, params: Params, at: At) -> Array:
        """What the terms after the shape add."""
        return sum((term(params, at) for term in self.terms[1:]), np.zeros(()))

    def factor(self, params: Params, at: At) -> Array:
        """The rate itself."""
        return self.shape.factor(params, at) * jnp.exp(self.log_ratio(params, at))

    def trend(self, params: Params) -> Array:
        """The slope of any trend."""
        return sum(
            (each.slope(params) for each in self.terms if isinstance(each, Trend)), np.zeros(())
        )

    def parameters(self, domain: Domain) -> Parameters:
        return {name: own for term in self.terms for name, own in term.parameters(domain).items()}

    def depends_on(self) -> set[str]:
        return set().union(*(term.depends_on() for term in self.terms))

    def jumps(self) -> Array:
        return _joined(term.jumps() for term in self.terms)

    def year_jumps(self) -> Array:
        return _joined(term.year_jumps() for term in self.terms)

    def knots(self) -> Array:
        return _joined(term.knots() for term in self.terms)

    def has_pole(self) -> bool:
        return any(term.has_pole() for term in self.terms)

    def grading(self) -> Array:
        return _joined(term.grading() for term in self.terms)

    def pieces(self) -> Array:
        """The ages between which a quadrature is accurate."""
        return _joined([self.knots(), self.grading()])

    def quadrature_factor(self, params: Params, ages: Array, widths: Array) -> Array:
        return self.shape.quadrature_factor(params, ages, widths)

    def cumulative(self, params: Params, start: Array, stop: Array) -> Array:
        """The cumulative hazard between two ages, of a rate that depends on age alone.

        Without a closed form, it is 16-point quadrature on each smooth piece.
        """
        start, stop = jnp.broadcast_arrays(start, stop)
        alone = len(self.terms) == 1
        if alone and (closed := self.shape.cumulative(params, start, stop)) is not None:
            return closed
        nodes, weights = unit_rule(16)
        start, stop = start[..., None], stop[..., None]
        edges = jnp.concatenate([start, jnp.clip(jnp.sort(self.pieces()), start, stop), stop], -1)
        width = jnp.diff(edges, axis=-1)
        age = edges[..., :-1, None] + width[..., None] * nodes
        return jnp.sum(width * (self.factor(params, At(age, age)) @ weights), axis=-1)


def _joined(parts: Iterable[Array]) -> Array:
    """In NumPy while a model is built, and in JAX inside compiled code."""
    found = [each for each in parts if each.size] or [np.empty(0)]
    return found[0].__array_namespace__().concat(found)


def exprel(x: Array) -> jax.Array:
    """(eˣ − 1)/x, with accurate derivatives at 0."""
    small = jnp.abs(x) < 1e-2
    safe = jnp.where(small, 1.0, x)
    series = 1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5 * (1 + x / 6 * (1 + x / 7)))))
    return jnp.where(small, series, jnp.expm1(safe) / safe)
