"""Does a joint model recover the truth, beat each source, and tell a biased source from chance?

Usage: python -m benchmarks.joint_recovery [POPULATIONS]
"""

import sys
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxinc as ji
from benchmarks.joint_population import START, STOP, TRUE, observe, rate

AGES = np.array([50.0, 70.0, 90.0])
ROLES = ("incidence", "healthy", "ratio")
TRUTH = np.concatenate([rate(role, AGES, 2005.5) for role in ROLES])


def true_rate(role: str) -> ji.Known:
    return ji.Known(lambda age: jnp.exp(TRUE[role][0] + TRUE[role][1] * age))


def joint(
    tables: dict[str, Any], registered: float = 1.0, seed: int = 0, known: bool = False
) -> Any:
    """The model, with a register that finds only this share of the cases."""
    cases, births = tables["cases"]
    found = np.random.default_rng(seed).binomial(cases["count"].astype(int), registered)
    register = ji.CasesModel(cases.assign(count=found), (START, STOP), births)
    mortality = {role: true_rate(role) if known else ji.Gompertz() for role in ROLES[1:]}
    return ji.JointModel(ji.Gompertz(trend=True), mortality, **tables | {"cases": register})


def rates(fit: Any) -> pd.DataFrame:
    tables = fit.incidence(AGES, 2005), fit.mortality(AGES, 2005, of="healthy")
    table = pd.concat([*tables, fit.mortality_ratio(AGES, 2005)], keys=ROLES)
    return table.droplevel(1).assign(truth=TRUTH)


def one_population() -> None:
    tables = observe(seed=1, scale=8)
    model = joint(tables)
    table = rates(model.fit())
    table["z"] = (table.estimate - table.truth) / table.se
    print("2,120,000 people, seen through all seven kinds of source", table, sep="\n", end="\n\n")

    # Most designs cannot stand alone in the same model, so each is also told the true mortality.
    told = joint(tables, known=True)
    print("The standard error of incidence at 50, 70 and 90 from one design, over the joint one")
    for kept in (["first", "second"], ["cases"], ["follow_up"], ["prevalent"], ["onsets"]):
        for label, whole in (("the same model", model), ("mortality known", told)):
            try:
                alone = whole.without(*(set(model.sources) - set(kept))).fit()
                ratio = alone.incidence(AGES, 2005).se / table.se["incidence"].to_numpy()
                found = str(ratio.round(1).tolist())
            except ji.FitError as error:
                found = str(error).split(". ")[0]
            print(f"  {' and '.join(kept)}, {label}: {found}")

    biased = joint(tables, registered=0.9).fit()
    print("\nThe register misses a tenth of the cases", biased.goodness_of_fit(), sep="\n")
    print(*biased.notes[1:], sep="\n", end="\n\n")


def many_populations(count: int) -> None:
    """Only the tables of counts, whose size is the same each time, so nothing is compiled anew."""
    covered, p_values, alarms, named = [], [], 0, 0
    for seed in range(count):
        tables = observe(seed=100 + seed)
        del tables["follow_up"], tables["prevalent"]
        fit = joint(tables).fit()
        table = rates(fit)
        covered.append(table.truth.between(table.lower, table.upper))
        p_values.append(fit.goodness_of_fit()[["p_value", "conflict_p"]])
        alarms += len(fit.notes) > 1
        biased = joint(tables, registered=0.6, seed=seed).fit()
        named += any("'cases' is most at odds" in note for note in biased.notes)
    rejected = pd.concat(p_values).apply(lambda p: np.mean(p.dropna() < 0.05))
    print(f"{count} populations of 265,000 people")
    print(f"  95% intervals that hold the truth: {np.mean(covered):.1%}")
    print(
        f"  tests that reject at 5%: fit {rejected.p_value:.1%}, conflict {rejected.conflict_p:.1%}"
    )
    print(f"  false alarms: {alarms}. A register that misses 40% is named in {named}.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ji.JaxincWarning)
    pd.set_option("display.width", 140, "display.max_columns", 20)
    one_population()
    many_populations(int(sys.argv[1]) if len(sys.argv) > 1 else 40)
