"""Giving each transition the parameters that its data can bear."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxinc.designs.known import Known
from jaxinc.designs.multistate.contrasts import covariate_of, rows_of
from jaxinc.designs.multistate.covariates import ModelMatrix
from jaxinc.designs.multistate.tabulation import LexisTable
from jaxinc.errors import InputError, option
from jaxinc.follow_up.data import FollowUp
from jaxinc.follow_up.specification import Specification
from jaxinc.likelihoods.multistate import Intensities, is_stepwise
from jaxinc.rates.family import bind
from jaxinc.rates.parameter import Parameter, Parameters, random_walk, ratios
from jaxinc.rates.parametric import Constant
from jaxinc.rates.piecewise import Piecewise, PiecewiseShape, band_labels
from jaxinc.rates.terms import Domain, Effects, Rate, Stratified, Term, Trend
from jaxinc.tables.matching import describe

# A transition's baseline with one stratum, and the parameters of a smooth one.
Draft = tuple[Rate, Parameters]

# The parameters of the terms that multiply a baseline.
_FACTORS = ("effects", "period", "duration", "trend")


def draft(data: FollowUp, specification: Specification, transition: int, cuts: np.ndarray) -> Draft:
    """The shape of a transition's rate. Without a family it is constant between `cuts`."""
    family, spells = specification.families[transition], data.spells
    if family is None:
        return Rate((PiecewiseShape(cuts),)), {}
    if isinstance(family, Constant):
        return Rate((PiecewiseShape(np.empty(0)),)), {}
    if isinstance(family, Piecewise):
        own = np.array(family.cuts)
        data.check_cuts(own)
        return Rate(
            (PiecewiseShape(own[(own > spells.start.min()) & (own < spells.stop.max())]),)
        ), {}

    ends = data.transition == transition
    if data.aggregated:
        rows = spells.take(ends & (spells.exposure > 0))
        events, exposure, ages = rows.events.sum(), rows.exposure.sum(), np.unique(rows.age)
        stop = np.where(np.isinf(rows.stop), rows.age, rows.stop)
    else:
        rows = spells.take(spells.origin == data.graph.origin[transition])
        events, exposure, ages = ends.sum(), np.sum(rows.stop - rows.start), spells.stop[ends]
        stop = rows.stop
    if not len(rows) or not (events or isinstance(family, Known)):
        return Rate((PiecewiseShape(np.empty(0)),)), {}
    name = data.graph.names[transition]
    domain = Domain(rows.start.min(), stop.max(), ages, max(events, 0.5) / exposure, name=name)
    rate, parameters = bind(dataclasses.replace(family, trend=False), domain)
    if rate.depends_on() != {"age"}:
        raise InputError(
            f"The rate of {name} is a function of the year. Here a rate "
            f"depends on the year through {option('trend')} or {option('period_cuts')} only."
        )
    if any(name in _FACTORS for name in parameters):
        raise InputError(f"A Custom rate's parameters cannot be called {', '.join(_FACTORS)}.")
    return rate, parameters


class Ratio(NamedTuple):
    """A rate ratio is exp((γ[column] − γ[against]) / step).

    Attributes:
        column: −1 for a ratio that the data cannot estimate.
        against: −1 for a reference whose effect is 0.
        events: Those in the two groups compared, if the ratio is one of groups.
    """

    column: int = -1
    against: int = -1
    step: float = 1.0
    events: float = np.nan


class Binding:
    """The rates of all transitions, and which of their values the data can estimate.

    Attributes:
        seen: For each transition, whether anyone was at risk in each [stratum, band of its own].
        fixed: [transition, column of z]: NaN, or the only value at which the rate is known.
        ratios: For each transition, its rate ratios by name.
    """

    def __init__(
        self,
        data: FollowUp,
        specification: Specification,
        matrix: ModelMatrix,
        lexis: LexisTable,
        drafts: list[Draft],
        span: tuple[float, float],
    ) -> None:
        self._data, self._matrix, self._lexis, self._span = data, matrix, lexis, span
        count = len(data.graph)
        self.fixed = np.full((count, matrix.size), np.nan)
        self.ratios: list[dict[str, Ratio]] = [{} for _ in range(count)]
        self.seen: list[np.ndarray] = []
        self.parameters: Parameters = {}
        trends, ageing, rates = np.zeros((count, matrix.size)), np.zeros(matrix.size), []
        if "period" in matrix.trends:
            ageing[matrix.trends["period"]] = 1
        for k, (baseline, own) in enumerate(drafts):
            if is_stepwise(baseline):
                shapes, own = self._steps(k, baseline.jumps())
            else:
                shapes, own = self._curves(k, baseline, own)
            self.parameters[data.graph.names[k]] = own
            others = [
                *self._effects(k, own),
                *self._bands(k, own, "period", matrix.period_cuts),
                *self._bands(k, own, "duration", specification.time_in_state[k]),
            ]
            if (trend := specification.trends[k]) is not None:
                trends[k, matrix.trends[trend[0]]] = 1
                others += self._trend(k, own, *trend)
            rates.append(Rate((*shapes, *others)))
        names = data.graph.names
        order = np.array([sorted(names).index(name) for name in names])
        by_name, strata = dict(zip(names, rates, strict=True)), np.arange(len(matrix.strata))
        self.intensities = Intensities(by_name, order, strata, trends, ageing)

    def known(self, stratum: np.ndarray, age: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Whether the data bear on the rate, as [transition, profile, age]."""
        known = []
        for baseline, seen, fixed in zip(
            self.intensities.baselines, self.seen, self.fixed, strict=True
        ):
            cuts = baseline.jumps() if is_stepwise(baseline) else np.empty(0)
            elsewhere = np.abs(z - fixed) > 1e-9 * (1 + np.abs(fixed))
            known.append(seen[stratum][:, np.searchsorted(cuts, age)] & ~elsewhere.any(axis=-1))
        return np.stack(known)

    def _labels(self, chosen: np.ndarray, names: list[str]) -> list[str]:
        """Names for the chosen elements of [stratum, name]."""
        strata = [describe(row) for row in self._matrix.strata.to_dict("records")] or [""]
        return [", ".join(filter(None, (strata[s], names[k]))) for s, k in np.argwhere(chosen)]

    def _steps(self, transition: int, cuts: Any) -> tuple[list[Term], Parameters]:
        lexis = self._lexis
        events, exposure = (
            lexis.by_age(each[transition : transition + 1], cuts)[0]
            for each in (lexis.events, lexis.exposure)
        )
        seen = exposure > 0
        self.seen.append(seen)
        slots = np.full(seen.shape, -1)
        slots[seen] = np.arange(seen.sum())
        for row, own in zip(slots, seen, strict=True):
            if own.any():
                bands = np.flatnonzero(own)
                row[:] = row[own][np.searchsorted((bands[:-1] + bands[1:]) / 2, range(own.size))]
        outer = np.min(cuts - 1, initial=self._span[0]), np.max(cuts + 1, initial=self._span[1])
        edges = np.array([self._span[0], *cuts, self._span[1]])
        if np.any(np.diff(edges) <= 0):
            edges[[0, -1]] = outer
        start = np.log(np.where(events > 0, events, 0.5)[seen] / exposure[seen])
        labels = self._labels(seen, band_labels(edges))
        empty = events[seen] == 0
        stratum = np.nonzero(seen)[0]
        rate = Parameter(
            start,
            labels=labels,
            may_be_zero=empty,
            penalties=random_walk(start.size, np.flatnonzero(np.diff(stratum) == 0)),
            meaning="the rate",
            centre=np.log((events.sum() + 0.5) / (exposure.sum() or 1.0)),
        )
        return [PiecewiseShape(cuts, slots)], {"log_rate": rate}

    def _curves(
        self, transition: int, rate: Rate, own: Parameters
    ) -> tuple[list[Term], Parameters]:
        seen = self._lexis.exposure[transition].sum(axis=(1, 2, 3)) > 0
        self.seen.append(seen[:, None] | (not own))
        if seen.size == 1 or not own:
            return list(rate.terms), dict(own)
        strata = self._labels(seen[:, None], [""])
        shape = Stratified(rate, np.maximum(np.cumsum(seen) - 1, 0), tuple(own))
        return [shape], {name: leaf.stacked(strata) for name, leaf in own.items()}

    def _effects(self, transition: int, own: Parameters) -> list[Term]:
        matrix, places = self._matrix, np.full(self._matrix.size, -1)
        found: list[tuple[str, float, bool]] = []
        if not matrix.own[transition].size:
            return []
        at_risk, ends = rows_of(self._data, transition)
        counts = self._data.spells.events[ends] if self._data.aggregated else np.ones(ends.sum())
        recodings = matrix.references.recodings[transition]
        columns = [*matrix.own[transition], *(each.indicator for each in recodings)]
        events, varies = dict(zip(columns, counts @ matrix.x[ends][:, columns], strict=True)), set()
        for column in columns if ends.any() else ():
            values = matrix.x[:, column][at_risk]
            if np.ptp(values) == 0:
                self.fixed[transition, column] = values[0]
                continue
            varies.add(column)
            if not any(column == each.base for each in recodings):
                indicator = np.all((values == 0) | (values == 1))
                empty = indicator and events[column] == 0
                places[column] = len(found)
                found.append(
                    (matrix.names[column], 1.0 if indicator else values.std(), bool(empty))
                )

        stems = {column: covariate_of(matrix.names[column]) for column in matrix.own[transition]}
        for column, stem in stems.items():
            others = sum(events[k] for k in stems if k != column and stems[k] == stem)
            ratio, known = Ratio(column, events=counts.sum() - others), column in varies
            for each in (each for each in recodings if column in each.columns):
                ratio = ratio._replace(against=each.indicator, step=each.step)
                known &= each.indicator in varies and ratio.events > 0
            self.ratios[transition][matrix.names[column]] = ratio if known else Ratio()
        if not found:
            return []
        sds, empties = {label: sd for label, sd, _ in found}, np.array([each[2] for each in found])
        domain = Domain(*self._span, np.empty(0), 1.0, covariates=sds, factors=matrix.factors)
        effects = Effects(places=places).parameters(domain)["effects"]
        own["effects"] = dataclasses.replace(effects, may_be_zero=empties)
        return [Effects(places=places)]

    def _bands(self, transition: int, own: Parameters, kind: str, edges: np.ndarray) -> list[Term]:
        """A factor for each band but the reference, which is the first that has events."""
        if not edges.size:
            return []
        matrix, lexis, labels = self._matrix, self._lexis, band_labels(edges)
        if kind == "period":
            columns, band, others = matrix.periods, np.arange(len(labels)), (0, 2, 3)
        else:
            columns, others = matrix.durations, (0, 1, 3)
            band = np.searchsorted(edges, matrix.duration_cuts, side="right") - 1
            labels.append("unknown")
        events, exposure = (
            np.bincount(band, each[transition].sum(axis=others))
            for each in (lexis.events, lexis.exposure)
        )
        found, places = list[int](), np.full(matrix.size, -1)
        for k, label in enumerate(labels):
            members = columns[band == k]
            if exposure[k] == 0:
                self.fixed[transition, members] = 0
            if exposure[k] > 0 or label != "unknown":
                estimable = exposure[k] > 0 and events.any()
                ratio = Ratio(members[0], events=events[k] + events[np.argmax(events > 0)])
                self.ratios[transition][f"{kind}[{label}]"] = ratio if estimable else Ratio()
            if exposure[k] > 0 and events.any() and k != np.argmax(events > 0):
                places[members] = len(found)
                found.append(k)
        if found:
            names, empty = [labels[k] for k in found], events[found] == 0
            own[kind] = ratios(np.ones(len(found)), "a rate ratio", labels=names, may_be_zero=empty)
        return [Effects(kind, places)] if found else []

    def _trend(
        self, transition: int, own: Parameters, kind: str, stated: float | None
    ) -> list[Term]:
        matrix, column = self._matrix, self._matrix.trends[kind]
        reference = np.asarray(float(matrix.reference[matrix.names[column]]))
        if stated is not None:
            return [Trend(reference, np.asarray(stated), kind == "cohort")]
        at_risk, ends = rows_of(self._data, transition)
        self.ratios[transition][matrix.names[column]] = Ratio(column if ends.any() else -1)
        if not ends.any():
            return []
        sd = matrix.x[:, column][at_risk].std()
        own["trend"] = ratios(1 / (sd or 1.0), "the rate ratio per year")
        return [Trend(reference, None, kind == "cohort")]
