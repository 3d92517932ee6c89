"""The nonparametric estimate from doubly truncated data (Efron and Petrosian 1999, JASA 94:824).

Case k, seen only because its age lay within its own limits, contributes f(y_k) / P_k, where P_k is
the mass within them. The limits take in a range of the sorted ages, so every sum over cases or
ages is a cumulative sum and no n × n array is needed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg

from jaxinc.arrays import Array, Params, padded
from jaxinc.likelihoods.aalen_johansen import RiskSets, running_sum
from jaxinc.likelihoods.base import Likelihood

# The search ends with a Newton step that changes no mass by more than this share.
_TOLERANCE = 1e-7
_MOST_STEPS = 200
_MOST_INNER_STEPS = 5000
_LONGEST_STEP = 3.0
# A step this short changes the curvature too little to overshoot.
_SAFE_STEP = 0.1


class _Search(NamedTuple):
    log_mass: Array
    taken: Array
    longest: Array
    converged: Array


class Truncated(eqx.Module):
    """Cases with limits, against the sorted distinct ages.

    Attributes:
        place: Which of the ages is each case's own.
        limits: A case could have been seen at the ages numbered from `enters` to `leaves` − 1.
    """

    place: Array
    limits: RiskSets

    def padded(self, cases: int, ages: int) -> "Truncated":
        """With more cases, which must weigh 0, and more ages, which nobody has."""
        return Truncated(padded(self.place, cases), self.limits.padded(cases, ages))

    def by_age(self, weights: Array) -> jax.Array:
        """The weight at each age."""
        return jax.ops.segment_sum(weights, self.place, self.limits.times.size)

    def closed_range(self) -> tuple[int, int] | None:
        """The first and last of some ages whose cases could have been seen at no other age.

        There is none exactly when the graph "k → j if y_j lies within k's limits" is strongly
        connected, which is when the estimate exists and is unique (Xiao and Hudgens 2019). Each age
        points to a range around itself, so whatever it reaches is a range too.
        """
        size = self.limits.times.size
        own = np.arange(size)
        left, right = own.copy(), own.copy()
        np.minimum.at(left, self.place, self.limits.enters)
        np.maximum.at(right, self.place, self.limits.leaves - 1)
        # Neighbours that point to each other stand or fall together, and most do.
        begins = np.append(True, (left[1:] == own[1:]) | (right[:-1] == own[:-1]))
        starts, block = np.flatnonzero(begins), np.cumsum(begins) - 1
        left = block[np.minimum.reduceat(left, starts)].tolist()
        right = block[np.maximum.reduceat(right, starts)].tolist()
        # Going down the blocks, keep the shortest ranges that nothing leaves to the right.
        ranges: list[tuple[int, int, int]] = []
        for first in reversed(range(starts.size)):
            lowest, last = left[first], right[first]
            while ranges and ranges[-1][0] <= last:
                _, reach, end = ranges.pop()
                lowest, last = min(lowest, reach), max(last, end)
            if lowest == first and last - first < starts.size - 1:
                return int(starts[first]), int(np.append(starts, size)[last + 1]) - 1
            ranges.append((first, lowest, last))
        return None

    def connected(self, weights: Array) -> Array:
        """Whether the cases that have weight leave no `closed_range`, in compiled code.

        They leave none if every age leads to both the youngest and the oldest.
        """
        present = self.by_age(weights) > 0
        rank = running_sum(1.0 * present)

        def one_more(leading: Array) -> jax.Array:
            return self.by_age(weights * (self._within(1.0 * leading) > 0)) > 0

        leading = present & (rank == jnp.array([[1], [rank[-1]]]))
        _, leading = jax.lax.while_loop(
            lambda both: jnp.any(both[0] != both[1]),
            lambda both: (both[1], jax.vmap(one_more)(both[1])),
            (jnp.zeros_like(leading), leading),
        )
        return jnp.all(leading == present)

    def terms(self, log_mass: Array) -> Array:
        """log f(y_k) − log P_k for each case."""
        return log_mass[self.place] - jnp.log(self._within(jnp.exp(log_mass)))

    def maximise(self, weights: Array, start: Array) -> tuple[Array, Array]:
        """The log masses that maximise the likelihood with these `weights`, and success.

        `start` is −∞ at the ages that have no weight, and so is the result.
        The likelihood is concave in the log masses. Newton's method, with conjugate gradients,
        has steps that measure the distance left; those of the usual iteration do not.
        """

        def advance(search: _Search) -> _Search:
            score, solve = self._newton(search.log_mass, weights)
            # Far from the maximum, and for a step that only confirms it, a rough solution will do.
            far, there = search.longest > 2 * _SAFE_STEP, search.longest < 300 * _TOLERANCE
            step = solve(score, jnp.select([far, there], [0.1, 0.05], 1e-3))
            longest = jnp.max(jnp.abs(step))
            step = step * _LONGEST_STEP / jnp.maximum(longest, _LONGEST_STEP)

            def halved(state: Any) -> tuple[Any, Any]:
                change = self.terms(search.log_mass + state[0]) - self.terms(search.log_mass)
                gains = weights @ jnp.where(weights > 0, change, 0) > 0
                step = jnp.where(gains, state[0], state[0] / 2)
                return step, ~gains & (jnp.max(jnp.abs(step)) > _SAFE_STEP)

            step, _ = jax.lax.while_loop(lambda s: s[1], halved, (step, longest > _SAFE_STEP))
            taken = jnp.where(jnp.isfinite(longest), search.taken + 1, _MOST_STEPS)
            converged = (longest < _TOLERANCE) & ~far
            return _Search(jax.nn.log_softmax(search.log_mass + step), taken, longest, converged)

        first = _Search(
            jax.nn.log_softmax(start), jnp.zeros((), int), jnp.ones(()), jnp.zeros((), bool)
        )
        last = jax.lax.while_loop(lambda s: ~s.converged & (s.taken < _MOST_STEPS), advance, first)
        return last.log_mass, last.converged

    def linearised(self, weights: Array, original: Array, maximum: Array) -> Array:
        """The `maximum` for the `original` weights, moved to first order with new `weights`."""
        solve = self._newton(maximum, original)[1]
        score = self._newton(maximum, weights - original)[0]
        return jax.nn.log_softmax(maximum + solve(score, 1e-8))

    def _within(self, mass: Array) -> Array:
        below = jnp.concatenate([jnp.zeros(1), running_sum(mass)])
        return below[self.limits.leaves] - below[self.limits.enters]

    def _newton(
        self, log_mass: Array, weights: Array
    ) -> tuple[Array, Callable[[Array, Any], Array]]:
        """The score, and a function that divides by the information to a relative tolerance."""
        mass = jnp.exp(log_mass)
        seen = self._within(mass)
        seen = jnp.where(seen > 0, seen, 1.0)
        expected = mass * self.limits.at_risk(weights / seen)
        root = jnp.sqrt(jnp.where(expected > 0, expected, 1.0))
        of_age, of_case = mass / root, weights / seen**2
        total = expected / root / jnp.sqrt(jnp.sum(expected))

        def information(v: Array) -> Array:
            """In units of 1/`root`. The last term fixes the total mass, which is otherwise free."""
            shared = of_age * self.limits.at_risk(of_case * self._within(of_age * v))
            return v - shared + total * (total @ v)

        def solve(right: Array, tolerance: Any) -> Array:
            return cg(information, right / root, tol=tolerance, maxiter=_MOST_INNER_STEPS)[0] / root

        return self.by_age(weights) - expected, solve


class TruncatedLikelihood(Likelihood):
    """The same likelihood, where each age has a fixed share of the mass of its cell."""

    cases: Truncated
    count: Array
    cell: Array
    log_share: Array
    random = "count"

    def terms(self, params: Params) -> Array:
        log_mass = jnp.asarray(params["log_mass"])[self.cell] + self.log_share
        return self.count * self.cases.terms(log_mass)
