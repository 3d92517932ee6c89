"""The counts that check a posterior, and the terms that cross-validation leaves out."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxinc.arrays import Array, Params
from jaxinc.designs.multistate.assembly import Assembly
from jaxinc.inference.bayes.posterior import Predictive
from jaxinc.likelihoods.multistate import TableLikelihood
from jaxinc.likelihoods.multistate_episodes import EpisodeLikelihood


def predicted_events(assembly: Assembly) -> Predictive:
    """Events given the time at risk: in each cell of a table, or else in each transition."""
    names, table = np.array(assembly.data.graph.names), assembly.table
    if table is None:
        episodes = assembly.by_episode
        observed = np.bincount(
            episodes.transition[episodes.events.weight > 0], minlength=names.size
        )
        silent = dataclasses.replace(episodes.events, weight=0 * episodes.events.weight)
        tasks = np.asarray(episodes.tasks)
        each = [
            dataclasses.replace(episodes, events=silent, tasks=tasks[tasks[:, 1] == k])
            for k in range(names.size)
        ]
        return Predictive("events", names.tolist(), observed, eqx.Partial(_by_transition, each))
    live = live_cells(table)
    first = np.broadcast_to(table.node, table.events.shape)[:, :: table.points]
    group, cell = np.divmod(live, first.shape[1])
    ages = assembly.mesh.edges[first[group, cell] // table.points]
    labels = [
        f"{name}, group {number}, from age {age:g}"
        for name, number, age in zip(names[table.transition[group]], group, ages, strict=True)
    ]
    observed = np.round(np.reshape(table.events, (-1, table.points)).sum(axis=1)[live], 6)
    return Predictive("events", labels, observed, eqx.Partial(_expected, table, live))


def live_cells(table: TableLikelihood) -> np.ndarray:
    """The places among the likelihood's terms of the cells in which anyone was at risk."""
    return np.flatnonzero(np.reshape(table.exposure, (-1, table.points)).any(axis=1))


def cell_terms(table: TableLikelihood, live: Array, params: Params) -> Array:
    return table.terms(params)[live]


def _expected(table: TableLikelihood, live: Array, params: Params) -> Array:
    return table.predict(params)[live]


def _by_transition(without_events: list[EpisodeLikelihood], params: Params) -> Array:
    return -jnp.stack([each.total(params) for each in without_events])
