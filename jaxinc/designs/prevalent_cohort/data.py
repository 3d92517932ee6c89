"""The table of a prevalent cohort, read and checked."""

from typing import Any

import numpy as np
import pandas as pd

from jaxinc.arguments import as_count, as_number
from jaxinc.arrays import padded
from jaxinc.designs.prevalent_cohort.census import Census
from jaxinc.designs.prevalent_cohort.times import read_follow_up
from jaxinc.errors import InputError, option, warn
from jaxinc.inference.padding import capacity, room
from jaxinc.inference.units import SimpleSample, SurveyDesign, Units
from jaxinc.likelihoods.prevalent_cohort import History, Screening
from jaxinc.tables.read import Source
from jaxinc.tables.table import Table, yes_or_no

COHORT_ROLES = (
    *("backward", "forward", "event"),
    *("onset", "recruitment", "entry", "exit"),
    *("diseased", "onset_age", "birth"),
)


class Cohort:
    """The cases, and what is known of the population they came from.

    The arguments are those of `PrevalentCohortModel`.

    Attributes:
        table: The rows of the cases whose times are used.
        earlier: How many more cases there are, whose onset was before the census's ages. They count
            as diseased, but not as onsets. As units they follow the other cases.
        follow_up: Of all the cases.
        backward, total, event: As in `CaseTimes`.
        band: Each case's band of age at onset; 0 without a census.
        screened: The number of people behind the prevalence, if that comes from the study.
        slots: The padded number of cases, as `sampling` and `screening` have them.
        sampling: Its units are the cases, and then rows that stand for people without the disease.
    """

    def __init__(
        self,
        table: Table,
        *,
        screened: int | str | None = None,
        prevalence: float | str | None = None,
        prevalence_se: float | str | None = None,
        census: Source = None,
        cuts: Any = None,
        year: float | None = None,
        weights: str | None = None,
        strata: str | None = None,
        clusters: str | None = None,
        end: Any = None,
    ) -> None:
        diseased = _diseased(table)
        self.table = table.take(diseased)
        self.follow_up = follow_up = read_follow_up(self.table, end)
        self.backward, self.total, self.event = follow_up.backward, follow_up.total, follow_up.event
        if not self.event.any():
            raise InputError(
                f"{table.name} has no deaths: event is 0 for all {len(self)} cases, so nothing "
                "shows how long the disease lasts. Pool it with another group, or check that "
                "event is 1 for a death."
            )
        outside = _outside(self.table, prevalence, prevalence_se)
        if screened is not None and (outside.size or not diseased.all()):
            other = option("prevalence") if outside.size else "rows without the disease"
            raise InputError(f"{option('screened')} and {other} both give a prevalence. Use one.")
        if outside.size and not diseased.all():
            warn(
                f"{table.name}: the prevalence is given, so the {np.sum(~diseased):,} rows without "
                "the disease are not used."
            )
            table, diseased = self.table, diseased[diseased]
        self.screened = None if diseased.all() else len(table)
        if screened is not None:
            self.screened = _screened(self.table, screened)

        if census is None and (cuts is not None or year is not None):
            name = "year" if cuts is None else "cuts"
            raise InputError(f"{option(name)} has no use without {option('census')}.")
        self.census = None if census is None else Census(census, cuts, year, self.table, follow_up)
        band, current = np.zeros(len(self), int), None
        if self.census is not None:
            band, current = self.census.onset_band, self.census.current_band
        cases, timed, order = len(self), band >= 0, np.argsort(band < 0, kind="stable")
        self.earlier = int(np.count_nonzero(~timed))
        if self.earlier:
            self.table = self.table.take(timed)
            self.backward, self.total = self.backward[timed], self.total[timed]
            self.event = self.event[timed]

        rows = capacity("rows of a prevalent cohort", len(table))
        self.slots = rows if diseased.all() else room("prevalent cases", cases, rows)
        self.sampling: Units
        if (weights, strata, clusters) == (None, None, None):
            others = (self.screened or cases) - cases
            self.sampling = SimpleSample.of(cases, others, self.slots)
        elif screened is not None:
            raise InputError(
                f"{option('screened')} does not give the weights, strata or clusters of those "
                "without the disease. Give a row for everyone screened, with a column diseased; or "
                f"give the survey's {option('prevalence')} and {option('prevalence_se')}."
            )
        else:
            units = np.flatnonzero(diseased)[order]
            self.sampling = _survey_design(table, units, weights, strata, clusters, self.slots)

        self.band = band[timed]
        now = np.maximum(band, 0) if current is None else current
        self.screening = self._screening(band[order], now[order], outside)
        lags, sizes = np.zeros(1), np.ones((1, 1))
        if self.census is not None:
            lags, sizes = self.census.lags, self.census.sizes
        self.history = History(lags, sizes, 2 * float(self.backward.max() or self.total.max()))

    def __len__(self) -> int:
        return len(self.table)

    @property
    def bands(self) -> int:
        return len(self.history.sizes)

    @property
    def case_weights(self) -> np.ndarray:
        return np.asarray(self.sampling.weights[: len(self)])

    @property
    def cell(self) -> np.ndarray:
        """Each case's cell of `screening`."""
        return np.asarray(self.screening.cell[: len(self)])

    @property
    def cases_by_cell(self) -> np.ndarray:
        """Weighted, and with those whose onset was earlier."""
        return np.bincount(self.screening.cell, self.sampling.weights[: self.slots])

    @property
    def has_prevalence(self) -> bool:
        return bool(self.screening.others or self.screening.outside.size)

    @property
    def inputs(self) -> int:
        """How many uncertain inputs the prevalence needs."""
        return int(np.any(self.screening.outside[1:] > 0))

    def _screening(self, onset: np.ndarray, current: np.ndarray, outside: np.ndarray) -> Screening:
        bands = np.arange(onset.max() + 1)
        pairs = onset * bands.size + current
        cells, cell = np.unique(pairs, return_inverse=True)
        at_onset, now = ((each == bands[:, None]) * 1.0 for each in np.divmod(cells, bands.size))
        others = self.sampling.weights.size - self.slots
        return Screening(padded(cell, self.slots), at_onset, now, outside, others)


def _diseased(table: Table) -> np.ndarray:
    if not table.has("diseased"):
        return np.ones(len(table), bool)
    diseased = yes_or_no(table, "diseased", "for a prevalent case")
    if not diseased.any():
        raise InputError(f"{table.name} has no cases: diseased is 0 in every row.")
    if table.has("backward") and not diseased.all():
        well = table.take(~diseased)
        well.reject(
            well.numbers("backward", missing=True) > 0,
            "diseased is 0, but backward gives a time since onset. Mend one of them.",
        )
    return diseased


def _stated(table: Table, name: str, value: Any) -> Any:
    """A number as it is, or the one value in a column of that name."""
    if not isinstance(value, str):
        return value
    numbers = table.numbers(value)
    table.reject(
        numbers != numbers[0],
        f"{value} differs from row {table.row(0)}, but {name} is one number for the whole cohort. "
        "Analyse each group apart.",
    )
    return float(numbers[0])


def _screened(table: Table, screened: Any) -> int:
    value = _stated(table, "screened", screened)
    whole = isinstance(value, float) and value.is_integer()
    count = as_count("screened", int(value) if whole else value)
    if count <= len(table):
        raise InputError(
            f"{table.name} has {len(table):,} cases, but {count:,} people were screened. "
            f"{option('screened')} counts everyone who was examined, with the disease or without, "
            "so it must be more than the cases."
        )
    return count


def _outside(table: Table, prevalence: Any, se: Any) -> np.ndarray:
    if prevalence is None:
        if se is not None:
            raise InputError(
                f"{option('prevalence_se')} has no use without {option('prevalence')}."
            )
        return np.empty(0)
    p = as_number("prevalence", _stated(table, "prevalence", prevalence))
    if not 0 < p < 1:
        raise InputError(f"prevalence is a share between 0 and 1, such as 0.066; got {p:g}.")
    if se is None:
        warn(
            "The prevalence is taken as exact, so the intervals of incidence are too narrow. Give "
            f"its standard error with {option('prevalence_se')}."
        )
        return np.array([p, 0.0])
    error = as_number("prevalence_se", _stated(table, "prevalence_se", se), least=0.0)
    if error >= min(p, 1 - p):
        raise InputError(
            f"prevalence_se ({error:g}) is too large for a prevalence of {p:g}. Both are shares, "
            "not percentages."
        )
    return np.array([p, error])


def _survey_design(
    table: Table,
    cases: np.ndarray,
    weights: str | None,
    strata: str | None,
    clusters: str | None,
    slots: int,
) -> SurveyDesign:
    """Clusters are nested in strata, so the same label in two strata is two clusters.

    `cases` are their rows, in the order of the units. Among them the weights get a mean of 1.
    """
    weight = np.ones(len(table)) if weights is None else table.numbers(weights)
    table.reject(
        weight <= 0,
        lambda k: f"{weights} ({weight[k]:g}) is a sampling weight, so it must be positive.",
    )
    level = np.zeros(len(table), int) if strata is None else table.codes(strata)[0]
    label = np.arange(len(table)) if clusters is None else table.codes(clusters)[0]
    codes, cluster = np.unique(level.astype(int) * len(table) + label, return_inverse=True)
    stratum = pd.factorize(codes // len(table))[0]
    size = np.bincount(stratum)
    table.reject(
        size[stratum[cluster]] == 1,
        lambda k: (
            ("the sample" if strata is None else f"{strata} = {table.cell(strata, k)}")
            + f" has only one {'person' if clusters is None else 'cluster'}, which gives no "
            "variance. Each stratum needs two: merge it with a similar one."
        ),
    )
    well = np.bincount(np.delete(cluster, cases), np.delete(weight, cases), codes.size)
    held = np.flatnonzero(well > 0)
    groups = room("clusters", codes.size, capacity("rows of a survey", len(table)))
    others = groups if held.size else 0
    units = np.append(padded(weight[cases], slots), padded(well[held], others))
    return SurveyDesign(
        units / weight[cases].mean(),
        np.append(padded(cluster[cases], slots), padded(held, others)),
        padded(stratum, groups),
        padded((size / (size - 1))[stratum], groups),
        padded(np.repeat(np.cumsum(size) - size, size - 1), groups),
        padded(np.repeat(size, size - 1), groups),
        slots,
    )
