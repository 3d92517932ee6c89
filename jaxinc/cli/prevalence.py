"""jaxinc prevalence"""

from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from typer import Argument

from jaxinc.cli.common import AgeLabels, Common, analysis
from jaxinc.cli.parsing import names, number, numbers, pairs, rate_family, takes
from jaxinc.errors import InputError, warn

if TYPE_CHECKING:
    from jaxinc.tables.table import Table


Band = Literal["midpoint", "average"]


Errors = Literal["model", "overdispersed", "sandwich"]


@analysis
def prevalence(
    common: Common,
    file: Path = Argument(
        help="Columns age, cases, n and optional year; or prevalence, lower and upper in "
        "place of the counts."
    ),
    mortality: Path | None = takes(
        "FILE",
        "Columns age, optional year, and two of general, healthy, diseased, ratio, or "
        "excess alone. Without it, the disease does not change mortality.",
    ),
    ratio: float | None = takes(
        "", "The mortality ratio of diseased to healthy, if the table has only one rate."
    ),
    mortality_per: float | None = takes("", "The unit of the mortality table, such as 1000."),
    mortality_age_labels: AgeLabels | None = takes(
        "", "What plain numbers in the mortality table's age column are."
    ),
    prevalence_per: float | None = takes("", "The unit of a prevalence column, such as 100."),
    remission: float | None = takes("", "The rate of recovery."),
    incidence: str = takes(
        "FORM",
        "spline, spline:DF, gompertz, weibull, constant or piecewise:CUTS.",
        default="spline",
    ),
    trend: str | None = takes(
        "RATE",
        "The yearly change in log incidence, such as 0.02; or 'estimate', with three surveys.",
    ),
    covariates: str | None = takes("COLUMNS", "Columns that multiply incidence, such as sex."),
    start_age: float | None = takes(
        "",
        "Where prevalence is 0.  [default: the start of the first band, or birth if the "
        "youngest bands have too many cases]",
    ),
    open_age: float | None = takes("", "The mean age in a band such as 85+."),
    band: Band = takes("", "How a band's prevalence is taken.", "midpoint"),
    errors: Errors = takes("", "The variance behind the intervals.", "model"),
    uncertainty: list[str] | None = takes(
        "INPUT=SE", "The standard error of an input's log, such as ratio=0.1."
    ),
    plug_in: str | None = takes(
        "CURVE", "Use the plug-in estimator: spline, spline:DF, or a degree."
    ),
    ages: str | None = takes(
        "LIST", "Exact ages: 35,50,65 or 30:80:10.  [default: band midpoints]"
    ),
    cuts: str | None = takes("LIST", "Also give the mean incidence between these ages: 40,65,inf."),
    population: Path | None = takes(
        "FILE",
        "Columns age, population, optional year and groups. It weights the ages for "
        "--cuts and for --band average.",
    ),
    population_open_age: float | None = takes("", "The mean age in the population's open band."),
) -> None:
    """Incidence from prevalence by age, and mortality."""
    from jaxinc.cli.run import Outcome, report_of, run, with_intervals
    from jaxinc.designs.known import TABLE_ROLES
    from jaxinc.designs.population import POPULATION_ROLES
    from jaxinc.designs.prevalence.data import SURVEY_ROLES
    from jaxinc.designs.prevalence.model import PrevalenceModel

    further = [*(TABLE_ROLES[2:] if mortality else ()), *(["population"] if population else ())]
    common.check_roles([*SURVEY_ROLES, *further])
    edges = None if cuts is None else numbers("--cuts", cuts)
    if edges is not None and plug_in is not None:
        raise InputError("--plug-in gives no mean incidence. Leave it out, or --cuts.")
    if common.bayes and plug_in is not None:
        raise InputError("The plug-in estimator has no posterior. Bootstrap it instead.")
    if population is not None and edges is None and band == "midpoint":
        raise InputError("--population weights the ages for --cuts or --band average. Give one.")
    wanted = None if ages is None else numbers("--ages", ages)
    stated = trend == "estimate" if trend in (None, "estimate") else number("--trend", str(trend))
    family = rate_family("--incidence", incidence, trend=stated, covariates=names(covariates))
    curve = None if plug_in is None else _curve(plug_in)
    errors_of_inputs = {
        role: number("--uncertainty", se)
        for role, se in pairs("--uncertainty", uncertainty, "INPUT=SE").items()
    }
    survey = common.read(file, SURVEY_ROLES)
    deaths: Any = None
    if mortality is not None:
        deaths = common.read_other(mortality, TABLE_ROLES, SURVEY_ROLES, mortality_age_labels)
        for name in common.groups_lacking(deaths):
            warn(f"{deaths.name} has no column {name!r}, so all groups of --by get one mortality.")
    if ratio is not None:
        deaths = _with_ratio(deaths, ratio)
    people = None
    if population is not None:
        people = common.read_other(population, POPULATION_ROLES, SURVEY_ROLES)

    def analyse(rows: "Table") -> Outcome:
        model = PrevalenceModel(
            rows,
            family,
            deaths,
            remission=remission,
            start_age=start_age,
            band=band,
            uncertainty=errors_of_inputs,
            mortality_per=mortality_per,
            prevalence_per=prevalence_per,
            open_age=open_age,
            population=people,
            population_open_age=population_open_age,
        )
        fit = model.fit(errors=errors) if curve is None else model.plug_in(curve, errors=errors)
        report = report_of(with_intervals(fit, common))
        shown = [*report.defaults(), *["mean_incidence"] * (edges is not None)]
        quantities = report.tables(common.level, shown, age=wanted, cuts=edges)
        return Outcome(report.result, quantities, report_of(fit).printed())

    weights = "the survey's n" if people is None else "the population"
    mean = f"Mean incidence per disease-free person-year, with ages weighted by {weights}"
    run(common, survey, analyse, {"mean_incidence": mean})


def _curve(text: str) -> Any:
    if text.isdecimal():
        return int(text)
    if text.partition(":")[0] != "spline":
        raise InputError(
            f"--plug-in must be spline, spline:DF or a polynomial's degree; got {text!r}."
        )
    return rate_family("--plug-in", text)


def _with_ratio(table: "Table | None", ratio: float) -> dict[str, Any]:
    from jaxinc.process.mortality import MORTALITY_ROLES

    roles = [role for role in MORTALITY_ROLES if table is not None and table.has(role)]
    if len(roles) != 1 or roles[0] in ("ratio", "excess"):
        remedy = (
            "" if table is None else f" To name it, pass {table.reading.column_option('general')}."
        )
        raise InputError(
            "--ratio needs a --mortality table with exactly one of general, healthy and diseased."
            + remedy * (not roles)
        )
    return {roles[0]: table, "ratio": ratio}
