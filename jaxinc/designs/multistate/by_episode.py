"""Laying episodes out in chunks, for the likelihood whose terms are people or clusters."""

import numpy as np

from jaxinc.designs.multistate.follow_up import FollowUp
from jaxinc.designs.multistate.lexis import split
from jaxinc.designs.multistate.meshes import locate
from jaxinc.designs.multistate.sizes import Sizes
from jaxinc.designs.multistate.terms import Terms
from jaxinc.errors import InputError, option
from jaxinc.likelihoods.multistate import Intensities, Mesh
from jaxinc.likelihoods.multistate_episodes import EpisodeLikelihood, Times
from jaxinc.padding import padded

_CHUNK = 4096
_MOST_INDICATORS = 100_000_000


def episode_likelihood(
    data: FollowUp, terms: Terms, rates: Intensities, mesh: Mesh, padded_mesh: Mesh, sizes: Sizes
) -> EpisodeLikelihood:
    weight = np.ones(len(data.spells)) if data.weight is None else data.weight
    parts, indicators = [], 0
    for pieces in split(data, terms):
        # The first few bands are not counted, so that no number of episodes is too large by itself.
        indicators += pieces.stop.size * max(terms.periods.size + terms.durations.size - 32, 0)
        if indicators > _MOST_INDICATORS:
            raise InputError(
                "These episodes cannot be split into so many bands of calendar time and time in "
                f"state. Give fewer {option('period_cuts')} or {option('time_in_state')}."
            )
        cell, share = locate(mesh, np.stack([pieces.start, pieces.stop], axis=1))
        rows = pieces.rows
        place = (terms.stratum[rows][:, None] * len(padded_mesh.nodes) + cell).astype(np.int32)
        z = terms.z(terms.x[rows], pieces.period, pieces.duration)
        unit = data.unit[rows].astype(np.int32)
        parts.append(
            (place, share, z, weight[rows], unit, data.spells.origin[rows], pieces.transition)
        )
    *columns, origin, transition = (np.concatenate(each) for each in zip(*parts, strict=True))

    ends = np.flatnonzero(transition >= 0)
    room = sizes.varying("events", ends.size, 1, full=True)
    place, share, *others = (padded(column.take(ends, axis=0), room) for column in columns)
    events = Times(place[:, 1], share[:, 1], *others)

    states = np.unique(data.graph.origin)
    rows, state, own = _chunks(origin, states, sizes.pieces("pieces", origin.size))
    place, share, z, weight, unit = (column.take(rows, axis=0) for column in columns)
    place, share = (np.ascontiguousarray(each.swapaxes(1, 2)) for each in (place, share))
    tasks = np.argwhere(state[:, None] == data.graph.origin)
    return EpisodeLikelihood(
        rates,
        padded_mesh,
        Times(place, share, z, np.where(own, weight, 0.0), unit),
        padded(tasks, len(rows) * sizes.exits, -1),
        events,
        padded(transition[ends], room),
        sizes.varying("units", data.units, 1),
    )


def _chunks(origin: np.ndarray, states: np.ndarray, room: int) -> tuple[np.ndarray, ...]:
    """Rows as [chunk, place], the state of each chunk in use, and which places are not padding.

    The chunks would hold `room` rows, however those were divided among the states.
    """
    size = min(_CHUNK, max(64, 2 ** int(np.log2(room) - 2)))
    own = (np.flatnonzero(origin == state) for state in states)
    chunks = [padded(rows, rows.size + -rows.size % size, -1).reshape(-1, size) for rows in own]
    rows = padded(np.concatenate(chunks), room // size + states.size, -1)
    return np.maximum(rows, 0), np.repeat(states, list(map(len, chunks))), rows >= 0
