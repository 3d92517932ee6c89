"""The mortality ratio of Danish diabetes, without knowing who among the dead had diabetes.

The sources are prevalence in 2004 and 2009, and the onsets and total deaths of 2004-2009, each
against the whole population's person-years. Usage: python models/denmark_joint.py [female|male]
"""

import sys

import numpy as np

import jaxinc as ji

sex = sys.argv[1] if len(sys.argv) > 1 else "female"
if sex not in ("female", "male"):
    sys.exit(__doc__)
rows = ji.datasets.denmark_register().query("sex == @sex and 2004 <= year <= 2009 and age < 95")
whole = rows[["age", "year"]].assign(exposure=rows.years_healthy + rows.years_diseased)

fit = ji.JointModel(
    ji.Spline(trend=True),
    {"healthy": ji.Spline(trend=True), "ratio": ji.Gompertz()},
    survey=ji.datasets.denmark_prevalence_2004_2009().query("sex == @sex and age < 95"),
    onsets=whole.assign(onsets=rows.onsets),
    deaths=whole.assign(deaths=rows.deaths_healthy + rows.deaths_diseased).query("age >= 30"),
    start_year=2004,
).fit(errors="overdispersed")

# The register's own ratio: the diseased's deaths over those expected at the healthy's rates.
ages = np.arange(42.5, 95, 5)
rows = rows.assign(expected=rows.years_diseased * rows.deaths_healthy / rows.years_healthy)
bands = rows.query("age >= 40").groupby(lambda row: rows.age[row] // 5).sum(numeric_only=True)
table = fit.mortality_ratio(ages).drop(columns=["year", "se"])
table["register"] = (bands.deaths_diseased / bands.expected).to_numpy()
table["error_%"] = 100 * (table.estimate / table.register - 1)
inside = table.register.between(table.lower, table.upper).sum()

print(fit.goodness_of_fit().to_string(index=False, float_format="{:.5g}".format), end="\n\n")
print(f"Mortality with diabetes over mortality without it, {sex}, 2004-2009")
print(table.to_string(index=False, float_format="{:.2f}".format))
print(
    f"\nMean absolute error {table['error_%'].abs().mean():.1f}%. The register's ratio is inside "
    f"the interval in {inside} of {len(table)} bands.\n"
    "These sources share one register, with each other and with the ratio beside them. They are "
    "not independent,\nas the intervals assume, and they agree better than separate studies would."
)
