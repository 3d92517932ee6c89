"""jaxinc cases"""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from typer import Argument

from jaxinc.cli.common import Common, analysis
from jaxinc.cli.parsing import names, number, numbers, rate_family, switch, takes
from jaxinc.errors import InputError, collect_notes, warn

if TYPE_CHECKING:
    from jaxinc.tables.table import Table


Total = Literal["poisson", "fixed"]


Duration = Literal["weibull", "nonparametric"]


@analysis
def cases(
    common: Common,
    file: Path = Argument(
        help="Columns birth and onset, or age; optional count. Or age, lower and upper."
    ),
    window: str | None = takes("START,END", "The register's years or dates. END is not included."),
    births: Path | None = takes(
        "FILE",
        "Columns year, births, and optional month. Or a number a year, or 'constant'. "
        "Without births or deaths there is no risk, only the age at onset.",
    ),
    share: Path | None = takes(
        "SHARE",
        "Scale national births to a region: a number such as 0.095, or a file with "
        "columns year and share.",
    ),
    extend_births: bool = switch(
        "--extend-births",
        "Guess missing years of births: earlier ones on a line, later ones as the last.",
    ),
    deaths: Path | None = takes(
        "DISEASED,ALL",
        "In place of births, for a steady state: the window's deaths with the disease and "
        "in all. Or a file with columns diseased and deaths.",
    ),
    onset: str | None = takes(
        "FORM",
        "spline, spline:DF, gompertz, weibull, constant or piecewise:CUTS.  "
        "[default: nonparametric, or spline with --trend or --covariates]",
    ),
    trend: str | None = takes("RATE", "The change in log risk per year of birth, or 'estimate'."),
    covariates: str | None = takes(
        "COLUMNS", "Columns that multiply the risk, such as sex. The births need them too."
    ),
    cohorts: str | None = takes("LIST", "With --trend, the years of birth to report on."),
    age_range: str | None = takes("FROM,TO", "With --onset, the ages the register covers."),
    open_age: float | None = takes("", "The mean age in a band such as 85+."),
    ages: str | None = takes("LIST", "Exact ages: 40,60,80 or 10:90:10.  [default: round ages]"),
    project: str | None = takes("LIST", "Years to project, such as 2004:2023:1."),
    follow_up: Path | None = takes(
        "FILE",
        "Compare with follow-up: columns start, stop, event; or age, onsets, deaths, exposure.",
    ),
    mortality: str | None = takes(
        "FORM",
        "Also estimate the duration, from a mortality of the diseased by age: spline, "
        "gompertz or another form as for --onset. FILE needs exit and dead.",
    ),
    duration: Duration | None = takes(
        "",
        "Or estimate it nonparametrically, or as one Weibull for all ages of onset, "
        "which suits few diseases.",
    ),
    times: str = takes("LIST", "With --mortality or --duration, years since onset.", "5,10,20"),
    total: Total = takes(
        "", "Whether the bootstrap lets the number of cases vary, or holds it.", "poisson"
    ),
) -> None:
    """Lifetime risk and future cases from a register of cases, and births."""
    from jaxinc.cli.run import Outcome, report_of, run, with_intervals
    from jaxinc.designs.cases.data import REGISTER_ROLES
    from jaxinc.designs.cases.follow_up import FOLLOW_UP_ROLES
    from jaxinc.designs.cases.model import CasesModel
    from jaxinc.designs.duration.data import PATIENT_ROLES
    from jaxinc.designs.duration.model import DurationModel

    with_deaths = duration is not None or mortality is not None
    own = PATIENT_ROLES if with_deaths else REGISTER_ROLES
    common.check_roles([*own, *_other_roles(births, share, deaths, follow_up)])
    if duration is not None and mortality is not None:
        raise InputError("--mortality and --duration are two models of the duration. Give one.")
    if with_deaths and (deaths or age_range or open_age):
        flag = "--duration" if duration else "--mortality"
        raise InputError(f"{flag} does not go with --deaths, --age-range or --open-age.")
    if total == "fixed" and not common.bootstrap:
        raise InputError("--total fixed applies only with --bootstrap N.")
    span = None if window is None else tuple(window.split(","))
    family = _family(onset, trend, names(covariates))
    dying = None if mortality is None else rate_family("--mortality", mortality)
    wanted, born, years, covered, since = (
        None if text is None else numbers(flag, text)
        for flag, text in {
            "--ages": ages,
            "--cohorts": cohorts,
            "--project": project,
            "--age-range": age_range,
            "--times": times,
        }.items()
    )
    table = common.read(file, own)
    series = _births(common, table, births, share, own)
    if extend_births:
        series = _extended(series, table, span, open_age, covered, with_deaths)
    died: Any = None if deaths is None else _deaths(common, deaths, own)
    followed = None
    if follow_up is not None:
        followed = common.read_other(follow_up, FOLLOW_UP_ROLES, own)
        for name in common.groups_lacking(followed):
            warn(
                f"The follow-up has no column {name!r}, so each group of --by {name} is compared "
                "with all of it."
            )

    def analyse(rows: "Table") -> Outcome:
        if not with_deaths:
            options = {"deaths": died, "age_range": covered, "open_age": open_age}
            fit = CasesModel(rows, span, series, family, **options).fit()
        else:
            lives = DurationModel(rows, span, series, family, mortality=dying)
            fit = lives.onsets
        if total == "fixed":
            where = {"device": common.device, "client": common.client}
            result = fit.bootstrap(common.bootstrap, seed=common.seed, total="fixed", **where)
            for note in result.notes[len(fit.notes) :]:
                warn(note)
        else:
            result = with_intervals(fit, common)
        report, level, projected = report_of(result), common.level, years is not None
        shown = [*report.defaults(), *["onsets"] * projected]
        quantities = report.tables(level, shown, age=wanted, birth=born, year=years)
        details = report_of(fit).printed()
        if followed is not None:
            other = report_of(with_intervals(fit.model.follow_up(followed), common))
            quantities |= other.tables(
                level, [f"follow_up_{kind}_risk" for kind in ("lifetime", "cumulative")], age=wanted
            )
        if with_deaths:
            free = duration == "nonparametric"
            other = report_of(
                with_intervals(lives.nonparametric() if free else lives.fit(), common)
            )
            finite = list(filter(math.isfinite, wanted or ())) or None
            shown = [*other.defaults(), *["prevalent_cases"] * projected]
            quantities |= other.tables(level, shown, time=since, age=finite, year=years)
            details |= other.printed()
        return Outcome(result, quantities, details)

    run(common, table, analyse)


def _other_roles(births: Any, share: Any, deaths: Any, follow_up: Any) -> list[str]:
    from jaxinc.designs.cases.births import BIRTHS_ROLES, SHARE_ROLES
    from jaxinc.designs.cases.follow_up import FOLLOW_UP_ROLES
    from jaxinc.designs.cases.model import DEATHS_ROLES

    tables = zip(
        (births, share, deaths, follow_up),
        (BIRTHS_ROLES, SHARE_ROLES, DEATHS_ROLES, FOLLOW_UP_ROLES),
        strict=True,
    )
    return [role for given, roles in tables if given is not None for role in roles]


def _family(onset: str | None, trend: str | None, covariates: list[str]) -> Any:
    if trend is None and not covariates and onset in (None, "nonparametric"):
        return None
    stated = trend == "estimate" if trend in (None, "estimate") else number("--trend", str(trend))
    return rate_family("--onset", onset or "spline", trend=stated, covariates=covariates)


def _number_or_table(common: Common, given: Path, roles: Any, shared: Any) -> Any:
    try:
        return float(str(given))
    except ValueError:
        return common.read_other(given, roles, shared)


def _births(
    common: Common, cases: "Table", births: Path | None, share: Path | None, own: Any
) -> Any:
    from jaxinc.designs.cases.births import BIRTHS_ROLES, SHARE_ROLES, scale_births

    series: Any = None if births is None else str(births)
    if births is not None and series != "constant":
        series = _number_or_table(common, births, BIRTHS_ROLES, own)
        for name in common.groups_lacking(series):
            several = cases.column(name) == cases.find("sex") and cases.codes(name)[1].size > 1
            if several and not isinstance(series, float):
                raise InputError(
                    f"{births} has no column {name!r}, so each sex would be set against the same "
                    f"births. Give a file with the columns {name}, year and births."
                )
            warn(
                f"The births have no column {name!r}, so each group of --by {name} is set "
                "against all of them. That suits kinds of disease, but not sexes or regions."
            )
    if share is None:
        return series
    _require_table(series, "--share")
    return scale_births(series, _number_or_table(common, share, SHARE_ROLES, BIRTHS_ROLES))


def _deaths(common: Common, given: Path, own: Any) -> Any:
    from jaxinc.designs.cases.model import DEATHS_ROLES

    deaths: Any
    if "," in str(given) and not given.exists():
        deaths = numbers("--deaths", str(given))
    else:
        deaths = common.read_other(given, DEATHS_ROLES, own)
    for name in common.groups_lacking(deaths):
        raise InputError(
            f"--deaths {given} would give every group of --by {name} the same lifetime risk. "
            f"Give a file with the columns {name}, diseased and deaths."
        )
    return deaths


def _require_table(series: Any, flag: str) -> None:
    if series is None or isinstance(series, str | float):
        raise InputError(f"{flag} needs a file of --births.")


def _extended(
    series: Any, table: "Table", span: Any, open_age: Any, covered: Any, with_deaths: bool
) -> Any:
    """The births, for all who reached an observed age in the window."""
    from jaxinc.designs.cases.births import extend_births
    from jaxinc.designs.cases.data import Register, as_window
    from jaxinc.designs.duration.data import Patients

    _require_table(series, "--extend-births")
    window = as_window(span)
    with collect_notes(quiet=True):  # The model will warn again.
        if with_deaths:
            patients = Patients(table, window)
            oldest = (patients.exit - patients.born.lower).max() + 1
        else:
            oldest = Register(table, window, open_age).regions.age.max()
        known = extend_births(series).year
    oldest = max([oldest, *filter(math.isfinite, covered or ())])
    start, stop = math.floor(window[0] - oldest), math.ceil(window[1])
    guessed = [f"before {known.min()}"] * int(start < known.min())
    guessed += [f"after {known.max()}"] * int(stop > known.max() + 1)
    if guessed:
        warn(f"The births {' and '.join(guessed)} are extrapolated, and then taken as known.")
    return extend_births(series, start, stop)
