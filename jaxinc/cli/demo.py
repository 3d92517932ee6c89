"""jaxinc demo"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxinc.cli.common import CACHE, SEED
from jaxinc.cli.parsing import takes
from jaxinc.cli.runtime import running, say

if TYPE_CHECKING:
    import pandas as pd

_FIRST, _LAST = 2004, 2009
_CUTS = range(30, 91, 10)


def demo(
    bootstrap: int = takes("N", "Bootstrap replicates.", 1000, min=2),
    seed: int = SEED,
    out: Path = takes("DIR", "Where the plot goes.", Path("jaxinc-demo")),
    cache: bool = CACHE,
) -> None:
    """Estimate Danish diabetes incidence from two years' prevalence, and check it."""
    with running(cache, out=out):
        import jaxinc as ji
        from jaxinc.report.files import write_files

        say(
            f"Diabetes in Denmark, estimated from prevalence in {_FIRST} and {_LAST} and from "
            "mortality.\nThe register's onsets are used only for the comparison.\n"
            "Rates are per 1,000 disease-free person-years, with 95% intervals from "
            f"{bootstrap:,} bootstrap replicates."
        )
        mortality = ji.datasets.denmark_mortality_2004_2009()
        results = {}
        for sex, survey in ji.datasets.denmark_prevalence_2004_2009().groupby("sex"):
            fit = ji.PrevalenceModel(survey, mortality=mortality).fit()
            results[sex] = fit.bootstrap(bootstrap, seed=seed)
            say(f"\n{sex.capitalize()}\n{_comparison(results[sex], sex)}")
        say(
            "\nThe intervals hold sampling error only. This register has more onsets than its own "
            "prevalence\nand deaths account for, so any estimate from those runs a little low.\n"
            "Data: Danish registers, through R's Epi (Carstensen)."
        )
        write_files(out, {"incidence.png": _plot(results)})
        say(f"Plot: {out / 'incidence.png'}")


def _register_rate(sex: str, width: int) -> "pd.Series":
    """Onsets per 1,000 person-years by band, from the middle of one survey year to the other."""
    from jaxinc.datasets import denmark_register

    register = denmark_register()
    rows = register[(register.sex == sex) & register.year.between(_FIRST, _LAST)]
    share = 1 - 0.5 * rows.year.isin([_FIRST, _LAST])
    totals = (
        rows[["onsets", "years_healthy"]]
        .mul(share, axis=0)
        .groupby(rows.age // width * width)
        .sum()
    )
    return 1000 * totals.onsets / totals.years_healthy


def _comparison(result: Any, sex: str) -> str:
    table = 1000 * result.mean_incidence(_CUTS)[["estimate", "lower", "upper"]]
    table.insert(0, "age", [f"{start}-{start + 9}" for start in _CUTS[:-1]])
    table["register"] = _register_rate(sex, 10)[list(_CUTS[:-1])].to_numpy()
    table["error"] = table.estimate / table.register - 1
    text = table.to_string(
        index=False, float_format="{:.2f}".format, formatters={"error": "{:+.1%}".format}
    )
    return f"{text}\nMean absolute error: {table.error.abs().mean():.1%}"


def _plot(results: dict[str, Any]) -> bytes:
    from matplotlib.figure import Figure

    from jaxinc.designs.prevalence.plots import incidence
    from jaxinc.report.drawing import finish
    from jaxinc.report.files import figure_bytes

    figure = Figure(figsize=(10, 4.4), layout="constrained")
    figure.suptitle(f"Diabetes incidence in Denmark, {_FIRST} to {_LAST}")
    for ax, (sex, result) in zip(figure.subplots(1, 2), results.items(), strict=True):
        incidence(result, ax, 0.95)
        ax.lines[0].set_label("From prevalence and mortality, with 95% interval")
        register = _register_rate(sex, 1)
        ax.plot(
            register.index + 0.5, register, ".", color="#333333", label="The register's own onsets"
        )
        ax.set_ylim(0, 16)
        finish(ax, "Age", ax.get_ylabel(), sex.capitalize())
    return figure_bytes(figure, "png")
