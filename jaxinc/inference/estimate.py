"""From a likelihood to its maximum and covariance, or to a message that says why not."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params, float64
from jaxinc.errors import FitError, InputError, check_choice, option, some, warn
from jaxinc.inference.delta import Leverage
from jaxinc.inference.newton import Objective
from jaxinc.inference.programs import Program
from jaxinc.inference.quantity import evaluate
from jaxinc.inference.smoothing import (
    Smoothed,
    bias_correction,
    covariance_of_centre,
    maximise_smoothed,
)
from jaxinc.inference.space import Layout, Space
from jaxinc.likelihoods.base import CellLikelihood, Likelihood

Errors: TypeAlias = Literal["model", "sandwich", "overdispersed"]

# Less information than this, in scaled units, is a standard error above 100 on the log scale.
LEAST_INFORMATION = 1e-4
# The log rate that stands for a rate of zero. Likelihoods and their derivatives stay finite there.
BOUNDARY = -200.0
# Values this small, or their inverses, come only from such a rate.
NEARLY_ZERO = np.exp(0.7 * BOUNDARY)
# A rate whose log has less curvature than this is on its way there.
_NO_CURVATURE = 1e-6


@dataclass(frozen=True, eq=False)
class Estimate:
    """A maximum and what is known about it. Vectors and matrices are in scaled units.

    Attributes:
        information: Minus the Hessian of the log-likelihood, without any penalty.
        covariance: Of the estimated parameters followed by the uncertain inputs.
        inverse_curvature: Of the objective, over the parameters that are not held: the bread.
        on_boundary: Which parameters are log rates held at a rate of zero.
        edf: The number of parameters, less what the penalty takes away.
        prediction, residuals, residual_df: For a `CellLikelihood`; otherwise empty, and infinity.
        shift: Minus the estimated bias of smoothing; None without a penalty. See `bias_correction`.
        leverage: For sandwich errors from a table of cells.
        df: The degrees of freedom of the t distribution for intervals; infinite for the normal.
        expected: Whether `information` is the expected one, and not the observed.
        of_centre: Whether `covariance` is that of `covariance_of_centre`.
    """

    space: Space
    objective: Objective
    errors: Errors
    x: np.ndarray
    loglik: float
    information: np.ndarray
    covariance: np.ndarray
    inverse_curvature: np.ndarray
    on_boundary: np.ndarray
    edf: float
    prediction: np.ndarray = field(default_factory=lambda: np.empty(0))
    residuals: np.ndarray = field(default_factory=lambda: np.empty(0))
    residual_df: float = np.inf
    df: float = np.inf
    shift: np.ndarray | None = None
    leverage: Leverage | None = None
    expected: bool = False
    of_centre: bool = False

    @property
    def params(self) -> Params:
        return self.space.layout.unravel(self.x)

    @property
    def pearson(self) -> float:
        return float(np.nansum(self.residuals**2))

    @property
    def point(self) -> np.ndarray:
        """The estimate followed by the inputs at their stated values."""
        return np.concatenate([self.x, np.zeros(self.space.layout.inputs)])

    def cell_means(self) -> np.ndarray:
        """For a table of counts: the Poisson mean of each cell, or its binomial probability."""
        likelihood: Any = self.objective.likelihood
        if self.prediction.size:
            return likelihood.mean_at(self.prediction)
        return likelihood.mean_at(
            evaluate(eqx.Partial(type(likelihood).predict, likelihood), self.params)
        )

    def overdispersed(self, dispersion: float, df: float) -> "Estimate":
        """With the variance times a dispersion that is estimated on `df`. The smoothness stays."""
        penalty = self.objective.penalty / dispersion
        return dataclasses.replace(
            self,
            objective=dataclasses.replace(
                self.objective, dispersion=np.asarray(dispersion), penalty=penalty
            ),
            errors="overdispersed",
            covariance=self.covariance * dispersion,
            inverse_curvature=self.inverse_curvature * dispersion,
            df=df,
        )

    def centred(self) -> "Estimate":
        """With the covariance that suits a curve whose smoothness is set by one sharp bend."""
        covariance = covariance_of_centre(
            self.covariance, self.inverse_curvature, self.objective.penalty, np
        )
        return dataclasses.replace(self, covariance=covariance, of_centre=True)


class ScoreVariance(NamedTuple):
    """The meat of a sandwich, and the degrees of freedom or the leverage that go with it.

    The scores are followed by the influences on any uncertain inputs that the sample estimates.
    """

    matrix: np.ndarray
    df: float = np.inf
    leverage: Leverage | None = None


class HasScores(Protocol):
    def score_variance(self, found: Estimate) -> ScoreVariance: ...


@float64
def estimate(
    likelihood: Likelihood,
    space: Space,
    *,
    errors: Errors = "model",
    scheme: "HasScores | None" = None,
    starts: Sequence[np.ndarray] = (),
    least_dispersion: float = 1.0,
) -> Estimate:
    """Maximise the likelihood, from `space.start` and, should that fail, from each of `starts`.

    Sandwich errors follow the sampling `scheme`.
    """
    check_choice("errors", errors, get_args(Errors))
    if errors == "overdispersed" and not isinstance(likelihood, CellLikelihood):
        instead = option("errors", "sandwich")
        raise InputError(f"Overdispersion needs a table of counts. Use {instead} instead.")
    objective = Objective.of(likelihood, space.layout)
    found = _at_maximum(space, objective, errors, [space.start, *starts])
    if errors != "model" and found.residual_df < 0.5:
        raise FitError(
            f'errors="{errors}" needs more cells than parameters, and the model has '
            f"{found.edf:.3g} parameters for {found.edf + found.residual_df:.0f} cells."
        )
    # The dispersion and the smoothness depend on each other. Without a penalty one pass is exact.
    for _ in range(50 if errors == "overdispersed" else 0):
        dispersion = max(least_dispersion, found.pearson / found.residual_df)
        if abs(np.log(dispersion / objective.dispersion)) < 1e-6:
            break
        objective = dataclasses.replace(objective, dispersion=np.asarray(dispersion))
        restart = np.where(found.on_boundary, space.start, found.x)
        found = _at_maximum(space, objective, errors, [restart])
    if found.on_boundary.any():
        warn(
            "The best fit has a rate of zero for "
            f"{some(np.array(space.names)[found.on_boundary].tolist())}. "
            "It has no standard error, and the other intervals take it as known."
        )
    if errors != "sandwich":
        return found
    assert scheme is not None
    return with_sandwich(found, scheme.score_variance(found))


def with_sandwich(found: Estimate, scores: ScoreVariance) -> Estimate:
    """From the model's own covariance to the robust one: bread × meat × bread."""
    size, bread, meat = found.x.size, found.inverse_curvature, scores.matrix
    robust = bread @ (meat[:size, :size] + found.objective.penalty) @ bread
    covariance = with_inputs((robust + robust.T) / 2, found.covariance[:size, size:], np)
    own = slice(len(covariance) - len(meat) + size, None)
    covariance[:size, own] = bread @ meat[:size, size:]
    covariance[own, :size], covariance[own, own] = covariance[:size, own].T, meat[size:, size:]
    return dataclasses.replace(
        found, errors="sandwich", covariance=covariance, df=scores.df, leverage=scores.leverage
    )


def _at_maximum(
    space: Space, objective: Objective, errors: Errors, starts: Sequence[np.ndarray]
) -> Estimate:
    smoothed = _climb(space, objective, starts)
    objective = dataclasses.replace(objective, penalty=smoothed.penalty)
    layout, likelihood, x = space.layout, objective.likelihood, smoothed.maximum.x
    dispersion, size = float(objective.dispersion), layout.size

    def examine(x: Array) -> tuple[Any, ...]:
        point = np.concatenate([x, np.zeros(layout.inputs)])
        return jax.device_get(_examine(likelihood, layout, point))

    loglik, second, prediction, residuals = examine(x)
    on_boundary = is_on_boundary(x, second / dispersion, space.boundary_below)
    if on_boundary.any():
        x = np.where(on_boundary, BOUNDARY / layout.scale, x)
        loglik, second, prediction, residuals = examine(x)
    information = -(second[:, :size] + second[:, :size].T) / 2
    bread = _invert(information / dispersion + objective.penalty, ~on_boundary, space.names)
    edf = size - float(np.sum(bread * objective.penalty))

    cells = np.count_nonzero(~np.isnan(residuals))
    residual_df = cells - edf if isinstance(likelihood, CellLikelihood) else np.inf
    covariance = with_inputs(bread, bread @ second[:, size:] / dispersion, np)
    return Estimate(
        space=space,
        objective=objective,
        errors=errors,
        x=np.asarray(x),
        loglik=float(loglik),
        information=information,
        covariance=covariance,
        inverse_curvature=bread,
        on_boundary=on_boundary,
        edf=edf,
        prediction=prediction,
        residuals=residuals,
        residual_df=residual_df,
        df=np.inf if errors == "model" else residual_df,
        shift=bias_correction(bread, objective.penalty, x) if len(space.penalties) else None,
    )


def is_on_boundary(x: Any, curvature: Any, below: Any) -> Any:
    """Which log rates are on their way to a rate of zero. For NumPy or JAX arrays.

    A search stops at a height of the objective, so `curvature` must be that of the objective too.
    """
    return (abs(curvature.diagonal()) < _NO_CURVATURE) & (x < below)


def with_inputs(covariance: Any, response: Any, numpy: Any, sd: Any = 1.0) -> Any:
    """The covariance of the parameters and the inputs, with NumPy or `jax.numpy`.

    `response` is how the estimate moves with each input, by the implicit function theorem.
    """
    inputs = numpy.eye(response.shape[1]) * sd**2
    cross = response @ inputs
    return numpy.block([[covariance + cross @ response.T, cross], [cross.T, inputs]])


def _climb(space: Space, objective: Objective, starts: Sequence[np.ndarray]) -> Smoothed:
    best: Smoothed | None = None
    for start in starts:
        smoothed: Smoothed = jax.device_get(maximise_smoothed(objective, space.penalties, start))
        if smoothed.maximum.converged and smoothed.settled:
            return smoothed
        if best is None or smoothed.maximum.expansion.value > best.maximum.expansion.value:
            best = smoothed
    assert best is not None
    value, gradient, curvature = best.maximum.expansion
    if not np.isfinite(value):
        raise FitError(
            "The log-likelihood is not finite at any starting value: under this model and its "
            "known inputs, the data are impossible."
        )
    # A search that fails has usually been following a ridge, and the ridge has a name.
    _invert(np.asarray(curvature), ~space.may_be_zero, space.names)
    if best.maximum.converged:
        raise FitError("The spline's smoothness did not settle. Fix it with Spline(df=...).")
    worst = space.names[int(np.argmax(np.abs(gradient)))]
    raise FitError(
        f"The fit did not converge; the likelihood still rises with {worst}. "
        "Try a rate with fewer parameters."
    )


def _invert(information: np.ndarray, free: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """The inverse over the free parameters and 0 elsewhere, unless some are not identified."""
    block = np.ix_(free, free)
    free_names = np.array(names, dtype=str)[free]
    broken = ~np.isfinite(information[block]).all(axis=0)
    if broken.any():
        raise FitError(f"The information is not finite for {some(free_names[broken].tolist())}.")
    values, vectors = np.linalg.eigh(information[block])
    flat = values < max(LEAST_INFORMATION, 1e-14 * values.max(initial=0))
    if flat.any():
        share = np.sum(vectors[:, flat] ** 2, axis=1)
        involved = free_names[share > 0.01 * share.max()].tolist()
        raise FitError(
            f"The data cannot identify {some(involved)}: the likelihood is flat, or keeps rising, "
            "as they change. Use fewer parameters, or add data that bear on them."
        )
    inverse = np.zeros_like(information)
    inverse[block] = (vectors / values) @ vectors.T
    return inverse


@Program
def _examine(likelihood: Likelihood, layout: Layout, point: Array) -> tuple[Array, ...]:
    """The log-likelihood, the derivatives of its score, and any predictions and residuals."""

    def score(point: Array) -> Array:
        x, inputs = point[: layout.size], point[layout.size :]
        return likelihood.value_and_score(lambda x: layout.unravel(x, inputs), x)[1]

    second = jax.jacfwd(score)(point)
    if isinstance(likelihood, CellLikelihood):
        prediction = likelihood.predict(layout(point))
        total = jnp.sum(likelihood.terms_at(prediction))
        return total, second, prediction, likelihood.residuals_at(prediction)
    return likelihood.total(layout(point)), second, jnp.empty(0), jnp.empty(0)
