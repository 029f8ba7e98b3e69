from textwrap import fill

from sklearn_medshift import IPSI, StochasticInterventionalMediation
from sklearn_medshift.datasets import load_nhefs

nhefs = load_nhefs("blood_pressure")  # 1,533 smokers, seen in 1971 and in 1982
person = ["sex", "race", "age", "education", "wt71"]
habits = ["smokeintensity", "smokeyrs", "exercise", "active"]

model = StochasticInterventionalMediation(
    IPSI(delta=4),  # multiply each person's odds of quitting by 4
    exposure="qsmk",  # quit smoking
    mediators=["wt82_71"],  # change in weight, kg
    covariates=person + habits,  # confounders, measured in 1971
    baseline="null",  # no change gives no effect
    sign="intervened_minus_natural",  # a rise is positive
    random_state=0,
)
model.fit(nhefs.data, nhefs.target)  # the outcome: diastolic pressure, mmHg
print(fill(model.summary().answer, 88), end="\n\n")
print(model.effects_.round(3))
