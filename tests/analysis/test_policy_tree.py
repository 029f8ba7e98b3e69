"""Whom to intervene on."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.scenarios.policies import estimator, gains, sample
from sklearn_medshift import ConditionalEffects, PolicyTree, PositivityWarning, StudyWarning
from sklearn_medshift._questions import tree_search
from tests.helpers import LINEAR, assert_near, words

pytestmark = pytest.mark.filterwarnings("error::sklearn_medshift.StudyWarning")
QUICK = LINEAR | {"cv": 2, "accepted_findings": ["unbalanced"]}
NEW = sample("alike", 5000, 99)[0]


def tree_for(name, **parameters):
    return PolicyTree(estimator(name, **QUICK), **{"greater_is_better": True} | parameters)


def found(name, chosen):
    each = gains(name, NEW)
    return each @ chosen / each.clip(0).sum()


@pytest.fixture(scope="module")
def corner():
    return tree_for("corner").fit(*sample("corner", 8000, 0))


def test_rules_are_in_the_users_labels_and_need_only_their_columns(corner):
    (rule,) = corner.rules_.query("intervene")["rule"]
    assert "region is one of 'north', 'west'" in rule
    assert "score > -0." in rule
    chosen = corner.predict(NEW[["region", "score"]])
    assert chosen.dtype == bool
    assert found("corner", chosen) > 0.9
    each = gains("corner", NEW)
    assert_near(corner.gain_, [np.mean(each * chosen), np.mean(each * (chosen - 1))])
    assert rule in words(corner.plot())
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(corner)).predict(NEW), chosen)


def test_new_rows_that_the_rules_do_not_know(corner):
    with pytest.warns(StudyWarning, match="never seen in fit, such as 'North'"):
        corner.predict(NEW.replace({"north": "North"}))
    with pytest.warns(StudyWarning, match="'score' is missing in 5,000 rows"):
        corner.predict(NEW.assign(score=np.nan))
    with pytest.raises(ValueError, match="need one column 'score'"):
        corner.predict(NEW[["region"]])


def test_the_rows_that_judge_do_not_choose(monkeypatch):
    seen = {}

    def spy(columns, *arguments):
        seen["scores"] = columns["score"]
        return tree_search.best_tree(columns, *arguments)

    monkeypatch.setattr("sklearn_medshift._questions.policy.best_tree", spy)
    (X, y), groups = sample("threshold", 3000, 0), np.arange(3000) % 60
    weights = 1 + (X["age"] > 60)
    tree = tree_for("threshold").fit(X, y, weights, groups)
    chose = X["score"].isin(seen["scores"])
    assert chose.groupby(groups).mean().value_counts().to_dict() == {1: 40, 0: 20}
    inner = tree.estimator_
    values = inner.total_effect_ + inner.influence_["total"] / weights * weights.mean()
    expected = np.average((values * tree.predict(X))[~chose], weights=weights[~chose])
    assert tree.gain_["estimate"]["against_nobody"] == pytest.approx(expected)


def test_signs_costs_and_effects():
    X, y = sample("nudge", 5000, 0)
    tree = tree_for("nudge").fit(X, y)
    assert found("nudge", tree.predict(NEW)) > 0.85
    for other in (
        tree_for("nudge", greater_is_better=False).fit(X, -y),
        clone(tree).set_params(estimator__sign="intervened_minus_natural").fit(X, y),
    ):
        np.testing.assert_allclose(other.gain_, tree.gain_, rtol=1e-5)
    through = tree_for("nudge", effect="indirect").fit(X, y)
    assert_near(through.gain_[:1], [np.mean(gains("nudge", NEW) * through.predict(NEW)) / 2])
    assert not tree_for("nudge", cost=5).fit(X, y).predict(NEW).any()


def test_people_who_are_alike_stay_in_one_leaf():
    tree = tree_for("alike").fit(*sample("alike", 2000, 0))
    assert tree.rules_["rule"].tolist() == ["everybody"]
    assert "cannot tell people apart" in words(tree.plot())
    assert tree.predict(NEW[[]]).all()
    assert (tree.gain_.loc["against_everybody", :"ci_upper"] == 0).all()
    assert "at random" in tree.set_params(budget=0.5).fit(*sample("alike", 2000, 0)).verdict_


def test_one_leaf_checks_new_rows_as_any_tree_does(corner):
    leaf = tree_for("alike").fit(*sample("alike", 500, 0))
    assert len(leaf.rules_) == 1
    for tree in leaf, corner:
        with pytest.raises(ValueError, match="X has 'height', and none of the columns"):
            tree.predict(pd.DataFrame({"height": [1.8]}))
        with pytest.raises(ValueError, match="none of the columns"):
            tree.predict(NEW[["A", "Z"]])
        with pytest.raises(ValueError, match=f"X has 1 features, but .* expecting {NEW.shape[1]}"):
            tree.predict(np.zeros((3, 1)))
        for part in NEW[["region", "score"]].assign(height=1.8), NEW.to_numpy():
            np.testing.assert_array_equal(tree.predict(part), tree.predict(NEW))


@pytest.mark.parametrize(("name", "budget"), [("budget", 0.3), ("corner", 0.15), ("budget", 0)])
def test_a_budget_is_kept_and_used(name, budget):
    share = tree_for(name, budget=budget).fit(*sample(name, 5000, 0)).predict(NEW).mean()
    assert 0.7 * budget <= share <= budget + 0.03


def test_gaps_pipelines_arrays_and_frozen_estimators():
    X, y = sample("threshold", 4000, 0)
    gaps = X.assign(age=X["age"].mask((X["age"] > 52) & (X.index % 2 == 0)))
    tree = tree_for("threshold", max_depth=1).set_params(estimator__missing="adjust").fit(gaps, y)
    assert tree.rules_["rule"][1].endswith("or is missing")
    assert tree.predict(pd.DataFrame({"age": [np.nan, 30, 70]})).tolist() == [True, False, True]
    scale = make_column_transformer(
        (StandardScaler(), ["age"]), remainder="passthrough", verbose_feature_names_out=False
    ).set_output(transform="pandas")
    pipeline = make_pipeline(scale, estimator("threshold", **QUICK))
    for each in pipeline, FrozenEstimator(clone(pipeline).fit(*sample("threshold", 3000, 1))):
        tree = PolicyTree(each, greater_is_better=True, max_depth=1).fit(X, y)
        assert tree.rules_["rule"][1] in {f"age > {x}" for x in range(40, 60)}
    array = X[["A", "Z", "score", "age"]].to_numpy()
    tree = tree_for("threshold").set_params(estimator__exposure=0, estimator__mediators=1)
    chosen = tree.fit(array, y).predict(array)
    assert np.mean(chosen == (X["age"] > 52)) > 0.85
    np.testing.assert_array_equal(tree.predict(array[:, 2:]), chosen)


def test_a_chosen_leaf_without_support_is_named(monkeypatch):
    X, y = sample("threshold", 3000, 0)
    X = X.assign(site=np.where(X.index < 900, "closed", "open"), A=X["A"] * (X.index >= 900))
    y = y + 2 * X["A"] * (X["W3"] > 0) - 1.5 * X["A"]
    tree = tree_for("threshold").set_params(estimator__regressor="auto")
    with pytest.warns(PositivityWarning) as caught:
        assert not tree.fit(X, y).predict(X)[:900].any()
    assert not any("In the chosen leaf" in str(each.message) for each in caught)
    # A lack of support that the search for holes misses must still be caught in the leaves.
    monkeypatch.setattr("sklearn_medshift._questions.support.find_holes", lambda *_: [])
    with pytest.warns(PositivityWarning) as caught:
        tree.fit(X, y)
    assert any("In the chosen leaf" in str(each.message) for each in caught)
    assert tree.rules_["low_support"].any()


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 3))
def test_the_search_is_exact_to_depth_two(seed, n_options):
    rng = np.random.default_rng(seed)
    cells = np.repeat(list(itertools.product(range(3), repeat=2)), 25, axis=0)
    values = np.repeat(rng.normal(size=(9, n_options)), 25, axis=0)
    cuts = [cells[:, j] <= cut for j in (0, 1) for cut in (0, 1)]

    def best(rows, depth):
        splits = [best(rows & x, depth - 1) + best(rows & ~x, depth - 1) for x in cuts * depth]
        return max(0, *values[rows].sum(axis=0), *splits)

    columns = {j: pd.Series(cells[:, j] * 1.0) for j in (0, 1)}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tree_search, "_PRICE", 0)
        tree = tree_search.best_tree(columns, values.T[None], np.ones(225), 2)
    chances = tree.leaf_chances[tree.place(columns, 225)]
    assert (values * chances).sum() == pytest.approx(best(np.ones(225, bool), 2))


@pytest.mark.parametrize(
    "bad",
    [
        {"budget": 30},
        {"budget": -0.1},
        {"cost": np.inf},
        {"cost": None},
        {"max_depth": 6},
        {"effect": "all"},
    ],
)
def test_refusals(bad):
    with pytest.raises(ValueError, match=f"{next(iter(bad))} must be"):
        tree_for("alike", **bad).fit(None, None)


def test_the_gain_curve():
    X, y = sample("budget", 6000, 0)
    design = {"sample_weight": 1 + X.index % 2, "groups": X.index % 200}
    model = ConditionalEffects(estimator("budget", **QUICK), "linear").fit(X, y, **design)
    curve = model.gain_curve(greater_is_better=True).plot()
    table, ranked = curve.to_frame(), np.sort(gains("budget", NEW))[::-1]
    assert_near(table[1:], np.cumsum(ranked)[249::250] / 5000)
    assert table["estimate"].iloc[-1] == pytest.approx(model.estimator_.total_effect_)
    assert curve.p_value < 0.001
    assert "beats chance" in words(curve)
    alike = ConditionalEffects(estimator("alike", **QUICK), "linear").fit(*sample("alike", 2000, 0))
    assert alike.gain_curve(greater_is_better=False, effect="indirect").p_value > 0.01
