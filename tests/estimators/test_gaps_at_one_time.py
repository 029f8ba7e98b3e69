"""Gaps mean the same with several exposures, a window or paths as with one exposure."""

import pickle
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsClassifier

from sklearn_medshift import (
    IPSI,
    InterventionalMediation,
    JointIntervention,
    LongitudinalMediation,
    PolicyTree,
    Result,
    StochasticInterventionalMediation,
    StudyWarning,
)
from sklearn_medshift.metrics import nuisance_scorer
from tests.helpers import (
    AUTO,
    LINEAR,
    SATURATED,
    Recording,
    RecordingClassifier,
    assert_matches,
    assert_near,
    assert_same_effects,
    survey_design,
    words,
)
from tests.over_time.studies import findings
from tests.reference import cell_extensions as ce
from tests.reference import cell_frequencies as cf
from tests.reference import cell_paths as cp

pytestmark = pytest.mark.filterwarnings("error::sklearn_medshift.StudyWarning")
CODED = ce.draw(12_000, 0, W=2, A=4, L=2, Z=2, Y=2, chance=3)
Y, CHANCE = CODED.pop("Y"), CODED.pop("chance")
EXACT = SATURATED | {"intermediate": "L", "max_weight": None, "missing": "adjust"}
TRUTH = [0.25, 0.25, 0.5]  # Tripling the odds gives the drug to a quarter more.


def split(X):
    """The exposure of four levels, as two of two."""
    return X.assign(A1=X["A"] // 2, A2=X["A"] % 2).drop(columns="A")


def exact_question(static, **parameters):
    settings = EXACT | {"exposure": ["A1", "A2"]} | parameters
    if static:
        return InterventionalMediation(treated=(1, 1), control=(0, 1), **settings), cf.static(3, 1)
    change = JointIntervention([("A1", IPSI(2)), ("A2", IPSI(3))])
    ask = cf.stochastic(cp.joint((2, 2), np.log([2, 3])))
    return StochasticInterventionalMediation(change, **settings), ask


def trial(n=800, seed=0):
    """X, y, and rows that are more often picked where y is high."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 2)), columns=["age", "dose"])
    X["drug"] = rng.integers(2, size=n)
    X["marker"] = X["drug"] + rng.normal(size=n)
    y = X["drug"] + X["marker"] + 0.5 * X["age"] + rng.normal(size=n)
    return X, y, rng.random(n) < 0.7 * expit(2 * (y - 1.5))


def model(**parameters):
    settings = {"exposure": ["drug", "dose"], "mediators": "marker", "missing": "adjust", "cv": 3}
    settings |= {"baseline": "null", "sign": "intervened_minus_natural"} | LINEAR | parameters
    return StochasticInterventionalMediation(JointIntervention([("drug", IPSI(3))]), **settings)


def lacking(X, rows, *names):
    return X.assign(**{name: X[name].mask(rows) for name in names})


@pytest.mark.parametrize("method", ["onestep", "tmle"])
@pytest.mark.parametrize("static", [False, True])
def test_exact_for_a_mediator(method, static):
    X, design = lacking(CODED, CHANCE > Y, "Z"), survey_design(len(Y))
    estimator, ask = exact_question(static, method=method)
    expected = ce.missing_mediator(X, Y, ask, **design)
    assert_matches(estimator.fit(split(X), Y, **design).effects_, expected)
    assert_matches(estimator.evaluate(split(X), Y, **design), expected)


@pytest.mark.parametrize("method", ["plugin", "ipw"])
def test_the_methods_for_comparison_are_weighted(method):
    X, (estimator, ask) = lacking(CODED, CHANCE > Y, "Z"), exact_question(True, method=method)
    found, expected = estimator.fit(split(X), Y).effects_, ce.missing_mediator(X, Y, ask)
    np.testing.assert_allclose(found["estimate"], expected["estimate"], atol=1e-6)


def refilled(p, axes):
    """The law of the whole data, from one whose last axis says whether the `axes` are seen."""
    seen = p[..., 1]
    return seen * p.sum(axis=-1).sum(axis=axes, keepdims=True) / seen.sum(axis=axes, keepdims=True)


@pytest.mark.parametrize("names", [["A1"], ["A2"], ["L"], ["A1", "A2", "L", "Z"]], ids="".join)
def test_exact_for_the_other_roles(names):
    X, complete, (estimator, ask) = split(CODED), CHANCE <= Y, exact_question(False)
    order = ["W", "A1", "A2", "L", "Z"]

    def functional(p):
        full = refilled(p, tuple(map(order.index, names))).reshape(2, 4, 2, 2, 2)
        return ask(*cf.factors(full, ce.BINARY))

    expected = ce.table([*(X[name] for name in order), Y, complete], functional, ce.EFFECTS)
    labelled = X.assign(L=X["L"].map({0: "low", 1: "high"}), Z=X["Z"].map({0: "off", 1: "on"}))
    assert_matches(estimator.fit(lacking(labelled, ~complete, *names), Y).effects_, expected)


def test_exact_for_subgroups_and_for_paths_from_either_engine():
    X, (several, ask) = lacking(CODED, CHANCE > Y, "Z"), exact_question(True)
    half = X["W"] == 0
    within = several.fit(split(X), Y).effects_by("W").loc[0]
    assert_matches(within, ce.missing_mediator(X[half], Y[half], ask))
    expected = ce.table(
        [*ce.columns(CODED, Y), CHANCE <= Y],
        lambda p: cp.path_effects(refilled(p, 3), cp.level(3), cp.level(1)),
        cp.PATHS,
    )
    one = InterventionalMediation(treated=3, control=1, **EXACT).fit(X, Y)
    for estimator in several, one:
        assert_matches(estimator.effects_by_path(), expected)


@pytest.mark.parametrize("skipped", [0, 0.15])
@pytest.mark.parametrize("horizon", [None, 1.5])
def test_dropout_in_two_waves_is_exact(skipped, horizon):
    chance, design = np.random.default_rng(0).random((3, len(Y))), survey_design(len(Y))
    early = chance[0] < 0.3 - 0.06 * CODED["A"] + 0.1 * CODED["L"]
    late = early | (chance[1] < 0.1 + 0.4 * CODED["Z"])
    X = lacking(CODED, early | (~late & (chance[2] < skipped * (1 + Y))), "Z")
    estimator, ask = exact_question(False, horizon=horizon)
    y = pd.DataFrame({"time": 2 - Y, "event": Y}) if horizon else Y
    found = estimator.fit(split(X), y.mask(late, axis=0), **design).effects_
    expected = ce.dropout(X, Y.mask(late), ask, **design)
    np.testing.assert_allclose(found["estimate"], expected["estimate"], atol=1e-6)
    np.testing.assert_allclose(found["std_error"], expected["std_error"], rtol=0.01)
    assert_matches(estimator.evaluate(split(X), y.mask(late, axis=0), **design), found)
    assert "dropped out first" in words(estimator.summary())


def test_a_known_truth_and_the_answer_of_one_exposure():
    X, y, picked = trial(4000)
    X = lacking(X, picked, "marker")
    several = model(n_repeats=2).fit(X, y)
    assert_near(several.effects_, TRUTH)
    one = model(exposure="drug", n_repeats=2).fit(X, y)
    assert_near(several.effects_, one.effects_["estimate"], errors=1)
    np.testing.assert_allclose(several.effects_["std_error"], one.effects_["std_error"], rtol=0.2)
    chances = (x.nuisance_predictions_["complete_probability"] for x in (several, one))
    assert np.corrcoef(*chances)[0, 1] > 0.99
    naive = model().fit(X[~picked], y[~picked]).effects_.loc["total"]
    assert naive["ci_upper"] < TRUTH[2]


def test_the_order_of_the_rows_does_not_matter():
    (X, y, picked), fits = trial(400), []
    for order in np.arange(400), np.random.default_rng(0).permutation(400):
        folds = [(np.flatnonzero(order % 5 != k), np.flatnonzero(order % 5 == k)) for k in range(5)]
        rows = lacking(X, picked, "marker").iloc[order]
        fits.append(model(cv=folds).fit(rows, y.iloc[order]).effects_)
    assert_near(fits[0], fits[1]["estimate"], errors=0.05)


def test_a_wrong_chance_of_being_complete_is_made_up_for():
    X, y, picked = trial(4000)
    estimator = model(**AUTO, missingness_learner=DummyClassifier(), cv=2)
    assert_near(estimator.fit(lacking(X, picked, "marker"), y).effects_, TRUTH)


def test_a_window():
    X, y, picked = trial(3000)
    settings = {"exposure": "dose", "mediators": "marker", "missing": "adjust", "cv": 3} | LINEAR
    X, y = X.assign(marker=X["marker"] + X["dose"]), y + X["dose"]
    fitted = InterventionalMediation(treated=0.5, control=-0.5, window=0.3, **settings)
    assert_near(fitted.fit(lacking(X, picked, "marker"), y).effects_, [0, 0.97, 0.97])
    assert "the outcome among them" in words(fitted.summary())


def test_everything_at_once(tmp_path):
    X, y, picked = trial(1200)
    rng, design = np.random.default_rng(1), survey_design(len(X))
    time, leaves = rng.exponential(2 * np.exp(-0.3 * y)), rng.exponential(4, len(X))
    y = pd.DataFrame({"time": np.minimum(time, leaves), "event": time < leaves})
    X = lacking(X, rng.random(len(X)) < 0.1 + 0.3 * y["event"], "marker", "dose")
    X, design["sample_weight"][:20] = lacking(X, picked & (X.index % 5 == 0), "age"), 0
    fitted = model(horizon=1, n_repeats=2, memory=str(tmp_path)).fit(X, y, **design)
    n_cached, effects = len([*tmp_path.rglob("*.pkl")]), fitted.effects_
    again = model(horizon=1, n_repeats=2, memory=str(tmp_path)).fit(X, y, **design)
    assert_same_effects(fitted, again, 0)
    assert len([*tmp_path.rglob("*.pkl")]) == n_cached > 0

    curve = fitted.effect_curve({"drug": [1, 3]}).to_frame()
    assert (curve["estimate"][:3] == 0).all()
    np.testing.assert_allclose(curve[effects.columns][3:], effects)
    shares = np.bincount(X["age"] > 0, design["sample_weight"]) / design["sample_weight"].sum()
    by = fitted.effects_by(X["age"] > 0)["estimate"].to_numpy().reshape(2, 3)
    np.testing.assert_allclose(shares @ by, effects["estimate"])
    assert len(fitted.effects_by_horizon([0.5]).to_frame()) == 7
    assert len(fitted.controlled_direct_effect(0.5)) == 1
    assert (fitted.influence_[20:] != 0).all(axis=None)
    assert {"completeness", "imputation"} < set(fitted.diagnostics().learners.index)
    assert list(fitted.nuisance_models_["imputation"][0]) == ["dose", "marker"]
    assert f"lack dose or marker: {X['dose'][20:].isna().sum()}." in words(fitted.summary())
    assert np.isfinite(nuisance_scorer(fitted, X, y))

    fitted.result().save(tmp_path / "result.json")
    np.testing.assert_allclose(Result.load(tmp_path / "result.json").effects_, effects)
    light = pickle.loads(pickle.dumps(fitted.without_data()))
    assert light.predict(X).mean() == pytest.approx(light.score(X, y), abs=0.05)
    # Sorted so, the first partition has no complete row.
    rows = X.join(y).sort_values("marker", na_position="first").reset_index(drop=True)
    parts = dd.from_pandas(rows, 6)
    assert parts.partitions[0]["marker"].compute().isna().all()
    np.testing.assert_allclose(
        light.evaluate(parts[list(X)], parts[list(y)]), fitted.evaluate(X, y), rtol=1e-6
    )


def test_a_tree_of_rules():
    X, y, picked = trial(2000)
    y = y - 4 * X["drug"] * (X["age"] < 0)
    tree = PolicyTree(model(), greater_is_better=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StudyWarning)  # The lines miss that step.
        chosen = tree.fit(lacking(X, picked & (y > 0), "marker"), y).predict(X)
    assert (chosen == (X["age"] > 0)).mean() > 0.8


def test_own_learners():
    X, y, picked = trial()
    X, own = lacking(X, picked, "marker"), {"regressor": LinearRegression()}
    fitted = model(**own, classifier=LogisticRegression(), learner_input="frame")
    fitted.fit(X, y.rename("score"))
    names = ["score", "drug", "dose", "age", "no_mediator"]
    assert list(fitted.nuisance_models_["completeness"][0].feature_names_in_) == names
    assert fitted.nuisance_features_["completeness"] == names
    with pytest.raises(TypeError, match=r"cannot take sample_weight.*gaps"):
        model(classifier=KNeighborsClassifier()).fit(X, y)
    Recording.reset()
    model(missingness_learner=RecordingClassifier()).fit(X, y)
    assert Recording.predictions
    for seen, predicted in Recording.predictions:
        assert not np.isin(predicted[:, 0], seen[:, 0]).any()


def test_the_audit():
    X, y, picked = trial()
    assert "warning" not in dict(findings(model(), lacking(X, picked, "marker"), y).keys())
    assert ("warning", "few_complete") in findings(model(), lacking(X, X["age"] > 0.5, "marker"), y)
    linked = lacking(lacking(X, X.index % 10 == 0, "dose"), picked & (X["dose"] > 0), "marker")
    assert "'dose'" in findings(model(), linked, y)["warning", "linked_gaps"]
    tied = lacking(X.assign(dose=X["drug"] * 2.0), picked, "marker")
    assert ("warning", "tied_exposures") in findings(model(), tied, y)


def test_visits_still_take_a_gap_as_dropping_out():
    X, y, picked = trial()
    roles = {"exposure": ["drug"], "mediators": ["marker"], "missing": "adjust"}
    found = findings(
        LongitudinalMediation(IPSI(3), **roles, **LINEAR), lacking(X, picked, "marker"), y
    )
    assert "counts as dropping out" in found["warning", "linked_gaps"]


@pytest.mark.parametrize("column", ["marker", "drug"])
@pytest.mark.parametrize("had_gaps", [False, True])
@pytest.mark.parametrize("visits", [False, True])
def test_new_rows_of_which_none_is_complete_are_refused(visits, had_gaps, column):
    X, y, _ = trial(300)
    roles = {"exposure": ["drug"], "mediators": ["marker"], "missing": "adjust", "cv": 2}
    fitted = LongitudinalMediation(IPSI(3), **roles, **LINEAR) if visits else model()
    fitted.fit(lacking(X, had_gaps & (X.index % 5 == 0), column), y)
    for ask in fitted.evaluate, fitted.score:
        with pytest.raises(ValueError, match="X has no row with"):
            ask(X.assign(**{column: np.nan}), y)
