"""Lifetime risk of treated diabetes in Fyn, from its cases alone (Støvring and Wang 2005, 2007)."""

import pandas as pd

import jaxinc as ji

WINDOW = (1993, 2004)
# The papers' lifetime risks with known births and with constant births, and the counts of deaths.
PUBLISHED = {
    "female": ("13.77% (13.74, 13.81)", "9.68% (9.35, 10.02)", (2891, 29871)),
    "male": ("15.61% (15.58, 15.65)", "10.86% (10.51, 11.22)", (3237, 29816)),
}


def percent(table: pd.DataFrame) -> str:
    return "{:.2%} ({:.2f}, {:.2f})".format(
        *table.loc[0, ["estimate", "lower", "upper"]] * [1, 100, 100]
    )


print(
    "Fyn's births are not published, so they are approximated: Danish births times a constant "
    "share,\nwhich the papers put at 9 to 10%, with the years before 1901 extrapolated."
)
danish = ji.extend_births(ji.datasets.denmark_births(), start=1880)
births = {share: ji.scale_births(danish, share) for share in (0.09, 0.095, 0.1)}

for sex, cases in ji.datasets.fyn_cases().groupby("sex"):
    known, constant, deaths = PUBLISHED[sex]
    fits = {share: ji.CasesModel(cases, WINDOW, births[share]).fit() for share in births}
    print(f"\nLifetime risk, {sex}\n  published, known births     {known}")
    for share, fit in fits.items():
        print(f"  ours, {share:5.1%} of Danish births {percent(fit.lifetime_risk())}")
    fixed = fits[0.095].bootstrap(1000, total="fixed", progress=False)
    print(f"  9.5%, with the papers' fixed number of cases {percent(fixed.lifetime_risk())}")
    steady = ji.CasesModel(cases, WINDOW, deaths=deaths).fit()
    print(f"  from deaths: published {constant}, ours {percent(steady.lifetime_risk())}")

    rising = ji.CasesModel(cases, WINDOW, births[0.095], ji.Spline(trend=True)).fit()
    change = rising.cohort_trend() - 1
    print(f"Each later year of birth raises the risk by {percent(change)}, ", end="")
    print(f"p = {rising.stationarity_test().p_value[0]:.1g} against stationarity.")

    print("Onsets  observed  stationary      with the trend")
    years, observed = [1993, 1998, 2003, 2008, 2013], cases.groupby("onset")["count"].sum()
    for rows in zip(
        *(fit.project(years).itertuples() for fit in (fits[0.095], rising)), strict=True
    ):
        spans = "  ".join(f"{r.estimate:.0f} ({r.lower:.0f}, {r.upper:.0f})" for r in rows)
        print(f"  {rows[0].year}  {observed.get(rows[0].year, ''):>8}  {spans}")
