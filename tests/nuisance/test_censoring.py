"""Censored times: against exact answers, Kaplan-Meier, a known truth and the plain analysis."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier

from benchmarks import incomplete as scenario
from sklearn_medshift import (
    IPSI,
    PositivityWarning,
    StochasticInterventionalMediation,
    StudyWarning,
)
from sklearn_medshift.metrics import effect_scorer, nuisance_scorer
from tests.helpers import (
    LINEAR,
    REFERENCE,
    assert_matches,
    assert_near,
    assert_same_effects,
    exact_question,
    peer_value,
    survey_design,
    words,
)
from tests.reference import cell_extensions as exact

pytestmark = pytest.mark.filterwarnings("error::sklearn_medshift.StudyWarning")
X, Y = scenario.with_censoring(np.random.default_rng(1000), 600)


def model(**parameters):
    settings = scenario.SETTINGS | LINEAR | {"horizon": 1, "cv": 3} | parameters
    return StochasticInterventionalMediation(IPSI(scenario.DELTA), **settings)


@pytest.mark.parametrize("method", ["onestep", "tmle"])
@pytest.mark.parametrize("static", [False, True])
@pytest.mark.parametrize(
    ("n_causes", "horizon", "surveyed"), [(1, 3, False), (2, 4, False), (2, 2, True)]
)
def test_exact(method, static, n_causes, horizon, surveyed):
    X, time, event = exact.with_censoring(5000, 0, n_causes)
    design = survey_design(len(X)) if surveyed else {}
    estimator, ask = exact_question(static, horizon=horizon, method=method)
    estimator.fit(X, pd.DataFrame({"time": time, "event": event}), **design)
    assert_matches(estimator.effects_, exact.censored(X, time, event, horizon, ask, **design))


@pytest.mark.parametrize("wrong", ["outcome_learner", "censoring_learner"])
def test_either_hazard_may_be_wrong(wrong):
    X, time, event = exact.with_censoring(5000, 1, 2)
    estimator, ask = exact_question(True, horizon=3, **{wrong: DummyClassifier()})
    estimator.fit(X, pd.DataFrame({"time": time, "event": event}))
    expected = exact.censored(X, time, event, 3, ask)["estimate"]
    np.testing.assert_allclose(estimator.effects_["estimate"], expected, atol=1e-6)


@pytest.mark.parametrize("horizon", [1000, 2000, 3000])
@pytest.mark.parametrize("cause", ["any", "death"])
def test_the_natural_risk_is_kaplan_meiers_or_aalen_johansens(horizon, cause):
    liver = pd.read_csv(REFERENCE / "pbc.csv")
    y = liver[["time"]].assign(event=liver["event"] > 0 if cause == "any" else liver["event"])
    estimator = StochasticInterventionalMediation(
        IPSI(1), exposure="female", mediators=[], horizon=horizon, n_repeats=1, random_state=0
    )
    natural = estimator.fit(liver[["female"]], y).means_.loc["natural"]
    error = peer_value(f"{cause}_error_{horizon}")
    assert natural["estimate"] == pytest.approx(peer_value(f"{cause}_{horizon}"), abs=0.2 * error)
    assert natural["std_error"] == pytest.approx(error, rel=0.05)


def test_a_coarse_grid_leaves_no_bias():
    """Events and censoring are both fast, so counting the censored for a whole step would show."""
    rng = np.random.default_rng(0)
    time, leaves = rng.exponential(size=(2, 100_000))
    X = pd.DataFrame({"A": rng.integers(2, size=len(time))})
    y = pd.DataFrame({"time": np.minimum(time, leaves), "event": time < leaves})
    estimator = model(intermediate=None, mediators=[], cv=False).fit(X, y)
    assert_near(estimator.means_.iloc[:1], [1 - np.exp(-1)], errors=3)


def test_the_defaults_find_the_truth():
    X, y = scenario.with_censoring(np.random.default_rng(1001), 6000)
    estimator = model(classifier="auto", regressor="auto").fit(X, y)
    assert_near(estimator.effects_, scenario.truth("censoring"))


def test_with_nothing_censored_it_is_the_plain_analysis():
    y = Y.assign(event=np.where((Y["event"] == 0) & (Y["time"] < 1), 2, Y["event"]))
    plain = model(horizon=None).fit(X, (y["event"] == 1) & (y["time"] <= 1))
    assert_same_effects(model().fit(X, y), plain, tolerance=0)


@settings(max_examples=5)
@given(st.floats(0.2, 3), st.floats(0.01, 400))
def test_only_the_order_of_times_matters(power, unit):
    moved = model(horizon=unit).fit(X, Y.assign(time=unit * Y["time"] ** power))
    assert_same_effects(moved, model().fit(X, Y))


def test_forms_of_y():
    expected = model().fit(X, Y)
    structured = np.array(
        list(zip(Y["event"], Y["time"], strict=True)), [("Status", "?"), ("Days", float)]
    )
    forms = (
        structured,
        Y.to_records(index=False),
        pl.from_pandas(Y),
        Y[["event", "time"]].assign(event=Y["event"].map({0: "no", 1: "yes"})),
    )
    for y in forms:
        assert_same_effects(model().fit(X, y), expected)


def test_an_unknown_time_is_censored_at_the_start():
    unknown = Y.index < 30
    at_start = Y.assign(time=Y["time"].mask(unknown, 0), event=Y["event"].mask(unknown, 0))
    adjusted = model(missing="adjust").fit(X, Y.assign(time=Y["time"].mask(unknown)))
    assert_same_effects(adjusted, model().fit(X, at_start))


@pytest.mark.parametrize(
    ("message", "y", "parameters"),
    [
        ("horizon=99 is beyond follow-up", Y, {"horizon": 99}),
        ("horizon must be None or a positive number", Y, {"horizon": 0}),
        ("No row has event 1 by horizon.*later", Y, {"horizon": 1e-9}),
        ("codes 0, 2: code the event of interest as 1", Y.assign(event=2 * Y["event"]), {}),
        ("'time' has .* negative", Y.assign(time=Y["time"] - 0.1), {}),
        ("'time' holds dates", Y.assign(time=pd.to_timedelta(Y["time"], "D")), {}),
        ("'event' holds .* not a code", Y.set_axis(["event", "time"], axis=1), {}),
        ("has 1 missing.*adjust", Y.mask(pd.Series(Y.index == 0), axis=0), {}),
        ("censored times.*horizon is None", Y, {"horizon": None}),
        ("If it holds censored times.*horizon", Y.to_numpy(), {"horizon": None}),
        ("columns 'time' and 'event'", Y["event"], {}),
        ("has the columns 'days', 'died'", Y.set_axis(["days", "died"], axis=1), {}),
        ("index labels of X in another order", Y[::-1], {}),
        ("outcome_learner learns the hazard", Y, {"outcome_learner": LinearRegression()}),
        ("censoring_learner is a regressor", Y, {"censoring_learner": LinearRegression()}),
    ],
)
def test_refusals(message, y, parameters):
    with pytest.raises((ValueError, TypeError), match=message):
        model(**parameters).fit(X, y)


@pytest.mark.parametrize("name", ["time", "event"])
def test_y_left_among_the_covariates(name):
    with pytest.raises(ValueError, match=f"'{name}' is identical to the {name} in y"):
        model().fit(X.join(Y[name]), Y)


def test_findings():
    early = np.random.default_rng(0).exponential(0.25, len(Y))
    y = pd.DataFrame(
        {"time": np.minimum(Y["time"], early), "event": Y["event"] * (Y["time"] < early)}
    )
    with pytest.warns(PositivityWarning, match="Censoring is heavy.*earlier horizon"):
        model(horizon=0.6).fit(X, y)
    with pytest.warns(StudyWarning, match="only 1 and 2"):
        model().fit(X, Y.assign(event=Y["event"] + 1))


def test_the_summary_counts_how_rows_end():
    early = Y["time"] < 1
    events, censored = (early & (Y["event"] == 1)).sum(), (early & (Y["event"] == 0)).sum()
    expected = f"{events} events, {censored} rows censored and {(~early).sum()} still at risk"
    assert expected in words(model().fit(X, Y).summary())


def test_classifiers_that_take_no_weights_or_frames():
    own = {"outcome_learner": LogisticRegression(), "censoring_learner": KNeighborsClassifier(200)}
    estimator = model(**own, learner_input="frame").fit(X, Y)
    names = list(estimator.nuisance_models_["censoring"][0].feature_names_in_)
    assert names == estimator.nuisance_features_["censoring"]
    assert names == ["L", "A", "W1", "W2", "W3", "Z", "bin_position", "bin_log_odds"]
    assert_near(estimator.effects_, scenario.truth("censoring"))
    assert_same_effects(pickle.loads(pickle.dumps(estimator)), estimator)


def test_searches_score_held_out_times(tmp_path):
    scoring = {"risk": effect_scorer("intervened", greater_is_better=False), "fit": nuisance_scorer}
    grid = {"intervention__delta": [0.2, 5], "outcome_learner": ["linear", DummyClassifier()]}
    search = GridSearchCV(model(memory=tmp_path), grid, scoring=scoring, refit="risk", cv=2).fit(
        X, Y
    )
    assert search.best_params_["intervention__delta"] == 0.2
    assert search.cv_results_["mean_test_fit"][0] > search.cv_results_["mean_test_fit"][1]
