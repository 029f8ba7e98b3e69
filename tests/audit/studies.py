"""A plain study to spoil, and a way to read what the audit says of it."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.pipeline import make_pipeline

from sklearn_medshift import (
    InterventionalMediation,
    StochasticInterventionalMediation,
    StudyWarning,
)
from tests.helpers import LINEAR

N = 1000
ROLES = {"exposure": "treated", "mediators": "marker"}


def study(treated, confounder, seed=1):
    """Treated against control, the effects are 1, 0.5 and 1.5."""
    noise = np.random.default_rng(seed).normal(size=(2, len(treated)))
    marker = 0.5 * treated + noise[0]
    X = pd.DataFrame({"treated": treated, "marker": marker})
    return X, pd.Series(treated + marker + confounder + noise[1], name="score")


_rng = np.random.default_rng(0)
AGE, NOISE = _rng.normal(size=(2, N))
X, Y = study(_rng.binomial(1, expit(0.5 * AGE)), AGE)
X["age"] = AGE
DOSES = X.assign(treated=20 + 2 * AGE + 5 * _rng.normal(size=N))


def audited(X=X, y=Y, change=None, steps=(), groups=None, weights=None, **parameters):
    """Fit; the findings that are warnings must be just the ones raised."""
    settings = ROLES | LINEAR | {"cv": 2} | parameters
    model = InterventionalMediation(**settings)
    if change is not None:
        model = StochasticInterventionalMediation(change, **settings)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if steps:
            make_pipeline(*steps, model).set_output(transform="pandas").fit(X, y)
        else:
            model.fit(X, y, weights, groups)
    raised = [str(each.message) for each in caught if issubclass(each.category, StudyWarning)]
    assert steps or {each.filename for each in caught if each.category is StudyWarning} <= {
        __file__
    }
    assert raised == found(model)["message"].tolist()
    return model


def found(model, kind=None, severity="warning"):
    table = model.diagnostics().findings
    return table[(table["severity"] == severity) & ((table["kind"] == kind) | (kind is None))]


def assert_warns(model, kind, *words):
    messages = found(model, kind)["message"]
    assert any(all(word in text for word in words) for text in messages), found(model).to_string()


def assert_quiet(model):
    assert found(model).empty, found(model)["message"].tolist()
