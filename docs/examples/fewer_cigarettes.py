"""What if everyone in NHEFS had ended up smoking five fewer cigarettes a day?

The exposure is the change in cigarettes a day from 1971 to 1982: a count, heaped at zero and at
multiples of five. This illustrates the method and is no medical finding.
"""

from sklearn_medshift import MTPShift, StochasticInterventionalMediation
from sklearn_medshift.datasets import load_nhefs


def quitting(covariates):
    """No one can cut down by more than they smoked."""
    return -covariates["smokeintensity"]


nhefs = load_nhefs()
roles = nhefs.roles | {"exposure": "smkintensity82_71"}
model = StochasticInterventionalMediation(MTPShift(-5, lower=quitting), **roles, random_state=0)
model.fit(nhefs.data, nhefs.target)
print(model.summary(), model.diagnostics(), sep="\n\n")
