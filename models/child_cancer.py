"""Age at diagnosis of childhood cancer in North Portugal, by Efron and Petrosian's estimator.

Usage: python models/child_cancer.py FILE

FILE has the columns age, lower and upper, in days. It is `ChildCancer` in R's DTDA (Moreira and
de Uña-Álvarez), which is not distributed here.
"""

import sys

import jaxinc as ji

if len(sys.argv) != 2:
    sys.exit(__doc__)

years = [1, 5, 10]
table = ji.CasesModel(sys.argv[1]).fit().age_at_onset([365.25 * year for year in years])
print("Share diagnosed by each age, in years")
print(table.assign(age=years, DTDA=[0.09616, 0.48153, 0.74879]).round(5).to_string(index=False))
