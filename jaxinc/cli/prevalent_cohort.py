"""jaxinc prevalent-cohort"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from typer import Argument

from jaxinc.cli.common import Common, analysis
from jaxinc.cli.parsing import names, number, numbers, rate_family, switch, takes
from jaxinc.errors import InputError, warn

if TYPE_CHECKING:
    from jaxinc.tables.table import Table

_DURATIONS = (
    "nonparametric, exponential, weibull, gamma, lognormal, spline, spline:DF or piecewise:CUTS"
)


@analysis
def prevalent_cohort(
    common: Common,
    file: Path = Argument(
        help="Columns backward, forward, event; or the dates onset, recruitment, exit, with "
        "event. With a row for everyone screened, also diseased."
    ),
    screened: str | None = takes("N", "How many were examined; with --by, a column that holds it."),
    prevalence: str | None = takes("P", "A prevalence from elsewhere, such as 0.066; or a column."),
    prevalence_se: str | None = takes("SE", "Its standard error; or a column."),
    times: str | None = takes("LIST", "Times since onset: 5,10 or 1:10:1.  [default: round times]"),
    duration: str = takes("FORM", f"{_DURATIONS}.", "nonparametric"),
    covariates: str | None = takes("COLUMNS", "Columns that affect a parametric duration."),
    growth: str | None = takes(
        "RATE",
        "The yearly change in log incidence, such as 0.02; or 'estimate', with a "
        "parametric duration.",
    ),
    census: Path | None = takes(
        "FILE",
        "Columns age, population, and optional year, for results by age at onset. The "
        "cohort needs onset_age, or birth.",
    ),
    cuts: str | None = takes("LIST", "Wider bands of age, such as 65,75,85,inf."),
    year: float | None = takes("", "The year of the survey, for a census of several years."),
    weights: str | None = takes("COLUMN", "Sampling weights."),
    strata: str | None = takes("COLUMN", "Sampling strata."),
    clusters: str | None = takes("COLUMN", "Sampling clusters."),
    end: str | None = takes("DATE", "Censor later and open-ended exits at this date."),
    product_limit: bool = switch("--product-limit", "Add survival that allows any past incidence."),
    start: float | None = takes(
        "", "Give the product-limit estimate for those alive at this time."
    ),
) -> None:
    """Incidence and survival from prevalent cases who are followed."""
    from jaxinc.cli.run import Outcome, report_of, run, with_intervals
    from jaxinc.designs.prevalent_cohort.census import CENSUS_ROLES
    from jaxinc.designs.prevalent_cohort.data import COHORT_ROLES
    from jaxinc.designs.prevalent_cohort.model import PrevalentCohortModel

    common.check_roles([*COHORT_ROLES, *(CENSUS_ROLES if census else ())])
    wanted = None if times is None else numbers("--times", times)
    stated = (
        growth == "estimate" if growth in (None, "estimate") else number("--growth", str(growth))
    )
    options: dict[str, Any] = {
        "duration": _duration(duration),
        "screened": _number_or_column("--screened", screened, common),
        "prevalence": _number_or_column("--prevalence", prevalence, common),
        "prevalence_se": _number_or_column("--prevalence-se", prevalence_se, common),
        "covariates": names(covariates),
        "growth": stated,
        "cuts": None if cuts is None else numbers("--cuts", cuts),
        "year": year,
        "weights": weights,
        "strata": strata,
        "clusters": clusters,
        "end": end,
    }
    cohort = common.read(file, COHORT_ROLES)
    if census is not None:
        options["census"] = common.read_other(census, CENSUS_ROLES, COHORT_ROLES)
        for name in common.groups_lacking(options["census"]):
            warn(
                f"The census has no column {name!r}, so each group of --by {name} is taken to have "
                "the ages of the whole population."
            )

    def analyse(rows: "Table") -> Outcome:
        model = PrevalentCohortModel(rows, **options)
        fit: Any = model.fit()
        result = with_intervals(fit, common)
        quantities = report_of(result).tables(common.level, time=wanted)
        if product_limit or start is not None:
            other = with_intervals(model.product_limit(start or 0.0), common)
            quantities |= report_of(other).tables(common.level, time=wanted)
        return Outcome(result, quantities, report_of(fit).printed())

    later = {
        "survival_product_limit": f"Product-limit survival among those alive at {start or 0:g}"
    }
    run(common, cohort, analyse, later if start else None)


def _duration(text: str) -> Any:
    form = text.strip().lower()
    if form in ("nonparametric", "exponential", "weibull", "gamma", "lognormal"):
        return None if form == "nonparametric" else form
    if form.partition(":")[0] == "spline" or (
        form.startswith("piecewise:") and form != "piecewise:"
    ):
        return rate_family("--duration", form)
    raise InputError(f"--duration must be {_DURATIONS}; got {text!r}.")


def _number_or_column(flag: str, text: str | None, common: Common) -> float | str | None:
    if text is None or not text.lstrip("+-.")[:1].isdigit():
        return text
    if names(common.by):
        raise InputError(
            f"{flag} {text} cannot hold for every --by group. Put each group's value in a column, "
            f"and pass {flag} COLUMN."
        )
    return number(flag, text)
