"""The options that every analysis takes."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import typer

from jaxinc.cli.parsing import names, pairs, switch, takes
from jaxinc.cli.runtime import computing, running
from jaxinc.errors import InputError, option, some

if TYPE_CHECKING:
    from jaxinc.tables.origins import Origin
    from jaxinc.tables.reading import Reading
    from jaxinc.tables.table import Table


Format = Literal["table", "csv", "json"]


AgeLabels = Literal["start", "midpoint", "exact"]


DateOrder = Literal["dmy", "mdy"]


DateOrigin = Literal["excel", "sas", "stata", "spss", "none"]


YearLabels = Literal["span", "exact"]


# The fields of `Common` that say how to read FILE. Each further table gets them under its own name.
_READING = (
    *("where", "age_labels", "year_labels", "sheet", "header_row", "encoding"),
    *("separator", "decimal", "date_order", "date_origin"),
)
_FURTHER = ("column", *_READING)

SEED = takes("", "The seed of the bootstrap or the sampler.", 0, min=0)
CACHE = takes("", "Keep compiled code for later runs.", True, envvar="JAXINC_CACHE")


@dataclass(frozen=True)
class Common:
    by: list[str] | None = takes("COLUMN", "Analyse each group apart. Repeatable.")
    column: list[str] | None = takes("ROLE=NAME", "The column that plays a role. Repeatable.")
    where: list[str] | None = takes(
        "COLUMN=VALUES",
        "Keep only these rows, as in geo=DK, year=2004,2009 or age=30:90. Repeatable.",
    )
    age_labels: AgeLabels | None = takes("", "What plain numbers in FILE's age column are.")
    year_labels: YearLabels | None = takes(
        "", "Whether 2004 is some time in that year, or exactly 1 January."
    )
    sheet: str | None = takes("NAME", "The sheet of a workbook.")
    header_row: int | None = takes("N", "The row with the column names.", min=1)
    encoding: str | None = takes("NAME", "The text's encoding, such as cp1251.")
    separator: str | None = takes("NAME", "comma, semicolon, tab, bar, space, or a character.")
    decimal: str | None = takes("point|comma", "The decimal mark.")
    date_order: DateOrder | None = takes("", "Whether 03/04/2005 has the day or the month first.")
    date_origin: DateOrigin | None = takes(
        "", "The program that stored dates as numbers; none if they are no dates."
    )
    bootstrap: int = takes("N", "Take intervals from N bootstrap replicates.", 0, min=0)
    bayes: bool = switch("--bayes", "Take estimates and intervals from the posterior.")
    seed: int = SEED
    level: float = takes("", "The confidence level.", 0.95)
    format: Format = takes("", "How to print the results.", "table")
    out: Path | None = takes("DIR", "Also write a report, results and plots here.")
    device: str | None = takes("cpu|gpu|gpu:K", "Where to compute. By default, JAX chooses.")
    scheduler: str | None = takes("ADDRESS", "Spread the work over this Dask scheduler's workers.")
    cache: bool = CACHE
    # Not an option: the open Dask client of --scheduler, or None.
    client: Any = field(default=None, init=False)
    # Not options. For the report: the command and its options as `given`, the files that have been
    # read, the warnings shown, and the present group's results.
    given: dict[str, Any] = field(default_factory=dict, init=False)
    inputs: list["Origin"] = field(default_factory=list, init=False)
    warnings: list[str] = field(default_factory=list, init=False)
    results: list[Any] = field(default_factory=list, init=False)
    # Each further table's path and reading options.
    tables: dict[str, tuple[Path, dict[str, Any]]] = field(default_factory=dict, init=False)

    def check_roles(self, roles: Sequence[str]) -> None:
        """Refuse a --column role that none of the command's tables has."""
        for role in set(self._columns()) - set(roles):
            raise InputError(f"--column: {role!r} is not a role. The roles are {some(roles, 30)}.")

    def read(self, path: Path, roles: Sequence[str]) -> "Table":
        """The command's FILE."""
        return self._read(path, "", self._file_options(), self.columns(roles))

    def reading(self) -> "Reading":
        """How to read FILE."""
        return _reading("", self._file_options())

    def columns(self, roles: Sequence[str]) -> dict[str, str]:
        """The columns that --column gives to these roles."""
        return {role: name for role, name in self._columns().items() if role in roles}

    def read_other(
        self,
        path: Path,
        roles: Sequence[str],
        shared: Sequence[str],
        age_labels: AgeLabels | None = None,
    ) -> "Table":
        """A further table, whose own option, such as --mortality-column, comes before --column.

        A --column for a role `shared` with FILE applies only if the table has that column.
        """
        from jaxinc.tables.selection import without_totals

        # Two options may give one workbook, with a sheet for each, so paths are told by identity.
        found = [name for name, (given, _) in self.tables.items() if given is path]
        found += [name for name, (given, _) in self.tables.items() if Path(given) == path]
        prefix = found[0] if found else ""
        options = dict(self.tables[prefix][1] if found else dict.fromkeys(_FURTHER))
        options["age_labels"] = age_labels or options["age_labels"]
        flag = option(f"{prefix}_column")
        own = pairs(flag, options.pop("column"), "ROLE=NAME")
        for role in set(own) - set(roles):
            raise InputError(f"{flag}: {role!r} is not a role. The roles are {some(roles, 30)}.")
        common = self.columns(roles)
        table = self._read(path, prefix, options, {}, [*common.values(), *own.values()])
        fitting = {r: name for r, name in common.items() if r not in shared or table.find(name)}
        return without_totals(table.with_roles(fitting).with_roles(own))

    def groups_lacking(self, given: Any) -> list[str]:
        """The columns of --by that a further table lacks, or all if it is only a number."""
        from jaxinc.tables.table import Table

        return [n for n in names(self.by) if not isinstance(given, Table) or given.find(n) is None]

    def _columns(self) -> dict[str, str]:
        return pairs("--column", self.column, "ROLE=NAME")

    def _file_options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _READING}

    def _read(
        self,
        path: Path,
        prefix: str,
        options: Mapping[str, Any],
        columns: Mapping[str, str],
        named: Sequence[str] = (),
    ) -> "Table":
        from jaxinc.tables.read import open_table

        table = open_table(
            path, str(path), _reading(prefix, options), columns, options["age_labels"], named
        )
        self.inputs.extend(filter(None, [table.origin]))
        return table


def _reading(prefix: str, options: Mapping[str, Any]) -> "Reading":
    from jaxinc.tables.reading import Reading

    stated = dict(options)
    where: dict[str, list[str]] = {}
    for text in stated.pop("where") or []:
        for column, value in pairs("--where", [text], "COLUMN=VALUES").items():
            where.setdefault(column, []).append(value)
    del stated["age_labels"]
    return Reading(**stated, where=where, prefix=prefix)


def _is_table(own: inspect.Parameter) -> bool:
    """Whether an option is an optional path, or text that may be one, as in pooled|europe|FILE."""
    return own.annotation == Path | None or str(own.default.metavar).endswith("|FILE")


def analysis(command: Callable[..., None]) -> Callable[..., None]:
    """Make a command of a function whose first argument is `Common`: its fields become options.

    An optional path, such as --mortality, is a further table. It gets the reading options under
    its own name, such as --mortality-sheet, for `Common.read_other` to use.
    """
    shared = inspect.signature(Common).parameters
    own = dict(list(inspect.signature(command).parameters.items())[1:])
    tables = [name for name, p in own.items() if _is_table(p)]
    hidden = typer.Option(None, hidden=True)
    further = {
        f"{table}_{name}": shared[name].replace(name=f"{table}_{name}", default=hidden)
        for table in tables
        for name in _FURTHER
    }

    @functools.wraps(command)
    def wrapper(**options: Any) -> None:
        common = Common(**{name: options[name] for name in shared})
        chosen = {name: value for name, value in options.items() if value not in (None, [])}
        common.given.update(command=command.__name__.replace("_", "-"), options=chosen)
        with running(common.cache, common.warnings, common.out):
            if common.bayes and common.bootstrap:
                raise InputError("Give --bayes or --bootstrap, not both.")
            for table in tables:
                stated = {name: options[f"{table}_{name}"] for name in _FURTHER}
                if options[table] is not None:
                    common.tables[table] = (options[table], stated)
                elif given := [name for name, value in stated.items() if value]:
                    raise InputError(f"{option(f'{table}_{given[0]}')} needs {option(table)}.")
            with computing(common.device, common.scheduler) as client:
                object.__setattr__(common, "client", client)
                command(common, **{name: options[name] for name in own})

    if tables:
        flags = [f"--{table.replace('_', '-')}" for table in tables]
        wrapper.__doc__ = (
            f"{inspect.getdoc(command)}\n\nThe options from --where to --date-origin "
            "apply to FILE, and --column to every table that has the role. "
            f"For {' or '.join(flags)} alone, put its name first, as in {flags[0]}-sheet or "
            f"{flags[0]}-column."
        )
    parameters = [
        p.replace(kind=p.KEYWORD_ONLY) for p in {**own, **shared, **further, **own}.values()
    ]
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {p.name: p.annotation for p in parameters}
    return wrapper
