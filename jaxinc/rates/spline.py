"""Natural cubic splines for the log rate, with a fixed or a data-driven smoothness."""

from collections.abc import Sequence
from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxinc.arguments import as_count, as_increasing
from jaxinc.arrays import Array, Params
from jaxinc.errors import InputError
from jaxinc.rates.family import Family
from jaxinc.rates.parameter import Parameter, Parameters, Penalty, roughness
from jaxinc.rates.terms import Domain, Shape

# Enough that the penalty, and not the number of knots, limits the detail of an age curve.
_SMOOTHED_KNOTS = 20
_MOST_KNOTS = 200


def _curvature(knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Matrices that take the values at the knots to f″ at the knots, and to ∫ f″².

    Green and Silverman (1994), Nonparametric Regression and Generalized Linear Models, ch. 2.
    """
    gap = np.diff(knots)
    change_of_slope = np.diff(np.diff(np.eye(knots.size), axis=0) / gap[:, None], axis=0)
    overlap = np.diag((gap[:-1] + gap[1:]) / 3)
    inner = np.arange(knots.size - 3)
    overlap[inner, inner + 1] = overlap[inner + 1, inner] = gap[1:-1] / 6
    second = np.linalg.solve(overlap, change_of_slope)
    return np.pad(second, ((1, 1), (0, 0))), change_of_slope.T @ second


class SplineShape(Shape):
    """The natural cubic spline through `log_rate` at the knots. It is linear beyond them."""

    breaks: Array
    # [power, piece, knot]: each piece's cubic in the distance from its left knot. Piece 0 lies
    # before the first knot and is measured from it.
    polynomials: Array
    smoothed: bool = eqx.field(static=True)

    def __init__(self, knots: np.ndarray, smoothed: bool) -> None:
        gap = np.diff(knots)[:, None]
        value, second = np.eye(knots.size), _curvature(knots)[0]
        chord = np.diff(value, axis=0) / gap
        left_slope = chord - gap * (2 * second[:-1] + second[1:]) / 6
        right_slope = chord + gap * (second[:-1] + 2 * second[1:]) / 6
        inside = np.stack(
            [value[:-1], left_slope, second[:-1] / 2, np.diff(second, axis=0) / 6 / gap]
        )
        none = np.zeros(knots.size)
        before = np.stack([value[0], left_slope[0], none, none])
        after = np.stack([value[-1], right_slope[-1], none, none])
        self.breaks = knots
        self.polynomials = np.concatenate([before[:, None], inside, after[:, None]], axis=1)
        self.smoothed = smoothed

    def curve(self, values: Array, age: Array) -> Array:
        """The spline through `values`, at each age."""
        piece = jnp.searchsorted(self.breaks, age, side="right", method="compare_all")
        offset = age - jnp.asarray(self.breaks)[jnp.maximum(piece - 1, 0)]
        c = (jnp.asarray(self.polynomials) @ values)[:, piece]
        return c[0] + offset * (c[1] + offset * (c[2] + offset * c[3]))

    def basis(self, age: np.ndarray, derivative: bool = False) -> np.ndarray:
        """The matrix that takes the values at the knots to the curve, or its slope, at `age`."""
        knots = np.asarray(self.breaks)
        piece = np.searchsorted(knots, age, side="right")
        offset = (age - knots[np.maximum(piece - 1, 0)])[..., None]
        c = np.asarray(self.polynomials)[:, piece]
        if derivative:
            return c[1] + offset * (2 * c[2] + 3 * offset * c[3])
        return c[0] + offset * (c[1] + offset * (c[2] + offset * c[3]))

    def labels(self) -> list[str]:
        knots = np.asarray(self.knots())
        digits = next(d for d in range(4, 18) if len({f"{k:.{d}g}" for k in knots}) == knots.size)
        return [f"at {float(f'{knot:.{digits}g}'):.{max(digits, 6)}g}" for knot in knots]

    def penalties(self) -> list[Penalty]:
        """∫ f″² with the knots stretched to [0, 1], which frees it of the unit of age."""
        knots = np.asarray(self.breaks)
        return (
            [roughness(_curvature((knots - knots[0]) / np.ptp(knots))[1])] if self.smoothed else []
        )

    def log_rate(self, params: Params, age: Array, year: Array) -> Array:
        return self.curve(params["log_rate"], age)

    def knots(self) -> Array:
        return self.breaks

    def parameters(self, domain: Domain) -> Parameters:
        start = np.full(self.breaks.size, np.log(domain.crude))
        own = Parameter(start, labels=self.labels(), penalties=self.penalties(), meaning="the rate")
        return {"log_rate": own}


class RootSplineShape(SplineShape):
    """A spline in the square root of the time since onset, since a hazard bends most early on."""

    def __init__(self, longest: float) -> None:
        super().__init__(np.linspace(0, longest**0.5, _SMOOTHED_KNOTS), smoothed=True)

    def log_rate(self, params: Params, age: Array, year: Array) -> Array:
        return self.curve(params["log_rate"], jnp.sqrt(age))

    def knots(self) -> Array:
        return self.breaks**2


@dataclass(frozen=True, eq=False)
class Spline(Family):
    """A natural cubic spline for the log rate. Its parameters are the `log_rate` at each knot.

    By default it has 20 evenly spaced knots and a roughness penalty whose weight comes from the
    data. Takes `trend` and `covariates`.

    Args:
        df: Fit this many parameters without a penalty, with knots at quantiles of the ages.
            It counts the intercept, so 2 is a Gompertz rate.
        knots: Fit without a penalty on these knots, the two outer ones included.
    """

    df: int | None = None
    knots: Sequence[float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.df is not None and self.knots is not None:
            raise InputError("Give a Spline df or knots, not both.")
        if self.df is not None:
            as_count("A spline's df", self.df, least=2, most=_MOST_KNOTS)
        if self.knots is not None:
            knots = as_increasing("knots", self.knots)
            as_count("The number of knots", knots.size, least=2, most=_MOST_KNOTS)
            object.__setattr__(self, "knots", tuple(knots.tolist()))

    def _shape(self, domain: Domain) -> SplineShape:
        if self.knots is not None:
            return SplineShape(np.array(self.knots), smoothed=False)
        if self.df is None and domain.since_onset:
            return RootSplineShape(domain.upper)
        if self.df is None:
            knots = np.linspace(domain.lower, domain.upper, _SMOOTHED_KNOTS)
            return SplineShape(knots, smoothed=True)
        distinct = np.unique(domain.ages)
        if distinct.size < self.df:
            raise InputError(
                f"Spline(df={self.df}) needs {self.df} distinct ages, and the data have "
                f"{distinct.size}. Lower df, or use the default Spline()."
            )
        shares = np.linspace(0, 1, self.df)
        knots = np.quantile(domain.ages, shares)
        if not np.all(np.diff(knots) > 0):
            knots = np.quantile(distinct, shares)
        return SplineShape(knots, smoothed=False)
