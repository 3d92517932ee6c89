"""Ratios, differences and tests between two transitions, or between two groups."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

from jaxinc.arrays import Array, Params
from jaxinc.designs.multistate.assembly import Assembly
from jaxinc.designs.multistate.fitting import by_parameter, slots
from jaxinc.designs.multistate.graph import Transition
from jaxinc.designs.multistate.queries import Ages, Averages, averages
from jaxinc.designs.multistate.sizes import extended
from jaxinc.designs.multistate.terms import Profiles
from jaxinc.errors import InputError
from jaxinc.inference.estimate import NEARLY_ZERO, VANISHED
from jaxinc.inference.hypotheses import chi_square_test
from jaxinc.inference.quantity import Quantity, evaluate


class Contrast(eqx.Module):
    """One side's rates against the other's, by band, or after weighting the bands of each."""

    sides: tuple[Averages, Averages]
    # [side, profile, band]; each profile's weights sum to 1.
    weights: Array | None
    measure: Callable[[Array, Array], Array] = eqx.field(static=True)

    def __call__(self, params: Params) -> Array:
        if self.weights is None:
            return self.measure(*(side(params)[:, 0] for side in self.sides))
        pairs = zip(self.sides, self.weights, strict=True)
        return self.measure(*(jnp.sum(s.unmasked(params)[:, 0] * w, axis=1) for s, w in pairs))


def ratio(first: Array, second: Array) -> Array:
    return first / second * jnp.where((first < NEARLY_ZERO) & (second < NEARLY_ZERO), jnp.nan, 1.0)


def difference(first: Array, second: Array) -> Array:
    return first - second


def log_ratio(first: Array, second: Array) -> Array:
    return jnp.log(first / second)


class Comparison:
    """Two sides, each a transition for the same list of profiles but for the column `between`."""

    def __init__(
        self,
        assembly: Assembly,
        transition: Transition,
        reference: Transition | None,
        between: Mapping[str, Any] | None,
        covariates: Mapping[str, Any] | None,
    ) -> None:
        graph, terms = assembly.data.graph, assembly.terms
        self._assembly, self.bands = assembly, Ages.bands(assembly).padded()
        self.transitions = graph.transition(transition), graph.transition(reference or transition)
        pairs = between if isinstance(between, Mapping) else {}
        if (between is not None and not pairs) or any(np.shape(v) != (2,) for v in pairs.values()):
            raise InputError('between gives two values of a column: {"sex": ("male", "female")}.')
        if not pairs and self.transitions[0] == self.transitions[1]:
            raise InputError(
                "Give another transition as the reference, or two groups, as in "
                'between={"sex": ("male", "female")}.'
            )
        sides = [
            terms.profiles({**(covariates or {}), **{k: v[side] for k, v in pairs.items()}})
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
            Profiles(side.values.iloc[own], side.stratum[own], side.x[own])
            for side, own in zip(sides, rows, strict=True)
        ]
        self._common = Profiles(shared.drop(columns="\0both"), rows[0], rows[0])
        self.sides = self._sides(self.bands)

    def by_band(self) -> dict[str, Quantity]:
        keys = self._common.keys(self.bands.keys)
        ratios, differences = (
            self.bands.own(Contrast(self.sides, None, each), len(keys))
            for each in (ratio, difference)
        )
        return {"ratio": Quantity(ratios, keys, "log"), "difference": Quantity(differences, keys)}

    def overall(self) -> dict[str, Quantity]:
        keys, quantities = self._common.keys(), {}
        for name, weights in zip(("crude", "adjusted"), self._weights(), strict=True):
            contrasts = (Contrast(self.sides, weights, each) for each in (ratio, difference))
            quantities[f"{name}_ratio"] = Quantity(next(contrasts), keys, "log")
            quantities[f"{name}_difference"] = Quantity(next(contrasts), keys)
        return quantities

    def hypotheses(self, params: Params) -> dict[str, tuple[Contrast, np.ndarray]]:
        """Functions, and those of their values that can be had. All are 0 if the sides agree."""
        middles = self._sides(self.bands.middles())
        overall = Contrast(self.sides, self._weights()[1], log_ratio)
        functions = {"wald_overall": overall, "wald": Contrast(middles, None, log_ratio)}
        if self._assembly.closed:
            functions["chi_square"] = Contrast(middles, None, difference)
        usable = {}
        for name, function in functions.items():
            values = np.ravel(evaluate(function, params))
            # A rate of zero has no log, and two of them have no variance.
            kept = np.abs(values) < (np.inf if name == "chi_square" else -0.5 * VANISHED)
            sides = [np.ravel(evaluate(side, params)) for side in middles]
            if name != "wald_overall":
                kept &= np.maximum(*sides) > NEARLY_ZERO
            if kept.any():
                usable[name] = function, np.flatnonzero(kept)
        return usable

    def likelihood_ratio(self) -> pd.DataFrame | None:
        """Against one pooled rate in each band, if the two sides have the same bands."""
        assembly, tally = self._assembly, self._assembly.tally
        places, followed = slots(assembly), tally.exposure.sum(axis=(2, 3)) > 0
        sides = [(t, p.stratum) for t, p in zip(self.transitions, self.profiles, strict=True)]
        both = followed[sides[0]] & followed[sides[1]]
        pairs = np.unique(np.stack([places[side][both] for side in sides]), axis=1)
        events = by_parameter(assembly, tally.events)[pairs]
        exposure = by_parameter(assembly, tally.exposure)[pairs]
        df = int(np.count_nonzero(events.sum(axis=0)))
        if not df or np.unique(pairs).size < pairs.size:
            return None
        pooled = exposure * events.sum(axis=0) / exposure.sum(axis=0)
        return chi_square_test(max(2 * special.rel_entr(events, pooled).sum(), 0.0), df)

    def _sides(self, ages: Ages) -> tuple[Averages, Averages]:
        first, second = (
            averages(self._assembly, profiles, ages, [transition])
            for profiles, transition in zip(self.profiles, self.transitions, strict=True)
        )
        return first, second

    def _weights(self) -> tuple[np.ndarray, np.ndarray]:
        """Each side's own exposure, and Mantel and Haenszel's E₁E₀/(E₁ + E₀) for both."""
        tally = self._assembly.tally
        by_age = tally.by_age(tally.exposure, self._assembly.edges[1:-1])
        by_age = extended(by_age, (*by_age.shape[:2], self.bands.weights.shape[1]))
        own = np.stack(
            [
                by_age[transition, profiles.stratum] * np.isfinite(side.mask[:, 0])
                for transition, profiles, side in zip(
                    self.transitions, self.profiles, self.sides, strict=True
                )
            ]
        )
        common = own.prod(axis=0) / np.maximum(own.sum(axis=0), 1e-300)
        with np.errstate(invalid="ignore"):
            crude, adjusted = (w / w.sum(axis=-1, keepdims=True) for w in (own, common))
        return crude, np.stack([adjusted, adjusted])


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
