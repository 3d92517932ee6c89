"""Covariates, given as column names or a formula, as a numeric matrix."""

import ast
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxinc.errors import InputError, some
from jaxinc.tables.table import Table, as_text

_MOST_TERMS = 500

# The values of covariates to report on, by column.
Values: TypeAlias = Mapping[str, Any] | None


def covariate_columns(table: Table, covariates: str | Sequence[str]) -> list[str]:
    """The table's columns that a list of names, or a formula, refers to."""
    if not isinstance(covariates, str):
        return list(dict.fromkeys(table.column(name) for name in covariates))
    if table.find(covariates) is not None:
        return [table.column(covariates)]
    return [table.column(name) for name in sorted(_variables(table, _formula(covariates)))]


def _variables(table: Table, formula: Any) -> set[str]:
    """formulaic's own list lacks the x of `scale(x)`, and a column with a name such as `center`."""
    from formulaic.transforms import TRANSFORMS

    names = set(map(str, formula.required_variables))
    for factor in (factor for term in formula for factor in term.factors):
        if factor.eval_method is factor.EvalMethod.LOOKUP:
            names.add(factor.expr)
        elif factor.eval_method is factor.EvalMethod.PYTHON:
            used = _names_in(factor.expr)
            names |= {name for name in used if name not in TRANSFORMS or name in table.frame}
    return names


def _names_in(expression: str) -> set[str]:
    """The names whose values a Python expression uses, with any that stand in backticks."""
    parts = re.split(r"`([^`]*)`", expression)
    quoted = {f"_quoted_{k}": name for k, name in enumerate(parts[1::2])}
    parts[1::2] = quoted
    nodes = list(ast.walk(ast.parse("".join(parts).strip(), mode="eval")))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    called += [node.value for node in called if isinstance(node, ast.Attribute)]
    used = (node.id for node in nodes if isinstance(node, ast.Name) and node not in called)
    return {quoted.get(name, name) for name in used}


def _formula(text: str) -> Any:
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    try:
        formula = Formula(text)
    except (FormulaicError, SyntaxError) as error:
        first_line = str(error).splitlines()[0]
        raise InputError(f"{text!r} is neither a column nor a formula: {first_line}") from None
    if not isinstance(formula, SimpleFormula) or "1" not in map(str, formula):
        raise InputError(f"The formula {text!r} must have no left side and keep its intercept.")
    return formula


class Covariates:
    """The covariates of a table's rows. Empty cells are refused; no row is dropped.

    Each category but the first gets a term such as `sex[male]`. Terms other than 0/1 indicators are
    centred on their mean, so a rate's other parameters describe the first category at the mean.

    Attributes:
        columns: The names of the columns used.
        frame: Those columns, as numbers or categories.
        matrix: The centred terms, as [row, term].
        terms: The standard deviation of each term, by its name.
        factors: The terms that are the categories of each column, and no interaction.
        levels: The values of each column that has categories, only two numbers, or numbers that
            the formula takes as codes, as in `C(region)`. The first is the reference.
    """

    def __init__(self, table: Table, covariates: str | Sequence[str]) -> None:
        self.columns = covariate_columns(table, covariates)
        values = {name: table.values(name) for name in self.columns}
        self.frame = pd.DataFrame(values, index=range(len(table)))
        for name, column in values.items():
            if column.nunique() == 1:
                raise InputError(
                    f"{table.name}: the covariate {name!r} is {table.cell(name, 0)} in every row, "
                    "so the data cannot identify its effect."
                )
            if _is_categorical(column) and column.nunique() > _MOST_TERMS:
                raise InputError(
                    f"{table.name}: the covariate {name!r} has {column.nunique():,} "
                    "categories, and "
                    f"the limit is {_MOST_TERMS}. If it is a number, some cells hold text."
                )
        self._spec = None
        if isinstance(covariates, str) and table.find(covariates) is None:
            self._spec = self._evaluate(_formula(covariates), self.frame).model_spec
        self._coded = self._codes()
        self.levels: dict[str, list[Any]] = {}
        for name, column in values.items():
            if _is_categorical(column):
                self.levels[name] = list(column.cat.categories)
            elif name in self._coded or column.nunique() == 2:
                self.levels[name] = sorted(column.unique())
        raw = self._expand(self.frame)
        matrix = raw.to_numpy(dtype=float)
        broken = ~np.isfinite(matrix)
        table.reject(
            broken.any(1), lambda k: f"{raw.columns[broken[k]][0]} is not a finite number."
        )
        indicator = np.all((matrix == 0) | (matrix == 1), axis=0)
        self._centre = np.where(indicator, 0.0, matrix.mean(axis=0))
        self.matrix = matrix - self._centre
        spread = matrix.std(axis=0)
        self.terms = dict(zip(raw.columns, np.where(spread > 0, spread, 1.0), strict=True))
        self.factors = self._factors()

    def profiles(self, wanted: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """The covariate values to report on, in every combination.

        `wanted` gives one or more values for some columns. The others take each of their
        `levels`, or else their mean.
        """
        wanted = dict(wanted or {})
        for name in set(wanted) - set(self.columns):
            raise InputError(
                f"{name!r} is not a covariate. They are: {some(self.columns) or 'none'}."
            )
        combined = pd.DataFrame(index=[0])
        for name, column in self.frame.items():
            if name in wanted:
                choices = list(np.ravel(np.array(wanted[name], dtype=object)))
            else:
                choices = self.levels.get(str(name)) or [column.mean()]
            combined = combined.merge(pd.DataFrame({name: choices}), how="cross")
        return self.typed(combined)

    def typed(self, frame: pd.DataFrame) -> pd.DataFrame:
        """New values of the covariate columns, checked and with the types of the fitted ones."""
        typed = {}
        for name, fitted in self.frame.items():
            given = frame[name].reset_index(drop=True)
            if _is_categorical(fitted):
                levels, text = list(fitted.cat.categories), given.astype(str)
                typed[name] = text.where(text.isin(levels)).astype(fitted.dtype)
                expected = f"one of {some(levels, 10)}"
            else:
                typed[name] = pd.to_numeric(given.astype(object), errors="coerce").astype(float)
                expected = "a number"
                if name in self._coded:
                    codes = self.levels[str(name)]
                    typed[name] = typed[name].where(typed[name].isin(codes))
                    expected = f"one of {some(list(map(as_text, codes)), 10)}"
            for value in given[typed[name].isna()]:
                raise InputError(f"{name} must be {expected}; got {value!r}.")
        return pd.DataFrame(typed, index=range(len(frame)))

    def encode(self, frame: pd.DataFrame) -> np.ndarray:
        """The centred terms for other values of the columns."""
        matrix = self._expand(self.typed(frame)).to_numpy(dtype=float)
        if not np.isfinite(matrix).all():
            raise InputError("The covariates' formula is not finite at the values asked for.")
        return matrix - self._centre

    def _codes(self) -> set[str]:
        """The columns of numbers that the formula takes as categories."""
        if self._spec is None:
            return set()
        return {
            name
            for factor, contrasts in self._spec.factor_contrasts.items()
            if factor.eval_method is factor.EvalMethod.PYTHON
            for name in {*_names_in(factor.expr), *map(str, factor.required_variables)}
            if name in self.frame
            and not _is_categorical(self.frame[name])
            and self.frame[name].isin(contrasts.levels).all()
        }

    def _factors(self) -> dict[str, list[str]]:
        if self._spec is None:
            levels = {
                k: own[1:] for k, own in self.levels.items() if _is_categorical(self.frame[k])
            }
            return {name: [f"{name}[{level}]" for level in own] for name, own in levels.items()}
        names, found = ["Intercept", *self.terms], dict[str, list[str]]()
        for term, places in self._spec.term_indices.items():
            if (
                len(term.factors) == 1
                and (factor := term.factors[0]) in self._spec.factor_contrasts
            ):
                for name in (name for name in self.columns if factor.expr in (name, f"C({name})")):
                    found[name] = [names[k] for k in places]
        return found

    def _expand(self, frame: pd.DataFrame) -> pd.DataFrame:
        if self._spec is not None:
            terms = pd.DataFrame(self._evaluate(self._spec, frame)).drop(columns="Intercept")
            return terms.rename(columns=lambda name: re.sub(r"\[T\.", "[", name))
        # Names from a file never pass through a formula, which can run any Python.
        columns: dict[str, pd.Series] = {}
        for name, column in frame.items():
            if _is_categorical(column):
                columns |= {
                    f"{name}[{level}]": column == level for level in column.cat.categories[1:]
                }
            else:
                columns[name] = column
        return pd.DataFrame(columns, index=frame.index)

    @staticmethod
    def _evaluate(formula: Any, frame: pd.DataFrame) -> Any:
        from formulaic.errors import DataMismatchWarning, FormulaicError

        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                return formula.get_model_matrix(frame, context={}, na_action="ignore")
        except (FormulaicError, DataMismatchWarning, ValueError) as error:
            raise InputError(f"The covariates' formula cannot be evaluated: {error}") from None


def _is_categorical(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def distinct_rows(frame: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's place among the distinct rows, and those, in order."""
    group = np.zeros(len(frame), dtype=int)
    if len(frame.columns):
        group = frame.groupby(list(frame.columns), observed=True).ngroup().to_numpy()
    return group, frame.iloc[np.unique(group, return_index=True)[1]].reset_index(drop=True)
