"""What saves time and memory on many rows must leave the numbers as they are."""

import numpy as np
import pandas as pd
import pytest

from sklearn_medshift import ExponentialTilt, InterventionalMediation, MTPShift
from sklearn_medshift._crossfit import folds, pieces
from sklearn_medshift._crossfit.means import Weighting
from sklearn_medshift._grid import tables
from sklearn_medshift._grid.exposure import natural_exposure
from sklearn_medshift._grid.means import MeanEstimator
from sklearn_medshift.datasets import make_mediation
from tests.helpers import LINEAR, assert_same_effects, fit, model_for

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_medshift.StudyWarning")

N = 400
QUESTIONS = {
    "shift": ("dose", MTPShift(0.5)),
    "tilt": ("dose", ExponentialTilt(0.3)),
    "levels": ("ordinal", MTPShift(1)),
    "two": ("paper", None),
}


def hard_fit(question, design, **parameters):
    law, change = QUESTIONS[question]
    study, rng = make_mediation(law, N, 0), np.random.default_rng(0)
    X, y, arguments = study.data, study.target, {}
    if design == "survey":
        arguments = {"sample_weight": rng.uniform(0.2, 3, N), "groups": np.arange(N) // 4}
        parameters["n_repeats"] = 2
    elif design == "gaps":
        mediator = study.roles["mediators"][0]
        X = X.assign(**{mediator: X[mediator].mask(rng.random(N) < 0.2)})
        y, parameters["missing"] = y.mask(rng.random(N) < 0.1), "adjust"
    else:
        time, leaves = rng.exponential(np.exp(-0.2 * y)), rng.exponential(3, N)
        y = pd.DataFrame({"time": np.minimum(time, leaves), "event": time < leaves})
        parameters["horizon"] = 0.7
    model = InterventionalMediation(**LINEAR | study.roles | parameters)
    model = model if change is None else model_for(study, change, **parameters)
    return model.set_params(cv=2).fit(X, y, **arguments)


@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize(
    ("design", "method"), [("survey", "tmle"), ("gaps", "tmle"), ("censored", "onestep")]
)
def test_pieces_and_threads_change_nothing(monkeypatch, question, design, method):
    whole = hard_fit(question, design, method=method)
    monkeypatch.setattr(pieces, "_PIECE_CELLS", 700)
    monkeypatch.setattr(
        tables, "_PIECE_ROWS", 10**6 if design == "gaps" else 90
    )  # draws would move
    monkeypatch.setattr(folds, "_ROWS_FOR_THREADS", 70)
    cut = hard_fit(question, design, method=method, n_jobs=2)
    assert_same_effects(whole, cut)
    np.testing.assert_allclose(whole.influence_, cut.influence_, atol=1e-8)
    pd.testing.assert_frame_equal(whole.diagnostics().findings, cut.diagnostics().findings)


@pytest.mark.parametrize("method", ["tmle", "onestep", "plugin", "ipw"])
@pytest.mark.parametrize("intermediate", ["L1", "W4"], ids=["enumerated", "drawn"])
def test_a_shift_gives_what_its_whole_grids_give(method, intermediate):
    roles = {"intermediate": intermediate, "covariates": ["W1", "W2", "W3"]}
    model = fit("dose", MTPShift(0.5), method=method, baseline="null", max_weight=None, **roles)
    (repeat,), covariates = model._analysis.engine.repeats, model._analysis.study.covariates
    natural = natural_exposure(repeat, repeat.predictions.exposure, covariates)
    before, after = natural.unchanged(), model.intervention._law(natural)
    weighting = Weighting(repeat.sample.share, np.inf, model.stabilize)
    estimator = MeanEstimator(repeat.outcome, repeat.predictions.observed, weighting, method)
    for names, law, atoms in (
        (("natural", "redrawn"), before, natural.atoms),
        (("intervened", "exposure_only"), after, after.atoms),
    ):
        for name, follows in zip(names, (True, False), strict=True):
            plain = estimator.stochastic(repeat.grid(atoms), law, law.ratio(), follows=follows)
            found = model._analysis.estimates.means[name]
            assert found.estimate == pytest.approx(plain.estimate, abs=1e-10)
            np.testing.assert_allclose(found.values, plain.values, atol=1e-9)


@pytest.mark.parametrize("method", ["tmle", "onestep"])
def test_single_precision_is_far_below_the_standard_error(monkeypatch, method):
    double = fit("dose", ExponentialTilt(0.3), method=method)
    monkeypatch.setattr(tables, "_ROWS_FOR_SINGLES", 0)
    single = fit("dose", ExponentialTilt(0.3), method=method)
    assert not single.effects_.equals(double.effects_)
    assert_same_effects(single, double, tolerance=1e-5)
    assert single.diagnostics().weights["converged"].all()
    assert fit("dose", ExponentialTilt(0), method=method).total_effect_ == 0
