"""Limits from the Poisson and binomial distributions, above all where there are no events."""

from collections.abc import Callable

import numpy as np
from scipy import special

from jaxinc.arrays import Array, Params
from jaxinc.designs.multistate.assembly import Assembly
from jaxinc.designs.multistate.fitting import by_parameter, likelihood_of, places
from jaxinc.inference.delta import Normal
from jaxinc.inference.estimate import VANISHED
from jaxinc.inference.programs import Program
from jaxinc.inference.quantity import Quantity, evaluate
from jaxinc.inference.space import Layout
from jaxinc.likelihoods.base import Likelihood
from jaxinc.likelihoods.multistate import is_stepwise


def poisson_limits(
    assembly: Assembly, quantity: Quantity, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """For means of rates that are events over exposure.

    They are the gamma limits of Fay and Feuer (1997, Statistics in Medicine 16:791), which for the
    pooled events over the pooled exposure are the exact Poisson ones.
    """
    tally, tail = assembly.tally, (1 - level) / 2
    events, exposure = (by_parameter(assembly, each) for each in (tally.events, tally.exposure))
    each = _slopes(assembly, quantity, -np.log(exposure))
    mean, variance, most = each @ events, each**2 @ events, each.max(axis=1)

    def quantile(mean: np.ndarray, variance: np.ndarray, share: float) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            found = special.gammaincinv(mean**2 / variance, share) * variance / mean
        return np.where(mean == 0, 0.0, found)

    return quantile(mean, variance, tail), quantile(mean + most, variance + most**2, 1 - tail)


def upper_limits(
    assembly: Assembly, params: Params, quantity: Quantity, level: float
) -> np.ndarray:
    """For means of rates that are 0, since a band or a group has no events. Otherwise NaN."""
    x, most = assembly.space.layout.ravel(params), np.zeros(len(quantity.keys))
    bands = _exposure_ratios(assembly)
    kinds = [~np.isnan(bands)]
    if (groups := _empty_groups(assembly, x)).any():
        kinds.append(groups)
    for kind in kinds:
        empty = kind & (x <= VANISHED)
        slopes = _slopes(assembly, quantity, _one_event(assembly, x, empty))
        most = np.maximum(most, slopes[:, empty].max(axis=1, initial=0))
    return np.where(most > 1e-60, -np.log((1 - level) / 2) * most, np.nan)


def ratio_limits(
    assembly: Assembly,
    params: Params,
    logs: Callable[[Params], Array],
    events: np.ndarray,
    level: float,
) -> np.ndarray:
    """The finite limit of ratios of two groups, one of which has all their `events`.

    Given their total the events are binomial, with a share from each group's expected events.
    """
    layout = assembly.space.layout
    x = layout.ravel(params)
    lifted = layout.unravel(_one_event(assembly, x, _empty_groups(assembly, x)))
    with np.errstate(all="ignore"):
        reach = events * np.expm1(-np.log((1 - level) / 2) / events)
        return np.exp(evaluate(logs, lifted)) * reach ** -np.sign(evaluate(logs, params))


def _slopes(assembly: Assembly, quantity: Quantity, x: np.ndarray) -> np.ndarray:
    """Of a mean of rates, the slope in a log rate is the part that this rate contributes."""
    normal = Normal(assembly.space.layout, x, np.empty((0, 0)))
    return normal.linearise(quantity.function)[1][: len(quantity.keys)]


def _empty_groups(assembly: Assembly, x: np.ndarray) -> np.ndarray:
    """Which parameters are the log ratios of groups without events."""
    return (x <= VANISHED) & np.isnan(_exposure_ratios(assembly))


def _exposure_ratios(assembly: Assembly) -> np.ndarray:
    """For each piecewise log rate, its exposure without weights over that with them. Else NaN."""
    own, tally, intensities = places(assembly), assembly.tally, assembly.binding.intensities
    found = np.full(assembly.space.layout.size, np.nan)
    for k, (name, steps) in enumerate(zip(intensities.names, intensities.baselines, strict=True)):
        if is_stepwise(steps):
            weighted, plain = (
                tally.by_age(each[k : k + 1], steps.jumps())[0][assembly.binding.seen[k]]
                for each in (tally.exposure, tally.followed)
            )
            found[own[name]["log_rate"]] = plain / weighted
    return found


def _one_event(assembly: Assembly, x: np.ndarray, empty: np.ndarray) -> np.ndarray:
    """The parameters, with each that is `empty` where one event would be expected of it.

    The expectation allows for the fitted covariates. With sampling weights it counts people.
    """
    if assembly.closed:
        exposure = by_parameter(assembly, assembly.tally.exposure)
    else:  # At a rate of 1 and without events, the score is minus the exposure.
        at = np.where(empty, 0.0, x)
        exposure = -np.asarray(_score(likelihood_of(assembly), assembly.space.layout, at))
    x = x.copy()
    x[empty] = -np.log((exposure * np.nan_to_num(_exposure_ratios(assembly), nan=1.0))[empty])
    return x


@Program
def _score(likelihood: Likelihood, layout: Layout, x: Array) -> Array:
    return likelihood.value_and_score(layout.unravel, x)[1]
