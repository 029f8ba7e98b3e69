import subprocess
import sys
import warnings

import numpy as np
import pytest
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.ensemble import (
    AdaBoostRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
    StackingClassifier,
    StackingRegressor,
)
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, StratifiedKFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from xgboost import XGBClassifier, XGBRegressor

from sklearn_medshift import IPSI, ModifiedTreatmentPolicy, MTPShift
from sklearn_medshift._grid import fold
from sklearn_medshift.datasets import make_mediation
from sklearn_medshift.learners import SuperLearnerClassifier, SuperLearnerRegressor
from tests.helpers import (
    RECORDING,
    Recording,
    RecordingClassifier,
    RecordingRegressor,
    assert_near,
    assert_same_effects,
    fit,
    model_for,
)

TAG = 1e3  # a covariate above this value names its row, or its cluster


def tags(features):
    return set(features[features > TAG])


def tagged(law, labels):
    study = make_mediation(law, len(labels), 0)
    study.data["W4"] = TAG + 0.5 + labels / len(labels)
    return study


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize(
    ("law", "change"),
    [("ordinal", MTPShift(1)), ("dose", ModifiedTreatmentPolicy(lambda a, W, delta: a + 0.2))],
)
def test_no_row_is_scored_by_a_fit_that_saw_it(law, change, clustered):
    labels = np.arange(240) // (6 if clustered else 1)
    study = tagged(law, labels)
    Recording.reset()
    model = model_for(study, change, missing="adjust", cv=3, **RECORDING)
    model.fit(study.data, study.target.mask(labels % 7 == 0), groups=labels if clustered else None)
    folds = model.nuisance_predictions_["fold"]
    held_out = [set(study.data["W4"][folds == k]) for k in range(3)]
    scoring = 0
    for trained, predicted in Recording.predictions:
        # Each fit leaves out one fold, and predicts either on that fold or on training rows.
        (own,) = (rows for rows in held_out if not rows & tags(trained))
        assert tags(predicted) <= own or not tags(predicted) & own
        scoring += tags(predicted) == own
    assert scoring >= 8 * 3
    assert not held_out[0] & held_out[1]


def nest(kind, classifier):
    leaf = RecordingClassifier() if classifier else RecordingRegressor()
    if kind == "search":
        return GridSearchCV(
            make_pipeline("passthrough", leaf),
            {"passthrough": ["passthrough"]},
            cv=KFold(2, shuffle=True),
        )
    stacks = {
        "stack": (StackingRegressor, StackingClassifier),
        "super": (SuperLearnerRegressor, SuperLearnerClassifier),
    }
    return stacks[kind][classifier]([("leaf", make_pipeline("passthrough", leaf))], cv=2)


@pytest.mark.parametrize("kind", ["search", "stack", "super"])
def test_weights_and_clusters_reach_the_innermost_learner(kind):
    labels = np.arange(300) % 50
    study = tagged("ordinal", labels)
    Recording.reset()
    model = model_for(
        study, MTPShift(1), cv=2, classifier=nest(kind, True), regressor=nest(kind, False)
    )
    model.fit(study.data, study.target, sample_weight=1.0 + labels, groups=labels)
    assert len(Recording.fits) == 8 * 2 * 3
    for features, weights in Recording.fits:
        label = (features.max(axis=1) - TAG - 0.5) * 300
        np.testing.assert_allclose(
            weights / weights.mean(), (1 + label) / (1 + label).mean(), rtol=1e-5
        )
        sizes = np.unique(label, return_counts=True)[1]
        assert (sizes == sizes[0]).all()
        assert sizes[0] % 6 == 0


def test_copies_of_a_row_stay_together_in_inner_splits():
    study = tagged("ordinal", np.arange(120))
    Recording.reset()
    model_for(study, MTPShift(1), pseudo_outcome_learner=nest("search", False), cv=2).fit(
        study.data, study.target
    )
    copies = {
        count
        for X, _ in Recording.fits
        for count in np.unique(X.max(axis=1), return_counts=True)[1]
    }
    assert copies == {1, 3, 12}


def test_a_learner_that_cannot_take_weights_is_named():
    study = make_mediation("no_intermediate", 200, 0)
    model = model_for(study, outcome_learner=make_pipeline(StandardScaler(), KNeighborsRegressor()))
    model.fit(study.data, study.target, sample_weight=np.full(200, 3))
    with pytest.raises(TypeError, match=r"outcome_learner cannot.*KNeighborsRegressor"):
        model.fit(study.data, study.target, sample_weight=np.arange(200))


BOOSTING = {"n_estimators": 30, "max_depth": 2, "learning_rate": 0.15}


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("classifier", "regressor"),
    [
        (LGBMClassifier(**BOOSTING), LGBMRegressor(**BOOSTING)),
        (XGBClassifier(**BOOSTING), XGBRegressor(**BOOSTING)),
        (
            GridSearchCV(LogisticRegression(), {"C": [0.1, 1]}, scoring="neg_log_loss", cv=2),
            AdaBoostRegressor(n_estimators=10),
        ),
        (
            StackingClassifier([("glm", make_pipeline(StandardScaler(), LogisticRegression()))]),
            StackingRegressor([("glm", make_pipeline(StandardScaler(), LinearRegression()))]),
        ),
    ],
)
def test_learners_work_as_they_are_and_in_silence(classifier, regressor, weighted, capfd):
    study = make_mediation("ordinal", 1000, 0)
    model = model_for(study, MTPShift(1), classifier=classifier, regressor=regressor, cv=2)
    model.fit(study.data, study.target, np.linspace(1, 2, 1000) if weighted else None)
    assert_near(model.effects_, [-0.2801, -0.2008, -0.4809], errors=4)
    assert capfd.readouterr() == ("", "")


def test_the_thorough_preset():
    study = make_mediation("no_intermediate", 400, 0)
    model = model_for(study, IPSI(3), classifier="thorough", regressor="thorough", cv=2)
    model.fit(study.data, study.target, sample_weight=np.linspace(1, 2, 400))
    assert_near(model.effects_, [-0.2406, -0.1684, -0.4089])
    members = model.diagnostics().learners.filter(like="weight_")
    assert {"weight_adaptive_lasso", "weight_splines", "weight_forest", "weight_xgboost"} < {
        *members
    }
    np.testing.assert_allclose(members.sum(axis=1), 1)


def test_the_thorough_preset_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "xgboost", None)
    with pytest.raises(ImportError, match=r"\[xgboost\]"):
        fit(regressor="thorough")


def test_without_openmp_the_preset_warns_and_falls_back(monkeypatch):
    class NoOpenMP:
        def find_spec(self, name, *rest):
            if name == "lightgbm":
                raise OSError("libgomp.so.1: cannot open shared object file")

    monkeypatch.delitem(sys.modules, "lightgbm")
    monkeypatch.setattr(sys, "meta_path", [NoOpenMP(), *sys.meta_path])
    with pytest.warns(UserWarning, match="libgomp1") as caught:
        model = fit("no_intermediate", IPSI(3), classifier="auto", regressor="auto", cv=2)
    assert len(caught) == 1
    assert_near(model.effects_, [-0.2406, -0.1684, -0.4089])


def test_heavy_libraries_wait_until_they_are_used():
    heavy = "{'lightgbm', 'xgboost', 'matplotlib', 'dask'}"
    code = f"import sys, sklearn_medshift.metrics; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_one_seed_fixes_folds_draws_and_learners():
    forests = {
        "classifier": RandomForestClassifier(5, min_samples_leaf=20),
        "regressor": make_pipeline(RandomForestRegressor(5, min_samples_leaf=20)),
        "cv": KFold(2, shuffle=True),
    }
    first, again, other = (
        fit("many_intermediates", n=200, random_state=s, **forests) for s in (1, 1, 2)
    )
    assert first.effects_.equals(again.effects_)
    assert first.direct_effect_ != other.direct_effect_


def test_batches_do_not_change_the_predictions(monkeypatch):
    whole = fit("many_intermediates", n=150, cv=2)
    monkeypatch.setattr(fold, "_BATCH_CELLS", 3000)
    assert_same_effects(fit("many_intermediates", n=150, cv=2), whole)


@pytest.mark.parametrize(
    "cv", [StratifiedKFold(3), GroupKFold(3), list(KFold(3).split(range(300)))]
)
def test_given_folds(cv):
    study, groups = make_mediation("paper", 300, 0), np.arange(300) // 5
    model = model_for(study, cv=cv)
    design = groups if isinstance(cv, GroupKFold) else None
    model.fit(study.data, study.target, groups=design)
    splits = cv if isinstance(cv, list) else cv.split(study.data, study.data["A"], design)
    for number, (_, test) in enumerate(splits):
        assert (model.nuisance_predictions_["fold"].iloc[test] == number).all()


class Failing(LinearRegression):
    def fit(self, X, y):
        raise ZeroDivisionError("no luck")


class Grumbling(LinearRegression):
    def fit(self, X, y):
        warnings.warn("not <b>happy</b>", RuntimeWarning, stacklevel=1)
        return super().fit(X, y)


class Unbounded(LinearRegression):
    def predict(self, X):
        return np.full(len(X), np.nan)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_a_failing_learner_is_named_and_leaves_the_estimator_unfitted(n_jobs):
    class Local(LinearRegression):
        fit = Failing.fit

    study, model = make_mediation("no_intermediate", 200, 0), fit("no_intermediate")
    model.set_params(outcome_learner=Local(), n_jobs=n_jobs)
    with pytest.raises(RuntimeError, match=r"outcome nuisance.*fold \d of 5.*no luck"):
        model.fit(study.data, study.target)
    assert not [name for name in vars(model) if name.endswith("_")]
    with pytest.raises(NotFittedError):
        model.summary()


def test_predictions_of_nan_are_an_error():
    with pytest.raises(RuntimeError, match=r"Unbounded.predict gave NaN"):
        fit("no_intermediate", outcome_learner=Unbounded())


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_a_learners_warning_reaches_the_caller_and_the_summary(n_jobs):
    with pytest.warns(RuntimeWarning, match="happy.*outcome nuisance") as caught:
        model = fit("no_intermediate", outcome_learner=Grumbling(), n_jobs=n_jobs)
    assert len(caught) == 1
    assert "not &lt;b&gt;happy" in model.summary()._repr_html_()


def test_verbose_shows_a_bar_that_finishes(capfd):
    fit(verbose=1)
    assert "100%" in capfd.readouterr().err


@pytest.mark.parametrize(("law", "change"), [("paper", IPSI(2)), ("dose", MTPShift(0.5))])
def test_bayes_rule_gives_the_ratios_that_separate_learners_would(law, change):
    study = make_mediation(law, 8000, 0)
    X = study.data.assign(Z1=study.data["Z1"] > 0.3)
    derived, separate = (
        model_for(study, change, mediators="Z1", cv=2, **own).fit(X, study.target)
        for own in ({}, {"exposure_given_mediators_learner": "linear"})
    )
    assert derived._analysis.engine.repeats[0].models[0].direct.mediators is not None
    assert separate._analysis.engine.repeats[0].models[0].direct.mediators is None
    for name in "exposure", "intermediate":
        ratios = [
            np.log(table[f"{name}_given_mediators_density"] / table[f"{name}_density"])
            for table in (derived.nuisance_predictions_, separate.nuisance_predictions_)
        ]
        assert np.median(np.abs(ratios[0] - ratios[1])) < 0.3 * np.median(np.abs(ratios[1]))
