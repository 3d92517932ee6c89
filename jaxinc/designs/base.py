"""What every model offers, given a likelihood, its parameters and a sampling scheme."""

import abc
import hashlib
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from operator import attrgetter
from typing import Any, Generic, Literal, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxinc.arrays import Array, Params, float64, require_float64
from jaxinc.errors import FitError, InputError, check_choice, collect_notes, some
from jaxinc.extras import optional
from jaxinc.inference.bayes.posterior import Predictive, Sampling
from jaxinc.inference.declared import Composite, entries
from jaxinc.inference.delta import Normal
from jaxinc.inference.quantity import Quantity, Uncertainty
from jaxinc.inference.results import Immutable, Result
from jaxinc.inference.schemes import Scheme
from jaxinc.inference.space import Space
from jaxinc.inference.studies.replicates import Joined
from jaxinc.likelihoods.base import Likelihood
from jaxinc.rates.known import known_inputs, with_known_inputs
from jaxinc.report.base import Report
from jaxinc.tables.origins import Origin, recording

_R = TypeVar("_R", bound=Result)


class Observed(NamedTuple):
    """An array of `model.data`: the leaf of the likelihood that holds it, and its rows there."""

    leaf: Callable[[Any], Array]
    rows: Any = Ellipsis


class Opened(NamedTuple):
    """A likelihood whose data can be replaced, and how they are drawn."""

    likelihood: Likelihood
    scheme: Scheme
    observed: Mapping[str, Observed]

    def data(self, likelihood: Likelihood) -> dict[str, Array]:
        """Those of this likelihood, or of one that was resampled from it."""
        own = {name: each.leaf(likelihood)[each.rows] for name, each in self.observed.items()}
        return own | known_inputs(likelihood)

    def checked(self, data: Any) -> dict[str, Array]:
        if not isinstance(data, Mapping):
            raise InputError(f"data must be a dict like model.data; got a {type(data).__name__}.")
        own, given = self.data(self.likelihood), dict[str, Array]()
        for name, values in data.items():
            if name not in own:
                raise InputError(f"model.data has no {name!r}. It has: {some(list(own), 12)}.")
            given[name] = jnp.asarray(values)
            if given[name].shape != own[name].shape:
                raise InputError(
                    f"data[{name!r}] must have the shape {own[name].shape}; got "
                    f"{given[name].shape}. For several data sets at once, use jax.vmap."
                )
        return given

    def given(self, data: Any) -> Likelihood:
        """The likelihood with these data in place of its own. It keeps any that they lack."""
        data, likelihood = self.checked(data), self.likelihood
        for name in data.keys() & self.observed.keys():
            leaf, rows = self.observed[name]
            whole = jnp.asarray(leaf(likelihood), jnp.result_type(leaf(likelihood), data[name]))
            likelihood = eqx.tree_at(leaf, likelihood, whole.at[rows].set(data[name]))
        return with_known_inputs(likelihood, data).refreshed()


class PureQuantity:
    """`quantity(params, data=None)`: a vector with a value for each row of `keys`.

    Of `data`, only the known inputs matter. The other arrays bear on the estimate alone.
    """

    def __init__(
        self, parts: Sequence[Quantity], opened: Opened, lengths: Mapping[str, int], padded: Params
    ) -> None:
        self.keys = pd.concat([each.keys for each in parts], ignore_index=True)
        self._function, self._opened = Joined.of(parts), opened
        self._lengths = {name: (size, len(padded[name])) for name, size in lengths.items()}

    def __call__(self, params: Params, data: Mapping[str, Any] | None = None) -> Array:
        require_float64()
        function = with_known_inputs(self._function, self._opened.checked(data or {}))
        return _call(function, padded_params(params, self._lengths))


def padded_params(params: Params, lengths: Mapping[str, tuple[int, int]]) -> Params:
    """Log masses and shares, from their true to their padded lengths. The padding has no mass."""
    params = dict(params)
    for name, (own, length) in lengths.items():
        if (shape := np.shape(params[name])) != (own,):
            raise InputError(
                f"{name} must have the shape {(own,)}, as in initial_params(); got {shape}."
            )
        params[name] = jnp.pad(params[name], (0, length - own), constant_values=-jnp.inf)
    return params


@eqx.filter_jit
def _call(function: Joined, params: Params) -> Array:
    return function(params)


@eqx.filter_jit
def weighted_loglik(
    likelihood: Likelihood, own: Array | None, params: Params, weights: Array | None
) -> Array:
    if weights is None:
        return likelihood.total(params)
    terms = own_terms(likelihood, own, params)
    if weights.shape != terms.shape:
        raise InputError(f"weights must have the shape {terms.shape}; got {weights.shape}.")
    return weights @ terms


def own_terms(likelihood: Likelihood, own: Array | None, params: Params) -> Array:
    terms = likelihood.terms(params)
    return terms if own is None else terms[own]


class Model(Immutable, abc.ABC, Generic[_R]):
    """A design's data, checked and ready to fit.

    A subclass sets `_likelihood`, `_space` and `_scheme`. It names its results and its report as
    `class MyModel(Model, result=MyResult, report=MyReport)`.
    """

    _likelihood: Likelihood
    # Where the likelihood is padded, which of its terms are the data's own.
    _own_terms: np.ndarray | None = None
    _space: Space
    _scheme: Scheme
    _result_type: Callable[..., Any] = Result
    # The warnings raised while it was built, and the tables and arguments that it was built from.
    _notes: Sequence[str]
    _origins: Sequence[Origin]
    _arguments: Mapping[str, Any]

    def __init_subclass__(
        cls, result: type[Result] | None = None, report: type[Report] | None = None
    ) -> None:
        super().__init_subclass__()
        if "__init__" in vars(cls):
            cls.__init__ = float64(recording(cls.__init__))  # type: ignore[method-assign]
        if result is not None:
            cls._result_type = result
        if report is not None:
            report.register(cls)

    def initial_params(self) -> Params:
        """Starting values, as a nested dict of float64 arrays. All parameters are unconstrained."""
        return self._space.layout.unravel(self._space.start)

    @property
    def data(self) -> dict[str, np.ndarray]:
        """The observed arrays and the known inputs, by name. The manual lists each design's."""
        opened = self._opened
        return {name: np.array(each) for name, each in opened.data(opened.likelihood).items()}

    def loglik(
        self, params: Params, weights: Any = None, *, data: Mapping[str, Any] | None = None
    ) -> Array:
        """The log-likelihood, without any roughness penalty, as a pure JAX function.

        `jax.jit`, `grad`, `hessian` and `vmap` all work on it, in each argument. It needs float64:
        call it inside `with jax.enable_x64(True):`.

        Args:
            weights: They multiply its independent terms.
            data: Arrays in place of any of those in `model.data`. Constant terms follow them.
        """
        require_float64()
        likelihood = self._likelihood if data is None else self._opened.given(data)
        if weights is None:
            return weighted_loglik(likelihood, None, self._padded(params), None)
        return weighted_loglik(
            likelihood, self._own_terms, self._padded(params), jnp.asarray(weights)
        )

    def draw(self, key: jax.Array, params: Params) -> dict[str, Array]:
        """Another `data`, drawn as the bootstrap draws it. It is a pure JAX function.

        That is new counts around those that `params` predict, or new weights for the people.
        """
        require_float64()
        opened = self._opened
        likelihood = with_known_inputs(opened.likelihood, {})
        drawn = opened.likelihood.resampled(opened.scheme.draw(key, likelihood, params))
        return {name: jnp.asarray(each) for name, each in opened.data(drawn).items()}

    @float64
    def quantity(self, name: str, /, *arguments: Any, **keywords: Any) -> PureQuantity:
        """A quantity of the model's results, as a pure JAX function of `params`.

        The first call fits the model, since the steps of any solver are checked at the estimate.

        Args:
            name: That of the method, such as "incidence".
            arguments, keywords: Its own, but for `level` and `interval`.

        Returns:
            `function(params, data=None)`, which gives a vector. `function.keys` names its rows.
        """
        with jax.core.eval_context():  # It may be asked for inside a traced function.
            result = self._for_quantities
            check_choice(
                "name", name, list({each.method: 0 for each in entries(type(result)).values()})
            )
            answer = getattr(type(result), name).build(result, *arguments, **keywords)
            parts = answer.parts() if isinstance(answer, Composite) else [answer]
        return PureQuantity(parts, self._opened, result._lengths, result._uncertainty.params)

    @float64
    def priors(
        self, priors: Mapping[str, Any] | None = None, *, pool: str | Sequence[str] = ()
    ) -> pd.DataFrame:
        """The priors that `sample` would use with these arguments.

        Returns:
            term, meaning, the central 95% from `lower` to `upper`, and the distribution.
        """
        if self._is_nonparametric():
            raise InputError("A nonparametric estimate gets the Bayesian bootstrap, and no priors.")
        optional("numpyro", "bayes", "A Bayesian model")
        from jaxinc.inference.bayes.priors import priors_for

        return priors_for(self._space, priors, _listed(pool)).table

    @float64
    def sample(
        self,
        draws: int = 1000,
        *,
        seed: int = 0,
        chains: int = 4,
        warmup: int = 150,
        method: Literal["nuts", "laplace"] = "nuts",
        priors: Mapping[str, Any] | None = None,
        pool: str | Sequence[str] = (),
        progress: bool | None = None,
    ) -> _R:
        """Draw from the posterior. The result answers the same questions as a fit.

        A nonparametric estimator gets the Bayesian bootstrap. Others need the `bayes` extra.

        Args:
            draws: How many to keep from each chain.
            seed: The same seed gives the same draws.
            chains: How many chains to run, in parallel where there are cores.
            warmup: The iterations before those, in which NUTS tunes its step.
            method: "nuts", or the much faster "laplace" approximation.
            priors: Replacements, by the `term` in `model.priors()`: a 95% range on the printed
                scale, such as `(0.5, 2)`, or a NumPyro distribution of the parameter itself.
            pool: Categorical covariates, such as a region, whose groups borrow from each other.
            progress: Whether to show a progress bar; by default, in a terminal or a notebook.
        """
        how = Sampling(draws, seed, chains, warmup, method, priors, _listed(pool), progress)
        if not self._is_nonparametric():
            return self._sample(how)
        if how.priors or how.pool or how.method != "nuts":
            raise InputError(
                "A nonparametric estimate gets the Bayesian bootstrap, which takes no priors, "
                "pooling or method. Give the model a parametric form for those."
            )
        return self.fit().sample(how.count, seed=how.seed, progress=how.progress)

    @abc.abstractmethod
    def fit(self) -> _R: ...

    @property
    @abc.abstractmethod
    def sample_size(self) -> float:
        """The n in the BIC."""

    def _result(self, uncertainty: Uncertainty, notes: Sequence[str], lengths: Any = None) -> _R:
        return self._result_type(self, uncertainty, [*self._notes, *notes], lengths)

    def _observed(self) -> Mapping[str, Observed]:
        """The arrays of `data`. By default, the one that the scheme draws."""
        rows = Ellipsis if self._own_terms is None else self._own_terms
        return {self._likelihood.random: Observed(attrgetter(self._likelihood.random), rows)}

    def _open(self) -> Opened:
        return Opened(self._with_open_inputs()._likelihood, self._scheme, self._observed())

    def _with_open_inputs(self) -> Self:
        """The same model, in whose pytrees every known input is a `KnownInput`."""
        return self

    @cached_property
    @float64
    def _opened(self) -> Opened:
        with jax.core.eval_context(), collect_notes(quiet=True):
            return self._open()

    @cached_property
    def _for_quantities(self) -> Any:
        """The fit. Data that only a prior can identify have none, and then the start serves."""
        try:
            with collect_notes(quiet=True):
                fit = self.fit()
        except FitError:
            if self._is_nonparametric():
                raise
            start = np.append(self._space.start, np.zeros(self._space.layout.inputs))
            fit = self._result(Normal(self._space.layout, start, np.empty(0)), ())
        return fit._but(_model=fit.model._with_open_inputs())

    def _padded(self, params: Params) -> Params:
        """The parameters as the likelihood takes them."""
        return params

    def _is_nonparametric(self) -> bool:
        return False

    def _sample(self, how: Sampling) -> _R:
        return self._sampled(how)

    def _sampled(
        self, how: Sampling, starts: Sequence[np.ndarray] = (), first: np.ndarray | None = None
    ) -> _R:
        optional("numpyro", "bayes", "A Bayesian model")
        from jaxinc.inference.bayes.sample import sample_posterior

        with collect_notes() as notes:
            self._check_data()
            posterior = sample_posterior(self._likelihood, self._space, starts, how, first)
            self._check_estimate(posterior.point)
        return self._result(posterior, notes)

    def _check_data(self) -> None:
        """Warn of what speaks against the model before it is fitted or sampled."""
        return

    def _check_estimate(self, params: Params) -> None:
        """Warn of what speaks against the model at an estimate."""
        return

    def _predictive(self) -> Sequence[Predictive]:
        """Counts for prior and posterior predictive checks."""
        return ()

    def _pointwise(self) -> Callable[[Params], Array]:
        """The terms that LOO leaves out one at a time. They add up to the log-likelihood."""
        return eqx.Partial(own_terms, self._likelihood, self._own_terms)

    def _pointwise_name(self) -> str:
        """What ArviZ calls the likelihood's terms: a predictive count's name, if they match."""
        return "observations"

    def _observations(self) -> Sequence[np.ndarray]:
        """Arrays that are equal for two models exactly when their likelihoods can be compared."""
        return [self.data[name] for name in sorted(self._observed())]

    def _fingerprint(self) -> tuple[str, str]:
        digest = hashlib.sha256()
        for array in self._observations():
            digest.update(np.ascontiguousarray(array, dtype=float).tobytes())
        return type(self).__name__, digest.hexdigest()


def _listed(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def rate_ratios(
    space: Space,
    roles: Sequence[str],
    columns: list[str],
    names: Sequence[str] = ("effects", "trend"),
) -> Quantity:
    """For each `rate`, the ratio for each covariate `term`, and per year of an estimated trend."""
    leaves = [(role, name) for role in roles for name in names if f"{role}.{name}" in space.leaves]
    if not leaves:
        raise InputError(
            "The model has no covariates and no estimated trend. Give them to the rate, as in "
            'Spline(covariates=["sex"]).'
        )
    rows = [(a, term) for a, b in leaves for term in space.leaves[f"{a}.{b}"].labels or ["year"]]
    keys = pd.DataFrame(rows, columns=["rate", "term"])
    return Quantity(eqx.Partial(_exponentials, leaves), keys[columns], "log")


def _exponentials(leaves: Sequence[tuple[str, str]], params: Params) -> Array:
    return jnp.exp(jnp.concatenate([jnp.ravel(params[role][name]) for role, name in leaves]))
