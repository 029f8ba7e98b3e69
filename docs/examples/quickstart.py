"""What if the odds of quitting smoking were doubled? Effects on death, in the NHEFS cohort."""

from sklearn_medshift import IPSI, StochasticInterventionalMediation
from sklearn_medshift.datasets import load_nhefs

nhefs = load_nhefs()
model = StochasticInterventionalMediation(IPSI(delta=2), **nhefs.roles, random_state=0)
print(model.fit(nhefs.data, nhefs.target).summary())
print("\nThese data illustrate the method. The estimates are no medical finding.")
