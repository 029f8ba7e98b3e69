"""The best delta, and each row's effects."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.tree import DecisionTreeRegressor

from benchmarks import decisions, incomplete
from sklearn_medshift import IPSI, ConditionalEffects, MTPShift, PositivityWarning
from sklearn_medshift import StochasticInterventionalMediation as Stochastic
from tests.helpers import LINEAR, exact_question, fit, survey_design
from tests.reference import cell_extensions as exact
from tests.reference import cell_frequencies as cf

DELTAS = [0.2, 0.5, 1, 2, 5]


@pytest.mark.parametrize(
    "parameters", [{}, {"baseline": "null", "sign": "intervened_minus_natural"}]
)
def test_best_is_that_of_separate_fits(parameters):
    parameters = parameters | {"n_repeats": 2, "cv": 2}
    fits = [fit("no_intermediate", IPSI(delta), **parameters) for delta in DELTAS]
    tables, curve = [pd.concat([m.effects_, m.means_]) for m in fits], fits[0].effect_curve(DELTAS)
    for name in tables[0].index:
        rows = pd.DataFrame([table.loc[name] for table in tables], DELTAS)
        for greater, choose in (True, "idxmax"), (False, "idxmin"):
            best = curve.best(name, greater_is_better=greater)
            row = rows.loc[getattr(rows["estimate"].round(12), choose)()]
            assert [best["delta"], best["estimate"]] == pytest.approx([row.name, row["estimate"]])
            margin = best["ci_upper"] - best["estimate"]
            assert 1.959 * row["std_error"] <= margin <= 2.576 * row["std_error"]
    best = curve.best("total", greater_is_better=True)
    band = curve.to_frame().set_index(["delta", "effect"]).loc[best["delta"], "total"]
    assert best["ci_lower"] == pytest.approx(band["band_lower"])
    with pytest.raises(ValueError, match="name must be one of"):
        curve.best("treated", greater_is_better=True)


def test_a_best_delta_with_no_support_warns():
    with pytest.warns(PositivityWarning):
        curve = fit("dose", MTPShift(0.1, None, None)).effect_curve([0.1, 5])
    with pytest.warns(PositivityWarning, match="best delta, 5, is in doubt"):
        curve.best("intervened", greater_is_better=True)


@pytest.mark.parametrize("static", [False, True])
def test_a_saturated_regressor_gives_the_exact_effects_within_cells(static):
    X, y = cf.sample(3000, 0)
    estimator, ask = exact_question(static)
    design = survey_design(len(y))
    predicted = (
        ConditionalEffects(estimator, DecisionTreeRegressor()).fit(X, y, **design).predict(X[["W"]])
    )
    for level in 0, 1:
        rows = X["W"] == level
        expected = cf.effects(X[rows].assign(W=0), y[rows], ask, design["sample_weight"][rows])
        weights = {"sample_weight": design["sample_weight"][rows]}
        overall = exact.overall(X[rows].assign(W=0), y[rows], ask, **weights)["estimate"].iloc[0]
        expected = [*expected["estimate"], overall]
        np.testing.assert_allclose(predicted[rows].iloc[0], expected, atol=1e-6)


X, Y, TRUTH = decisions.varying(np.random.default_rng(1000), 4000)
MODEL = Stochastic(IPSI(decisions.DELTA), **decisions.SETTINGS, n_repeats=1, cv=3, random_state=0)


def test_it_beats_a_constant_and_its_score_says_so(tmp_path):
    grid = {"regressor": [DummyRegressor(), "auto", DecisionTreeRegressor()]}
    search = GridSearchCV(
        ConditionalEffects(clone(MODEL).set_params(memory=tmp_path)), grid, cv=2
    ).fit(X, Y)
    constant, flexible, overfitted = search.cv_results_["mean_test_score"]
    assert overfitted < -0.5 < constant < flexible
    assert constant == pytest.approx(0, abs=1e-9)
    predicted = pickle.loads(pickle.dumps(search.best_estimator_)).predict(X[::-1])
    assert ((predicted[list(TRUTH)] - TRUTH).pow(2).mean() < TRUTH.var() / 2).all()
    np.testing.assert_allclose(predicted["direct"] + predicted["indirect"], predicted["total"])


def test_a_linear_regressor_gives_the_modifiers_in_a_pipeline_or_frozen():
    sites = X.assign(site=pd.Categorical(np.arange(len(X)) % 20))
    model = clone(MODEL).set_params(**LINEAR, method="onestep")
    pipeline = make_pipeline(FunctionTransformer(), model)
    weights = np.linspace(1, 2, len(X))
    fitted = ConditionalEffects(pipeline, LinearRegression()).fit(sites, Y, weights)
    inner = fitted.estimator_[-1]
    slopes = inner.effect_modifiers([*X.filter(like="W"), "site"]).loc["total", "estimate"]
    assert fitted.regressors_["total"].coef_[:2] == pytest.approx(slopes[["W1", "W2"]].tolist())
    frozen = ConditionalEffects(FrozenEstimator(inner), LinearRegression()).fit(sites, Y, weights)
    np.testing.assert_allclose(frozen.predict(sites), fitted.predict(sites), atol=1e-7)
    assert not hasattr(model, "effects_")


def test_incomplete_data_and_frames():
    X, y = incomplete.with_censoring(np.random.default_rng(0), 600)
    X = X.assign(Z=X["Z"].mask(X.index % 5 == 0), W2=X["W2"].mask(X.index % 7 == 0))
    settings = incomplete.SETTINGS | LINEAR | {"learner_input": "frame", "missing": "adjust"}
    model = ConditionalEffects(Stochastic(IPSI(2), **settings, horizon=1), LinearRegression()).fit(
        X, y
    )
    assert model.regressors_["total"].feature_names_in_.tolist() == ["W1", "W2", "W2_missing", "W3"]
    expected = pd.concat([model.estimator_.effects_, model.estimator_.overall_effect()[:1]])
    np.testing.assert_allclose(model.predict(X).mean(), expected["estimate"])
    assert 0 < model.score(X, y) < 0.1


def test_no_change_and_no_covariates():
    model = clone(MODEL).set_params(intervention=IPSI(1), covariates=[])
    assert (ConditionalEffects(model).fit(X[:300], Y[:300]).predict(X).abs() < 1e-12).all(axis=None)


@pytest.mark.parametrize(
    ("message", "model"),
    [
        ("estimator must be a mediation estimator", ConditionalEffects(LinearRegression())),
        ("regressor is a classifier", ConditionalEffects(MODEL, LogisticRegression())),
        ("regressor must be", ConditionalEffects(MODEL, "best")),
        ("needs influence values", ConditionalEffects(clone(MODEL).set_params(method="ipw"))),
    ],
)
def test_refusals(message, model):
    with pytest.raises((TypeError, ValueError), match=message):
        model.fit(X[:200], Y[:200])
