"""Running one scenario at both of its sizes."""

import json
import sys
import time
import warnings
from pathlib import Path

import jaxinc as ji
from benchmarks.calibration import cases, joint, multistate, prevalence, prevalent_cohort
from benchmarks.calibration.scenario import Line, Run

DESIGNS = {
    "Prevalence tables": prevalence,
    "Follow-up": multistate,
    "Registers of cases": cases,
    "Prevalent cohorts": prevalent_cohort,
    "Joint models": joint,
}
SCENARIOS = {each.name: each for design in DESIGNS.values() for each in design.SCENARIOS}


def measure(name: str, share: float, keep: Path | None) -> list[list[Line]]:
    """The lines of the small and of the realistic size."""
    saved = keep and keep / f"{name}-{share:g}.json"
    if saved and saved.exists():
        return [[Line(*line) for line in lines] for lines in json.loads(saved.read_text())]
    warnings.simplefilter("ignore", ji.JaxincWarning)
    scenario, start = SCENARIOS[name], time.perf_counter()
    sizes = scenario.small[1], scenario.realistic[1]
    found = [list(scenario.lines(Run(size, share))) for size in sizes]
    print(f"{name}: {time.perf_counter() - start:.0f} s", file=sys.stderr, flush=True)
    if saved:
        saved.with_suffix(".part").write_text(json.dumps(found))
        saved.with_suffix(".part").replace(saved)
    return found
