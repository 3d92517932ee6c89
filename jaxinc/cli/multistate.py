"""jaxinc multistate"""

from pathlib import Path
from typing import Any, Literal

from typer import Argument

from jaxinc.cli.common import Common, analysis
from jaxinc.cli.parsing import names, numbers, pairs, rate_family, switch, takes
from jaxinc.errors import InputError

Trend = Literal["period", "cohort"]


SameDay = Literal["separate", "merge", "refuse"]


History = Literal["highest", "latest", "combined"]


@analysis
def multistate(
    common: Common,
    file: list[Path] = Argument(
        metavar="FILE...",
        help="Episodes (id, start, stop, from, to), counts (age, from, to, events, exposure), "
        "or persons (birth, entry, exit, death, and a column of dates for each event). "
        "Episodes and persons may be in several files, a folder, or a pattern in quotes.",
    ),
    cuts: str | None = takes("LIST", "The edges of the age bands: 50,60,70,inf or 50:110:5."),
    rates: list[str] | None = takes(
        "[FROM:TO=]FORM",
        "spline, spline:DF, gompertz, weibull, constant or piecewise:CUTS, for all transitions "
        "or for one. Repeatable.  [default: constant within each band]",
    ),
    covariates: str | None = takes("COLUMNS", "Columns that multiply the rates."),
    formula: str | None = takes("TEXT", "Covariates as a formula: 'sex * bmi'."),
    strata: str | None = takes("COLUMNS", "Groups with their own rates by age."),
    trend: Trend | None = takes("", "A log-linear trend."),
    period_cuts: str | None = takes("LIST", "The edges of calendar periods."),
    time_in_state: str | None = takes(
        "[STATE=]LIST", "Times in a state at which its rates change: 1,5."
    ),
    weights: str | None = takes("COLUMN", "Sampling weights."),
    cluster: str | None = takes("COLUMN", "Clusters, for errors and bootstrap."),
    errors: str | None = takes(
        "model|sandwich|overdispersed", "The variance behind the intervals."
    ),
    exact: bool = switch("--exact", "Exact Poisson limits for all rates."),
    transitions: str | None = takes("FROM:TO,...", "Those to model.  [default: all that occur]"),
    absorbing: str | None = takes("STATES", "States that nobody may leave."),
    censored: str | None = takes(
        "LABELS", "The labels in `to` that mean censoring, such as 0. `from`: to equals from."
    ),
    same_day: SameDay = takes(
        "", "What to do with two events of one person at one time.", "separate"
    ),
    open_age: float | None = takes("", "The mean age in a band such as 85+."),
    events: str | None = takes(
        "[STATE=]COLUMN,...", "For persons: the columns of dates, mildest first."
    ),
    initial: str = takes("STATE", "For persons: the state before any event.", "healthy"),
    history: History = takes("", "For persons: the state after several events.", "highest"),
    changes: str | None = takes("COLUMNS", "For persons: dates at which a covariate turns to yes."),
    window: str | None = takes("START,END", "For persons: the study's years or dates."),
    grace: float | None = takes("", "For persons: count deaths within so many years after exit."),
    diagnoses: Path | None = takes(
        "FILE", "For persons: columns id, date, code, from which events come."
    ),
    codes: list[str] | None = takes("STATE=CODES", "Such as stroke=I60-I64,G45. Repeatable."),
    run_in: float = takes("", "The years of diagnoses before follow-up begins.", 0.0),
    remove_prevalent: str | None = takes(
        "STATES", "Leave out those diagnosed before follow-up begins."
    ),
    at: list[str] | None = takes(
        "NAME=VALUES",
        "Report for these values of a covariate, year, birth or duration. Repeatable.  "
        "[default: the first category, or the mean]",
    ),
    compare: str | None = takes("FROM:TO[,FROM:TO]", "Compare a transition with a reference."),
    between: str | None = takes("COLUMN=A,B", "With --compare: compare group A with group B."),
    standard: str | None = takes(
        "pooled|europe|FILE", "Standardise the rates. FILE has columns age, population."
    ),
    ages: str | None = takes("LIST", "Give each state's probability at these ages."),
    risk: str | None = takes("STATES", "Give the cumulative and lifetime risk of each."),
    expected_years: bool = switch(
        "--expected-years", "Give the time in each state, to --ages or for life."
    ),
    start_age: float | None = takes("", "Where probabilities start.  [default: the youngest age]"),
    state: str | None = takes("STATES", "The state at --start-age."),
    nonparametric: bool = switch(
        "--nonparametric", "Use Aalen-Johansen for probabilities; add Nelson-Aalen."
    ),
    stream: bool | None = takes(
        "",
        "Tabulate FILE in parts, in little memory.  [default: if there are several files, "
        "or one too large for memory]",
        show_default=False,
    ),
    scratch: str | None = takes("DIR", "For a stream: where to keep a temporary copy of the rows."),
) -> None:
    """Rates between states, from follow-up with delayed entry."""
    from jaxinc.cli import multistate_run as data
    from jaxinc.cli.multistate_run import Questions, answer
    from jaxinc.designs.multistate.standards import NAMED_STANDARDS, STANDARD_ROLES
    from jaxinc.follow_up.diagnoses import DIAGNOSIS_ROLES

    if len(file) == 1:
        common.given["options"]["file"] = file[0]
    common.check_roles([*data.ROLES, "population", *(DIAGNOSIS_ROLES if diagnoses else ())])
    _needs("--between", between, "--compare", compare)
    _needs("--codes", codes, "--diagnoses", diagnoses)
    _needs("--diagnoses", diagnoses, "--codes", codes)
    _needs("--run-in or --remove-prevalent", run_in or remove_prevalent, "--diagnoses", diagnoses)
    if covariates and formula:
        raise InputError("Give --covariates or --formula, not both.")
    if exact and (common.bootstrap or common.bayes):
        raise InputError(f"Give --exact or --{'bayes' if common.bayes else 'bootstrap'}, not both.")
    families = data.Families(*_families(rates or []))
    options: dict[str, Any] = {
        "cuts": _list("--cuts", cuts),
        "strata": names(strata),
        "covariates": formula or names(covariates),
        "trend": trend,
        "period_cuts": _list("--period-cuts", period_cuts),
        "time_in_state": _time_in_state(time_in_state),
        "weights": weights,
        "cluster": cluster,
        "transitions": [_transition(each) for each in names(transitions)],
        "absorbing": names(absorbing),
        "censored": None if censored is None else names(censored),
        "same_day": same_day,
        "open_age": open_age,
    }
    sides = [_transition(each) for each in names(compare)]
    if len(sides) > 2:
        raise InputError("--compare takes one transition and at most one reference.")
    groups = _values("--between", [between] if between else []) or None
    population: Any = standard
    if standard is not None and standard not in NAMED_STANDARDS:
        population = common.read_other(Path(standard), STANDARD_ROLES, data.ROLES)

    questions = Questions(
        errors=errors,
        exact=exact,
        at=_values("--at", at),
        sides=sides,
        between=groups,
        standard=population,
        ages=_list("--ages", ages),
        risk=names(risk),
        expected_years=expected_years,
        start_age=start_age,
        state=names(state),
        nonparametric=nonparametric,
    )

    dating = data.Dating(
        _events(events), initial, history, names(changes), window and window.split(","), grace
    )
    obstacles: dict[str, Any] = {"--trend": trend, "--weights": weights, "--cluster": cluster}
    obstacles |= {"--errors sandwich": errors == "sandwich", "--nonparametric": nonparametric}
    if data.is_streamed(file, stream, {**obstacles, "--diagnoses": diagnoses}):
        source = data.streamed(common, file, families, options, dating, names(common.by), scratch)
    else:
        conditions = _values("--codes", codes), run_in, names(remove_prevalent)
        records = None if diagnoses is None else data.Diagnoses(diagnoses, *conditions)
        source = data.in_memory(common, file[0], families, options, dating, records)

    with source as (table, model_of):
        answer(common, questions, table, model_of)


def _needs(flag: str, value: object, other: str, other_value: object) -> None:
    if value and not other_value:
        raise InputError(f"{flag} needs {other}.")


def _list(flag: str, text: str | None) -> list[float] | None:
    return None if text is None else numbers(flag, text)


def _values(flag: str, texts: list[str] | None) -> dict[str, list[str]]:
    return {name: names(text) for name, text in pairs(flag, texts, "NAME=VALUE,...").items()}


def _transition(text: str) -> str:
    """A colon stands for the arrow, which a shell would take for a redirection."""
    if "->" not in text and text.count(":") != 1:
        raise InputError(f"A transition is written FROM:TO, as in healthy:stroke; got {text!r}.")
    return "->".join(part.strip() for part in text.split("->" if "->" in text else ":"))


def _families(texts: list[str]) -> tuple[Any, dict[Any, Any]]:
    """The family for all transitions, and those for single ones."""
    shared = [rate_family("--rates", text) for text in texts if "=" not in text]
    if len(shared) > 1:
        raise InputError("--rates gives two forms for all transitions. Use FROM:TO=FORM for one.")
    single = pairs("--rates", [text for text in texts if "=" in text], "FROM:TO=FORM")
    own = {_transition(name): rate_family("--rates", form) for name, form in single.items()}
    return shared[0] if shared else None, own


def _time_in_state(text: str | None) -> Any:
    if text is None:
        return None
    state, _, cuts = text.rpartition("=")
    times = numbers("--time-in-state", cuts)
    return {state.strip(): times} if state else times


def _events(text: str | None) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for item in names(text):
        state, _, column = (part.strip() for part in item.rpartition("="))
        found.setdefault(state or column, []).append(column)
    return found
