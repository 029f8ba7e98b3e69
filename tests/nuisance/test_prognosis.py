"""The prognostic score that "thorough" shares among the nuisances."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from sklearn_medshift import InterventionalMediation
from sklearn_medshift._data.sample import row_keys
from sklearn_medshift.learners._features import Problem
from sklearn_medshift.learners._screening import fit_prognosis
from tests.helpers import assert_near

N = 1500
RNG = np.random.default_rng(0)
W = RNG.normal(size=(N, 3))
ROUGH = 2.0 * ((W[:, 0] > 0.3) ^ (W[:, 1] > -0.4) ^ (W[:, 0] < -0.8)) - 1
A = RNG.binomial(1, expit(0.8 * ROUGH))
Z = 0.5 * A + RNG.normal(size=N)
Y = A + Z + 3 * ROUGH + RNG.normal(size=N)


def score(y):
    found = fit_prognosis(W, row_keys(W), np.c_[A, Z], y, np.ones(N), Problem(False))
    return found and found.predict(W, row_keys(W))


def test_a_score_follows_the_surface_and_not_the_rows_own_outcome():
    before, changed = score(Y), score(Y + 5 * (np.arange(N) == 7))
    assert np.corrcoef(before, ROUGH)[0, 1] > 0.9
    assert changed[7] == before[7]
    assert (changed != before).mean() > 0.5


def test_a_smooth_outcome_needs_none():
    assert score(Y - 3 * ROUGH + W[:, 0]) is None


@pytest.mark.filterwarnings("ignore::sklearn_medshift.StudyWarning")
def test_the_exposure_model_gains_and_every_question_still_works():
    X = pd.DataFrame(W).add_prefix("W").assign(A=A, Z=Z, Z2=RNG.normal(size=N))
    X["Z2"] = X["Z2"].mask(X.index % 20 == 0)
    settings = {"exposure": "A", "mediators": ["Z", "Z2"], "missing": "adjust", "cv": 2}
    model = InterventionalMediation(**settings, n_repeats=1, random_state=0)
    model.set_params(outcome_learner="thorough").fit(X, Y)
    unadjusted = Y[A == 1].mean() - Y[A == 0].mean()
    assert abs(model.diagnostics().bias["uncorrected"]["total"] - 1.5) < abs(unadjusted - 1.5) / 4
    assert_near(model.effects_, [1, 0.5, 1.5], 2)
    assert_near(model.effects_by_mediator().iloc[:2], [0.5, 0])
    chance = model.nuisance_models_["exposure"][0].predict_proba(W)[:, 1]
    assert np.corrcoef(chance, ROUGH)[0, 1] > 0.8
    light = pickle.loads(pickle.dumps(model.without_data()))
    np.testing.assert_array_equal(light.predict(X[:9]), model.predict(X[:9]))
    np.testing.assert_array_equal(light.evaluate(X, Y), model.evaluate(X, Y))
