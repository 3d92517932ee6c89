"""What a fit or a bootstrap of a prevalent cohort can tell."""

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxinc.arguments import as_numbers
from jaxinc.arrays import Array, Params
from jaxinc.designs.prevalent_cohort.census import Census
from jaxinc.designs.prevalent_cohort.data import Cohort
from jaxinc.designs.prevalent_cohort.parametric import ParametricEstimator, with_bands
from jaxinc.errors import InputError, check_choice, option
from jaxinc.inference.declared import also, quantity
from jaxinc.inference.estimators import Estimator
from jaxinc.inference.padding import as_many_as_before
from jaxinc.inference.quantity import Asked, Quantity, leading
from jaxinc.inference.results import Result
from jaxinc.likelihoods.prevalent_cohort import Cases, Screening
from jaxinc.tables.times import TIE_TOLERANCE

Per: TypeAlias = Literal["population", "disease_free"]


def _has_prevalence(result: Any) -> bool:
    return result._cohort.has_prevalence


def _by_age(result: Any) -> bool:
    return result._cohort.census is not None


def _incidence_by_age(result: Any) -> bool:
    return _has_prevalence(result) and _by_age(result)


def _overall(result: Any) -> bool:
    """A model with covariates and a census reports by age alone."""
    return not (_by_age(result) and result.model._covariates.columns)


class CohortResult(Result):
    """A result of a `PrevalentCohortModel`.

    `by_age=True` needs a census, and gives a row for each band of age at onset, from `age` to
    `age_end`.
    """

    @also(
        "incidence_disease_free",
        "Incidence per disease-free person-year (or other unit)",
        default=_has_prevalence,
        per="disease_free",
    )
    @also(
        "incidence_by_age",
        "Incidence by age at onset, per person-year of the whole population",
        default=_incidence_by_age,
        per="population",
        by_age=True,
    )
    @also(
        "incidence_disease_free_by_age",
        "Incidence by age at onset, per disease-free person-year",
        default=lambda result: (
            _incidence_by_age(result) and result._census().current_band is not None
        ),
        per="disease_free",
        by_age=True,
    )
    @quantity(
        "Incidence per person-year (or other unit of time) of the whole population",
        default=_has_prevalence,
        per="population",
    )
    def incidence(self, *, per: Per = "population", by_age: bool = False) -> Quantity:
        """New cases per person-year, or per unit of whatever the times are in, at the survey.

        Args:
            per: Whose person-years: those of the whole "population", as in the paper, or of the
                "disease_free". The table says which in its column `per`.
        """
        check_choice("per", per, get_args(Per))
        screening, keys, share = self._screening(), pd.DataFrame(index=[0]), None
        if by_age:
            census = self._census()
            keys, share = census.keys(), census.share
            if per == "disease_free" and census.current_band is None:
                raise InputError(
                    "The disease-free in each band depend on the cases' ages at the survey. Give "
                    "onset_age as an age, not as a band."
                )
        keys.insert(0, "per", per)
        function = eqx.Partial(_incidence, self._cases, screening, share, per == "disease_free")
        return Quantity(function, keys, "log", finish=_refuse_too_many_cases)

    @quantity("Prevalence, as a share", default=_has_prevalence)
    def prevalence(self) -> Quantity:
        """The share of the population that has the disease at the survey."""
        function = eqx.Partial(Screening.prevalence, self._screening())
        return Quantity(function, pd.DataFrame(index=[0]), "logit")

    @also("mean_duration_by_age", "Mean duration by age at onset", default=_by_age, by_age=True)
    @quantity("Mean duration from onset to death", default=_overall)
    def mean_duration(
        self, *, by_age: bool = False, covariates: Mapping[str, Any] | None = None
    ) -> Quantity:
        """The mean time from onset to death among new cases, free of length bias.

        Args:
            covariates: The values to report on, such as `{"sex": "male"}`. By default each
                category, with continuous covariates at their mean. A model with covariates and a
                census always reports by age.
        """
        keys, band, x, pooled = self._profiles(by_age, covariates)
        function = eqx.Partial(_mean, self._cases, pooled, band, x)
        return Quantity(function, keys, "log")

    @also("survival_by_age", "Survival by age at onset", default=_by_age, by_age=True)
    @quantity("Survival from onset", default=_overall)
    def survival(
        self, time: Any = None, *, by_age: bool = False, covariates: Mapping[str, Any] | None = None
    ) -> Quantity:
        """The chance that a new case lives longer than `time` after onset.

        Args:
            time: By default, a few round times within the data. If the longest time is censored,
                Vardi's estimate is empty from there on.
            covariates: As in `mean_duration`.
        """
        times, reached = times_asked(self._cohort, time)
        keys, band, x, pooled = self._profiles(by_age, covariates)
        known = self.model._known_until[band]
        if pooled is not None:
            known = known[[self._cohort.band[self._cohort.total.argmax()]]]
        function = eqx.Partial(_survival, self._cases, pooled, band, x, reached, known)
        keys = keys.merge(pd.DataFrame({"time": times}), how="cross")
        wanted = leading(function, len(keys), times.size, reached.size)
        size = 64 * len(keys) * self.model._parametric
        return Quantity(wanted, keys, "logit", size)

    @property
    def _cohort(self) -> Cohort:
        return self.model._cohort

    @property
    def _cases(self) -> Cases:
        return self.model._likelihood.cases

    def _screening(self) -> Screening:
        if not self._cohort.has_prevalence:
            raise InputError(
                f"Incidence and prevalence need {option('screened')}, {option('prevalence')}, or a "
                "row for everyone screened, with a column diseased."
            )
        return self.model._likelihood.screening

    def _census(self) -> Census:
        if self._cohort.census is None:
            raise InputError(f"Results by age at onset need {option('census')}.")
        return self._cohort.census

    def _profiles(
        self, by_age: bool, wanted: Mapping[str, Any] | None
    ) -> tuple[pd.DataFrame, np.ndarray, np.ndarray, Screening | None]:
        """The keys, bands and terms to report on; and the screening, if bands are to be pooled."""
        cohort, covariates = self._cohort, self.model._covariates
        profiles = covariates.profiles(wanted)
        band = np.tile(np.arange(cohort.bands), len(profiles))
        x = with_bands(np.repeat(covariates.encode(profiles), cohort.bands, 0), band, cohort.bands)
        if by_age or (cohort.census is not None and covariates.columns):
            for name in {"age", "age_end"} & set(profiles):
                raise InputError(f"The results have a column {name!r} of their own. Rename yours.")
            return profiles.merge(self._census().keys(), how="cross"), band, x, None
        return profiles, band, x, self.model._likelihood.screening if cohort.bands > 1 else None

    def _main_results(self, level: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        tables = {"mean_duration": self.mean_duration(level=level, interval=interval)}
        if self._cohort.has_prevalence:
            tables["prevalence"] = self.prevalence(level=level, interval=interval)
            incidence = self.incidence(level=level, interval=interval).drop(columns="per")
            tables["incidence (whole population)"] = incidence
        table = pd.concat(tables, names=["term"]).reset_index(level=0).reset_index(drop=True)
        return table.astype(dict.fromkeys(table.columns[:-4], object)).fillna(
            dict.fromkeys(table.columns[:-4], "")
        )


class ParametricCohortResult(CohortResult):
    """A result of a `PrevalentCohortModel` with a parametric duration."""

    @quantity(
        "Change in log incidence per unit of time", default=lambda result: "growth" in result.params
    )
    def growth(self) -> Quantity:
        """The change in log incidence per unit of time: 0.02 is a rise of about 2% a year."""
        if "growth" not in self.params:
            raise InputError(f"The model has no growth to estimate. Pass {option('growth', True)}.")
        return Quantity(_growth, pd.DataFrame(index=[0]))

    @quantity("Ratio of death rates", default=lambda result: result._ratio() == "hazard")
    def hazard_ratio(self) -> Quantity:
        """The ratio of death rates for each `term`, but for gamma and log-normal durations."""
        if not self.model._likelihood.cases.duration.proportional_hazards:
            raise InputError("This duration has no constant hazard ratio. Use time_ratio().")
        return Quantity(_ratio, self._terms(), "log")

    @quantity("Ratio of durations", default=lambda result: result._ratio() == "time")
    def time_ratio(self) -> Quantity:
        """The ratio of durations for each `term`, for a duration whose covariates stretch time."""
        cases, keys = self.model._likelihood.cases, self._terms()
        if not cases.duration.accelerated:
            raise InputError("This duration has no constant time ratio. Use hazard_ratio().")
        function = eqx.Partial(_time_ratio, cases)
        return Quantity(function, keys, "log")

    def _terms(self) -> pd.DataFrame:
        if not self.model._terms:
            raise InputError(f"The model has no covariates. Pass {option('covariates')}.")
        return pd.DataFrame({"term": self.model._terms})

    def _ratio(self) -> str | None:
        """The kind of ratio that a report has."""
        kind = "hazard" if self.model._likelihood.cases.duration.proportional_hazards else "time"
        return kind if self.model._terms else None

    def _estimator(self) -> Estimator:
        return ParametricEstimator.of(self.model, self._estimate)

    def _overview(self) -> pd.DataFrame:
        table = self._main_results()
        if "growth" in self.params:
            keys = dict.fromkeys(table.columns[1:-4], "")
            table = pd.concat([table, self.growth().assign(term="growth", **keys)])
        return table


def times_asked(cohort: Cohort, time: Any) -> tuple[np.ndarray, np.ndarray]:
    """The times as given, and moved just past any time in the data with which they are tied.

    Padding may follow the second, since the number of default times differs between tables.
    """
    if usual := time is None:
        longest = np.quantile(cohort.total, 0.9)
        steps = 10 ** np.floor(np.log10(longest / 8)) * np.array([1, 2, 5, 10])
        step = steps[np.searchsorted(steps, longest / 8)]
        time = [float(f"{k * step:.3g}") for k in range(1, int(longest / step) + 1)]
    times = as_numbers("time", time)
    if times.min() < 0:
        raise InputError(f"time counts from onset, so it cannot be negative; got {times.min():g}.")
    moved = np.where(times > 0, times + TIE_TOLERANCE * cohort.total.max(), 0.0)
    return times, as_many_as_before("times reported", moved) if usual else moved


def _onsets(cases: Cases, screening: Screening, params: Params) -> Array:
    """The onsets in each band, per unit of time and per prevalent case of any band."""
    return screening.onset_band @ jnp.exp(screening.log_shares(params)) * cases.turnover(params)


def _incidence(
    cases: Cases, screening: Screening, share: Array | None, disease_free: bool, params: Params
) -> Array:
    prevalence = screening.prevalence(params)
    onsets = prevalence * _onsets(cases, screening, params)
    if share is None:
        return jnp.sum(onsets) / (1 - disease_free * prevalence)
    diseased = prevalence * screening.current_band @ jnp.exp(screening.log_shares(params))
    people = share - disease_free * diseased
    return onsets / jnp.where(people > 0, people, jnp.nan)


def _pool(cases: Cases, screening: Screening | None, params: Params, values: Array) -> Array:
    """The average of the bands' values over new cases."""
    if screening is None:
        return values
    onsets = _onsets(cases, screening, params)
    return (onsets @ values / jnp.sum(onsets))[None]


def _mean(cases: Cases, pooled: Screening | None, band: Array, x: Array, params: Params) -> Array:
    return _pool(cases, pooled, params, cases.mean(params, band, x))


def _survival(
    cases: Cases,
    pooled: Screening | None,
    band: Array,
    x: Array,
    times: Array,
    known_until: Array,
    params: Params,
) -> Array:
    survival = _pool(cases, pooled, params, cases.survival(params, band, x, times))
    return jnp.where(times < known_until[:, None], jnp.minimum(survival, 1.0), jnp.nan)


def _growth(params: Params) -> Array:
    return params["growth"]


def _ratio(params: Params) -> Array:
    return jnp.exp(params["duration"]["effects"])


def _time_ratio(cases: Any, params: Params) -> Array:
    effects = params["duration"]["effects"]
    means = cases.duration.mean(params["duration"], jnp.append(0.0, effects))
    return means[1:] / means[0]


def _refuse_too_many_cases(table: pd.DataFrame, asked: Asked) -> pd.DataFrame:
    if table.estimate.isna().any():
        raise InputError(
            f"From age {table.age[table.estimate.isna()].iloc[0]:g}, there are more cases than "
            "the census allows people. If the old were oversampled, give sampling weights."
        )
    return table
