"""Small studies, quick models and instrumented learners."""

from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from sklearn_medshift import (
    IPSI,
    ExponentialTilt,
    InterventionalMediation,
    MTPShift,
    StochasticInterventionalMediation,
)
from sklearn_medshift.datasets import make_mediation
from tests.reference import cell_frequencies as cf

REFERENCE = Path(__file__).parent / "reference"
TRUTHS = pd.read_csv(REFERENCE / "truths.csv")
KINDS = {"ipsi": IPSI, "tilt": ExponentialTilt, "shift": MTPShift}
AUTO = {"classifier": "auto", "regressor": "auto"}
LINEAR = {"classifier": "linear", "regressor": "linear", "n_repeats": 1, "random_state": 0}
# On discrete data, full trees return the cell means.
SATURATED = {
    "classifier": DecisionTreeClassifier(),
    "regressor": DecisionTreeRegressor(),
    "cv": False,
    "exposure": "A",
    "mediators": "Z",
    "covariates": "W",
    "random_state": 0,
}


def model_for(study, intervention=None, **parameters):
    settings = LINEAR | study.roles | parameters
    return StochasticInterventionalMediation(intervention or IPSI(2), **settings)


def fit(law="paper", intervention=None, n=500, **parameters):
    study = make_mediation(law, n, random_state=0)
    return model_for(study, intervention, **parameters).fit(study.data, study.target)


def assert_same_effects(first, second, tolerance=1e-9):
    np.testing.assert_allclose(first.effects_, second.effects_, rtol=0, atol=tolerance)


def assert_near(effects, truth, errors=3.5):
    distance = np.abs(effects["estimate"] - np.asarray(truth)) / effects["std_error"]
    assert (distance < errors).all(), effects.assign(truth=np.asarray(truth))


class Recording:
    """Logs each fit's features and weights, and each prediction's features beside them."""

    fits: ClassVar[list] = []
    predictions: ClassVar[list] = []

    @classmethod
    def reset(cls):
        cls.fits.clear()
        cls.predictions.clear()

    def fit(self, X, y, sample_weight=None):
        self.seen_ = X
        self.fits.append((X, sample_weight))
        return super().fit(X, y, sample_weight=sample_weight)


class RecordingClassifier(Recording, LogisticRegression):
    def predict_proba(self, X):
        self.predictions.append((self.seen_, X))
        return super().predict_proba(X)


class RecordingRegressor(Recording, LinearRegression):
    def predict(self, X):
        self.predictions.append((self.seen_, X))
        return super().predict(X)


RECORDING = {"classifier": RecordingClassifier(), "regressor": RecordingRegressor()}


def words(report):
    return " ".join(str(report).split())


def peer_value(name):
    """As R's survival 3.8, survey 4.5 or mice 3.19 gave it; see reference/peer_values.R."""
    return pd.read_csv(REFERENCE / "peer_values.csv", index_col="name")["value"][name]


def assert_matches(effects, expected):
    np.testing.assert_allclose(effects["estimate"], expected["estimate"], atol=1e-6, rtol=0)
    np.testing.assert_allclose(effects["std_error"], expected["std_error"], rtol=1e-4)


def exact_question(static, **parameters):
    """A model with saturated learners, and the same question for the exact references."""
    settings = {"intermediate": "L", **SATURATED, **parameters}
    if static:
        return InterventionalMediation(**settings), cf.static(1, 0)
    return StochasticInterventionalMediation(IPSI(3), **settings), cf.stochastic(cf.tilt(np.log(3)))


def survey_design(n):
    """Cluster labels start afresh in each stratum."""
    rng = np.random.default_rng(0)
    labels = {"groups": rng.integers(4, size=n), "strata": rng.integers(10, size=n)}
    return {"sample_weight": rng.uniform(0.2, 3, n), **labels}
