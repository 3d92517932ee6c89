"""Maximising the likelihood, in closed form where there is one, and choosing the variance."""

import dataclasses
from typing import Any, get_args

import jax
import numpy as np

from jaxinc.arrays import Params
from jaxinc.designs.multistate.assembly import Assembly
from jaxinc.errors import FitError, InputError, check_choice, option, some, warn
from jaxinc.inference.estimate import VANISHED, Errors, Estimate, estimate, with_sandwich
from jaxinc.inference.objective import Objective
from jaxinc.inference.schemes import Scheme
from jaxinc.likelihoods.base import Likelihood
from jaxinc.likelihoods.multistate import TableLikelihood, is_stepwise
from jaxinc.tables.matching import describe


def likelihood_of(assembly: Assembly) -> Likelihood:
    return assembly.by_episode if assembly.table is None else assembly.table


def maximum(assembly: Assembly, scheme: Scheme, errors: Errors | None) -> Estimate:
    data, space = assembly.data, assembly.space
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

    if assembly.closed:
        found = _closed_form(assembly)
    else:
        # A rate without events would take a step for every factor of e on its way to zero.
        start = space.start - 28 * space.may_vanish / space.layout.scale
        try:
            found = estimate(likelihood_of(assembly), dataclasses.replace(space, start=start))
        except FitError as error:
            raise FitError(f"{error}{_without_events(assembly)}") from None
    if errors == "sandwich":
        return _unless_hollow(with_sandwich(found, scheme.score_variance(found)))
    if errors == "overdispersed":
        assert assembly.table is not None
        return _with_dispersion(assembly.table, found)
    return found


def places(assembly: Assembly) -> Params:
    """The parameters' pytree, holding the place of each in the engine's vector."""
    layout = assembly.space.layout
    vector = np.arange(layout.size) / layout.scale
    return jax.tree.map(lambda leaf: np.rint(leaf).astype(int), layout.unravel(vector))


def slots(assembly: Assembly) -> np.ndarray:
    """For piecewise rates: the place of the log rate of each [transition, stratum, cell]."""
    intensities, own, found = assembly.binding.intensities, places(assembly), []
    for name in intensities.names:
        steps: Any = intensities.by_name[name].shape
        slot = np.take(steps.slots, assembly.tally.band_of_cells(steps.cuts), axis=1)
        found.append(np.append(own[name]["log_rate"], 0)[slot])
    return np.stack(found)


def by_parameter(assembly: Assembly, values: np.ndarray) -> np.ndarray:
    """One of the tally's arrays, summed for each log rate of a closed form."""
    size = assembly.space.layout.size
    return np.bincount(slots(assembly).ravel(), values.sum(axis=(2, 3)).ravel(), size)


def _closed_form(assembly: Assembly) -> Estimate:
    """log(N/E), whose information is N."""
    space, tally = assembly.space, assembly.tally
    events, exposure = by_parameter(assembly, tally.events), by_parameter(assembly, tally.exposure)
    empty, size = events == 0, events.size
    some_events = np.where(empty, 1.0, events)
    x = np.where(empty, VANISHED, np.log(some_events / exposure))
    covariance = np.diag(~empty / some_events)
    return Estimate(
        space=space,
        objective=Objective.of(likelihood_of(assembly), space.layout),
        errors="model",
        x=x,
        loglik=float(events @ (x - 1)),
        information=np.diag(events),
        covariance=covariance,
        inverse_curvature=covariance,
        vanished=empty,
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
    df = live.sum() - (found.edf - found.vanished.sum())
    if df < 0.5:
        raise FitError(
            f"{option('errors', 'overdispersed')} needs more rows than parameters. With a rate "
            "for every row, nothing is left to show how much the counts scatter."
        )
    pearson = np.sum((np.ravel(likelihood.events) - expected)[live] ** 2 / expected[live])
    return found.overdispersed(max(1.0, pearson / df), float(df))


def _without_events(assembly: Assembly) -> str:
    """Name what is often the cause of a failed fit."""
    terms, names, found = assembly.terms, assembly.data.graph.names, []
    events, exposure = (
        x.sum(axis=(2, 3, 4)) for x in (assembly.tally.events, assembly.tally.exposure)
    )
    for k, baseline in enumerate(assembly.binding.intensities.baselines):
        if not is_stepwise(baseline) and len(terms.strata) > 1:
            empty = terms.strata[(events[k] == 0) & (exposure[k] > 0)].to_dict("records")
            found += [f"{names[k]} in {describe(stratum)}" for stratum in empty]
    if not found:
        return ""
    return (
        f" There are no events of {some(found, 3)}, so a smooth rate has no shape there. Give "
        f"that transition bands in {option('rates')}, or use {option('covariates')} in place of "
        f"{option('strata')}."
    )
