"""The options that every analysis takes."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxinc.cli.parsing import pairs
from jaxinc.cli.runtime import running
from jaxinc.errors import InputError, some

if TYPE_CHECKING:
    from jaxinc.tables.table import Table


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


class AgeLabels(StrEnum):
    start = "start"
    midpoint = "midpoint"
    exact = "exact"


Seed = Annotated[int, typer.Option(min=0, help="The seed of the bootstrap.")]
Cache = Annotated[
    bool, typer.Option(envvar="JAXINC_CACHE", help="Keep compiled code for later runs.")
]


@dataclass(frozen=True)
class Common:
    by: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="Analyse each group apart. Repeatable."),
    ] = None
    column: Annotated[
        list[str] | None,
        typer.Option(metavar="ROLE=NAME", help="The column that plays a role. Repeatable."),
    ] = None
    age_labels: Annotated[
        AgeLabels | None, typer.Option(help="What plain numbers in FILE's age column are.")
    ] = None
    bootstrap: Annotated[
        int, typer.Option(metavar="N", min=0, help="Take intervals from N bootstrap replicates.")
    ] = 0
    seed: Seed = 0
    level: Annotated[float, typer.Option(help="The confidence level.")] = 0.95
    format: Annotated[Format, typer.Option(help="How to print the results.")] = Format.table
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also write the results and plots here.")
    ] = None
    cache: Cache = True
    # Not an option: the files that have been read.
    inputs: list[Path] = field(default_factory=list, init=False)

    def check_roles(self, roles: Sequence[str]) -> None:
        """Refuse a --column role that none of the command's tables has."""
        for role in set(self._columns()) - set(roles):
            raise InputError(f"--column: {role!r} is not a role. The roles are {some(roles, 30)}.")

    def read(self, path: Path, roles: Sequence[str]) -> "Table":
        """The command's FILE."""
        own = {role: name for role, name in self._columns().items() if role in roles}
        return self._read(path, own, self.age_labels)

    def read_other(
        self,
        path: Path,
        roles: Sequence[str],
        shared: Sequence[str],
        age_labels: AgeLabels | None = None,
    ) -> "Table":
        """A further table. A --column for a role `shared` with FILE applies only if it fits."""
        table = self._read(path, {}, age_labels)
        own = {
            role: name
            for role, name in self._columns().items()
            if role in roles and (role not in shared or table.find(name))
        }
        return dataclasses.replace(table, roles={**table.roles, **own})

    def _columns(self) -> dict[str, str]:
        return pairs("--column", self.column, "ROLE=NAME")

    def _read(self, path: Path, columns: dict[str, str], age_labels: AgeLabels | None) -> "Table":
        from jaxinc.tables.read import read_table

        self.inputs.append(path)
        return read_table(
            path, columns=columns, age_labels=age_labels.value if age_labels else None
        )


def analysis(command: Callable[..., None]) -> Callable[..., None]:
    """Make a command of a function whose first argument is `Common`: its fields become options."""
    shared = inspect.signature(Common).parameters
    own = list(inspect.signature(command).parameters.values())[1:]

    @functools.wraps(command)
    def wrapper(**options: Any) -> None:
        common = Common(**{name: options.pop(name) for name in shared})
        with running(common.cache):
            command(common, **options)

    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in (*own, *shared.values())]
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {p.name: p.annotation for p in parameters}
    return wrapper
