"""Small studies with several visits."""

import warnings

from benchmarks.scenarios.over_time import LAWS
from sklearn_medshift import LongitudinalMediation
from tests.helpers import LINEAR


def study(name="adherence", n=600, seed=0, which=0, **parameters):
    """A quick model, X and y."""
    law = LAWS[name]
    settings = law.parameters(*law.interventions[which]) | LINEAR | {"cv": 2} | parameters
    return LongitudinalMediation(**settings), *law.sample(n, seed)


def fitted(*arguments, **parameters):
    model, X, y = study(*arguments, **parameters)
    return model.fit(X, y)


def findings(model, X, y, **design):
    """The messages of a fit, by severity and kind."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table = model.fit(X, y, **design).diagnostics().findings
    return {(row.severity, row.kind): row.message for row in table.itertuples()}
