"""A posterior, which answers the same questions as a fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxinc.arguments import as_count, as_seed
from jaxinc.arrays import Array, Params, float64
from jaxinc.errors import InputError, check_choice, collect_notes
from jaxinc.inference.draws import Draws, percentile_limits
from jaxinc.inference.execution import Execution
from jaxinc.inference.quantity import Limits, Quantity
from jaxinc.inference.replicates import Replicator, run_replicates
from jaxinc.inference.results import Result

_MOST_CHAINS = 64
_MOST_DRAWS = 1_000_000


@dataclass(frozen=True)
class Sampling:
    """The arguments of `model.sample`, checked."""

    draws: int
    seed: int
    chains: int
    warmup: int
    method: str
    priors: Mapping[str, Any] | None
    pool: Sequence[str]
    progress: bool | None

    def __post_init__(self) -> None:
        as_count("chains", self.chains, most=_MOST_CHAINS)
        as_count("draws", self.draws, least=10, most=_MOST_DRAWS // self.chains)
        as_count("warmup", self.warmup, least=20, most=_MOST_DRAWS)
        as_seed(self.seed)
        check_choice("method", self.method, ("nuts", "laplace"))

    @property
    def count(self) -> int:
        return self.chains * self.draws


@dataclass(frozen=True, eq=False)
class Predictive:
    """Counts that a model can predict, to check it against.

    Attributes:
        expected: Takes the parameters to each count's mean.
        trials: Makes the counts binomial. Without it they are Poisson.
    """

    name: str
    labels: Sequence[str]
    observed: np.ndarray
    expected: Callable[[Params], Array]
    trials: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Sample:
    """Draws from a posterior.

    Attributes:
        draws: The parameters, along one leading axis that runs through chain after chain.
        spreads: The draws of each σ by its name, in the same order.
        stats: The sampler's own records, as [chain, draw].
        prior: For drawing from it; None after a Bayesian bootstrap.
    """

    method: str
    seed: int
    chains: int
    draws: Params
    diagnostics: pd.DataFrame = field(default_factory=pd.DataFrame)
    priors: pd.DataFrame = field(default_factory=pd.DataFrame)
    spreads: Mapping[str, np.ndarray] = field(default_factory=dict)
    stats: Mapping[str, np.ndarray] = field(default_factory=dict)
    prior: Any = None

    @property
    def count(self) -> int:
        return len(jax.tree.leaves(self.draws)[0])


class _AroundMedian(Draws):
    """The estimate is the median, which does not depend on the quantity's scale."""

    def limits(self, quantity: Quantity, level: float, interval: str) -> Limits:
        centre, values = self.values(quantity)
        defined = ~np.isnan(values).all(axis=0)
        centre = np.full_like(centre, np.nan)
        centre[defined] = np.nanmedian(values[:, defined], axis=0)
        return percentile_limits(centre, values, level, interval)


class Posterior(Result):
    """Draws from a posterior.

    In its tables `estimate` is the posterior median, `se` the standard deviation, and the interval
    is equal-tailed. `params` is the posterior mean.
    """

    # After a Bayesian bootstrap, the estimate that was reweighted.
    _origin: Result

    def __init__(self, model: Any, sample: Sample, notes: Sequence[str]) -> None:
        mean = jax.tree.map(lambda leaf: leaf.mean(axis=0), sample.draws)
        super().__init__(model, _AroundMedian(mean, sample.draws), notes)
        self._sample = sample

    @property
    def draws(self) -> Params:
        """The parameters of every draw along a leading axis, chain after chain."""
        return jax.tree.map(np.array, self._sample.draws)

    @property
    def divergences(self) -> int:
        """How many draws ended in a divergence."""
        return int(np.sum(self._sample.stats.get("diverging", 0)))

    def diagnostics(self) -> pd.DataFrame:
        """Each parameter's `r_hat`, `ess` and `ess_tail`, unless the estimate is nonparametric.

        They are ArviZ's rank-normalised R-hat and its bulk and tail effective sample sizes.
        """
        return self._sample.diagnostics.copy()

    def priors(self) -> pd.DataFrame:
        """The priors that were used, as `model.priors()` prints them."""
        return self._sample.priors.copy()

    def summary(self, *, level: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """The parameters, and the standard deviations that smooth or pool them."""
        table, spreads = super().summary(level=level, interval=interval), self._sample.spreads
        if not spreads:
            return table
        values = np.column_stack(list(spreads.values()))
        limits = percentile_limits(np.median(values, axis=0), values, level, "percentile")
        more = pd.DataFrame({"term": list(spreads), **limits._asdict()})
        return pd.concat([table, more], ignore_index=True)

    @float64
    def to_arviz(self, *, log_likelihood: bool = True) -> Any:
        """The draws for ArviZ: an InferenceData on 0.23, and a DataTree on 1.x.

        It has named dimensions, the sampler's records, the pointwise log-likelihood for LOO, the
        prior, and prior and posterior predictive counts beside the observed ones.

        Args:
            log_likelihood: False leaves that out, which saves memory for many people.
        """
        from jaxinc.inference.bayes.export import to_arviz

        return to_arviz(self._sample, self.model, log_likelihood)

    def _parameter_names(self) -> Sequence[str]:
        return self.model._space.names if self._fit is self else self._fit._parameter_names()

    def _headline(self) -> list[str]:
        sample = self._sample
        line = (
            f"{type(self).__name__}: {sample.count:,} draws by {sample.method}, seed {sample.seed}"
        )
        if sample.stats:
            checks = sample.diagnostics
            line += (
                f", {self.divergences} divergent, R-hat up to {checks.r_hat.max():.3f}, "
                f"effective sample size from {checks.ess.min():,.0f} in the bulk and "
                f"{checks.ess_tail.min():,.0f} in the tails"
            )
        return [line]


class Reweighable(Result):
    """A result that is a function of weights, and so has a Bayesian bootstrap."""

    _posterior_type: type[Posterior]

    def sample(
        self,
        draws: int = 4000,
        *,
        seed: int = 0,
        progress: bool | None = None,
        device: Any = None,
        client: Any = None,
    ) -> Any:
        """The Bayesian bootstrap, in which each person has an exponential weight.

        Args:
            draws: How many sets of weights to draw.
            seed: Draw k depends on this and on k alone.
            progress: Whether to show a progress bar; by default, in a terminal or a notebook.
            device, client: Where to compute, as in `bootstrap`.
        """
        return self._reweighed(draws, seed, Execution(None, progress, device, client))

    def _reweighed(self, draws: int, seed: int, how: Execution) -> Result:
        with collect_notes() as notes:
            found = run_replicates(self._bayesian_replicator(), draws, seed, how)
        sample = Sample("the Bayesian bootstrap", found.seed, 1, found.draws)
        posterior = self._posterior_type(self.model, sample, [*self.notes, *notes])
        posterior._origin = self
        return posterior

    def _sample_for_model(self, how: Sampling) -> Posterior:
        if how.priors or how.pool or how.method != "nuts":
            raise InputError(
                "A nonparametric estimate gets the Bayesian bootstrap, which takes no priors, "
                "pooling or method. Give the model a parametric form for those."
            )
        return self.sample(how.count, seed=how.seed, progress=how.progress)

    def _bayesian_replicator(self) -> Replicator:
        raise NotImplementedError
