"""What a fit or a bootstrap of a multistate model can tell."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxinc.arguments import as_level
from jaxinc.arrays import Array, Params, float64
from jaxinc.designs.multistate.comparisons import Comparison, with_exact_limits
from jaxinc.designs.multistate.contrasts import covariate_of
from jaxinc.designs.multistate.exact_limits import poisson_limits, ratio_limits, upper_limits
from jaxinc.designs.multistate.graph import Transition
from jaxinc.designs.multistate.occupancy import occupancy
from jaxinc.designs.multistate.one_rate import check_constant
from jaxinc.designs.multistate.queries import Ages, averages, warn_of_other_years, warn_outside
from jaxinc.designs.multistate.questions import Kind, question
from jaxinc.designs.multistate.resampling import ClosedForm, replicator
from jaxinc.designs.multistate.standards import Standard
from jaxinc.designs.multistate.states import Arguments, StateQuantities, Values
from jaxinc.designs.multistate.terms import Profiles, values_option
from jaxinc.designs.multistate.trials import Ratios, study_resampler
from jaxinc.errors import InputError, collect_notes, warn
from jaxinc.inference.estimate import NEARLY_ZERO
from jaxinc.inference.hypotheses import wald_test
from jaxinc.inference.quantity import Quantity
from jaxinc.inference.replicates import Replicator, Resampler
from jaxinc.inference.results import Bootstrap, Fit
from jaxinc.inference.trials import Trial
from jaxinc.likelihoods.multistate import Intensities, is_stepwise
from jaxinc.padding import is_sharing

_MOST_DERIVATIVES = 100_000_000


class MultistateQuantities(StateQuantities):
    """The quantities of a `MultistateModel`.

    Each returns a table of its keys, then estimate, se, lower and upper, and takes `level` and
    `interval` as `derive` does. `covariates` says whom to report on, as in `{"sex": "male"}`. It
    takes one or more values of each stratum and covariate, and of `year` or `birth` and `duration`
    if the rates depend on them. By default: every stratum and category, other covariates at their
    mean, the middle year, and a duration of 0. A whole `year` or `birth` means the middle of that
    year. A covariate that is a function of age or of the year follows it, unless it is given.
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
            age: Exact ages. By default, the mean over each band from `age` to `age_end`, weighted
                by the stratum's time at risk.
        """
        assembly, profiles = self._assembly, self._assembly.terms.profiles(covariates)
        if age is None:
            return self._rates(
                self._averaged(Ages.bands(assembly, profiles), profiles), level, interval
            )

        def at(ages: Any) -> pd.DataFrame:
            exact = Ages.exact(assembly, ages)
            warn_outside(assembly, exact.keys.age.to_numpy())
            return self._rates(self._averaged(exact, profiles), level, interval)

        return self._in_blocks(at, age, covariates, interval)

    @float64
    def standardised_rate(
        self,
        standard: Any = "pooled",
        *,
        covariates: Values = None,
        level: float = 0.95,
        interval: str | None = None,
    ) -> pd.DataFrame:
        """Each transition's rate, directly standardised for age.

        Args:
            standard: "pooled" for all time at risk in the data, "europe" for the European
                Standard Population of 2013, a table with `age` and `population`, or one weight
                for each band. Ages that the data do not cover are left out of it. A table's
                groups, such as the sexes, are added up, and it must be of one year.
        """
        assembly, profiles = self._assembly, self._assembly.terms.profiles(covariates)
        if not isinstance(standard, Standard):
            standard = Standard.of([assembly], standard, covariates)
        quantity = self._averaged(standard.ages(assembly), profiles)
        table = self._rates(quantity, level, interval, exact=False)
        if table.estimate.isna().to_numpy().reshape(len(profiles), -1)[:, ~assembly.one_rate].any():
            warn(
                "Some standardised rates are empty, since nobody was at risk in a band that has "
                "weight. Use wider bands, or limit the ages with the outer cuts."
            )
        return table

    @float64
    def rate_ratio(self, *, level: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """For each transition, the ratio for each covariate `term`, period and time in state.

        A trend's ratio is per year. A reference band has a ratio of 1. Where one of two groups has
        no events the ratio is 0 or infinite, and its other limit is an exact one.
        """
        binding, graph = self._assembly.binding, self._assembly.data.graph
        rows = [(k, term, *r) for k, own in enumerate(binding.ratios) for term, r in own.items()]
        if not rows:
            raise InputError(
                "The model has no covariates, periods, "
                "time in state or estimated trend. To compare "
                "transitions or strata, use compare()."
            )
        transition, terms, column, against, step, events = map(np.array, zip(*rows, strict=True))
        keys = graph.keys().iloc[transition].assign(term=terms)
        logs = eqx.Partial(_log_ratios, binding.intensities, transition, column, against)
        table = self._table(
            Quantity(eqx.Partial(_ratios, logs, step), keys, "log"), level, interval
        )
        zero, infinite = table.estimate == 0, np.isinf(table.estimate)
        if (zero | infinite).any() and not self._assembly.data.sampled:
            limit = ratio_limits(self._assembly, self.params, logs, events, level) ** (1 / step)
            table.loc[zero, "upper"], table.loc[infinite, "lower"] = limit[zero], limit[infinite]
        return table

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
            overall: Give `crude_ratio` and `crude_difference`, which weight each side's ages by
                its own exposure, and `adjusted_ratio` and `adjusted_difference`, which give both
                the weights of Mantel and Haenszel. Those are empty if the model has one rate for
                all ages only because it was given no bands.
        """
        comparison = Comparison(self._assembly, transition, reference, between, covariates)
        if overall:
            return self._stacked(comparison.overall(), level, interval)
        table = self._stacked(comparison.by_band(), level, interval)
        empty = np.isin(table.estimate[table.quantity == "ratio"].fillna(0), [0, np.inf]).any()
        if not (empty or self._later_may_be_empty):
            return table
        keys = pd.DataFrame(index=range(len(table) // 2))
        sides = (comparison.bands[0].own(side, len(keys)) for side in comparison.sides)
        with collect_notes(quiet=not empty):
            first, second = (self._rates(Quantity(f, keys, "log"), level, interval) for f in sides)
        return with_exact_limits(table, first, second, level) if empty else table

    @property
    def _later_may_be_empty(self) -> bool:
        """Whether to compile now what a later group needs for a band without events."""
        baselines = self._assembly.binding.intensities.baselines
        return is_sharing() and any(is_stepwise(each) for each in baselines)

    def _averaged(self, ages: Ages, profiles: Profiles) -> Quantity:
        assembly, graph = self._assembly, self._assembly.data.graph
        assembly.terms.refuse_advancing(profiles, over_time=False)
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
            upper = upper_limits(self._assembly, self.params, quantity, level)
            table.loc[empty, "upper"] = upper[empty]
        return table

    def _state_quantity(
        self, kind: Kind, asked: Arguments, covariates: Values, *, plotted: bool = False
    ) -> Quantity:
        assembly = self._assembly
        wanted = question(assembly, kind, *asked)
        profiles = assembly.terms.profiles(covariates)
        assembly.terms.refuse_advancing(profiles, over_time=True)
        doubt = check_constant(assembly, wanted.moves, self.params)
        if doubt and not plotted:  # A plot says it in its title.
            warn(doubt)
        quantity = occupancy(assembly, profiles, wanted, self.params)
        size = quantity.working_size // 8 * self._derivatives
        if size > _MOST_DERIVATIVES and not plotted:
            raise InputError(
                f"These intervals need {size:,} derivatives at once, and the limit is "
                f"{_MOST_DERIVATIVES:,}. Use fewer bands, choose some groups as in "
                f"{values_option('sex', 'male')}, or use a bootstrap."
            )
        return quantity

    def _overview(self) -> pd.DataFrame:
        values = self._assembly.terms.reference_values()
        if self._assembly.terms.advancing:
            return self.summary()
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

        `wald_overall` tests the adjusted ratio, which with a single band is the crude one, and
        `wald` the log ratio in every band. Where the rates are events over exposure there are also
        `chi_square`, the test of Weißbach et al. on the differences, and with the model's own
        errors `likelihood_ratio`.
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
        pairs = [
            (k, r.column, r.against) for k, own in enumerate(binding.ratios) for r in own.values()
        ]
        function = eqx.Partial(_log_ratios, binding.intensities, *np.transpose(pairs))
        ratios = ratios.assign(term=ratios.term.map(covariate_of))
        for key, own in ratios[ratios.se > 0].groupby(["from", "to", "term"], sort=False):
            rows.append((*key, *wald_test(self, function, own.index).iloc[0]))
        tests = pd.DataFrame(rows, columns=["from", "to", "term", "statistic", "df", "p_value"])
        return tests.astype({"df": int})

    def _rates(
        self, quantity: Quantity, level: float, interval: str | None, *, exact: bool = True
    ) -> pd.DataFrame:
        if interval != "exact" or not exact:
            return super()._rates(quantity, level, interval, exact=exact)
        assembly = self._assembly
        if not assembly.closed or assembly.data.sampled or self._estimate.errors != "model":
            raise InputError(
                "Exact limits need rates that are Poisson counts over exposure: piecewise or "
                "constant, without covariates, trend, weights or clusters."
            )
        table = self._table(quantity, level, None)
        lower, upper = poisson_limits(assembly, quantity, as_level(level))
        return table.assign(lower=lower, upper=upper)

    @property
    def _derivatives(self) -> int:
        return self._assembly.space.layout.size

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


def _log_ratios(
    rates: Intensities, transition: Array, column: Array, against: Array, params: Params
) -> Array:
    effects = jnp.pad(rates.coefficients(params), ((0, 0), (0, 1)))
    found = effects[transition, column] - effects[transition, against]
    return jnp.where(column < 0, jnp.nan, found)


def _ratios(logs: Callable[[Params], Array], step: Array, params: Params) -> Array:
    """A ratio of 0 or ∞ stays so, whatever the step between a covariate's two values."""
    found = logs(params)
    return jnp.exp(found / jnp.where(jnp.abs(found) > -np.log(NEARLY_ZERO), jnp.sign(step), step))
