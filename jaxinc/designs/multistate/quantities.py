"""What a fit or a bootstrap of a multistate model can tell."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxinc.arrays import Array, Params, float64
from jaxinc.designs.multistate.averages import Ages, averages, warn_of_other_years, warn_outside
from jaxinc.designs.multistate.checks import check_constant
from jaxinc.designs.multistate.comparisons import Comparison, with_exact_limits
from jaxinc.designs.multistate.contrasts import covariate_of
from jaxinc.designs.multistate.covariates import Profiles, values_option
from jaxinc.designs.multistate.fitting import poisson_limits, ratio_limits, upper_limits
from jaxinc.designs.multistate.occupancy import occupancy
from jaxinc.designs.multistate.sampling import ClosedForm, ClosedFormStudy
from jaxinc.designs.multistate.standards import Standard
from jaxinc.designs.multistate.states import Arguments, Kind, StateResult, question
from jaxinc.errors import InputError, collect_notes, warn
from jaxinc.follow_up.graph import Transition
from jaxinc.inference.declared import Answer, Stacked, also, quantity
from jaxinc.inference.estimate import NEARLY_ZERO
from jaxinc.inference.estimators import Estimator, Replicate
from jaxinc.inference.hypotheses import wald_test
from jaxinc.inference.padding import is_sharing
from jaxinc.inference.profile import AroundMaximum
from jaxinc.inference.quantity import Asked, Quantity
from jaxinc.inference.results import of_fit
from jaxinc.inference.studies.replicates import LikelihoodStudy, Study
from jaxinc.likelihoods.multistate import Intensities, is_stepwise
from jaxinc.tables.covariates import Values

_MOST_DERIVATIVES = 100_000_000


class MultistateResult(StateResult):
    """A result of a `MultistateModel`.

    `covariates` says whom to report on, as in `{"sex": "male"}`. It
    takes one or more values of each stratum and covariate, and of `year` or `birth` and `duration`
    if the rates depend on them. By default: every stratum and category, other covariates at their
    mean, the middle year, and a duration of 0. A whole `year` or `birth` means the middle of that
    year. A covariate that is a function of age or of the year follows it, unless it is given.
    """

    _has_rates = True

    @quantity("Events per person-year (or per unit of time)", default=True)
    def rate(self, age: Any = None, *, covariates: Values = None) -> Answer:
        """Events per unit of time at risk, for each transition.

        A band without events has a rate of 0 and an exact upper limit. One without exposure is
        empty. A fit whose rates are events over exposure also takes `interval="exact"`.

        Args:
            age: Exact ages. By default, the mean over each band from `age` to `age_end`, weighted
                by the stratum's time at risk.
        """
        frame, profiles = self._frame, self._frame.matrix.profiles(covariates)
        if age is None:
            return self._with_exact_limits(self._averaged(Ages.bands(frame, profiles), profiles))

        def at(ages: Any) -> Quantity:
            exact = Ages.exact(frame, ages)
            warn_outside(frame, exact.keys.age.to_numpy())
            return self._with_exact_limits(self._averaged(exact, profiles))

        return self._in_blocks(at, age, covariates)

    @quantity("Rate ratio", default=lambda result: any(result._frame.binding.ratios))
    def rate_ratio(self) -> Quantity:
        """For each transition, the ratio for each covariate `term`, period and time in state.

        A trend's ratio is per year. A reference band has a ratio of 1. Where one of two groups has
        no events the ratio is 0 or infinite, and its other limit is an exact one.
        """
        binding, graph = self._frame.binding, self._frame.data.graph
        rows = [(k, term, *r) for k, own in enumerate(binding.ratios) for term, r in own.items()]
        if not rows:
            raise InputError(
                "The model has no covariates, periods, "
                "time in state or estimated trend. To compare "
                "transitions or strata, use compare()."
            )
        transition, matrix, column, against, step, events = map(np.array, zip(*rows, strict=True))
        keys = graph.keys().iloc[transition].assign(term=matrix)
        logs = eqx.Partial(_log_ratios, binding.intensities, transition, column, against)

        def finish(table: pd.DataFrame, asked: Asked) -> pd.DataFrame:
            zero, infinite = table.estimate == 0, np.isinf(table.estimate)
            if (zero | infinite).any() and not self._frame.data.sampled:
                limit = ratio_limits(self._frame, self.params, logs, events, asked.level) ** (
                    1 / step
                )
                table.loc[zero, "upper"] = limit[zero]
                table.loc[infinite, "lower"] = limit[infinite]
            return table

        return Quantity(eqx.Partial(_ratios, logs, step), keys, "log", finish=finish)

    @quantity("Directly standardised rate")
    def standardised_rate(self, standard: Any = "pooled", *, covariates: Values = None) -> Quantity:
        """Each transition's rate, directly standardised for age.

        Args:
            standard: "pooled" for all time at risk in the data, "europe" for the European
                Standard Population of 2013, a table with `age` and `population`, or one weight
                for each band. Ages that the data do not cover are left out of it. A table's
                groups, such as the sexes, are added up, and it must be of one year.
        """
        frame, profiles = self._frame, self._frame.matrix.profiles(covariates)
        if not isinstance(standard, Standard):
            standard = Standard.of([self.model], standard, covariates)

        def finish(table: pd.DataFrame, asked: Asked) -> pd.DataFrame:
            empty = table.estimate.isna().to_numpy().reshape(len(profiles), -1)
            if empty[:, ~frame.one_rate].any():
                warn(
                    "Some standardised rates are empty, since nobody was at risk in a band that "
                    "has weight. Use wider bands, or limit the ages with the outer cuts."
                )
            return table

        return dataclasses.replace(self._averaged(standard.ages(frame), profiles), finish=finish)

    @also("difference", "Difference of the rates compared, by band", overall=False)
    @also("crude_ratio", "Crude ratio of the rates compared", overall=True)
    @also("crude_difference", "Crude difference of the rates compared", overall=True)
    @also("adjusted_ratio", "Ratio of the rates compared, adjusted for age", overall=True)
    @also("adjusted_difference", "Difference of the rates compared, adjusted for age", overall=True)
    @quantity("Ratio of the rates compared, by band", name="ratio", overall=False)
    def compare(
        self,
        transition: Transition,
        reference: Transition | None = None,
        *,
        between: Mapping[str, Sequence[Any]] | None = None,
        overall: bool = False,
        covariates: Values = None,
    ) -> Stacked:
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
        comparison = Comparison(self._frame, transition, reference, between, covariates)
        return Stacked(comparison.overall()) if overall else _ByBand(comparison, self)

    @of_fit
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
        comparison = Comparison(self._frame, transition, reference, between, covariates)
        tests = {k: wald_test(self, *f) for k, f in comparison.hypotheses(self.params).items()}
        if self._frame.closed and self._estimate.errors == "model":
            tests["likelihood_ratio"] = comparison.likelihood_ratio()
        found = [row.assign(test=name) for name, row in tests.items() if row is not None]
        if not found:
            raise InputError("There is nothing to test: no band has events and both sides at risk.")
        return pd.concat(found, ignore_index=True)[["test", "statistic", "df", "p_value"]]

    @of_fit
    @float64
    def test_terms(self) -> pd.DataFrame:
        """A Wald test for each transition and covariate, with all of its categories together."""
        binding, rows = self._frame.binding, []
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

    @property
    def _later_may_be_empty(self) -> bool:
        """Whether to compile now what a later group needs for a band without events."""
        baselines = self._frame.binding.intensities.baselines
        return is_sharing() and any(is_stepwise(each) for each in baselines)

    def _averaged(self, ages: Ages, profiles: Profiles) -> Quantity:
        frame, graph = self._frame, self._frame.data.graph
        frame.matrix.refuse_advancing(profiles, over_time=False)
        warn_of_other_years(frame, profiles, ages.age)
        function = averages(frame, profiles, ages, np.arange(len(graph)))
        keys = profiles.keys(graph.keys(), ages.keys)
        return Quantity(ages.own(function, len(keys)), keys, "log")

    def _with_exact_limits(self, rates: Quantity) -> Quantity:
        """For a quantity that rises with the rates: exact limits where it is 0, or on request."""
        frame, is_fit = self._frame, isinstance(self._uncertainty, AroundMaximum)

        def finish(table: pd.DataFrame, asked: Asked) -> pd.DataFrame:
            if asked.interval == "exact":
                if not frame.closed or frame.data.sampled or self._estimate.errors != "model":
                    raise InputError(
                        "Exact limits need rates that are Poisson counts over exposure: piecewise "
                        "or constant, without covariates, trend, weights or clusters."
                    )
                lower, upper = poisson_limits(frame, rates, asked.level)
                return table.assign(lower=lower, upper=upper)
            if (empty := table.estimate == 0).any() or self._later_may_be_empty:
                table.loc[empty, "upper"] = upper_limits(frame, self.params, rates, asked.level)[
                    empty
                ]
            return table

        return dataclasses.replace(rates, finish=finish, intervals=("exact",) * is_fit)

    def _state_quantity(
        self, kind: Kind, asked: Arguments, covariates: Values, *, plotted: bool = False
    ) -> Quantity:
        frame = self._frame
        wanted = question(frame, kind, *asked)
        profiles = frame.matrix.profiles(covariates)
        frame.matrix.refuse_advancing(profiles, over_time=True)
        doubt = check_constant(frame, wanted.moves, self.params)
        if doubt and not plotted:  # A plot says it in its title.
            warn(doubt)
        quantity = occupancy(frame, profiles, wanted, self.params)
        size = quantity.working_size // 8 * self._derivatives
        if size > _MOST_DERIVATIVES and not plotted:
            raise InputError(
                f"These intervals need {size:,} derivatives at once, and the limit is "
                f"{_MOST_DERIVATIVES:,}. Use fewer bands, choose some groups as in "
                f"{values_option('sex', 'male')}, or use a bootstrap."
            )
        return quantity

    def _overview(self) -> pd.DataFrame:
        values = self._frame.matrix.reference_values()
        if self._frame.matrix.advancing:
            return self.summary()
        return self.rate(covariates=values).rename(columns={"estimate": "rate"})

    @property
    def _derivatives(self) -> int:
        return self._estimate.x.size if isinstance(self._uncertainty, AroundMaximum) else 1

    def _estimator(self) -> Estimator:
        frame = self._frame
        return ClosedForm.of(frame, self._estimate) if frame.closed else super()._estimator()

    def _study(self, scale: float) -> Study:
        study = LikelihoodStudy.of(self._estimate, self._scheme, scale)
        if not self._frame.closed:
            return study
        return ClosedFormStudy(
            ClosedForm.of(self._frame, self._estimate), study.draw, np.asarray(scale)
        )

    def _replicator(self, bayesian: bool = False) -> Replicate:
        if self._frame.data.aggregated and not self._frame.data.banded:
            warn(
                "The follow-up is tabulated, so the bootstrap draws Poisson counts of events and "
                "does not resample people. It does not allow for people who differ in their rates."
            )
        return super()._replicator()


class _ByBand(Stacked):
    """A comparison in each band, with exact limits where one side has no events."""

    def __init__(self, comparison: Comparison, result: MultistateResult) -> None:
        super().__init__(comparison.by_band())
        self._comparison, self._result = comparison, result

    def table(
        self, of: Callable[[Quantity], pd.DataFrame], level: float, interval: str | None
    ) -> pd.DataFrame:
        table, comparison = super().table(of, level, interval), self._comparison
        empty = np.isin(table.estimate[table.quantity == "ratio"].fillna(0), [0, np.inf]).any()
        if not (empty or self._result._later_may_be_empty):
            return table
        keys = pd.DataFrame(index=range(len(table) // 2))
        sides = (comparison.bands[0].own(side, len(keys)) for side in comparison.sides)
        with collect_notes(quiet=not empty):
            first, second = (
                of(self._result._with_exact_limits(Quantity(f, keys, "log"))) for f in sides
            )
        return with_exact_limits(table, first, second, level) if empty else table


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
