import pickle
from contextlib import nullcontext

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from packaging.version import parse
from scipy import sparse
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import ColumnTransformer, make_column_selector
from sklearn.exceptions import NotFittedError
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.model_selection import GridSearchCV, GroupKFold, HalvingRandomSearchCV, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils import estimator_html_repr, get_tags
from sklearn.utils.estimator_checks import parametrize_with_checks

import sklearn_medshift
from sklearn_medshift import (
    IPSI,
    ConditionalEffects,
    ExponentialTilt,
    InterventionalMediation,
    LongitudinalMediation,
    ModifiedTreatmentPolicy,
    MTPShift,
    PolicyTree,
    StochasticInterventionalMediation,
    StudyWarning,
    learners,
)
from sklearn_medshift.datasets import make_mediation
from sklearn_medshift.metrics import effect_scorer, nuisance_scorer
from tests.helpers import LINEAR, assert_same_effects, fit, model_for

STUDY = make_mediation("no_intermediate", 400, 0)


class TwoLevels(InterventionalMediation):
    """Gives the checks' random exposure two levels, and leaves bad input as it is."""

    @staticmethod
    def _with_levels(X):
        if sparse.issparse(X):
            return sparse.csr_array(TwoLevels._with_levels(X.toarray()))
        array = np.array(np.asarray(X))
        if array.ndim != 2 or not array.size or array.dtype.kind == "c":
            return X
        if all(isinstance(x, int | float | np.number) and np.isfinite(x) for x in array[:, 0]):
            array[:, 0] = np.arange(len(array)) % 2
            return pd.DataFrame(array, columns=X.columns) if hasattr(X, "columns") else array
        return X

    def fit(self, X, y, sample_weight=None, groups=None):
        return super().fit(self._with_levels(X), y, sample_weight, groups)

    def score(self, X, y, sample_weight=None):
        return super().score(self._with_levels(X), y, sample_weight)


ROLES = {"exposure": 0, "mediators": 1, "cv": 2, **LINEAR}
TILT = StochasticInterventionalMediation(ExponentialTilt(0.1), **ROLES)
CHECKED = [
    TILT,
    TwoLevels(**ROLES),
    LongitudinalMediation([ExponentialTilt(0.1)], **ROLES | {"exposure": [0], "mediators": [1]}),
    ConditionalEffects(clone(TILT).set_params(missing="adjust"), "linear"),
    PolicyTree(TILT, greater_is_better=True),
    learners.HazardDensity(),
    # At its default size, this one's checks alone would take a minute.
    learners.HighlyAdaptiveLassoClassifier(n_knots=(8, 3), cv=2),
    learners.HighlyAdaptiveLassoRegressor(),
    learners.KnownPropensity(0.5),
    learners.LocationScaleDensity(),
    learners.SuperLearnerClassifier(),
    learners.SuperLearnerRegressor(),
    learners.SuperLearnerRegressor([("tree", DecisionTreeRegressor(random_state=0))], cv=2),
]
OF_WEIGHTS = [f"check_sample_weight_equivalence_on_{form}_data" for form in ("dense", "sparse")]


def expected_failures(estimator):
    is_old = parse(sklearn.__version__) < parse("1.9")
    if isinstance(estimator, PolicyTree):
        checks = [*OF_WEIGHTS, "check_estimators_nan_inf"]
        checks += ["check_n_features_in_after_fitting"] * is_old
        return dict.fromkeys(checks, "The check fits on fewer than the 12 rows that a tree needs.")
    if isinstance(estimator, learners.KnownPropensity) and is_old:
        return dict.fromkeys(OF_WEIGHTS, "In 1.6 the check gives its two fits different labels.")
    if type(estimator).__name__ in learners.__all__:
        return {}
    reason = "Sampling weights have no scale, while repeated rows make a larger study."
    failures = dict.fromkeys(OF_WEIGHTS, reason)
    if isinstance(estimator, ConditionalEffects):
        checks = ["check_estimator_sparse_array", "check_estimator_sparse_matrix"]
        failures |= dict.fromkeys(checks, "The check wants one prediction a row, and not three.")
    return failures


@parametrize_with_checks(CHECKED, expected_failed_checks=expected_failures)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_every_public_estimator_is_checked():
    for module in sklearn_medshift, learners:
        for kind in (getattr(module, name) for name in module.__all__):
            assert not hasattr(kind, "fit") or any(isinstance(x, kind) for x in CHECKED), kind


@pytest.mark.parametrize("missing", ["raise", "adjust", "continue"])
def test_allow_nan_says_whether_a_gap_is_taken(missing):
    X = STUDY.data[["A", "Z1", "W1"]][:100].assign(W1=lambda X: X["W1"].mask(X.index % 9 == 0))
    settings = ROLES | {"missing": missing}
    over_time = LongitudinalMediation(IPSI(2), **settings | {"exposure": [0], "mediators": [1]})
    models = [over_time, PolicyTree(over_time, greater_is_better=True)]
    models += [InterventionalMediation(**settings)] * (missing != "continue")
    for model in models:
        allows_nan = get_tags(model).input_tags.allow_nan
        assert allows_nan == (missing != "raise")
        with nullcontext() if allows_nan else pytest.raises(ValueError, match="NaN"):
            assert np.isfinite(model.fit(X, STUDY.target[:100]).predict(X)).all()


def test_parameters_reach_inside_and_a_fit_changes_nothing():
    model = model_for(STUDY, outcome_learner=DecisionTreeRegressor())
    model.set_params(intervention__delta=3, outcome_learner__max_depth=2)
    X, y, weights = STUDY.data.copy(), STUDY.target.copy(), np.linspace(1, 2, 400)
    before = joblib.hash(clone(model))
    model.fit(X, y, sample_weight=weights)
    assert joblib.hash(clone(model)) == before
    assert not hasattr(model.outcome_learner, "tree_")
    assert X.equals(STUDY.data)
    assert y.equals(STUDY.target)
    np.testing.assert_array_equal(weights, np.linspace(1, 2, 400))
    assert list(model.feature_names_in_) == list(X.columns)
    assert "DecisionTreeRegressor" in estimator_html_repr(model)


def test_parameters_set_after_a_fit_wait_for_the_next():
    model = fit()
    summary = str(model.summary())
    model.set_params(intervention__delta=9, baseline="null", method="ipw")
    assert str(model.summary()) == summary


@pytest.mark.parametrize(("law", "change"), [("paper", IPSI(2)), ("dose", MTPShift(0.3))])
def test_a_pickle_keeps_every_report(law, change):
    model = fit(law, change, 200, cv=2, classifier="auto", regressor="auto")
    restored = pickle.loads(pickle.dumps(model))
    assert str(restored.diagnostics()) == str(model.diagnostics())
    assert str(restored.effect_curve([0.5])) == str(model.effect_curve([0.5]))


@pytest.mark.parametrize(
    ("method", "arguments"),
    [("summary", ()), ("diagnostics", ()), ("effect_curve", ([1],)), ("effects_by", ("W1",))],
)
def test_reports_need_a_fit(method, arguments):
    with pytest.raises(NotFittedError):
        getattr(model_for(STUDY), method)(*arguments)


def test_roles_after_a_column_transformer():
    X, y = STUDY.data, STUDY.target
    scale = ColumnTransformer([("w", StandardScaler(), ["W1"])], remainder="passthrough")
    with pytest.raises(ValueError, match=r"no column names.*set_output"):
        make_pipeline(scale, model_for(STUDY)).fit(X, y)
    by_position = model_for(STUDY, exposure=1, mediators=[5, 6, 7], covariates=None)
    make_pipeline(scale, by_position).fit(X, y)
    scale.set_output(transform="pandas")
    with pytest.raises(ValueError, match="renamed it to 'remainder__A'"):
        make_pipeline(scale, model_for(STUDY)).fit(X, y)
    selector = make_column_selector("Z")
    by_name = model_for(STUDY, exposure="remainder__A", mediators=selector, covariates=None)
    make_pipeline(scale, by_name).fit(X, y)
    for model in by_position, by_name:
        assert_same_effects(model, model_for(STUDY).fit(X, y), tolerance=1e-6)


@pytest.mark.parametrize(
    ("law", "change"),
    [
        ("many_intermediates", IPSI(3)),
        ("ordinal", MTPShift(1)),
        ("dose", MTPShift(0.5)),
        ("dose", ModifiedTreatmentPolicy(lambda a, W, delta: a + delta, 0.5)),
    ],
)
def test_score_and_predict_on_fresh_rows_are_near_the_true_mean(law, change):
    model, fresh = fit(law, change, 1500, cv=2), make_mediation(law, 10_000, 1)
    truth = fresh.true_means(change)["intervened"]
    error = model.means_.loc["intervened", "std_error"]
    assert model.score(fresh.data, fresh.target) == pytest.approx(truth, abs=1.5 * error)
    predictions = model.predict(fresh.data.head(2000))
    assert predictions.mean() == pytest.approx(truth, abs=4 * error)
    np.testing.assert_allclose(model.predict(fresh.data.head(3).assign(Z1=0)), predictions[:3])


def test_a_search_finds_the_best_delta_in_either_direction():
    study, deltas = make_mediation("no_intermediate", 1500, 0), [0.25, 4, 1]
    truth = [study.true_means(IPSI(delta))["intervened"] for delta in deltas]
    search = GridSearchCV(model_for(study, cv=2), {"intervention__delta": deltas}, cv=2)
    assert search.fit(study.data, study.target).best_index_ == np.argmax(truth)
    scoring = {
        "lowest": effect_scorer("intervened", greater_is_better=False),
        "total": effect_scorer("total", greater_is_better=True),
        "fit": nuisance_scorer,
    }
    search.set_params(scoring=scoring, refit="lowest").fit(study.data, study.target)
    assert search.best_index_ == np.argmin(truth) == search.cv_results_["mean_test_total"].argmax()
    assert np.ptp(search.cv_results_["mean_test_fit"]) == 0


def test_the_nuisance_scorer_prefers_the_better_learner():
    model = model_for(STUDY, outcome_learner=DecisionTreeRegressor(min_samples_leaf=10), cv=2)
    grid = {"outcome_learner__max_depth": [1, 4]}
    search = GridSearchCV(model, grid, scoring=nuisance_scorer, cv=2)
    assert search.fit(STUDY.data, STUDY.target).best_index_ == 1


def halving(estimator, parameter, **settings):
    settings = {"n_candidates": 2, "cv": 2, "error_score": "raise", "refit": False} | settings
    return HalvingRandomSearchCV(estimator, {parameter: [0.25, 4]}, random_state=0, **settings)


@pytest.mark.parametrize(
    ("estimator", "parameter", "settings"),
    [
        (model_for(STUDY), "intervention__delta", {}),
        (
            ConditionalEffects(make_pipeline("passthrough", model_for(STUDY))),
            "estimator__stochasticinterventionalmediation__intervention__delta",
            {},
        ),
        (
            PolicyTree(model_for(STUDY, cv=2), greater_is_better=True),
            "cost",
            {"min_resources": 20, "scoring": nuisance_scorer},
        ),
    ],
)
def test_a_halving_search_that_starts_too_small_is_told_so(estimator, parameter, settings):
    with pytest.raises(ValueError, match=r"of the 400 rows.*raise min_resources") as caught:
        halving(estimator, parameter, **settings).fit(STUDY.data, STUDY.target)
    assert str(caught.value).count("min_resources") == 1


def test_min_resources_is_named_only_where_it_is_the_cure():
    X, y, model = STUDY.data, STUDY.target, model_for(STUDY, cv=2)
    with pytest.warns(StudyWarning, match="fewer than 30 rows.*min_resources"):
        halving(model, "intervention__delta", min_resources=50).fit(X, y)
    best = max([0.25, 4], key=lambda delta: STUDY.true_means(IPSI(delta))["intervened"])
    search = halving(model, "intervention__delta", min_resources=400).fit(X, y)
    assert search.best_params_ == {"intervention__delta": best}
    with pytest.raises(ValueError, match="is constant") as caught:
        cross_validate(model, X.assign(A=0), y, error_score="raise")
    assert "min_resources" not in str(caught.value)


def test_scorers_refuse_what_they_cannot_score():
    with pytest.raises(ValueError, match="name must be one of"):
        effect_scorer("drect", greater_is_better=True)
    with pytest.raises(TypeError, match="greater_is_better"):
        effect_scorer("direct")
    with pytest.raises(ValueError, match="redrawn"):
        effect_scorer("redrawn", greater_is_better=True)(
            fit("no_intermediate"), STUDY.data, STUDY.target
        )


@pytest.mark.parametrize("scoring", [None, effect_scorer("intervened", greater_is_better=True)])
def test_weights_and_groups_are_routed(scoring):
    X, y = STUDY.data, STUDY.target
    weights, groups = np.linspace(0.2, 3, 400), np.arange(400) % 20
    metadata, outer = {"sample_weight": weights, "groups": groups}, GroupKFold(2)
    train, test = next(outer.split(X, y, groups))
    plain = model_for(STUDY, cv=2).fit(X.iloc[train], y.iloc[train], weights[train], groups[train])
    expected = plain.score(X.iloc[test], y.iloc[test], weights[test])
    with config_context(enable_metadata_routing=True):
        model = model_for(STUDY, cv=2).set_fit_request(sample_weight=True, groups=True)
        pipeline = make_pipeline("passthrough", model.set_score_request(sample_weight=True))
        if scoring is None and parse(sklearn.__version__) < parse("1.8"):
            pipeline = model  # there, the default scorer of a pipeline cannot ask for weights
        scores = cross_validate(pipeline, X, y, cv=outer, scoring=scoring, params=metadata)
        search = GridSearchCV(model, {"intervention__delta": [2]}, cv=outer, scoring=scoring)
        search.fit(X, y, **metadata)
    assert scores["test_score"][0] == pytest.approx(expected)
    assert search.cv_results_["split0_test_score"][0] == pytest.approx(expected)
    assert_same_effects(search.best_estimator_, model_for(STUDY, cv=2).fit(X, y, **metadata))
