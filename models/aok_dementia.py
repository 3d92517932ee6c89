"""Dementia after a stroke in German claims data: Weißbach et al., Tables 3 to 5 and their test.

The counts are the paper's, with three misprints corrected (see `jaxinc.datasets.aok_dementia`).
"""

import numpy as np

import jaxinc as ji

SIDES = "stroke->dementia", "healthy->dementia"
# fmt: off
TABLE_4 = {
    "healthy": [.0013, .0014, .0025, .0051, .0108, .0238, .0471, .0802, .1305, .1677, .1640, .0918],
    "stroke": [.0172, .0133, .0198, .0321, .0473, .0731, .1165, .1542, .1925, .2309, .1208, 0],
    "ratio": [12.9, 9.4, 7.8, 6.3, 4.4, 3.1, 2.5, 1.9, 1.5, 1.4, 0.7, np.nan],
}
TABLE_5 = {
    "no": {
        "healthy": [.0011, .0012, .0022, .0043, .0075, .0179, .0385, .0691, .1131, .1507],
        "stroke": [.019, .0104, .0196, .0301, .0452, .0668, .1174, .1205, .1894, .1768],
        "difference": [.0180, .0091, .0174, .0258, .0377, .0489, .0790, .0514, .0762, .0261],
    },
    "yes": {
        "healthy": [.0020, .0017, .0029, .0058, .0125, .0262, .0501, .0836, .1374, .1766],
        "stroke": [.0160, .0144, .0199, .0324, .0476, .0738, .1164, .1579, .1929, .2423],
        "difference": [.0141, .0127, .0170, .0267, .0351, .0476, .0663, .0743, .0555, .0657],
    },
}
# fmt: on


def show(title: str, table: object, **paper: object) -> None:
    print(f"\n{title}\n{table.assign(**paper).round(6).to_string(index=False)}")


counts = ji.datasets.aok_dementia()
overall = ji.MultistateModel(counts, ji.Constant(), cuts=[50, 110]).fit()
show("Table 3", overall.rate(), paper=[0.017, 0.072], paper_se=[0.000102, 0.00092])
show("The effect of a stroke", overall.compare(*SIDES))
print("The paper's interval for the difference, [0.050, 0.056], is a slip. Its Table 3 has 85,645")
print("years after a stroke where Table 4 adds up to 86,645.")

by_age = ji.MultistateModel(counts).fit()
show("Table 4", by_age.rate(), paper=TABLE_4["healthy"] + TABLE_4["stroke"])
show("Its ratios", by_age.compare(*SIDES).query("quantity == 'ratio'"), paper=TABLE_4["ratio"])
show("Its test", by_age.test(*SIDES).query("test == 'chi_square'"), paper_critical_value=21.026)

fit = ji.MultistateModel(ji.datasets.aok_dementia_multimorbidity(), strata="multimorbid").fit()
show("Table 5", fit.rate(), paper=np.ravel([t["healthy"] + t["stroke"] for t in TABLE_5.values()]))
differences = fit.compare(*SIDES).query("quantity == 'difference'")
show("Its differences", differences, paper=np.ravel([t["difference"] for t in TABLE_5.values()]))
print("\nThe paper prints person-years rounded, which moves the last digit of some sparse bands.")
