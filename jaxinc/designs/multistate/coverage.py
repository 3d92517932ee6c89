"""The ages at which a stratum is followed, and so where a nonparametric estimate exists."""

import numpy as np

from jaxinc.designs.multistate.assembly import Assembly
from jaxinc.designs.multistate.follow_up import gaps
from jaxinc.designs.multistate.questions import Question
from jaxinc.designs.multistate.terms import Profiles
from jaxinc.errors import option, some, warn
from jaxinc.tables.matching import describe

# Someone has to enter first, so a wait for that is usual. Beyond this share of the ages from the
# start, the estimate is no longer one from the start.
_LONGEST_WAIT = 0.25
# From the default start, a wait of up to this share of all the ages followed goes unmentioned.
_USUAL_WAIT = 0.05


def followed_rates(
    assembly: Assembly, profiles: Profiles, start: float, ages: np.ndarray
) -> np.ndarray:
    """Where a cumulative rate exists, as [profile, transition, age]. `ages` are by profile.

    A later state fills only as people move into it, so the wait is that of the whole stratum.
    """
    origin, (first, last) = assembly.data.graph.origin, _first_and_last(assembly, profiles)
    _warn_of_gaps(assembly, profiles, np.unique(origin), start, ages.max())
    entered = (ages[:, None] > first[:, origin, None]) | (ages[:, None] <= start)
    begun = _begun(assembly, profiles, first.min(axis=1, keepdims=True), [""], start, ages)
    return (
        begun
        & entered
        & (ages[:, None] <= last[:, origin, None] + assembly.data.spells.tolerance())
    )


def followed_states(
    assembly: Assembly, profiles: Profiles, asked: Question, ages: np.ndarray
) -> np.ndarray:
    """Where the answer exists, as [profile, initial state, age]. `ages` are by profile."""
    start, initial, slack = asked.start, asked.initial, assembly.data.spells.tolerance()
    first, last = (each[:, initial] for each in _first_and_last(assembly, profiles, start))
    _warn_of_gaps(assembly, profiles, initial, start, ages.max())
    names = [f" in {assembly.data.graph.states[state]}" for state in initial]
    within = ages <= end_of_life(assembly, profiles, asked)[:, None] + slack
    begun = _begun(assembly, profiles, first, names, start, ages)
    return begun & (last + slack > start)[..., None] & within[:, None]


def end_of_life(assembly: Assembly, profiles: Profiles, asked: Question) -> np.ndarray:
    """For each profile, the last age at which anyone is at risk of a move that matters."""
    last = _first_and_last(assembly, profiles)[1][:, assembly.data.graph.origin[asked.moves]]
    return np.maximum(last.max(axis=1), asked.start)


def _first_and_last(
    assembly: Assembly, profiles: Profiles, start: float = -np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """The first entry of those who stay beyond `start`, and the last exit, as [profile, state]."""
    spells, shape = (
        assembly.data.spells,
        (len(assembly.terms.strata), len(assembly.data.graph.states)),
    )
    first, last = np.full(np.prod(shape), np.inf), np.full(np.prod(shape), -np.inf)
    place = assembly.terms.stratum * shape[1] + spells.origin
    np.minimum.at(first, place, np.where(spells.stop > start, spells.start, np.inf))
    np.maximum.at(last, place, spells.stop)
    return first.reshape(shape)[profiles.stratum], last.reshape(shape)[profiles.stratum]


def _begun(
    assembly: Assembly,
    profiles: Profiles,
    first: np.ndarray,
    names: list[str],
    start: float,
    ages: np.ndarray,
) -> np.ndarray:
    """Whether the `first` entry, as [profile, name], comes soon enough for each age."""
    spells, (lower, upper) = assembly.data.spells, assembly.span
    by_default = start == lower  # That is the first entry of all, rounded down.
    since = max(start, spells.start.min()) if by_default else start
    wait = first - since - spells.tolerance()
    begun = (wait[..., None] <= _LONGEST_WAIT * (ages[:, None] - since).clip(0)) | (
        ages[:, None] <= start
    )
    late = (wait > by_default * _USUAL_WAIT * (upper - lower)) | ~begun.all(axis=-1)
    groups, found = _in_words(profiles), []
    for k, j in np.argwhere(late):
        until = f"to {first[k, j]:g}" if first[k, j] < np.inf else "on"
        found.append(f"from {start:g} {until}{names[j]}{groups[k]}")
    if found:
        warn(
            f"Nobody is at risk {some(found, 3)}. Values for which that is over a quarter of the "
            "ages are empty, and the others take the rates there as 0. Start where people are at "
            f"risk, with {option('start_age')}."
        )
    return begun


def _warn_of_gaps(
    assembly: Assembly, profiles: Profiles, states: np.ndarray, start: float, end: float
) -> None:
    """Name the stretches, between the ages asked about, in which one of `states` has emptied."""
    spells, found = assembly.data.spells, []
    within = (spells.stop > start) & (spells.start < end)
    for group, stratum in zip(_in_words(profiles), profiles.stratum, strict=True):
        for state in states:
            rows = within & (spells.origin == state) & (assembly.terms.stratum == stratum)
            holes = gaps(spells.start[rows], spells.stop[rows], spells.tolerance())
            found += [f"{hole} in {assembly.data.graph.states[state]}{group}" for hole in holes]
    if found:
        warn(
            f"Nobody is at risk {some(found, 3)}. The estimate takes the rates there as 0, so it "
            "is better started after the gap."
        )


def _in_words(profiles: Profiles) -> list[str]:
    return [f" ({describe(group)})" for group in profiles.values.to_dict("records")] or [""]
