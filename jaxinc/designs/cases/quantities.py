"""What any result of a `CasesModel` can tell."""

import dataclasses
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, Literal, Self, TypeAlias, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

from jaxinc.arguments import as_numbers
from jaxinc.arrays import Array, Params
from jaxinc.designs.base import rate_ratios
from jaxinc.designs.cases.births import BirthGroups
from jaxinc.designs.cases.checks import trend_remedy
from jaxinc.designs.cases.masses import Masses
from jaxinc.errors import InputError, check_choice, option, warn
from jaxinc.inference.declared import also, quantity
from jaxinc.inference.hypotheses import wald_test
from jaxinc.inference.padding import as_many_as_before
from jaxinc.inference.quantity import Asked, Combined, Quantity, leading
from jaxinc.inference.results import Result, of_fit
from jaxinc.inference.schemes import Independent
from jaxinc.process.births import Births
from jaxinc.tables.axes import as_shown, combinations, mid_year
from jaxinc.tables.covariates import Values
from jaxinc.tables.matching import describe

# How many years before or after the window a projection may reach.
FARTHEST_YEAR = 100
# A projection that rests on births before the series for more than this share says so.
_MOST_GUESSED = 0.01

_FIXED_TOTAL = (
    "The number of cases is held fixed, so intervals for risks and counts are too narrow."
)
Total: TypeAlias = Literal["poisson", "fixed"]


_has_risk = attrgetter("_has_risk")


class OnsetResult(Result):
    """A curve of onset, from a register of cases or from follow-up.

    Ages are exact. `birth` matters only with a trend: a whole number means the middle of that year,
    and the default is the cases' mean year of birth. `covariates` are the values to report on, such
    as `{"sex": "male"}`: by default each category, with continuous covariates at their mean.
    """

    @also("follow_up_lifetime_risk", "Lifetime risk from follow-up")
    @quantity("Lifetime risk: the chance at birth of ever falling ill", default=_has_risk)
    def lifetime_risk(self, birth: Any = None, *, covariates: Values = None) -> Quantity:
        """The chance at birth of ever falling ill, allowing for death from other causes.

        It counts the ages that the register covers: for a register of children, childhood. If it is
        the diseased share of deaths, a fit's default interval is Clopper and Pearson's, "exact".
        """
        ages, profiles, keys = self._query(np.inf, birth, covariates)
        risk = self._risk(self._risk_function(ages, profiles), keys.drop(columns="age"))
        if "logit_risk" in self.params and hasattr(self, "bootstrap"):
            return dataclasses.replace(risk, finish=self._clopper_pearson, intervals=("exact",))
        return risk

    @also("follow_up_cumulative_risk", "Cumulative risk from follow-up")
    @quantity("Cumulative risk: the chance at birth of falling ill by each age", default=_has_risk)
    def cumulative_risk(
        self, age: Any = None, birth: Any = None, *, covariates: Values = None
    ) -> Quantity:
        """The chance at birth of falling ill by each `age`; by default at round ages."""
        return self._risk(*self._by_age(self._risk_function, age, birth, covariates))

    @quantity(
        "Age at onset: of those who ever fall ill, the share who do so by each age",
        default=lambda result: not result._has_risk,
    )
    def age_at_onset(
        self, age: Any = None, birth: Any = None, *, covariates: Values = None
    ) -> Quantity:
        """Of those who ever fall ill, the share who do so by each `age`."""
        share, keys = self._by_age(self._share, age, birth, covariates)
        return Quantity(eqx.Partial(_up_to_one, share), keys, "logit")

    @quantity("Mean age at onset in a birth cohort", default=True)
    def mean_age(self, birth: Any = None, *, covariates: Values = None) -> Quantity:
        """The mean age at onset in a birth cohort, which is not that of the register's cases."""
        ages, profiles, keys = self._query(np.inf, birth, covariates)
        function = Combined(
            jnp.divide, self._curve.moment(profiles), self._curve.risk(ages, profiles)
        )
        return Quantity(function, keys.drop(columns="age"))

    @quantity("Expected new cases in each year", name="onsets")
    def project(self, year: Any = None, *, covariates: Values = None) -> Quantity:
        """The expected number of new cases in each calendar `year`.

        By default the years are those of the window and the next 20. Births after the end of their
        series stay at the level of its last year, and any trend continues. The interval is for the
        expected number; it holds no doubt about the births or about whether the rates will last.

        It is for everyone together, or for each value in `covariates`, such as `{"sex": "male"}`.
        """
        model = self.model
        if not self._can_project:
            raise InputError(f"A projection needs the births. {model._remedy_without_births()}.")
        years = projection_years(year, model._register.window)
        function = self._onsets(years.astype(float), years + 1.0)
        if model._births.start > years.min() - self._curve.ages[1]:
            oldest = years.min() + 0.5 - model._births.start
            share = self._share(np.array([oldest]), np.array([model._births.start]))
            warn_of_guessed_births(1 - self._at_estimate(share)[0], years.min(), model._births)
        keys, members = self._groups_asked(covariates)
        if members.shape[1] > 1:
            function = eqx.Partial(_summed, members, function)
        keys = keys.merge(pd.DataFrame({"year": years}), how="cross")
        return Quantity(function, keys, "log")

    @property
    def _curve(self) -> Any:
        return self.model._curve

    @property
    def _groups(self) -> BirthGroups:
        return self.model._groups

    def _groups_asked(self, wanted: Values) -> tuple[pd.DataFrame, np.ndarray]:
        """The values asked for, and which groups of births each of them adds up."""
        keys = self._groups.covariates.profiles(wanted)[list(wanted or {})]
        own = self._groups.profiles[list(keys)]
        keys = keys.drop_duplicates(ignore_index=True) if wanted else keys[:1]
        members = (keys.to_numpy()[:, None] == own.to_numpy()).all(axis=2)
        for row in keys[~members.any(axis=1)].to_dict("records"):
            raise InputError(f"There are no births for {describe(row)}.")
        return keys, 1.0 * members

    def _onsets(self, start: np.ndarray, stop: np.ndarray) -> Any:
        model = self.model
        if "logit_risk" in self.params:  # In a steady state as many are born as die.
            yearly = model._deaths[1] / np.ptp(model._register.window)
            return eqx.Partial(_times_death_share, Combined(jnp.asarray, yearly * (stop - start)))
        return self._curve.onsets([each.continued() for each in self._groups.births], start, stop)

    def _share(self, ages: np.ndarray, profiles: np.ndarray) -> Any:
        ever = np.full(ages.size if self._curve.by_cohort else 1, np.inf)
        # Covariates multiply the risk at all ages alike.
        births = np.c_[profiles][:, :1]
        whole = self._curve.risk(ever, births[: ever.size])
        return Combined(jnp.divide, self._curve.risk(ages, births), whole)

    @property
    def _can_project(self) -> bool:
        return self.model._basis != "unknown"

    @property
    def _has_risk(self) -> bool:
        return self.model._basis == "known" or "logit_risk" in self.params

    def _risk_function(self, ages: np.ndarray, profiles: np.ndarray) -> Any:
        if not self._has_risk:
            raise InputError(
                "Cases alone give the age at onset, but no risk. "
                f"{self.model._remedy_without_births()} with their yearly number, or in a steady "
                f"state give the cases with the diseased share of {option('deaths')} instead."
            )
        if "logit_risk" in self.params:
            return eqx.Partial(_times_death_share, self._share(ages, profiles))
        return self._curve.risk(ages, profiles)

    def _risk(self, function: Any, keys: pd.DataFrame) -> Quantity:
        def finish(table: pd.DataFrame, asked: Asked) -> pd.DataFrame:
            if table.estimate.max() >= 1:
                table = self._table(Quantity(function, keys, "log"), asked.level, asked.interval)
            if self._curve.by_cohort and table.estimate.max() > 1:
                warn(
                    "The trend takes the risk of those born in "
                    f"{keys.birth[table.estimate.idxmax()]:g} to {table.estimate.max():.3g}. A "
                    "risk cannot exceed 1, so it cannot hold so far."
                )
            # Before the first case: the exact Poisson limit, at the age that the fewest could
            # reach.
            for row in np.flatnonzero((table.estimate == 0) & (table.get("age", 0) > 0)):
                table.loc[row, "upper"] = self._limit_without_cases(table.age[row], asked.level)
            return table

        return Quantity(function, keys, "logit", finish=finish)

    def _clopper_pearson(self, table: pd.DataFrame, asked: Asked) -> pd.DataFrame:
        if asked.interval not in (None, "exact"):
            return table
        (diseased, deaths), tail = self.model._deaths, (1 - asked.level) / 2
        return table.assign(
            lower=special.betaincinv(diseased, deaths - diseased + 1, tail),
            upper=special.betaincinv(diseased + 1, deaths - diseased, 1 - tail),
        )

    def _by_age(
        self, build: Callable[..., Any], age: Any, birth: Any, covariates: Values
    ) -> tuple[Any, pd.DataFrame]:
        """`build(ages, profiles)` and its keys. The round ages of the default are padded."""
        if age is not None:
            ages, profiles, keys = self._query(age, birth, covariates)
            return build(ages, profiles), keys
        usual = round_ages(*self._curve.ages)
        room = as_many_as_before("ages reported", usual)
        ages, profiles, keys = self._query(room, birth, covariates)
        keys = keys[np.arange(len(keys)) % room.size < usual.size].reset_index(drop=True)
        return leading(build(ages, profiles), len(keys), usual.size, room.size), keys

    def _limit_without_cases(self, age: float, level: float) -> float:
        model = self.model
        if model._basis != "known" or not isinstance(self._curve, Masses):
            return np.nan
        fewest = model._births.exposed(model._register.window, np.linspace(0, age, 200)).min()
        return min(1.0, -np.log((1 - level) / 2) / fewest) if fewest > 0 else 1.0

    def _query(
        self, age: Any, birth: Any, covariates: Values
    ) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
        """Every combination, with age running fastest, with its profile and its keys."""
        ages = as_numbers("age", age, infinite=True)
        if ages.min() < min(0, self._curve.ages[0]):
            raise InputError(f"An age cannot be negative; got {ages.min():g}.")
        if not self._curve.by_cohort and birth is not None:
            raise InputError(
                "Without a trend, all birth cohorts have the same risk. To estimate one, pass "
                f"{trend_remedy()}."
            )
        shown = np.zeros(1)
        if self._curve.by_cohort:
            usual = np.floor(self._curve.reference)
            shown = as_numbers("birth", usual if birth is None else birth)
        whom = self._groups.covariates.profiles(covariates)
        keys, group, cohort = combinations(whom, ages, shown)
        if self._curve.by_cohort:
            keys.insert(len(whom.columns), "birth", as_shown(shown)[cohort])
        x = self._groups.covariates.encode(whom)[group]
        return keys.age.to_numpy(), np.c_[mid_year(shown)[cohort], x], keys

    def _overview(self) -> pd.DataFrame:
        if self._has_risk:
            return self.cumulative_risk().rename(columns={"estimate": "cumulative_risk"})
        return self.age_at_onset().rename(columns={"estimate": "age_at_onset"})


class CasesResult(OnsetResult):
    """A result of a `CasesModel`."""

    _fixed_total = False

    @of_fit
    def bootstrap(
        self, replicates: int = 2000, *, seed: int = 0, total: Total = "poisson", **options: Any
    ) -> Self:
        """Estimate again from resampled cases. The result answers the same questions as the fit.

        Args:
            replicates: How many data sets to draw.
            seed: Replicate k depends on this and on k alone.
            total: "poisson" lets the number of cases vary, as it does between registers. "fixed"
                holds it, as Støvring and Wang did; intervals for risks are then far too narrow.
            options: Those of any bootstrap, such as `batch_size` and `progress`.
        """
        check_choice("total", total, get_args(Total))
        notes = [*self.notes, *[_FIXED_TOTAL] * (total == "fixed" and self.model._basis == "known")]
        origin = self._but(_fixed_total=total == "fixed", _notes=tuple(notes))
        return super(CasesResult, origin).bootstrap(replicates, seed=seed, **options)

    @of_fit
    def stationarity_test(self) -> pd.DataFrame:
        """Test that all birth cohorts have the same risk, against a log-linear trend.

        This is the Wald test of the trend in the model's own family, or in a spline if the model
        is nonparametric.

        Returns:
            One row: statistic, df, p_value.
        """
        fit = self if "trend" in self.params.get("onset", ()) else self.model._with_trend().fit()
        return wald_test(fit, _trend)

    @property
    def _scheme(self) -> Any:
        scheme = super()._scheme
        cases = (lambda own: own.parts[0]) if isinstance(scheme, Independent) else (lambda own: own)
        return eqx.tree_at(
            cases, scheme, dataclasses.replace(cases(scheme), fixed_total=self._fixed_total)
        )

    def _parameter_names(self) -> Sequence[str]:
        return self.model._space.names

    def _describe_fit(self) -> str:
        return super()._describe_fit() or self.model._describe()


class SmoothCasesResult(CasesResult):
    """A result of a `CasesModel` with a parametric or spline curve of onset."""

    @quantity("Density of the age at onset, among those who ever fall ill")
    def onset_density(
        self, age: Any = None, birth: Any = None, *, covariates: Values = None
    ) -> Quantity:
        """The density of the age at onset, among those who ever fall ill, per year of age."""

        def density(ages: np.ndarray, profiles: np.ndarray) -> Any:
            whole = self._curve.risk(np.full(ages.size, np.inf), profiles)
            return Combined(jnp.divide, self._curve.at(ages, profiles), whole)

        return Quantity(*self._by_age(density, age, birth, covariates), "log")

    @quantity(
        "Risk ratio for being born a year later",
        default=lambda result: "trend" in result.params["onset"],
    )
    def cohort_trend(self) -> Quantity:
        """The ratio of the risk at any age to that of people born a year earlier."""
        if "trend" not in self.params["onset"]:
            raise InputError(f"The model estimates no trend. Pass {trend_remedy()}.")
        return rate_ratios(self.model._space, ["onset"], [], ["trend"])

    @quantity(
        "Risk ratio, the same at all ages",
        default=lambda result: "effects" in result.params["onset"],
    )
    def risk_ratio(self) -> Quantity:
        """For each covariate `term`, the ratio of the risk of falling ill by any age."""
        if not self._groups.covariates.columns:
            raise InputError('The model has no covariates. Pass onset=Spline(covariates=["sex"]).')
        return rate_ratios(self.model._space, ["onset"], ["term"], ["effects"])


def round_ages(lower: float, upper: float) -> np.ndarray:
    """Up to about ten round numbers, from above `lower` to the first that reaches `upper`."""
    span = (upper - lower) or abs(upper) or 1.0
    steps = 10 ** np.floor(np.log10(span / 12)) * np.array([1, 2, 5, 10])
    step = steps[steps >= span / 12][0]
    last = np.ceil(upper / step)
    return np.round(step * np.arange(min(np.floor(lower / step) + 1, last), last + 1), 12)


def projection_years(year: Any, window: tuple[float, float]) -> np.ndarray:
    if year is None:
        return np.arange(np.floor(window[0]), np.ceil(window[1]) + 20).astype(int)
    years = as_numbers("year", year)
    beyond = np.maximum(window[0] - years, years - window[1])
    if np.any(years % 1 != 0) or beyond.max() >= FARTHEST_YEAR:
        raise InputError(
            f"The years of a projection must be whole calendar years within {FARTHEST_YEAR} of the "
            f"window, {window[0]:g} to {window[1]:g}."
        )
    return years.astype(int)


def warn_of_guessed_births(share: float, year: float, births: Births) -> None:
    if share > _MOST_GUESSED:
        warn(
            f"{share:.0%} of the projection for {year:g} is of people born before the births begin "
            f"in {births.start:.6g}. Those years are taken to be like the first."
        )


def _up_to_one(share: Any, params: Params) -> Array:
    """A share that is 1 but for rounding has no error."""
    value = share(params)
    return jnp.where(value > 1 - 1e-13, 1.0, value)


def _times_death_share(function: Any, params: Params) -> Array:
    return jax.nn.sigmoid(params["logit_risk"]) * function(params)


def _summed(members: Array, by_group: Any, params: Params) -> Array:
    return members @ by_group(params).reshape(members.shape[1], -1)


def _trend(params: Params) -> Array:
    return params["onset"]["trend"]
