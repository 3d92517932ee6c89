"""Fits and bootstraps. They answer the same questions and differ in how they carry uncertainty.

A design writes its quantities once, as methods of a subclass of `Result` that end in `_table`,
and mixes that class into its own `Fit` and `Bootstrap`.
"""

import html
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxinc.arguments import as_level
from jaxinc.arrays import Array, Params, float64
from jaxinc.errors import InputError, check_choice, collect_notes, option
from jaxinc.inference.asked import Asked, tell
from jaxinc.inference.draws import Draws
from jaxinc.inference.estimate import NEARLY_ZERO, VANISHED, Estimate
from jaxinc.inference.execution import Execution
from jaxinc.inference.profile import AroundMaximum
from jaxinc.inference.quantity import LINKS, Limits, Quantity, Scale, Uncertainty
from jaxinc.inference.refitted import Refitted
from jaxinc.inference.replicates import Refit, Replicates, Replicator, Resampler, run_replicates
from jaxinc.inference.trials import Trial, needs_function

_ROWS_PRINTED = 24


class Immutable:
    """Attributes can be set once."""

    def __setattr__(self, name: str, value: object) -> None:
        if name in self.__dict__ or not name.startswith("_"):
            raise AttributeError(f"A {type(self).__name__} cannot be changed.")
        object.__setattr__(self, name, value)


class Result(Immutable):
    """Estimates with their uncertainty."""

    def __init__(self, model: Any, uncertainty: Uncertainty, notes: Sequence[str]) -> None:
        self._model = model
        self._uncertainty = uncertainty
        self._notes = tuple(dict.fromkeys(notes))

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._model

    @property
    def params(self) -> Params:
        """The point estimate, nested like the model's `initial_params()`."""
        return self._uncertainty.params

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings that were raised on the way to this result."""
        return self._notes

    @float64
    def derive(
        self,
        function: Callable[[Params], Any],
        *,
        scale: Scale = "identity",
        level: float = 0.95,
        interval: str | None = None,
    ) -> pd.DataFrame:
        """Estimate any JAX function of the parameters.

        Args:
            function: Takes `params` to a number, an array, or a dict of those.
            scale: Where a delta-method interval is symmetric: "log" for a positive value,
                "logit" for a probability.
            level: The confidence level.
            interval: For a fit "delta" (the usual default), "profile" or "simultaneous". For a
                bootstrap "percentile" (the usual default) or "simultaneous". A simultaneous band
                covers all rows of the table at once.

        Returns:
            One row for each value: estimate, se, lower, upper; and `term` for a dict.
        """
        check_choice("scale", scale, list(LINKS))
        shapes = jax.eval_shape(function, self.params)
        terms = element_names(shapes)
        keys = pd.DataFrame({"term": terms} if isinstance(shapes, dict) else {}, range(len(terms)))
        table = self._table(
            Quantity(eqx.Partial(_flattened, function), keys, scale), level, interval
        )
        highest = 1.0 if scale == "logit" else np.inf
        if scale != "identity" and ((table.estimate < 0) | (table.estimate > highest)).any():
            raise InputError(f'The function has values outside the range of scale="{scale}".')
        return table

    def summary(self, *, level: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """The parameters: term, estimate, se, lower, upper."""
        keys = pd.DataFrame({"term": self._parameter_names()})
        table = self._table(Quantity(_estimated, keys), level, interval)
        table.loc[table.estimate == VANISHED, "estimate":] = [-np.inf, np.nan, -np.inf, np.nan]
        return table

    @property
    def _fit(self) -> Any:
        """The result that this one was resampled from, or else itself."""
        return self.__dict__.get("_origin", self)

    def _parameter_names(self) -> Sequence[str]:
        return element_names({k: v for k, v in self.params.items() if k != "inputs"})

    @float64
    def _table(self, quantity: Quantity, level: float, interval: str | None) -> pd.DataFrame:
        """The quantity's keys, then estimate, se, lower and upper."""
        interval = interval or self._uncertainty.intervals[0]
        check_choice("interval", interval, self._uncertainty.intervals)
        for name in set(quantity.keys.columns) & set(Limits._fields):
            raise InputError(f"The results have a column {name!r} of their own. Rename yours.")
        limits = self._uncertainty.limits(quantity, as_level(level), interval)
        limits = Limits(*(each[: len(quantity.keys)] for each in limits))
        if quantity.scale != "identity":
            limits = at_zero_rates(limits)
        tell(Asked(self, quantity, level, interval, limits))
        return quantity.keys.reset_index(drop=True).assign(**limits._asdict())

    def _stacked(
        self, quantities: Mapping[str, Quantity], level: float, interval: str | None
    ) -> pd.DataFrame:
        """Several quantities in one long table, whose first column names them."""
        tables = {name: self._table(each, level, interval) for name, each in quantities.items()}
        return pd.concat(tables, names=["quantity"]).reset_index(level=0).reset_index(drop=True)

    def _headline(self) -> list[str]:
        return [type(self).__name__]

    def _overview(self) -> pd.DataFrame:
        """The table that is printed under the headline."""
        return self.summary()

    def __repr__(self) -> str:
        table = self._overview().to_string(
            index=False, float_format="{:.5g}".format, max_rows=_ROWS_PRINTED
        )
        return "\n".join([*self._headline(), table, *(f"Note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        table = self._overview().to_html(
            index=False, float_format="{:.5g}".format, max_rows=_ROWS_PRINTED
        )
        headline = "<br>".join(map(html.escape, self._headline()))
        notes = "".join(f"<p><em>Note:</em> {html.escape(note)}</p>" for note in self.notes)
        return f"<div><p>{headline}</p>{table}{notes}</div>"


class Bootstrap(Result):
    """Bootstrap replicates around a result. Estimates are the original ones."""

    def __init__(self, origin: Result, replicates: Replicates, notes: Sequence[str]) -> None:
        draws = Draws(origin._uncertainty.params, replicates.draws)
        super().__init__(origin.model, draws, [*origin.notes, *notes])
        self._origin = origin
        self._replicates = replicates

    @classmethod
    def _run(
        cls: type["_B"],
        origin: Result,
        replicator: Replicator,
        count: int,
        seed: int,
        how: Execution,
    ) -> "_B":
        with collect_notes() as notes:
            replicates = run_replicates(replicator, count, seed, how)
        return cls(origin, replicates, notes)

    @property
    def replicates(self) -> int:
        """How many replicates were asked for."""
        return self._replicates.requested

    @property
    def failed(self) -> int:
        """How many replicates failed and are left out."""
        return self._replicates.failed.size

    @property
    def seed(self) -> int:
        return self._replicates.seed

    @property
    def draws(self) -> Params:
        """The parameters of the replicates that succeeded, in order, along a leading axis."""
        return jax.tree.map(np.array, self._replicates.draws)

    def _parameter_names(self) -> Sequence[str]:
        return self._origin._parameter_names()

    def _headline(self) -> list[str]:
        counts = f"{self.replicates:,} replicates, {self.failed:,} failed, seed {self.seed}"
        return [f"{type(self).__name__}: {counts}"]


_B = TypeVar("_B", bound=Bootstrap)


class Resamplable(Result, Generic[_B]):
    """A result that can be bootstrapped."""

    _bootstrap_type: type[_B]

    def bootstrap(
        self,
        replicates: int = 2000,
        *,
        seed: int = 0,
        batch_size: int | None = None,
        progress: bool | None = None,
        device: Any = None,
        client: Any = None,
    ) -> _B:
        """Repeat the estimate on resampled data. The result answers the same questions.

        Args:
            replicates: How many data sets to draw.
            seed: Replicate k depends on this and on k alone.
            batch_size: How many replicates to compute at once. It changes only speed and memory.
            progress: Whether to show a progress bar; by default, in a terminal or a notebook.
            device: "cpu", "gpu", one such as "gpu:1", or JAX devices. By default, all of JAX's.
            client: A Dask client, or a scheduler's address, whose workers compute the batches.
        """
        return self._bootstrap(replicates, seed, Execution(batch_size, progress, device, client))

    def _bootstrap(self, count: int, seed: int, how: Execution) -> _B:
        return self._bootstrap_type._run(self, self._replicator(), count, seed, how)

    def _replicator(self) -> Replicator:
        """Computes this result's parameters from resampled data."""
        raise NotImplementedError

    def _trial(self, scale: float) -> Trial:
        """Draws and analyses a study `scale` times as large, with this result as the truth."""
        raise needs_function(f"a {type(self).__name__} has no simulator of its own")


class Fit(Resamplable[_B]):
    """A maximum-likelihood fit."""

    def __init__(self, model: Any, estimate: Estimate, notes: Sequence[str]) -> None:
        super().__init__(model, AroundMaximum(estimate), notes)
        self._estimate = estimate

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimate, without any roughness penalty."""
        return self._estimate.loglik

    @property
    def edf(self) -> float:
        """The effective number of parameters: their count, less what smoothing takes away."""
        return self._estimate.edf

    @property
    def aic(self) -> float:
        """−2 loglik + 2 edf."""
        return -2 * self.loglik + 2 * self.edf

    @property
    def bic(self) -> float:
        """−2 loglik + edf × log(the model's `sample_size`)."""
        return -2 * self.loglik + self.edf * float(np.log(self.model.sample_size))

    @property
    def information(self) -> pd.DataFrame:
        """The observed Fisher information: minus the Hessian of the log-likelihood."""
        scale = self._estimate.space.layout.scale
        return self._labelled(self._estimate.information / np.outer(scale, scale))

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance behind the intervals, in the order of `ravel_pytree(params)`.

        It is the inverse of the information, unless the fit has a roughness penalty, uncertain
        inputs, or errors other than "model".
        """
        found = self._estimate
        scale = np.where(found.vanished, np.nan, found.space.layout.scale)
        return self._labelled(found.covariance[: scale.size, : scale.size] * np.outer(scale, scale))

    def _posterior(self, seed: int) -> Any:
        """The posterior of the same model, with default priors."""
        if self._estimate.errors != "model":
            raise InputError(
                f"A posterior trusts the likelihood, so it cannot have {self._estimate.errors} "
                f"errors. Use {option('bootstrap')} for those."
            )
        return self.model.sample(seed=seed)

    def _replicator(self) -> Replicator:
        return Refit.of(self._estimate, self._resampler())

    def _resampler(self) -> Resampler:
        """How this design draws the data of a replicate."""
        raise NotImplementedError

    def _trial(self, scale: float) -> Trial:
        return self._refitted(scale)

    def _refitted(self, scale: float) -> Refitted:
        return Refitted.of(self._estimate, self._study_resampler(scale), scale)

    def _study_resampler(self, scale: float) -> Resampler:
        """Draws data `scale` times as large, and gives the likelihood their counts over `scale`."""
        raise needs_function(f"a {type(self).__name__} has no simulator of its own")

    def _labelled(self, matrix: np.ndarray) -> pd.DataFrame:
        names = list(self._parameter_names())
        return pd.DataFrame(matrix, index=names, columns=names)

    def _parameter_names(self) -> Sequence[str]:
        return self._estimate.space.names

    def _headline(self) -> list[str]:
        return [
            f"{type(self).__name__}: log-likelihood {self.loglik:.3f}, {self.edf:.4g} effective "
            f"parameters, AIC {self.aic:.2f}, BIC {self.bic:.2f}, {self._estimate.errors} errors"
        ]


def element_names(tree: Any) -> list[str]:
    """A name for each number in a pytree of arrays."""
    names = []
    for path, leaf in jax.tree.flatten_with_path(tree)[0]:
        stem = jax.tree_util.keystr(path, simple=True, separator=".")
        names += [f"{stem}[{k}]" for k in range(leaf.size)] if leaf.shape else [stem]
    return names


def _flattened(function: Callable[[Params], Any], params: Params) -> Array:
    return jnp.concatenate([jnp.empty(0), *map(jnp.ravel, jax.tree.leaves(function(params)))])


def _estimated(params: Params) -> Array:
    return _flattened(lambda p: {k: v for k, v in p.items() if k != "inputs"}, params)


def at_zero_rates(limits: Limits) -> Limits:
    """Show a value that rests on a rate held at zero as 0 or ∞, with its free limit unknown."""
    zero = (limits.estimate > 0) & (limits.estimate < NEARLY_ZERO)
    infinite = limits.estimate > 1 / NEARLY_ZERO
    return Limits(
        np.select([zero, infinite], [0.0, np.inf], limits.estimate),
        np.where(zero | infinite, np.nan, limits.se),
        np.select([zero, infinite], [0.0, np.nan], limits.lower),
        np.select([zero, infinite], [np.nan, np.inf], limits.upper),
    )
