"""Further deltas share work, and give what separate fits give."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone

from benchmarks.cost.questions import STUDIES
from sklearn_medshift import IPSI, MTPShift
from sklearn_medshift._grid.engine import GridEngine
from sklearn_medshift._questions.analysis import Analysis
from sklearn_medshift._questions.bias import Measured
from sklearn_medshift._questions.interpolation import along_curve
from sklearn_medshift._results.intervals import JointEstimate
from sklearn_medshift.datasets import make_mediation
from tests.helpers import model_for

PLACES = np.linspace(-1, 1, 41)


def traced(function, error, unsupported=()):
    """Like a curve's effects, the quantities are two, so that one chance zero hides no doubt."""
    asked = []

    def estimate(j):
        asked.append(j)
        joint = JointEstimate(None, function(PLACES[j]), error * np.eye(2), np.inf)
        return Measured(joint, None), j not in unsupported

    found = along_curve(PLACES, [20], estimate, lambda measured: measured.means)
    return np.transpose([x.means.values for x in found]), asked


@given(st.floats(0.2, 3), st.floats(0, 3), st.floats(-3, -1))
def test_more_points_are_estimated_as_the_errors_shrink(bend, kink, log_error):
    def function(x):
        return np.array([np.sin(bend * x + 1), np.cos(bend * x + 1)]) + kink * np.abs(x)

    values, asked = traced(function, 10**log_error)
    assert np.abs(values - function(PLACES)).max() < 0.15 * 10**log_error
    assert len(set(asked)) == len(asked) < 35


def test_no_point_is_filled_in_beside_one_that_lacks_support():
    assert {*range(34, 41)} <= {*traced(lambda x: np.exp([x, -x]), 1, unsupported=range(35, 41))[1]}


@pytest.mark.parametrize("name", ["visits", "shift"])
def test_a_long_curve_is_close_to_its_points_alone(name, monkeypatch):
    model, X, y, deltas = STUDIES[name](1500, 0)
    model.set_params(cv=2, n_repeats=1, bias_correction=False).fit(X, y)
    asking, asked = Analysis.asking, []
    monkeypatch.setattr(Analysis, "asking", lambda *x: asked.append(1) or asking(*x))
    found = model.effect_curve(deltas[::-1]).to_frame()
    assert len(asked) <= 13
    alone = pd.concat(
        [
            model.effect_curve(deltas[::-1][j:][:8]).to_frame()
            for j in range(0, 41, 8)
            if j < len(deltas)
        ]
    )
    found, alone = (x.sort_values(["delta", "effect"], ignore_index=True) for x in (found, alone))
    assert (abs(found["estimate"] - alone["estimate"]) <= 0.2 * alone["std_error"]).all()
    np.testing.assert_allclose(found["std_error"], alone["std_error"], rtol=0.05)
    np.testing.assert_allclose(found.filter(regex="moved|mean_"), alone.filter(regex="moved|mean_"))


@pytest.mark.parametrize(("scenario", "kind"), [("paper", IPSI), ("dose", MTPShift)])
def test_cached_candidates_share_their_predictions_of_new_rows(
    scenario, kind, tmp_path, monkeypatch
):
    study, new = make_mediation(scenario, 600, 0), make_mediation(scenario, 300, 1)
    models = [model_for(study, kind(delta), cv=2) for delta in (0.5, 0.25)]
    expected = [clone(x).fit(study.data, study.target).score(new.data, new.target) for x in models]
    predict, calls = GridEngine.predictions_in, []
    monkeypatch.setattr(GridEngine, "predictions_in", lambda *x: calls.append(1) or predict(*x))
    for model, score in zip(models, expected, strict=True):
        model.set_params(memory=tmp_path).fit(study.data, study.target)
        assert model.score(new.data, new.target) == score
    assert len(calls) == 1
    assert model.score(new.data, new.target[::-1].to_numpy()) != score


def test_a_call_that_proves_long_shows_its_progress(monkeypatch, capsys):
    study = make_mediation("no_intermediate", 300, 0)
    model = model_for(study).fit(study.data, study.target)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("sklearn_medshift._runtime.progress._LONG_SECONDS", 0)
    model.fit(study.data, study.target).effect_curve([1, 2])
    said = capsys.readouterr().err
    assert "Fitting" in said
    assert "Deltas" in said
