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
    scenario, found = SCENARIOS[name], []
    for label, size in (scenario.small, scenario.realistic):
        lines, start = [], time.perf_counter()
        for line in scenario.lines(Run(size, share)):
            lines.append(line)
            took, start = time.perf_counter() - start, time.perf_counter()
            print(f"{name}, {label}, {line.interval}: {took:.0f} s", file=sys.stderr, flush=True)
        found.append(lines)
    if saved:
        saved.with_suffix(".part").write_text(json.dumps(found))
        saved.with_suffix(".part").replace(saved)
    return found
