"""The maximum likelihood estimate and its variance, and exact limits where events are few."""

import dataclasses
from collections.abc import Callable
from typing import Any, get_args

import jax
import numpy as np
from scipy import special

from jaxinc.arrays import Array, Params
from jaxinc.designs.multistate.data import ModelFrame
from jaxinc.errors import FitError, InputError, check_choice, option, some, warn
from jaxinc.inference.delta import Normal
from jaxinc.inference.estimate import BOUNDARY, Errors, Estimate, estimate, with_sandwich
from jaxinc.inference.newton import Objective
from jaxinc.inference.programs import Program
from jaxinc.inference.quantity import Quantity, evaluate
from jaxinc.inference.schemes import Scheme
from jaxinc.inference.space import Layout
from jaxinc.likelihoods.base import Likelihood
from jaxinc.likelihoods.multistate import TableLikelihood, is_stepwise
from jaxinc.tables.matching import describe


def likelihood_of(frame: ModelFrame) -> Likelihood:
    return frame.by_episode if frame.table is None else frame.table


def maximum(frame: ModelFrame, scheme: Scheme, errors: Errors | None) -> Estimate:
    data, space = frame.data, frame.space
    if errors is None:
        errors = "sandwich" if data.sampled else "model"
    check_choice("errors", errors, get_args(Errors))
    if errors == ("sandwich" if data.aggregated else "overdispersed"):
        needs, other = ("episodes", "overdispersed") if data.aggregated else ("counts", "sandwich")
        raise InputError(
            f"{option('errors', errors)} needs {needs}. Use {option('errors', other)}."
        )
    if errors == "model" and data.sampled:
        warn("These intervals ignore the weights' and clusters' effect on the variance.")

    if frame.closed:
        found = _closed_form(frame)
    else:
        # A rate without events would take a step for every factor of e on its way to zero.
        start = space.start - 28 * space.may_be_zero / space.layout.scale
        try:
            found = estimate(likelihood_of(frame), dataclasses.replace(space, start=start))
        except FitError as error:
            raise FitError(f"{error}{_without_events(frame)}") from None
    if errors == "sandwich":
        return _unless_hollow(with_sandwich(found, scheme.score_variance(found)))
    if errors == "overdispersed":
        assert frame.table is not None
        return _with_dispersion(frame.table, found)
    return found


def places(frame: ModelFrame) -> Params:
    """The parameters' pytree, holding the place of each in the engine's vector."""
    layout = frame.space.layout
    vector = np.arange(layout.size) / layout.scale
    return jax.tree.map(lambda leaf: np.rint(leaf).astype(int), layout.unravel(vector))


def slots(frame: ModelFrame) -> np.ndarray:
    """For piecewise rates: the place of the log rate of each [transition, stratum, cell]."""
    intensities, own, found = frame.binding.intensities, places(frame), []
    for name in intensities.names:
        steps: Any = intensities.by_name[name].shape
        slot = np.take(steps.slots, frame.lexis.band_of_cells(steps.cuts), axis=1)
        found.append(np.append(own[name]["log_rate"], 0)[slot])
    return np.stack(found)


def by_parameter(frame: ModelFrame, values: np.ndarray) -> np.ndarray:
    """Events or person-time, summed for each log rate of a closed form."""
    size = frame.space.layout.size
    return np.bincount(slots(frame).ravel(), values.sum(axis=(2, 3)).ravel(), size)


def _closed_form(frame: ModelFrame) -> Estimate:
    """log(N/E), whose information is N."""
    space, lexis = frame.space, frame.lexis
    events, exposure = by_parameter(frame, lexis.events), by_parameter(frame, lexis.exposure)
    empty, size = events == 0, events.size
    some_events = np.where(empty, 1.0, events)
    x = np.where(empty, BOUNDARY, np.log(some_events / exposure))
    covariance = np.diag(~empty / some_events)
    return Estimate(
        space=space,
        objective=Objective.of(likelihood_of(frame), space.layout),
        errors="model",
        x=x,
        loglik=float(events @ (x - 1)),
        information=np.diag(events),
        covariance=covariance,
        inverse_curvature=covariance,
        on_boundary=empty,
        edf=float(size),
    )


def _unless_hollow(found: Estimate) -> Estimate:
    bread = found.inverse_curvature
    hollow = np.diagonal(found.covariance) < 1e-6 * np.diagonal(bread)
    if hollow.any():
        warn(
            "The sandwich sees no variation in "
            f"{some(np.array(found.space.names)[hollow].tolist())}, as when a rate rests on one "
            "person or cluster. The model's variance is used there."
        )
    return dataclasses.replace(
        found, covariance=found.covariance + bread * np.outer(hollow, hollow)
    )


def _with_dispersion(likelihood: TableLikelihood, found: Estimate) -> Estimate:
    """The variance times Pearson's χ² over its degrees of freedom, if that is above 1."""
    expected = found.cell_means()
    live = expected > 1e-30
    df = live.sum() - (found.edf - found.on_boundary.sum())
    if df < 0.5:
        raise FitError(
            f"{option('errors', 'overdispersed')} needs more rows than parameters. With a rate "
            "for every row, nothing is left to show how much the counts scatter."
        )
    pearson = np.sum((np.ravel(likelihood.events) - expected)[live] ** 2 / expected[live])
    return found.overdispersed(max(1.0, pearson / df), float(df))


def _without_events(frame: ModelFrame) -> str:
    """Name what is often the cause of a failed fit."""
    matrix, names, found = frame.matrix, frame.data.graph.names, []
    events, exposure = (x.sum(axis=(2, 3, 4)) for x in (frame.lexis.events, frame.lexis.exposure))
    for k, baseline in enumerate(frame.binding.intensities.baselines):
        if not is_stepwise(baseline) and len(matrix.strata) > 1:
            empty = matrix.strata[(events[k] == 0) & (exposure[k] > 0)].to_dict("records")
            found += [f"{names[k]} in {describe(stratum)}" for stratum in empty]
    if not found:
        return ""
    return (
        f" There are no events of {some(found, 3)}, so a smooth rate has no shape there. Give "
        f"that transition bands in {option('rates')}, or use {option('covariates')} in place of "
        f"{option('strata')}."
    )


def poisson_limits(
    frame: ModelFrame, quantity: Quantity, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """For means of rates that are events over exposure.

    They are the gamma limits of Fay and Feuer (1997, Statistics in Medicine 16:791), which for the
    pooled events over the pooled exposure are the exact Poisson ones.
    """
    lexis, tail = frame.lexis, (1 - level) / 2
    events, exposure = (by_parameter(frame, each) for each in (lexis.events, lexis.exposure))
    each = _slopes(frame, quantity, -np.log(exposure))
    mean, variance, most = each @ events, each**2 @ events, each.max(axis=1)

    def quantile(mean: np.ndarray, variance: np.ndarray, share: float) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            found = special.gammaincinv(mean**2 / variance, share) * variance / mean
        return np.where(mean == 0, 0.0, found)

    return quantile(mean, variance, tail), quantile(mean + most, variance + most**2, 1 - tail)


def upper_limits(frame: ModelFrame, params: Params, quantity: Quantity, level: float) -> np.ndarray:
    """For means of rates that are 0, since a band or a group has no events. Otherwise NaN."""
    x, most = frame.space.layout.ravel(params), np.zeros(len(quantity.keys))
    bands = _exposure_ratios(frame)
    kinds = [~np.isnan(bands)]
    if (groups := _empty_groups(frame, x)).any():
        kinds.append(groups)
    for kind in kinds:
        empty = kind & (x <= BOUNDARY)
        slopes = _slopes(frame, quantity, _one_event(frame, x, empty))
        most = np.maximum(most, slopes[:, empty].max(axis=1, initial=0))
    return np.where(most > 1e-60, -np.log((1 - level) / 2) * most, np.nan)


def ratio_limits(
    frame: ModelFrame,
    params: Params,
    logs: Callable[[Params], Array],
    events: np.ndarray,
    level: float,
) -> np.ndarray:
    """The finite limit of ratios of two groups, one of which has all their `events`.

    Given their total the events are binomial, with a share from each group's expected events.
    """
    layout = frame.space.layout
    x = layout.ravel(params)
    lifted = layout.unravel(_one_event(frame, x, _empty_groups(frame, x)))
    with np.errstate(all="ignore"):
        reach = events * np.expm1(-np.log((1 - level) / 2) / events)
        return np.exp(evaluate(logs, lifted)) * reach ** -np.sign(evaluate(logs, params))


def _slopes(frame: ModelFrame, quantity: Quantity, x: np.ndarray) -> np.ndarray:
    """Of a mean of rates, the slope in a log rate is the part that this rate contributes."""
    normal = Normal(frame.space.layout, x, np.empty((0, 0)))
    return normal.linearise(quantity.function)[1][: len(quantity.keys)]


def _empty_groups(frame: ModelFrame, x: np.ndarray) -> np.ndarray:
    """Which parameters are the log ratios of groups without events."""
    return (x <= BOUNDARY) & np.isnan(_exposure_ratios(frame))


def _exposure_ratios(frame: ModelFrame) -> np.ndarray:
    """For each piecewise log rate, its exposure without weights over that with them. Else NaN."""
    own, lexis, intensities = places(frame), frame.lexis, frame.binding.intensities
    found = np.full(frame.space.layout.size, np.nan)
    for k, (name, steps) in enumerate(zip(intensities.names, intensities.baselines, strict=True)):
        if is_stepwise(steps):
            weighted, plain = (
                lexis.by_age(each[k : k + 1], steps.jumps())[0][frame.binding.seen[k]]
                for each in (lexis.exposure, lexis.followed)
            )
            found[own[name]["log_rate"]] = plain / weighted
    return found


def _one_event(frame: ModelFrame, x: np.ndarray, empty: np.ndarray) -> np.ndarray:
    """The parameters, with each that is `empty` where one event would be expected of it.

    The expectation allows for the fitted covariates. With sampling weights it counts people.
    """
    if frame.closed:
        exposure = by_parameter(frame, frame.lexis.exposure)
    else:  # At a rate of 1 and without events, the score is minus the exposure.
        at = np.where(empty, 0.0, x)
        exposure = -np.asarray(_score(likelihood_of(frame), frame.space.layout, at))
    x = x.copy()
    x[empty] = -np.log((exposure * np.nan_to_num(_exposure_ratios(frame), nan=1.0))[empty])
    return x


@Program
def _score(likelihood: Likelihood, layout: Layout, x: Array) -> Array:
    return likelihood.value_and_score(layout.unravel, x)[1]
