"""Diabetes, insulin and death in Epi's DMlate: python models/denmark_insulin.py FILE

FILE has one row for each person: id, sex, birth, onset, insulin, death, exit.
"""

import sys

import jaxinc as ji

# From Lexis and cutLexis in R's Epi, in the order of the model's transitions.
EPI = {"epi_events": [1694, 2048, 451], "epi_exposure": [45885.7281, 45885.7281, 8387.8251]}

if len(sys.argv) != 2:
    sys.exit(__doc__)
episodes = ji.episodes_from_dates(
    sys.argv[1], "insulin", initial="diabetes", columns={"entry": "onset"}
)
model = ji.MultistateModel(episodes)
print(model.attrition().to_string(index=False), end="\n\n")
print(model.counts().assign(**EPI).to_string(index=False), end="\n\n")

by_age = ji.MultistateModel(episodes, cuts=[0, 50, 60, 70, 80, 120], strata="sex").fit()
print("Mortality on insulin against mortality without it")
print(by_age.compare("insulin->dead", "diabetes->dead", overall=True).to_string(index=False))
