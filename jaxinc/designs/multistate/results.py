"""What a fit or a bootstrap of a multistate model can tell."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

from jaxinc.arguments import as_level
from jaxinc.arrays import Array, Params, float64
from jaxinc.designs.multistate.comparisons import Comparison, with_exact_limits
from jaxinc.designs.multistate.fitting import by_parameter, exact_rates
from jaxinc.designs.multistate.graph import Transition
from jaxinc.designs.multistate.occupancy import occupancy
from jaxinc.designs.multistate.queries import Ages, averages, warn_of_other_years, warn_outside
from jaxinc.designs.multistate.questions import Kind, question
from jaxinc.designs.multistate.resampling import ClosedForm, replicator
from jaxinc.designs.multistate.standards import standard_weights
from jaxinc.designs.multistate.states import Arguments, StateQuantities, Values
from jaxinc.designs.multistate.trials import Ratios, study_resampler
from jaxinc.errors import InputError, collect_notes, warn
from jaxinc.inference.hypotheses import wald_test
from jaxinc.inference.quantity import Quantity, evaluate
from jaxinc.inference.replicates import Replicator, Resampler
from jaxinc.inference.results import Bootstrap, Fit
from jaxinc.inference.trials import Trial
from jaxinc.likelihoods.multistate import Intensities, Steps
from jaxinc.padding import is_sharing


class MultistateQuantities(StateQuantities):
    """The quantities of a `MultistateModel`.

    Each returns a table of its keys, then estimate, se, lower and upper, and takes `level` and
    `interval` as `derive` does. `covariates` says whom to report on, as in `{"sex": "male"}`. It
    takes one or more values of each stratum and covariate, and of `year` or `birth` and `duration`
    if the rates depend on them. By default: every stratum and category, other covariates at their
    mean, the middle year, and a duration of 0.
    """

    @float64
    def rate(
        self,
        age: Any = None,
        *,
        covariates: Values = None,
        level: float = 0.95,
        interval: str | None = None,
    ) -> pd.DataFrame:
        """Events per unit of time at risk, for each transition.

        A band without events has a rate of 0 and an exact upper limit. One without exposure is
        empty. A fit whose rates are events over exposure also takes `interval="exact"`.

        Args:
            age: Exact ages. By default, the mean over each band from `age` to `age_end`.
        """
        assembly = self._assembly
        ages = Ages.bands(assembly).padded() if age is None else Ages.exact(assembly, age)
        if age is not None:
            warn_outside(assembly, ages.keys.age.to_numpy())
        return self._rates(self._averaged(ages, covariates), level, interval)

    @float64
    def standardised_rate(
        self,
        standard: Any = "pooled",
        *,
        covariates: Values = None,
        level: float = 0.95,
        interval: str | None = None,
    ) -> pd.DataFrame:
        """Each transition's rate, directly standardised over the model's bands of age.

        Args:
            standard: "pooled" for all time at risk in the data, "europe" for the European
                Standard Population of 2013, a table with `age` and `population`, or one weight
                for each band. Ages that the data do not cover are left out of it.
        """
        bands, weights = Ages.bands(self._assembly), standard_weights(self._assembly, standard)
        used = bands.keys[weights > 0]
        youngest = max(used.age.min(), self._assembly.span[0])
        keys = pd.DataFrame({"age": [youngest], "age_end": [used.age_end.max()]})
        if np.any((weights > 0) & ~bands.weights.any(axis=0)):
            raise InputError("The standard gives weight to a band in which nobody was followed.")
        ages = Ages(bands.age, bands.weights @ weights[:, None], keys)
        table = self._rates(self._averaged(ages, covariates), level, interval, exact=False)
        if table.estimate.isna().any():
            warn(
                "Some standardised rates are empty, since nobody was at risk in a band that has "
                "weight. Use wider bands, or limit the ages with the outer cuts."
            )
        return table

    def rate_ratio(self, *, level: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """For each transition, the ratio for each covariate `term`, period and time in state.

        A trend's ratio is per year. A reference band has a ratio of 1.
        """
        binding, graph = self._assembly.binding, self._assembly.data.graph
        rows = [(k, *item) for k, ratios in enumerate(binding.ratios) for item in ratios.items()]
        if not rows:
            raise InputError(
                "The model has no covariates, periods, "
                "time in state or estimated trend. To compare "
                "transitions or strata, use compare()."
            )
        transition, terms, column = map(np.array, zip(*rows, strict=True))
        keys = graph.keys().iloc[transition].assign(term=terms)
        function = eqx.Partial(_ratios, binding.intensities, transition, column)
        return self._table(Quantity(function, keys, "log"), level, interval)

    @float64
    def compare(
        self,
        transition: Transition,
        reference: Transition | None = None,
        *,
        between: Mapping[str, Sequence[Any]] | None = None,
        overall: bool = False,
        covariates: Values = None,
        level: float = 0.95,
        interval: str | None = None,
    ) -> pd.DataFrame:
        """The `ratio` and `difference` of two rates in each band, as a long table.

        Args:
            transition: Such as "stroke->dementia".
            reference: The transition to compare it with; by default the same one.
            between: Two values of a stratum or covariate, the reference last, such as
                `{"sex": ("male", "female")}`.
            overall: Give `crude_ratio` and `crude_difference`, which weight each side's bands by
                its own exposure, and `adjusted_ratio` and `adjusted_difference`, which give both
                the weights of Mantel and Haenszel.
        """
        comparison = Comparison(self._assembly, transition, reference, between, covariates)
        if overall:
            return self._stacked(comparison.overall(), level, interval)
        table = self._stacked(comparison.by_band(), level, interval)
        empty = np.isin(table.estimate[table.quantity == "ratio"].fillna(0), [0, np.inf]).any()
        if not (empty or self._later_may_be_empty):
            return table
        keys = pd.DataFrame(index=range(len(table) // 2))
        sides = (comparison.bands.own(side, len(keys)) for side in comparison.sides)
        with collect_notes(quiet=not empty):
            first, second = (self._rates(Quantity(f, keys, "log"), level, interval) for f in sides)
        return with_exact_limits(table, first, second, level) if empty else table

    @property
    def _later_may_be_empty(self) -> bool:
        """Whether to compile now what a later group needs for a band without events."""
        baselines = self._assembly.binding.intensities.baselines
        return is_sharing() and any(isinstance(each, Steps) for each in baselines)

    def _averaged(self, ages: Ages, covariates: Values) -> Quantity:
        assembly = self._assembly
        graph, profiles = assembly.data.graph, assembly.terms.profiles(covariates)
        warn_of_other_years(assembly, profiles, ages.age)
        function = averages(assembly, profiles, ages, np.arange(len(graph)))
        keys = profiles.keys(graph.keys(), ages.keys)
        return Quantity(ages.own(function, len(keys)), keys, "log")

    def _rates(
        self, quantity: Quantity, level: float, interval: str | None, *, exact: bool = True
    ) -> pd.DataFrame:
        """The table of a quantity that rises with the rates, with exact limits where it is 0."""
        table = self._table(quantity, level, interval)
        empty = table.estimate == 0
        if exact and (empty.any() or self._later_may_be_empty):
            limit = exact_rates(self._assembly, self.params, -np.log((1 - level) / 2))
            upper = np.ravel(evaluate(quantity.function, limit))[: len(table)]
            table.loc[empty, "upper"] = np.where(upper > 1e-60, upper, np.nan)[empty]
        return table

    def _state_quantity(self, kind: Kind, asked: Arguments, covariates: Values) -> Quantity:
        assembly = self._assembly
        wanted = question(assembly, kind, *asked)
        return occupancy(assembly, assembly.terms.profiles(covariates), wanted, self.params)

    def _overview(self) -> pd.DataFrame:
        values = self._assembly.terms.reference_values()
        return self.rate(covariates=values).rename(columns={"estimate": "rate"})


class MultistateBootstrap(MultistateQuantities, Bootstrap):
    """A bootstrap of a `MultistateModel`: of people or clusters, or for counts of the events."""


class MultistateFit(MultistateQuantities, Fit[MultistateBootstrap]):
    """A fitted `MultistateModel`."""

    _bootstrap_type = MultistateBootstrap

    @float64
    def test(
        self,
        transition: Transition,
        reference: Transition | None = None,
        *,
        between: Mapping[str, Sequence[Any]] | None = None,
        covariates: Values = None,
    ) -> pd.DataFrame:
        """Test that the two sides of `compare` have the same rates: test, statistic, df, p_value.

        `wald_overall` tests the adjusted ratio, and `wald` the log ratio in every band. Where the
        rates are events over exposure there are also `chi_square`, the test of Weißbach et al. on
        the differences, and with the model's own errors `likelihood_ratio`.
        """
        comparison = Comparison(self._assembly, transition, reference, between, covariates)
        tests = {k: wald_test(self, *f) for k, f in comparison.hypotheses(self.params).items()}
        if self._assembly.closed and self._estimate.errors == "model":
            tests["likelihood_ratio"] = comparison.likelihood_ratio()
        found = [row.assign(test=name) for name, row in tests.items() if row is not None]
        if not found:
            raise InputError("There is nothing to test: no band has events and both sides at risk.")
        return pd.concat(found, ignore_index=True)[["test", "statistic", "df", "p_value"]]

    @float64
    def test_terms(self) -> pd.DataFrame:
        """A Wald test for each transition and covariate, with all of its categories together."""
        binding, rows = self._assembly.binding, []
        ratios = self.rate_ratio()
        pairs = [(k, column) for k, own in enumerate(binding.ratios) for column in own.values()]
        function = eqx.Partial(_coefficients, binding.intensities, *np.transpose(pairs))
        ratios = ratios.assign(term=[re.sub(r"\[.*?\]", "", t) for t in ratios.term])
        for key, own in ratios[ratios.se > 0].groupby(["from", "to", "term"], sort=False):
            rows.append((*key, *wald_test(self, function, own.index).iloc[0]))
        tests = pd.DataFrame(rows, columns=["from", "to", "term", "statistic", "df", "p_value"])
        return tests.astype({"df": int})

    def _rates(
        self, quantity: Quantity, level: float, interval: str | None, *, exact: bool = True
    ) -> pd.DataFrame:
        if interval != "exact" or not exact:
            return super()._rates(quantity, level, interval, exact=exact)
        assembly, tail = self._assembly, (1 - as_level(level)) / 2
        if not assembly.closed or assembly.data.sampled or self._estimate.errors != "model":
            raise InputError(
                "Exact limits need rates that are Poisson counts over exposure: piecewise or "
                "constant, without covariates, trend, weights or clusters."
            )
        events = by_parameter(assembly, assembly.tally.events)
        exposure = by_parameter(assembly, assembly.tally.exposure)
        table = self._table(quantity, level, None)
        for name, shape, share in (("lower", events, tail), ("upper", events + 1, 1 - tail)):
            count = np.where(shape > 0, special.gammaincinv(shape, share), 1e-200)
            params = assembly.space.layout.unravel(np.log(count / exposure))
            limit = np.ravel(evaluate(quantity.function, params))[: len(table)]
            table[name] = np.where(limit < 1e-100, 0.0, limit)
        return table

    def _replicator(self) -> Replicator:
        return replicator(self._assembly, self._estimate)

    def _trial(self, scale: float) -> Trial:
        refitted = self._refitted(scale)
        if not self._assembly.closed:
            return refitted
        form = ClosedForm.of(self._assembly, self._estimate, refitted.resampler)
        return Ratios(form, np.asarray(scale))

    def _study_resampler(self, scale: float) -> Resampler:
        return study_resampler(self._assembly, self._estimate, scale)


def _coefficients(rates: Intensities, transition: Array, column: Array, params: Params) -> Array:
    return rates.coefficients(params)[transition, column]


def _ratios(rates: Intensities, transition: Array, column: Array, params: Params) -> Array:
    estimable = jnp.where(column < 0, jnp.nan, 1.0)
    return estimable * jnp.exp(_coefficients(rates, transition, column, params))
