import pickle
import warnings

import pytest
from sklearn.exceptions import InconsistentVersionWarning

import sklearn_medshift
from sklearn_medshift import InterventionalMediation, learners
from tests.helpers import assert_same_effects, fit


@pytest.mark.parametrize(
    "kind",
    [
        InterventionalMediation,
        learners.SuperLearnerRegressor,
        learners.HazardDensity,
        learners.HighlyAdaptiveLassoClassifier,
    ],
)
def test_a_pickle_from_another_version_warns(kind, monkeypatch):
    stored, written = pickle.dumps(kind()), sklearn_medshift.__version__
    monkeypatch.setattr(sklearn_medshift, "__version__", "9.9")
    with pytest.warns(InconsistentVersionWarning, match=f"sklearn_medshift {written}.*by 9.9"):
        assert pickle.loads(stored).get_params() == kind().get_params()


def test_a_pickle_from_this_version_opens_in_silence_and_whole():
    model = fit()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        restored = pickle.loads(pickle.dumps(model))
    assert vars(restored).keys() == vars(model).keys()
    assert_same_effects(model, restored)
