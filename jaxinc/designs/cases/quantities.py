"""What any result of a `CasesModel` can tell."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxinc.arguments import as_level, as_numbers
from jaxinc.arrays import Array, Params
from jaxinc.designs.axes import as_shown, mid_year
from jaxinc.designs.cases.masses import Masses
from jaxinc.designs.cases.stationarity import trend_remedy
from jaxinc.errors import InputError, option, warn
from jaxinc.inference.quantity import Quantity
from jaxinc.inference.results import Result
from jaxinc.inference.weighted.padding import at_estimate
from jaxinc.process.births import Births

_MOST_ROWS = 20_000
# How many years before or after the window a projection may reach.
FARTHEST_YEAR = 100
# A projection that rests on births before the series for more than this share says so.
_MOST_GUESSED = 0.01


class CasesQuantities(Result):
    """The quantities of a `CasesModel`.

    Each returns a table of its keys, then estimate, se, lower and upper, and takes `level` and
    `interval` as `derive` does. Ages are exact. `birth` matters only with a trend: a whole number
    means the middle of that year, and the default is the cases' mean year of birth.
    """

    def lifetime_risk(
        self, birth: Any = None, *, level: float = 0.95, interval: str | None = None
    ) -> pd.DataFrame:
        """The chance at birth of ever falling ill, allowing for death from other causes.

        It counts the ages that the register covers: for a register of children, childhood.
        """
        ages, births, keys = self._query(np.inf, birth)
        return self._risk(ages, births, keys.drop(columns="age"), level, interval)

    def cumulative_risk(
        self,
        age: Any = None,
        birth: Any = None,
        *,
        level: float = 0.95,
        interval: str | None = None,
    ) -> pd.DataFrame:
        """The chance at birth of falling ill by each `age`; by default at round ages."""
        ages, births, keys = self._query(age, birth)
        table = self._risk(ages, births, keys, level, interval)
        # Before the first case: the exact Poisson limit, at the age that the fewest could reach.
        for row in np.flatnonzero((table.estimate == 0) & (ages > 0)):
            table.loc[row, "upper"] = self._limit_without_cases(ages[row], as_level(level))
        return table

    def age_at_onset(
        self,
        age: Any = None,
        birth: Any = None,
        *,
        level: float = 0.95,
        interval: str | None = None,
    ) -> pd.DataFrame:
        """Of those who ever fall ill, the share who do so by each `age`."""
        ages, births, keys = self._query(age, birth)
        function = eqx.Partial(_up_to_one, self._share(ages, births))
        return self._table(Quantity(function, keys, "logit"), level, interval)

    def mean_age(
        self, birth: Any = None, *, level: float = 0.95, interval: str | None = None
    ) -> pd.DataFrame:
        """The mean age at onset in a birth cohort, which is not that of the register's cases."""
        ages, births, keys = self._query(np.inf, birth)
        function = eqx.Partial(_ratio, self._curve.moment(births), self._curve.risk(ages, births))
        return self._table(Quantity(function, keys.drop(columns="age")), level, interval)

    def project(
        self, year: Any = None, *, level: float = 0.95, interval: str | None = None
    ) -> pd.DataFrame:
        """The expected number of new cases in each calendar `year`.

        By default the years are those of the window and the next 20. Births after the end of their
        series stay at the level of its last year, and any trend continues. The interval is for the
        expected number; it holds no doubt about the births or about whether the rates will last.
        """
        model = self.model
        if not self._can_project:
            raise InputError(f"A projection needs the births. {model._remedy_without_births()}.")
        years = projection_years(year, model._register.window)
        function = self._onsets(years.astype(float), years + 1.0)
        if model._births.start > years.min() - self._curve.ages[1]:
            oldest = years.min() + 0.5 - model._births.start
            share = self._share(np.array([oldest]), np.array([model._births.start]))
            warn_of_guessed_births(1 - at_estimate(self, share)[0], years.min(), model._births)
        keys = pd.DataFrame({"year": years})
        return self._table(Quantity(function, keys, "log"), level, interval)

    @property
    def _curve(self) -> Any:
        return self.model._curve

    def _onsets(self, start: np.ndarray, stop: np.ndarray) -> Any:
        model = self.model
        if "logit_risk" in self.params:  # In a steady state as many are born as die.
            yearly = model._deaths[1] / np.ptp(model._register.window)
            return eqx.Partial(_times_death_share, eqx.Partial(_given, yearly * (stop - start)))
        return self._curve.onsets(model._births.continued(), start, stop)

    def _share(self, ages: np.ndarray, births: np.ndarray) -> Any:
        ever = np.full(ages.size if self._curve.by_cohort else 1, np.inf)
        whole = self._curve.risk(ever, births[: ever.size])
        return eqx.Partial(_ratio, self._curve.risk(ages, births), whole)

    @property
    def _can_project(self) -> bool:
        return self.model._basis != "unknown"

    @property
    def _has_risk(self) -> bool:
        return self.model._basis == "known" or "logit_risk" in self.params

    def _risk(
        self,
        ages: np.ndarray,
        births: np.ndarray,
        keys: pd.DataFrame,
        level: float,
        interval: str | None,
    ) -> pd.DataFrame:
        if not self._has_risk:
            raise InputError(
                "Cases alone give the age at onset, but no risk. "
                f"{self.model._remedy_without_births()} with their yearly number, or in a steady "
                f"state give the cases with the diseased share of {option('deaths')} instead."
            )
        if "logit_risk" in self.params:
            function = eqx.Partial(_times_death_share, self._share(ages, births))
        else:
            function = self._curve.risk(ages, births)
        table = self._table(Quantity(function, keys, "logit"), level, interval)
        if table.estimate.max() < 1:
            return table
        if self._curve.by_cohort and table.estimate.max() > 1:
            warn(
                "The trend takes the risk of those born in "
                f"{keys.birth[table.estimate.idxmax()]:g} "
                f"to {table.estimate.max():.3g}. A risk cannot exceed 1, so it cannot hold so far."
            )
        return self._table(Quantity(function, keys, "log"), level, interval)

    def _limit_without_cases(self, age: float, level: float) -> float:
        model = self.model
        if model._basis != "known" or not isinstance(self._curve, Masses):
            return np.nan
        fewest = model._births.exposed(model._register.window, np.linspace(0, age, 200)).min()
        return min(1.0, -np.log((1 - level) / 2) / fewest) if fewest > 0 else 1.0

    def _query(self, age: Any, birth: Any) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
        """Every combination, with age running fastest, and the keys that name them."""
        ages = (
            round_ages(*self._curve.ages) if age is None else as_numbers("age", age, infinite=True)
        )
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
        if ages.size * shown.size > _MOST_ROWS:
            raise InputError(f"That is more than {_MOST_ROWS:,} rows of results. Ask for fewer.")
        cohort, place = np.indices((shown.size, ages.size)).reshape(2, -1)
        keys = {"birth": as_shown(shown)[cohort]} if self._curve.by_cohort else {}
        return ages[place], mid_year(shown)[cohort], pd.DataFrame({**keys, "age": ages[place]})

    def _overview(self) -> pd.DataFrame:
        if self._has_risk:
            return self.cumulative_risk().rename(columns={"estimate": "cumulative_risk"})
        return self.age_at_onset().rename(columns={"estimate": "age_at_onset"})


class SmoothQuantities(CasesQuantities):
    """The further quantities of a model with a parametric or spline curve of onset."""

    def onset_density(
        self,
        age: Any = None,
        birth: Any = None,
        *,
        level: float = 0.95,
        interval: str | None = None,
    ) -> pd.DataFrame:
        """The density of the age at onset, among those who ever fall ill, per year of age."""
        ages, births, keys = self._query(age, birth)
        whole = self._curve.risk(np.full(ages.size, np.inf), births)
        function = eqx.Partial(_ratio, self._curve.at(ages, births), whole)
        return self._table(Quantity(function, keys, "log"), level, interval)

    def cohort_trend(self, *, level: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """The ratio of the risk at any age to that of people born a year earlier."""
        if "trend" not in self.params["onset"]:
            raise InputError("The model estimates no trend. Pass onset=Spline(trend=True).")
        return self._table(Quantity(_trend_ratio, pd.DataFrame(index=[0]), "log"), level, interval)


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


def _ratio(above: Any, below: Any, params: Params) -> Array:
    return above(params) / below(params)


def _up_to_one(share: Any, params: Params) -> Array:
    """A share that is 1 but for rounding has no error."""
    value = share(params)
    return jnp.where(value > 1 - 1e-13, 1.0, value)


def _given(values: Array, params: Params) -> Array:
    return values


def _times_death_share(function: Any, params: Params) -> Array:
    return jax.nn.sigmoid(params["logit_risk"]) * function(params)


def _trend_ratio(params: Params) -> Array:
    return jnp.exp(params["onset"]["trend"])
