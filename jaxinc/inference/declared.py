"""How a design declares its quantities: once, with the headings and the defaults of reports."""

import abc
import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import wraps
from inspect import Parameter
from typing import Any, Concatenate, ParamSpec, Protocol, TypeAlias, TypeVar, overload

import pandas as pd

from jaxinc.arrays import float64
from jaxinc.inference.quantity import Quantity

_P = ParamSpec("_P")
_F = TypeVar("_F")
_SHARED = [
    Parameter("level", Parameter.KEYWORD_ONLY, default=0.95, annotation=float),
    Parameter("interval", Parameter.KEYWORD_ONLY, default=None, annotation=str | None),
]


class Composite(abc.ABC):
    """An answer that is put together from several quantities."""

    @abc.abstractmethod
    def table(
        self, of: Callable[[Quantity], pd.DataFrame], level: float, interval: str | None
    ) -> pd.DataFrame:
        """The whole table, given the table `of` any one quantity."""

    @abc.abstractmethod
    def parts(self) -> Sequence[Quantity]:
        """Quantities whose rows, end to end, are those of the table."""


class Stacked(Composite):
    """Several quantities in one long table, whose first column names them."""

    def __init__(self, quantities: Mapping[str, Quantity]) -> None:
        self._quantities = quantities

    def table(
        self, of: Callable[[Quantity], pd.DataFrame], level: float, interval: str | None
    ) -> pd.DataFrame:
        tables = {name: of(each) for name, each in self._quantities.items()}
        return pd.concat(tables, names=["quantity"]).reset_index(level=0).reset_index(drop=True)

    def parts(self) -> Sequence[Quantity]:
        return [
            dataclasses.replace(
                each, keys=each.keys.assign(quantity=name)[["quantity", *each.keys]]
            )
            for name, each in self._quantities.items()
        ]


Answer: TypeAlias = Quantity | Composite


@dataclass(frozen=True)
class Entry:
    """One table that a report or a command can show.

    Attributes:
        name: What it is called in the column `quantity`.
        arguments: Those of the `method` that it fixes.
    """

    name: str
    method: str
    heading: str
    default: bool | Callable[[Any], Any]
    arguments: Mapping[str, Any]


class QuantityMethod(Protocol[_P]):
    """What a type checker sees: the method's own arguments, `level` and `interval`."""

    @overload
    def __call__(self, *args: _P.args, **kwargs: _P.kwargs) -> pd.DataFrame: ...

    @overload
    def __call__(self, *args: Any, level: float, **kwargs: Any) -> pd.DataFrame: ...

    @overload
    def __call__(self, *args: Any, interval: str | None, **kwargs: Any) -> pd.DataFrame: ...


def quantity(
    heading: str, *, name: str = "", default: bool | Callable[[Any], Any] = False, **arguments: Any
) -> Callable[[Callable[Concatenate[Any, _P], Answer]], QuantityMethod[_P]]:
    """Declare a quantity, on a method of a `Result` that returns a `Quantity`.

    The method then takes `level` and `interval` too, and returns a table with intervals.

    Args:
        heading: What it means, with its unit.
        name: What reports call it, if not by the method's name.
        default: Whether a report has it unasked; or a function of the result that says so.
        arguments: Any that the method is given for a report.
    """

    def declare(build: Any) -> Any:
        @float64
        @wraps(build)
        def wrapper(
            self: Any, *args: Any, level: float = 0.95, interval: str | None = None, **kwargs: Any
        ) -> Any:
            return self._table(build(self, *args, **kwargs), level, interval)

        own = inspect.signature(build)
        parameters = [*own.parameters.values(), *_SHARED]
        vars(wrapper).update(
            __signature__=own.replace(parameters=parameters, return_annotation=pd.DataFrame),
            build=build,
            entries=[Entry(name or build.__name__, build.__name__, heading, default, arguments)],
        )
        return wrapper

    return declare


def also(
    name: str, heading: str, *, default: bool | Callable[[Any], Any] = False, **arguments: Any
) -> Callable[[_F], _F]:
    """Above `quantity`: a further table, from the same method with other arguments."""

    def declare(method: Any) -> Any:
        method.entries.insert(1, Entry(name, method.__name__, heading, default, arguments))
        return method

    return declare


def entries(kind: type) -> dict[str, Entry]:
    """The table of the quantities of a class of results, by name and in their order."""
    members = {name: member for base in kind.__mro__[::-1] for name, member in vars(base).items()}
    return {
        entry.name: entry for each in members.values() for entry in getattr(each, "entries", ())
    }


def only(condition: Callable[[Any], bool], owner: str) -> Callable[[_F], _F]:
    """A method or a property that some results have. For the others it is no attribute at all."""

    def declare(member: Any) -> Any:
        kind = ConditionalProperty if isinstance(member, property) else Conditional
        return kind(member, condition, owner)

    return declare


class Conditional:
    def __init__(self, member: Any, condition: Callable[[Any], bool], owner: str) -> None:
        self.member, self.holds, self._owner = member, condition, owner

    def __set_name__(self, kind: type, name: str) -> None:
        self._name = name

    def __get__(self, result: Any, kind: type) -> Any:
        if result is not None and not self.holds(result):
            raise AttributeError(f"A {result._title} has no {self._name}. Only {self._owner} has.")
        return self.member.__get__(result, kind)


class ConditionalProperty(Conditional):
    """With `__set__`, so that `inspect` and `help` do not take it for a method."""

    def __set__(self, result: Any, value: Any) -> None:
        raise AttributeError(self._name)
