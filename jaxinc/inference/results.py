"""The one kind of result. A fit, a bootstrap and a posterior differ only in their `Uncertainty`.

A design subclasses `Result`, and declares each of its quantities once, with `@quantity`.
"""

import copy
import dataclasses
import html
import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxinc.arguments import as_level
from jaxinc.arrays import Array, Params, float64
from jaxinc.errors import InputError, check_choice, collect_notes
from jaxinc.inference.bayes.posterior import Posterior
from jaxinc.inference.declared import Answer, Composite, Conditional, only
from jaxinc.inference.draws import Bootstrap, Draws, percentile_limits
from jaxinc.inference.estimate import BOUNDARY, NEARLY_ZERO, Estimate
from jaxinc.inference.estimators import Estimator, Refit, Replicate
from jaxinc.inference.influence import Influence
from jaxinc.inference.profile import AroundMaximum
from jaxinc.inference.quantity import LINKS, Asked, Limits, Quantity, Scale, Uncertainty, evaluate
from jaxinc.inference.replicates import Execution, run_replicates
from jaxinc.inference.studies.replicates import LikelihoodStudy, Study, WeightedStudy

_ROWS_PRINTED = 24


class Immutable:
    """Attributes can be set once."""

    def __setattr__(self, name: str, value: object) -> None:
        if name in self.__dict__ or not name.startswith("_"):
            raise AttributeError(f"A {type(self).__name__} cannot be changed.")
        object.__setattr__(self, name, value)

    def _but(self, **changes: Any) -> Self:
        """A copy with other values of some attributes, and nothing cached."""
        other = copy.copy(self)
        for name in vars(self):
            if isinstance(getattr(type(self), name, None), cached_property):
                del vars(other)[name]
        vars(other).update(changes)
        return other


def _has(*kinds: type[Uncertainty]) -> Callable[[Any], bool]:
    return lambda result: isinstance(result._uncertainty, kinds)


of_fit = only(_has(AroundMaximum, Influence), "a fit")
of_maximum = only(_has(AroundMaximum), "a maximum-likelihood fit")
_of_weights = only(_has(Influence), "a nonparametric fit")
_of_bootstrap = only(_has(Bootstrap), "a bootstrap")
_of_posterior = only(_has(Posterior), "a posterior")


class Result(Immutable):
    """Estimates with their uncertainty: a fit, a bootstrap or a posterior.

    Each quantity returns a table of its keys, then estimate, se, lower and upper, and takes `level`
    and `interval` as `derive` does. A bootstrap keeps the estimates of its fit. For a posterior,
    `estimate` is the median, `se` the standard deviation, and the interval is equal-tailed.
    """

    # The fit that this was resampled from.
    _origin: Any = None
    # Where a simulation study records what its question asks, with the limits that it got.
    _record: list[tuple[Asked, Limits]] | None = None

    def __init__(
        self,
        model: Any,
        uncertainty: Uncertainty,
        notes: Sequence[str],
        lengths: Mapping[str, int] | None = None,
    ) -> None:
        """`lengths` are the true ones of any parameters that are padded in compiled code."""
        self._model, self._notes = model, tuple(dict.fromkeys(notes))
        self._uncertainty: Any = uncertainty
        self._lengths = dict(lengths or {})

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._model

    @property
    def params(self) -> Params:
        """The point estimate, or the posterior mean, nested like the model's `initial_params()`."""
        return trimmed(self._uncertainty.params, self._lengths)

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
        table = self._table(Quantity(self._of_trimmed(function), keys, scale), level, interval)
        highest = 1.0 if scale == "logit" else np.inf
        if scale != "identity" and ((table.estimate < 0) | (table.estimate > highest)).any():
            raise InputError(f'The function has values outside the range of scale="{scale}".')
        return table

    def summary(self, *, level: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """The parameters, with a posterior's σs of smoothing or pooling, by `term`."""
        keys = pd.DataFrame({"term": self._parameter_names()})
        table = self._table(Quantity(self._of_trimmed(_estimated), keys), level, interval)
        table.loc[table.estimate == BOUNDARY, "estimate":] = [-np.inf, np.nan, -np.inf, np.nan]
        if not (sigmas := getattr(self._uncertainty, "sigmas", None)):
            return table
        values = np.column_stack(list(sigmas.values()))
        limits = percentile_limits(np.median(values, axis=0), values, level, "percentile")
        more = pd.DataFrame({"term": list(sigmas), **limits._asdict()})
        return pd.concat([table, more], ignore_index=True)

    @of_fit
    def bootstrap(
        self,
        replicates: int = 2000,
        *,
        seed: int = 0,
        batch_size: int | None = None,
        progress: bool | None = None,
        device: Any = None,
        client: Any = None,
    ) -> Self:
        """Repeat the estimate on resampled data. The result answers the same questions.

        Args:
            replicates: How many data sets to draw.
            seed: Replicate k depends on this and on k alone.
            batch_size: How many replicates to compute at once. It changes only speed and memory.
            progress: Whether to show a progress bar; by default, in a terminal or a notebook.
            device: "cpu", "gpu", one such as "gpu:1", or JAX devices. By default, all of JAX's.
            client: A Dask client, or a scheduler's address, whose workers compute the batches.
        """
        return self._resampled(replicates, seed, Execution(batch_size, progress, device, client))

    @_of_weights
    def sample(
        self,
        draws: int = 4000,
        *,
        seed: int = 0,
        progress: bool | None = None,
        device: Any = None,
        client: Any = None,
    ) -> Self:
        """The Bayesian bootstrap, in which each person has an exponential weight.

        Args:
            draws: How many sets of weights to draw.
            seed: Draw k depends on this and on k alone.
            progress: Whether to show a progress bar; by default, in a terminal or a notebook.
            device, client: Where to compute, as in `bootstrap`.
        """
        return self._resampled(
            draws, seed, Execution(None, progress, device, client), bayesian=True
        )

    @of_maximum
    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimate, without any roughness penalty."""
        return self._estimate.loglik

    @of_maximum
    @property
    def edf(self) -> float:
        """The effective number of parameters: their count, less what smoothing takes away."""
        return self._estimate.edf

    @of_maximum
    @property
    def aic(self) -> float:
        """−2 loglik + 2 edf."""
        return -2 * self.loglik + 2 * self.edf

    @of_maximum
    @property
    def bic(self) -> float:
        """−2 loglik + edf × log(the model's `sample_size`)."""
        return -2 * self.loglik + self.edf * float(np.log(self.model.sample_size))

    @of_maximum
    @property
    def information(self) -> pd.DataFrame:
        """The observed Fisher information: minus the Hessian of the log-likelihood."""
        scale = self._estimate.space.layout.scale
        return self._labelled(self._estimate.information / np.outer(scale, scale))

    @of_maximum
    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance behind the intervals, in the order of `ravel_pytree(params)`.

        It is the inverse of the information, unless the fit has a roughness penalty, uncertain
        inputs, or errors other than "model".
        """
        found = self._estimate
        scale = np.where(found.on_boundary, np.nan, found.space.layout.scale)
        return self._labelled(found.covariance[: scale.size, : scale.size] * np.outer(scale, scale))

    @_of_bootstrap
    @property
    def replicates(self) -> int:
        """How many replicates were asked for."""
        return self._uncertainty.requested

    @_of_bootstrap
    @property
    def failed(self) -> int:
        """How many replicates failed and are left out."""
        return self._uncertainty.failed

    @_of_bootstrap
    @property
    def seed(self) -> int:
        return self._uncertainty.seed

    @only(_has(Draws), "a bootstrap or a posterior")
    @property
    def draws(self) -> Params:
        """The parameters along a first axis: replicates that succeeded, or chain after chain."""
        return trimmed(jax.tree.map(np.array, self._uncertainty.draws), self._lengths)

    @_of_posterior
    @property
    def divergences(self) -> int:
        """How many draws ended in a divergence."""
        return int(np.sum(self._uncertainty.stats.get("diverging", 0)))

    @_of_posterior
    def diagnostics(self) -> pd.DataFrame:
        """Each parameter's `r_hat`, `ess` and `ess_tail`, unless the estimate is nonparametric.

        They are ArviZ's rank-normalised R-hat and its bulk and tail effective sample sizes.
        """
        return self._uncertainty.diagnostics.copy()

    @_of_posterior
    def priors(self) -> pd.DataFrame:
        """The priors that were used, as `model.priors()` prints them."""
        return self._uncertainty.priors.copy()

    @_of_posterior
    @float64
    def to_arviz(self, *, log_likelihood: bool = True) -> Any:
        """The draws for ArviZ: an InferenceData on 0.23, and a DataTree on 1.x.

        It has named dimensions, the sampler's records, the pointwise log-likelihood for LOO, the
        prior, and prior and posterior predictive counts beside the observed ones.

        Args:
            log_likelihood: False leaves that out, which saves memory for many people.
        """
        from jaxinc.inference.bayes.export import to_arviz

        return to_arviz(
            dataclasses.replace(self._uncertainty, draws=self.draws), self.model, log_likelihood
        )

    @property
    def _fit(self) -> Self:
        """The result that this one was resampled from, or else itself."""
        return self._origin or self

    @property
    def _estimate(self) -> Estimate:
        return self._uncertainty.estimate

    @property
    def _scheme(self) -> Any:
        own = self._uncertainty
        return own.sampling if isinstance(own, Influence) else self.model._scheme

    def _estimator(self) -> Estimator:
        """That of a replicate. A design may have a quicker one."""
        if isinstance(self._uncertainty, Influence):
            return self._uncertainty.estimator
        return Refit.of(self._estimate, self._scheme.parametric)

    def _study(self, scale: float) -> Study:
        """Draws and analyses a study `scale` times as large, with this fit as the truth."""
        if isinstance(self._uncertainty, Influence):
            return WeightedStudy.of(self._uncertainty, scale)
        return LikelihoodStudy.of(self._estimate, self._scheme, scale)

    def _replicator(self, bayesian: bool = False) -> Replicate:
        own, estimator = self._uncertainty, self._estimator()
        if not isinstance(own, Influence):
            return Replicate(estimator, self._scheme.bootstrap(self._estimate))
        draw = self._scheme.bayesian() if bayesian else self._scheme.bootstrap()
        return Replicate(estimator, draw, own.inputs)

    def _resampled(self, count: int, seed: int, how: Execution, bayesian: bool = False) -> Self:
        own = self._uncertainty
        with collect_notes() as notes:
            found = run_replicates(self._replicator(bayesian), count, seed, how)
        if bayesian:
            return self._with(
                Posterior.of(found.draws, "the Bayesian bootstrap", found.seed, 1), notes
            )
        counts = found.requested, found.failed.size, found.seed
        adjusted = own if own.intervals[0] == "adjusted" else None
        return self._with(Bootstrap(own.params, found.draws, *counts, adjusted), notes)

    def _with(self, uncertainty: Uncertainty, notes: Sequence[str] = ()) -> Self:
        """This fit, with intervals from elsewhere."""
        notes = tuple(dict.fromkeys([*self.notes, *notes]))
        return self._but(_uncertainty=uncertainty, _notes=notes, _origin=self, _record=None)

    @float64
    def _table(self, quantity: Answer, level: float, interval: str | None) -> pd.DataFrame:
        """The quantity's keys, then estimate, se, lower and upper."""
        level, offered = as_level(level), self._uncertainty.intervals
        if isinstance(quantity, Composite):
            return quantity.table(lambda each: self._table(each, level, interval), level, interval)
        check_choice("interval", interval or offered[0], (*offered, *quantity.intervals))
        for name in set(quantity.keys.columns) & set(Limits._fields):
            raise InputError(f"The results have a column {name!r} of their own. Rename yours.")
        limits = self._uncertainty.limits(
            quantity, level, interval if interval in offered else offered[0]
        )
        limits = Limits(*(each[: len(quantity.keys)] for each in limits))
        if quantity.scale != "identity":
            limits = at_zero_rates(limits)
        asked = Asked(quantity, self._uncertainty, level, interval)
        if self._record is not None:
            self._record.append((asked, limits))
        table = quantity.keys.reset_index(drop=True).assign(**limits._asdict())
        return table if quantity.finish is None else quantity.finish(table, asked)

    def _at_estimate(self, function: Callable[[Params], Array]) -> np.ndarray:
        """The value of a function of one of its own quantities, which takes any padding."""
        return evaluate(function, self._uncertainty.params)

    def _of_trimmed(self, function: Callable[[Params], Any]) -> Callable[[Params], Array]:
        return _Flattened(function, tuple(self._lengths.items()))

    def _parameter_names(self) -> Sequence[str]:
        if isinstance(own := self._fit._uncertainty, AroundMaximum):
            return own.estimate.space.names
        if isinstance(own, Posterior):
            return self.model._space.names
        return element_names(_estimated(self.params))

    def _labelled(self, matrix: np.ndarray) -> pd.DataFrame:
        names = list(self._parameter_names())
        return pd.DataFrame(matrix, index=names, columns=names)

    @property
    def _title(self) -> str:
        return type(self).__name__.removesuffix("Result") + self._uncertainty.kind

    def _describe_fit(self) -> str:
        if not isinstance(self._uncertainty, AroundMaximum):
            return ""
        return (
            f"log-likelihood {self.loglik:.3f}, {self.edf:.4g} effective parameters, "
            f"AIC {self.aic:.2f}, BIC {self.bic:.2f}, {self._estimate.errors} errors"
        )

    def _overview(self) -> pd.DataFrame:
        """The table that is printed under the headline."""
        return self.summary()

    def _headline(self) -> str:
        return ": ".join(
            filter(None, [self._title, self._uncertainty.headline() or self._describe_fit()])
        )

    def __dir__(self) -> list[str]:
        """Without the members that only other kinds of result have."""
        members = {name: inspect.getattr_static(self, name) for name in super().__dir__()}
        hidden = (k for k, v in members.items() if isinstance(v, Conditional) and not v.holds(self))
        return sorted(set(members).difference(hidden))

    def __repr__(self) -> str:
        table = self._overview().to_string(
            index=False, float_format="{:.5g}".format, max_rows=_ROWS_PRINTED
        )
        return "\n".join([self._headline(), table, *(f"Note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        table = self._overview().to_html(
            index=False, float_format="{:.5g}".format, max_rows=_ROWS_PRINTED
        )
        headline = html.escape(self._headline())
        notes = "".join(f"<p><em>Note:</em> {html.escape(note)}</p>" for note in self.notes)
        return f"<div><p>{headline}</p>{table}{notes}</div>"


class Intervals(NamedTuple):
    """Where a result's intervals come from.

    Attributes:
        record: Their `method`, with the size and the seed of anything random.
        default: The kind of interval that is given unasked.
        fit: The fit behind a bootstrap, or else the result itself.
        estimate: The maximum of that fit, if it has one.
        posterior: The draws, if the result is a posterior.
    """

    record: dict[str, Any]
    default: str
    fit: Any
    estimate: Estimate | None
    posterior: Posterior | None

    @classmethod
    def of(cls, result: Result) -> "Intervals":
        own = result._uncertainty
        fit = result._fit if isinstance(own, Bootstrap) else result
        found = fit._estimate if isinstance(fit._uncertainty, AroundMaximum) else None
        posterior = own if isinstance(own, Posterior) else None
        return cls(own.provenance(), own.intervals[0], fit, found, posterior)


def trimmed(params: Params, lengths: Mapping[str, int]) -> Params:
    """The parameters, or draws of them, with those named cut to their true lengths."""
    return {k: v[..., : lengths[k]] if k in lengths else v for k, v in params.items()}


class _Flattened(eqx.Module):
    """A function of the unpadded parameters, as a vector. A pytree, since it may hold arrays."""

    function: Callable[[Params], Any]
    lengths: tuple[tuple[str, int], ...] = eqx.field(static=True)

    def __call__(self, params: Params) -> Array:
        values = jax.tree.leaves(self.function(trimmed(params, dict(self.lengths))))
        return jnp.concatenate([jnp.empty(0), *map(jnp.ravel, values)])


def _estimated(params: Params) -> Params:
    return {name: value for name, value in params.items() if name != "inputs"}


def element_names(tree: Any) -> list[str]:
    """A name for each number in a pytree of arrays."""
    names = []
    for path, leaf in jax.tree.flatten_with_path(tree)[0]:
        stem = jax.tree_util.keystr(path, simple=True, separator=".")
        names += [f"{stem}[{k}]" for k in range(leaf.size)] if leaf.shape else [stem]
    return names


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
