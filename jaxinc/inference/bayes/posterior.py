"""The options of a sampler, and the draws that it gives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxinc.arguments import as_count, as_seed
from jaxinc.arrays import Array, Params
from jaxinc.errors import check_choice
from jaxinc.inference.draws import Draws, percentile_limits
from jaxinc.inference.quantity import Limits, Quantity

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
class Posterior(Draws):
    """Draws from a posterior, whose mean is `point`.

    A quantity's estimate is its median, which does not depend on its scale.

    Attributes:
        draws: The parameters, along one leading axis that runs through chain after chain.
        sigmas: The draws of each σ by its name, in the same order.
        stats: The sampler's own records, as [chain, draw].
        prior: For drawing from it; None after a Bayesian bootstrap.
    """

    method: str
    seed: int
    chains: int
    diagnostics: pd.DataFrame = field(default_factory=pd.DataFrame)
    priors: pd.DataFrame = field(default_factory=pd.DataFrame)
    sigmas: Mapping[str, np.ndarray] = field(default_factory=dict)
    stats: Mapping[str, np.ndarray] = field(default_factory=dict)
    prior: Any = None
    kind = "Posterior"

    @classmethod
    def of(cls, draws: Params, *others: Any, **named: Any) -> "Posterior":
        return cls(jax.tree.map(lambda leaf: leaf.mean(axis=0), draws), draws, *others, **named)

    @property
    def count(self) -> int:
        return len(jax.tree.leaves(self.draws)[0])

    def limits(self, quantity: Quantity, level: float, interval: str) -> Limits:
        centre, values = self.values(quantity)
        defined = ~np.isnan(values).all(axis=0)
        centre = np.full_like(centre, np.nan)
        centre[defined] = np.nanmedian(values[:, defined], axis=0)
        return percentile_limits(centre, values, level, interval)

    def provenance(self) -> dict[str, Any]:
        counts = {"draws": self.count, "chains": self.chains, "seed": self.seed}
        return {"method": "posterior", "sampler": self.method, **counts}

    def headline(self) -> str:
        line, checks = f"{self.count:,} draws by {self.method}, seed {self.seed}", self.diagnostics
        if not self.stats:
            return line
        return (
            f"{line}, {int(np.sum(self.stats['diverging']))} divergent, R-hat up to "
            f"{checks.r_hat.max():.3f}, effective sample size from {checks.ess.min():,.0f} in the "
            f"bulk and {checks.ess_tail.min():,.0f} in the tails"
        )
