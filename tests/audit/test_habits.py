"""Habits of scikit-learn that break the mathematics."""

import warnings

import numpy as np
import pytest
from lightgbm import LGBMClassifier
from sklearn.base import BaseEstimator
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, TargetEncoder
from xgboost import XGBClassifier

from sklearn_medshift import IPSI, StudyWarning
from sklearn_medshift.learners import SuperLearnerClassifier
from tests.audit.studies import AGE, NOISE, N, X, Y, assert_quiet, assert_warns, audited, found

BALANCED = LogisticRegression(class_weight="balanced")
SITE = np.random.default_rng(4).integers(60, size=N)
SITES = X.assign(site=[f"s{site}" for site in SITE])


class Sampler(BaseEstimator):
    def fit(self, X, y):
        return self

    def transform(self, X):
        return X

    def fit_resample(self, X, y):
        return X, y


@pytest.mark.parametrize(
    ("learner", "words"),
    [
        (BALANCED, "class_weight='balanced'"),
        (
            make_pipeline(StandardScaler(), LogisticRegression(class_weight={0: 1, 1: 3})),
            "class_weight",
        ),
        (
            GridSearchCV(LogisticRegression(), {"class_weight": [None, "balanced"]}, cv=2),
            "class_weight",
        ),
        (SuperLearnerClassifier([("glm", BALANCED)], cv=2), "class_weight"),
        (LGBMClassifier(n_estimators=3, is_unbalance=True), "is_unbalance"),
        (XGBClassifier(n_estimators=3, scale_pos_weight=4), "scale_pos_weight"),
        (GaussianNB(priors=[0.5, 0.5]), "priors"),
        (make_pipeline(Sampler(), LogisticRegression()), "resampling by Sampler"),
    ],
)
def test_reweighed_classes(learner, words):
    assert_warns(audited(exposure_learner=learner), "class_weights", "exposure_learner", words)


@pytest.mark.parametrize(
    "learner",
    [CalibratedClassifierCV(BALANCED, cv=2), XGBClassifier(n_estimators=3, scale_pos_weight=1)],
)
def test_probabilities_that_are_left_alone_or_mended(learner):
    assert found(audited(classifier=learner), "class_weights").empty


@pytest.fixture(scope="module")
def model():
    return audited(X.assign(noise=NOISE), Y, IPSI(2))


@pytest.mark.parametrize(
    "labels",
    [
        Y > 0,
        X["marker"] > 0,
        np.digitize(Y, [0, 2]),
        (X["marker"] > 0) & (AGE > 0),
        np.random.default_rng(5).random(N) < 0.3 + 0.4 * X["treated"],
    ],
)
def test_subgroups_by_what_the_exposure_causes(model, labels):
    with pytest.warns(StudyWarning, match="not a function of the covariates"):
        model.effects_by(labels)


@pytest.mark.parametrize(
    "labels", [AGE > 0, np.digitize(AGE, [-1, 0, 1]), AGE + NOISE > 0, AGE * NOISE > 0, SITE % 2]
)
def test_subgroups_from_the_baseline_are_quiet(model, labels):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert len(model.effects_by(labels)) == 3 * len(np.unique(labels))


@pytest.mark.parametrize(
    "scoring", ["r2", "neg_mean_squared_error", {"a": "neg_mean_absolute_error"}]
)
def test_a_search_by_a_prediction_metric(model, scoring):
    search = GridSearchCV(make_pipeline(model), {}, scoring=scoring, cv=2, refit=False)
    with pytest.warns(StudyWarning, match="always favours no change.*effect_scorer"):
        search.fit(X, Y)


def test_plain_scores_and_predictions_are_quiet(model):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert np.isfinite(cross_val_score(model, X, Y, cv=2, error_score="raise")).all()
        assert np.isfinite(model.predict(X.assign(noise=NOISE))).all()


def test_a_target_encoder_in_front():
    encoder = ColumnTransformer(
        [("te", TargetEncoder(), ["site"])],
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    assert_warns(audited(SITES, Y, steps=[encoder]), "outcome_leak", "TargetEncoder", "'site'")


@pytest.mark.parametrize("y", [Y, 1.0 * (Y > 1)])
@pytest.mark.parametrize(
    "encode",
    [
        lambda site, y: y.groupby(site["site"]).transform("mean"),
        lambda site, y: TargetEncoder().fit(site, y).transform(site)[:, 0],
        lambda site, y: TargetEncoder().fit_transform(site, y)[:, 0],
    ],
)
def test_target_encoding_done_beforehand(encode, y):
    np.random.seed(0)  # noqa: NPY002  (the encoder's folds)
    assert_warns(audited(X.assign(site=encode(SITES[["site"]], y)), y), "outcome_leak", "'site'")


def test_a_trait_of_sites_is_no_target_encoding():
    assert_quiet(audited(X.assign(wealth=NOISE[SITE]), Y + NOISE[SITE]))
