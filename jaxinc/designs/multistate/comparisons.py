"""Ratios, differences and tests between two transitions, or between two groups."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

from jaxinc.arrays import Array, Params
from jaxinc.designs.multistate.averages import (
    Ages,
    Averages,
    averages,
    followed_span,
    mesh_over,
    node_ages,
    person_time,
    surface,
    warn_of_other_years,
)
from jaxinc.designs.multistate.checks import remedy, unadjusted
from jaxinc.designs.multistate.covariates import Profiles
from jaxinc.designs.multistate.data import ModelFrame
from jaxinc.designs.multistate.fitting import by_parameter, slots
from jaxinc.designs.multistate.tabulation import sums_by
from jaxinc.errors import InputError, on_command_line, warn
from jaxinc.follow_up.graph import Transition
from jaxinc.follow_up.lexis import step_cuts
from jaxinc.inference.estimate import BOUNDARY, NEARLY_ZERO
from jaxinc.inference.hypotheses import chi_square_test
from jaxinc.inference.quantity import Quantity, evaluate
from jaxinc.likelihoods.multistate import is_stepwise


class Contrast(eqx.Module):
    """One side's mean rates against the other's."""

    sides: tuple[Averages, Averages]
    measure: Callable[[Array, Array], Array] = eqx.field(static=True)

    def __call__(self, params: Params) -> Array:
        return self.measure(*(side(params)[:, 0] for side in self.sides))


def ratio(first: Array, second: Array) -> Array:
    return first / second * jnp.where((first < NEARLY_ZERO) & (second < NEARLY_ZERO), jnp.nan, 1.0)


def log_ratio(first: Array, second: Array) -> Array:
    return jnp.log(first / second)


class Comparison:
    """Two sides, each a transition for the same list of profiles but for the column `between`."""

    def __init__(
        self,
        frame: ModelFrame,
        transition: Transition,
        reference: Transition | None,
        between: Mapping[str, Any] | None,
        covariates: Mapping[str, Any] | None,
    ) -> None:
        graph, matrix = frame.data.graph, frame.matrix
        self._frame = frame
        self.transitions = graph.transition(transition), graph.transition(reference or transition)
        pairs = between if isinstance(between, Mapping) else {}
        if (between is not None and not pairs) or any(np.shape(v) != (2,) for v in pairs.values()):
            raise InputError(f"Give two values of a column, as in {_between()}.")
        if not pairs and self.transitions[0] == self.transitions[1]:
            raise InputError(
                f"Give another transition as the reference, or two groups, as in {_between()}."
            )
        self._between = list(pairs)
        sides = [
            matrix.profiles({**(covariates or {}), **{k: v[side] for k, v in pairs.items()}})
            for side in (0, 1)
        ]
        # Strata of other columns may occur on one side only.
        first, second = (
            side.values.drop(columns=list(pairs)).assign(
                **{"\0both": 0, f"\0{k}": range(len(side))}
            )
            for k, side in enumerate(sides)
        )
        shared = first.merge(second)
        if shared.empty:
            raise InputError("The two groups have no stratum in common, so nothing compares.")
        rows = [shared.pop(f"\0{k}").to_numpy() for k in (0, 1)]
        self.profiles = [
            Profiles(side.values.iloc[own], side.stratum[own], side.given)
            for side, own in zip(sides, rows, strict=True)
        ]
        self._common = Profiles(shared.drop(columns="\0both"), rows[0])
        matrix.refuse_advancing(self.profiles[0], over_time=False)
        self.bands = [Ages.bands(frame, profiles) for profiles in self.profiles]
        self.sides = self._sides(*self.bands)
        for profiles, bands in zip(self.profiles, self.bands, strict=True):
            warn_of_other_years(frame, profiles, bands.age)

    def by_band(self) -> dict[str, Quantity]:
        keys = self._common.keys(self.bands[0].keys)
        ratios, differences = (
            self.bands[0].own(Contrast(self.sides, each), len(keys))
            for each in (ratio, jnp.subtract)
        )
        return {"ratio": Quantity(ratios, keys, "log"), "difference": Quantity(differences, keys)}

    def overall(self) -> dict[str, Quantity]:
        crude, adjusted = self._overall()
        if (flat := unadjusted(self._frame)[list(self.transitions)]).any():
            name = self._frame.data.graph.names[self.transitions[flat.argmax()]]
            warn(
                f"The adjusted ratio and difference are empty. {name}: one rate stands for all "
                f"ages, so they would be the crude ones. {remedy(self._frame)}"
            )
            adjusted = replace(adjusted[0], mask=np.nan * adjusted[0].mask), adjusted[1]
        keys, quantities = self._common.keys(), {}
        for name, sides in (("crude", crude), ("adjusted", adjusted)):
            quantities[f"{name}_ratio"] = Quantity(Contrast(sides, ratio), keys, "log")
            quantities[f"{name}_difference"] = Quantity(Contrast(sides, jnp.subtract), keys)
        return quantities

    def hypotheses(self, params: Params) -> dict[str, tuple[Contrast, np.ndarray]]:
        """Functions, and those of their values that can be had. All are 0 if the sides agree."""
        middles = self._sides(*[Ages.middles(self._frame)] * 2)
        overall = Contrast(self._overall()[1], log_ratio)
        functions = {"wald_overall": overall, "wald": Contrast(middles, log_ratio)}
        if self._frame.closed:
            functions["chi_square"] = Contrast(middles, jnp.subtract)
        usable = {}
        for name, function in functions.items():
            values = np.ravel(evaluate(function, params))
            # A rate of zero has no log, and two of them have no variance.
            kept = np.abs(values) < (np.inf if name == "chi_square" else -0.5 * BOUNDARY)
            sides = [np.ravel(evaluate(side, params)) for side in middles]
            if name != "wald_overall":
                kept &= np.maximum(*sides) > NEARLY_ZERO
            if kept.any():
                usable[name] = function, np.flatnonzero(kept)
        return usable

    def likelihood_ratio(self) -> pd.DataFrame | None:
        """Against one pooled rate in each band, if the two sides have the same bands."""
        frame, lexis = self._frame, self._frame.lexis
        places, followed = slots(frame), lexis.exposure.sum(axis=(2, 3)) > 0
        sides = [(t, p.stratum) for t, p in zip(self.transitions, self.profiles, strict=True)]
        both = followed[sides[0]] & followed[sides[1]]
        pairs = np.unique(np.stack([places[side][both] for side in sides]), axis=1)
        events = by_parameter(frame, lexis.events)[pairs]
        exposure = by_parameter(frame, lexis.exposure)[pairs]
        df = int(np.count_nonzero(events.sum(axis=0)))
        if not df or np.unique(pairs).size < pairs.size:
            return None
        pooled = exposure * events.sum(axis=0) / exposure.sum(axis=0)
        return chi_square_test(max(2 * special.rel_entr(events, pooled).sum(), 0.0), df)

    def _sides(self, *ages: Ages) -> tuple[Averages, Averages]:
        first, second = (
            averages(self._frame, profiles, own, [transition])
            for profiles, own, transition in zip(self.profiles, ages, self.transitions, strict=True)
        )
        return first, second

    def _overall(self) -> list[tuple[Averages, Averages]]:
        """Both sides weighted by their own exposure, and by Mantel and Haenszel's E₁E₀/(E₁ + E₀).

        Those weights are for the pieces of the two rates, or for narrow cells if one is smooth.
        """
        frame = self._frame
        jumps = np.union1d(*map(frame.matrix.jumps, self.profiles))
        mesh = mesh_over([frame], jumps, followed_span(frame))
        age, everyone = node_ages(frame, mesh), person_time(frame, mesh)
        of_strata, own = [], []
        for transition, profiles in zip(self.transitions, self.profiles, strict=True):
            known = surface(frame, profiles, age)[1][transition]
            at_risk = frame.data.spells.origin == frame.data.graph.origin[transition]
            rows = frame.matrix.members(profiles, self._between, at_risk)
            time = everyone if rows is None else person_time(frame, mesh, rows)
            of_strata.append(everyone[transition, profiles.stratum] * known)
            own.append(time[transition, profiles.stratum] * known)

        baselines = [frame.binding.intensities.baselines[k] for k in self.transitions]
        cuts = np.asarray(mesh.edges)[1:-1]
        if all(is_stepwise(each) for each in baselines):
            cuts = np.union1d(jumps, step_cuts(baselines))
        piece = np.searchsorted(cuts, np.ravel(mesh.nodes))
        first, second = sums_by(piece, np.stack(of_strata), cuts.size + 1)
        share = first * second / np.maximum(first + second, 1e-100) ** 2
        common = (of_strata[0] + of_strata[1]) * share[:, piece]
        one = np.zeros(age.size, dtype=int), pd.DataFrame(index=[0])
        return [
            self._sides(*(Ages(age, one[0], each, one[1]).with_room() for each in weights))
            for weights in (own, (common, common))
        ]


def _between() -> str:
    if on_command_line.get():
        return "--between sex=male,female"
    return 'between={"sex": ("male", "female")}'


def with_exact_limits(
    table: pd.DataFrame, first: pd.DataFrame, second: pd.DataFrame, level: float
) -> pd.DataFrame:
    """Mend the limits of a ratio and a difference in bands where one side has no events.

    The ratio's limit is that of a binomial share, given the other side's count. The difference
    combines the two sides' own limits (Zou and Donner 2008, Statistics in Medicine 27:1693).
    """
    table, tail = table.copy(), (1 - level) / 2
    ratios, differences = (table.index[table.quantity == name] for name in ("ratio", "difference"))
    for zero, other, sign in ((first, second, 1), (second, first, -1)):
        rows = ((zero.estimate == 0) & (other.estimate > 0)).to_numpy()
        zero, other = zero[rows], other[rows]
        count = (other.estimate / other.se) ** 2
        limit = (
            np.expm1(-np.log(tail) / count) * count / other.estimate * zero.upper / -np.log(tail)
        )
        free, bound = ("upper", "lower")[::sign]
        table.loc[ratios[rows], free] = limit.to_numpy() ** sign
        reach = np.hypot(zero.upper, other.estimate - other.lower)
        table.loc[differences[rows], free] = sign * (reach - other.estimate).to_numpy()
        table.loc[differences[rows], bound] = -sign * other.upper.to_numpy()
    rows = ((first.estimate == 0) & (second.estimate == 0)).to_numpy()
    table.loc[differences[rows], ["estimate", "se"]] = 0.0, np.nan
    table.loc[differences[rows], "lower"] = -second.upper[rows].to_numpy()
    table.loc[differences[rows], "upper"] = first.upper[rows].to_numpy()
    return table
