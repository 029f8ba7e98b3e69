"""Any learner, as its owner hands it over."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy.special import expit
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import AdaBoostRegressor, RandomForestRegressor, VotingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import (
    GammaRegressor,
    Lasso,
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
    RidgeCV,
)
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler, TargetEncoder
from sklearn.utils import all_estimators
from xgboost import XGBClassifier, XGBRegressor

from sklearn_medshift import (
    IPSI,
    ExponentialTilt,
    InterventionalMediation,
    ModifiedTreatmentPolicy,
    MTPShift,
    StochasticInterventionalMediation,
    StudyWarning,
)
from sklearn_medshift.learners import HazardDensity, KnownPropensity, SuperLearnerRegressor
from tests.helpers import (
    AUTO,
    LINEAR,
    Recording,
    RecordingClassifier,
    RecordingRegressor,
    assert_near,
    assert_same_effects,
)

N = 300
RNG = np.random.default_rng(0)
X = pd.DataFrame({"noise": RNG.normal(size=N), "age": RNG.normal(size=N)})
X["treated"] = RNG.binomial(1, expit(X["age"]))
X["marker"] = 0.5 * X["treated"] + RNG.normal(size=N)
Y = X["treated"] + X["marker"] + X["age"] + RNG.normal(size=N)
WEIGHTS, SITE = RNG.uniform(0.5, 2, N), RNG.choice(["north", "south", "west"], N)
DOSES = X.assign(treated=(20 + 3 * X["age"] + 4 * RNG.normal(size=N)).round())
ROLES = {"exposure": "treated", "mediators": "marker", "cv": 2, **LINEAR}


def fit(X=X, y=Y, weights=None, groups=None, change=None, **parameters):
    model = StochasticInterventionalMediation(change or IPSI(3), **ROLES | parameters)
    return model.fit(X, y, weights, groups)


def everyones_learners():
    kinds = [kind for _, kind in all_estimators(["classifier", "regressor"])]
    for kind in *kinds, LGBMClassifier, LGBMRegressor, XGBClassifier, XGBRegressor:
        try:
            learner = kind()
            learner.__sklearn_tags__()
        except (TypeError, AttributeError):  # a wrapper, which needs something to wrap
            continue
        quick = {"n_estimators": 5, "max_iter": 20, "max_subpopulation": 50, "probability": True}
        yield learner.set_params(**{k: v for k, v in quick.items() if k in learner.get_params()})


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("learner", everyones_learners(), ids=lambda x: type(x).__name__)
def test_every_learner_fits_or_is_refused_by_name(learner, weighted):
    name, refusal = type(learner).__name__, None
    role = (
        "classifier" if learner.__sklearn_tags__().estimator_type == "classifier" else "regressor"
    )
    try:
        model = fit(X[:120], 9 + Y[:120], WEIGHTS[:120] if weighted else None, **{role: learner})
    except (TypeError, RuntimeError) as error:
        refusal = str(error)
    if refusal is None:
        assert np.isfinite(model.effects_).all().all()
    else:
        reasons = (
            "sample_weight",
            "predict_proba",
            "Negative values",
            "mono-task",
            "1 feature",
            "n_components",
            "number of atoms",
            "gave NaN",
            "No neighbors",
        )
        assert name in refusal
        assert any(reason in refusal for reason in reasons), refusal


def swapping(*candidates, search=GridSearchCV, **settings):
    return search(Pipeline([("model", Ridge())]), {"model": list(candidates)}, cv=2, **settings)


@pytest.mark.parametrize(
    "learner",
    [
        swapping(RandomForestRegressor(5)),
        swapping(make_pipeline(RandomForestRegressor(5)), search=RandomizedSearchCV, n_iter=1),
    ],
)
def test_a_searchs_candidates_are_seeded_and_left_as_they_were(learner):
    before = joblib.hash(learner)
    assert_same_effects(*(fit(weights=WEIGHTS, outcome_learner=learner) for _ in range(2)))
    assert joblib.hash(learner) == before


def test_a_frozen_learner_is_left_as_it_was():
    forest = RandomForestRegressor(5, n_jobs=2).fit(X.to_numpy(), Y)
    before = forest.get_params()
    fit(weights=WEIGHTS, outcome_learner=make_pipeline(FrozenEstimator(forest)), n_jobs=2)
    assert forest.get_params() == before
    assert type(forest) is RandomForestRegressor


@pytest.mark.parametrize(
    "kind", [LogisticRegression, lambda: LGBMClassifier(max_depth=1, verbose=-1)]
)
def test_a_frozen_propensity_finds_its_columns_and_classes_by_name(kind):
    labelled = X.assign(
        treated=pd.Categorical.from_codes(X["treated"], ["placebo", "drug"], ordered=True)
    )
    propensity = kind().fit(X[["age", "noise"]], labelled["treated"].astype(str))
    model = fit(labelled, change=IPSI(3, "drug"), exposure_learner=FrozenEstimator(propensity))
    expected = propensity.predict_proba(X[["age", "noise"]])[np.arange(N), 1 - X["treated"]]
    np.testing.assert_allclose(model.nuisance_predictions_["exposure_density"], expected)
    assert model.nuisance_features_["exposure"] == ["age", "noise"]


def test_a_frozen_outcome_model_gets_the_users_units():
    columns = ["marker", "age", "treated"]
    line = LinearRegression().fit(DOSES[columns], Y)
    model = fit(DOSES, change=MTPShift(1), outcome_learner=FrozenEstimator(line))
    expected = line.predict(DOSES[columns]).clip(Y.min(), Y.max())
    np.testing.assert_allclose(model.nuisance_predictions_["outcome_mean"], expected)


def test_a_frozen_learner_that_needs_another_column_is_refused():
    with pytest.raises(ValueError, match="trained on the column 'marker'"):
        fit(exposure_learner=FrozenEstimator(LogisticRegression().fit(X[["marker"]], X["treated"])))


@pytest.mark.parametrize(
    "learner",
    [
        make_pipeline(StandardScaler(), RidgeCV(scoring="neg_mean_squared_error", cv=2)),
        GridSearchCV(AdaBoostRegressor(), {"n_estimators": [1, 2]}, cv=2),
        swapping(Ridge(), Lasso()),
        TransformedTargetRegressor(make_pipeline(StandardScaler(), Ridge())),
    ],
)
def test_common_pipelines_and_searches_take_weights_and_pickle(learner):
    model = fit(weights=WEIGHTS, groups=np.arange(N) % 30, outcome_learner=learner)
    restored = pickle.loads(pickle.dumps(model))
    assert isinstance(restored.nuisance_models_["outcome"][0], type(learner))
    assert restored.score(X, Y) == model.score(X, Y)


def test_a_fitted_learner_is_made_of_the_users_own_classes():
    learner = GridSearchCV(make_pipeline(StandardScaler(), RidgeCV(cv=2)), {}, cv=2)
    model = fit(weights=WEIGHTS, groups=np.arange(N) % 30, outcome_learner=learner)
    fitted = model.nuisance_models_["outcome"][0]
    parts = fitted, fitted.estimator, fitted.best_estimator_, fitted.best_estimator_[-1]
    assert list(map(type, parts)) == [GridSearchCV, Pipeline, Pipeline, RidgeCV]


def test_a_pipeline_of_transformers_inside_a_pipeline_takes_weights():
    nested = make_pipeline(make_pipeline(StandardScaler()), LinearRegression())
    fits = [fit(weights=WEIGHTS, outcome_learner=each) for each in (nested, LinearRegression())]
    assert_same_effects(*fits)


def search(learner):
    return GridSearchCV(learner, {}, cv=2)


STACK = SuperLearnerRegressor([("leaf", RecordingRegressor())], cv=2)


@pytest.mark.parametrize(
    ("parameter", "learner"),
    [
        ("exposure", CalibratedClassifierCV(search(RecordingClassifier()), cv=2)),
        ("exposure", OneVsRestClassifier(RecordingClassifier())),
        ("outcome", TransformedTargetRegressor(STACK)),
        ("outcome", search(make_pipeline("passthrough", STACK))),
        ("outcome", search(STACK)),
        ("outcome", VotingRegressor([("one", search(RecordingRegressor())), ("two", STACK)])),
    ],
)
def test_weights_and_clusters_reach_every_depth(parameter, learner):
    clinic = np.arange(N) % 50
    Recording.reset()
    fit(
        X.assign(noise=1e3 + clinic / 7),
        Y,
        1.0 + clinic,
        clinic,
        **{f"{parameter}_learner": learner},
    )
    assert Recording.fits
    for features, weights in Recording.fits:
        labels = (7 * (features.max(axis=1) - 1e3)).round()
        np.testing.assert_allclose(
            weights / weights.mean(), (1 + labels) / (1 + labels).mean(), 1e-5
        )
        assert set(np.unique(labels, return_counts=True)[1]) == {6}


@pytest.mark.parametrize(
    "learner",
    [
        GammaRegressor(alpha=0),
        PoissonRegressor(alpha=0),
        TransformedTargetRegressor(func=np.log, inverse_func=np.exp),
    ],
)
def test_a_regressor_sees_the_outcome_in_its_own_units(learner):
    cost, features = 200 + np.exp(Y / 2), X[["treated", "noise", "age", "marker"]].to_numpy()
    model = fit(y=cost, regressor=learner, cv=False)
    expected = learner.fit(features, cost).predict(features).clip(cost.min(), cost.max())
    np.testing.assert_allclose(model.nuisance_predictions_["outcome_mean"], expected, rtol=1e-6)


def test_a_regressor_sees_a_dose_in_its_own_units():
    model = fit(DOSES, change=MTPShift(1), exposure_learner=GammaRegressor(alpha=0))
    assert model.nuisance_models_["exposure"][0].predict([[0, 0]]).item() == pytest.approx(
        20, rel=0.05
    )


def encoding(learner):
    encoder = (
        OneHotEncoder(drop="first", sparse_output=False),
        lambda X: list(X.select_dtypes("category")),
    )
    return make_pipeline(make_column_transformer(encoder, remainder="passthrough"), learner)


@pytest.mark.parametrize(
    ("frame", "change"),
    [
        (X, IPSI(3)),
        (X.assign(treated=np.where(X["treated"], "drug", SITE)), IPSI(3, "drug")),
        (DOSES, ExponentialTilt(0.1)),
        (DOSES, ModifiedTreatmentPolicy(lambda a, W, delta: a + 1)),
    ],
)
def test_frames_hold_what_arrays_do(frame, change):
    frame = frame.assign(
        site=np.roll(SITE, 1), late=np.roll(SITE, 2) == "west", age=X["age"].mask(X.index % 9 == 0)
    )
    glm, line = LogisticRegression(C=1e6, solver="newton-cholesky", tol=1e-9), LinearRegression()
    settings = {"intermediate": "late", "missing": "adjust", "change": change, "weights": WEIGHTS}
    arrays = fit(frame, classifier=glm, regressor=line, **settings)
    frames = fit(
        frame, classifier=encoding(glm), regressor=encoding(line), learner_input="frame", **settings
    )
    assert_same_effects(arrays, frames, tolerance=1e-3)
    assert frames.nuisance_features_["outcome"] == [
        "late",
        "treated",
        "noise",
        "age",
        "age_missing",
        "site",
        "marker",
    ]
    for model in arrays, frames:
        assert list(model.nuisance_models_) == list(model.diagnostics().learners.index)
        for name, learners in model.nuisance_models_.items():
            assert [each.n_features_in_ for each in learners] == [
                len(model.nuisance_features_[name])
            ] * 2
    assert arrays.nuisance_features_["exposure"][3:6] == ["site=north", "site=south", "site=west"]


def test_each_nuisance_can_have_its_own_columns_and_encoding():
    def only(columns, learner):
        return make_pipeline(make_column_transformer((StandardScaler(), columns)), learner)

    frame = DOSES.assign(site=[f"s{j % 40}" for j in range(N)])
    encoded = make_column_transformer(
        (TargetEncoder(target_type="continuous"), ["site"]), remainder="passthrough"
    )
    model = fit(
        frame,
        groups=np.arange(N) // 5,
        change=MTPShift(1),
        learner_input="frame",
        outcome_learner=LGBMRegressor(n_estimators=5),
        exposure_learner=HazardDensity(only(["age", "bin_log_odds"], LogisticRegression())),
        pseudo_outcome_learner=make_pipeline(encoded, Ridge()),
    )
    assert len(model.nuisance_models_["outcome"][0].booster_.pandas_categorical[0]) == 40
    assert model.nuisance_models_["exposure"][0][-1].n_features_in_ == 2


def test_the_overall_effect_suits_a_learner_that_needs_an_intermediate_confounder():
    columns = ["noise", "treated", "age"]
    by_name = make_pipeline(make_column_transformer(("passthrough", columns)), Ridge(1e-6))
    named = fit(intermediate="noise", pseudo_outcome_learner=by_name, learner_input="frame")
    plain = fit(intermediate="noise", pseudo_outcome_learner=Ridge(1e-6))
    np.testing.assert_allclose(named.overall_effect(), plain.overall_effect(), atol=1e-6)


def test_a_screened_preset_takes_the_columns_that_are_listed():
    wide = X.join(pd.DataFrame(RNG.normal(size=(N, 60))).add_prefix("w"))
    model = fit(wide, intermediate=["w0", "w1"], **AUTO)
    columns, learner = model.nuisance_features_["exposure"], model.nuisance_models_["exposure"][0]
    held_out = model.nuisance_predictions_["fold"] == 0
    chances = learner.predict_proba(wide[columns].to_numpy())[np.arange(N), X["treated"]]
    np.testing.assert_allclose(
        chances[held_out], model.nuisance_predictions_["exposure_density"][held_out]
    )
    assert model.nuisance_features_["intermediate"]["w1"][:2] == ["w0", "treated"]


@pytest.mark.parametrize("probability", [0.4, {1: 0.4, 0: 0.6}, {"yes": 0.4, "no": 0.6}, "chance"])
def test_a_known_propensity_is_used_as_it_is(probability):
    trial = X.assign(treated=np.arange(N) % 5 < 2, chance=0.4)
    model = fit(trial, exposure_learner=KnownPropensity(probability), **AUTO)
    np.testing.assert_allclose(
        model.nuisance_predictions_["exposure_density"], np.where(trial["treated"], 0.4, 0.6)
    )


def test_known_chances_by_row_remove_confounding_that_no_learner_sees():
    chances = KnownPropensity("chance")
    model = InterventionalMediation(**ROLES, exposure_learner=chances, covariates="chance")
    assert_near(model.fit(X.assign(chance=expit(X["age"])), Y, WEIGHTS).effects_, [1, 0.5, 1.5])


def test_a_known_propensity_that_the_data_contradict():
    with pytest.warns(StudyWarning, match="KnownPropensity expects"):
        fit(exposure_learner=KnownPropensity(0.1))


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("strictly between", {"exposure_learner": KnownPropensity(1)}),
        ("sum to 1", {"exposure_learner": KnownPropensity({0: 0.5, 1: 0.6})}),
        ("lacks the level 0", {"exposure_learner": KnownPropensity({1: 0.5})}),
        ("neither a number", {"exposure_learner": KnownPropensity("marker")}),
        ("only as exposure_learner", {"classifier": KnownPropensity(0.5)}),
        ("discrete exposure", {"exposure_learner": KnownPropensity(0.5), "X": DOSES}),
        (
            "cannot tell which",
            {"exposure_learner": KnownPropensity(0.3), "X": X.assign(treated=SITE)},
        ),
        ("learner_input must be", {"learner_input": "pandas"}),
    ],
)
def test_refusals(message, arguments):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(**arguments)
