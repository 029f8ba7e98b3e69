"""Rules that choose among options, keep budgets, and are judged on new rows."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV

from benchmarks.scenarios.offers import LAWS
from sklearn_medshift import (
    IPSI,
    ConditionalEffects,
    FixedExposure,
    InterventionalMediation,
    JointIntervention,
    LongitudinalMediation,
    ModifiedTreatmentPolicy,
    PolicyTree,
    PositivityWarning,
    StochasticInterventionalMediation,
    StudyWarning,
)
from sklearn_medshift._questions.budget import Budget
from tests.helpers import LINEAR, assert_near, words

pytestmark = pytest.mark.filterwarnings("error::sklearn_medshift.StudyWarning")
QUICK = LINEAR | {"cv": 2, "accepted_findings": ["unbalanced"]}
ROLES = QUICK | {"exposure": "A", "mediators": "Z"}
ARMS = LAWS["three arms"]
NEW = ARMS.covariates(20_000, np.random.default_rng(99))


def fitted(name, n=6000, **design):
    X, y = LAWS[name].sample(n, 0)
    return LAWS[name].tree(X, **QUICK).fit(X, y, **design)


def trial(n, gain, offers=(0, 1), seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"web": rng.random(n) < 0.5, "age": rng.uniform(20, 80, n).round()})
    X = X.assign(A=rng.choice(offers, n), Z=rng.normal(size=n))
    return X, X["Z"] + gain(X) + rng.normal(size=n)


def tree_of(model=None, **parameters):
    model = InterventionalMediation(**ROLES) if model is None else model
    return PolicyTree(model, greater_is_better=True, **parameters)


@pytest.mark.parametrize("name", [x for x in LAWS if "slope" not in x])
def test_the_gain_is_near_the_best_and_the_limits_hold(name):
    law, tree = LAWS[name], fitted(name)
    chances, gains = tree.predict_proba(NEW)[:, 1:].T, law.gains(NEW)
    gain = (chances * gains).sum(axis=0).mean()
    assert gain > 0.88 * law.best(NEW)
    assert chances.sum(axis=0).mean() < 1.06 * law.settings.get("budget", 1)
    assert (chances * law.costs(NEW)).sum(axis=0).mean() < 1.06 * law.settings.get("max_spend", 9)
    best = gains[law.options(NEW).index(tree.best_option_)].mean()
    varies = (tree.gain_["std_error"] > 0).to_numpy()
    assert_near(tree.gain_[varies], np.array([gain, gain - best])[varies], errors=4)
    given = tree.predict(NEW)
    shares = [np.mean(given == option) for option in tree.classes_[1:]]
    np.testing.assert_allclose(shares, chances.mean(axis=1), atol=0.015)


def test_the_last_leaf_is_taken_in_part_and_needs_no_split():
    tree = fitted("budget, three groups")
    assert sorted(tree.rules_["chance"].round(1))[::2] == [0, 1]
    assert tree.rules_["share"] @ tree.rules_["chance"] == pytest.approx(0.3)
    assert {word for rule in tree.rules_["rule"] for word in rule.split()} & {*NEW} == {
        "web",
        "region",
    }
    assert "with a chance of" in words(tree.plot())


@given(st.integers(0, 10**6), st.floats(0, 1))
def test_one_limit_takes_groups_in_order_of_gain_for_what_they_use(seed, limit):
    rng = np.random.default_rng(seed)
    gains, costs = 1e-9 * rng.normal(size=6), rng.uniform(0.01, 0.3, 6)
    order, expected = np.argsort(-gains / costs), np.zeros(6)
    expected[order] = ((limit - np.cumsum(costs[order])) / costs[order] + 1).clip(0, 1)
    uses = np.array([np.ones(6), costs])[..., None]
    found = Budget(np.inf, limit).allocate(gains[:, None], uses).chances[:, 0]
    np.testing.assert_allclose(found, expected * (gains > 0), atol=1e-5)


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_no_whole_choice_beats_the_allocation_under_two_limits(seed):
    rng = np.random.default_rng(seed)
    gains, uses = rng.normal(size=(4, 2)), rng.uniform(-0.05, 0.3, (2, 4, 2))
    found = Budget(0.4, 0.3).allocate(gains, uses)
    assert ((uses * found.chances).sum(axis=(1, 2)) <= [0.4 + 1e-8, 0.3 + 1e-8]).all()
    for choice in itertools.product(np.eye(3)[:, 1:], repeat=4):
        if ((uses * choice).sum(axis=(1, 2)) <= [0.4, 0.3]).all():
            assert (gains * choice).sum() <= found.gain + 1e-8


def test_a_row_draws_the_same_lot_alone_and_in_any_type():
    tree, rows = fitted("budget, two groups"), NEW[NEW["web"]][:200]
    given = tree.predict(rows)
    assert 0 < np.mean(given == "email") < 1
    assert [tree.predict(rows[j : j + 1])[0] for j in range(20)] == given[:20].tolist()
    retyped = rows.astype({"age": int, "web": int, "region": "category", "score": "float32"})
    np.testing.assert_array_equal(tree.predict(retyped.iloc[::-1, ::-1]), given[::-1])
    with pytest.warns(StudyWarning, match="only 1 distinct labels"):
        tree.predict(rows[["web"]].set_axis([0] * 200))


def test_each_option_has_the_gain_of_its_own_fit():
    X, y = ARMS.sample(3000, 0)
    design = {"sample_weight": X.index % 3, "groups": X.index // 5}
    tree = ARMS.tree(X, **QUICK).fit(X, y, **design)
    new, outcome = ARMS.sample(1500, 1)
    weights, expected = 1 + new.index % 2, 0
    for option, cost in tree.cost.items():
        alone = (
            clone(tree.estimator).set_params(treated=option, stabilize=False).fit(X, y, **design)
        )
        chosen = weights * (tree.predict(new) == option)
        total = alone.evaluate(new, outcome, chosen).loc["total", "estimate"]
        expected += (total - cost) * np.sum(chosen.to_numpy()) / np.sum(weights.to_numpy())
    tree.set_params(estimator__stabilize=False).fit(X, y, **design)
    assert tree.score(new, outcome, weights) == pytest.approx(expected, rel=1e-6)
    tree.set_params(cost=9, greater_is_better=False)  # What was fitted does not change.
    assert tree.evaluate(new, outcome, weights)["estimate"].iloc[0] == pytest.approx(expected)


def test_new_rows_are_audited_and_a_search_can_tune_the_tree():
    X, y = trial(1500, lambda X: X["A"] * np.where(X["web"], 2, -1))
    search = GridSearchCV(tree_of(), {"budget": [0.1, 0.5]}, cv=2, error_score="raise").fit(X, y)
    assert search.best_params_ == {"budget": 0.5}
    tree = tree_of().fit(X, y)
    new, outcome = trial(9000, lambda X: X["A"] * np.where(X["web"], 2, -1), seed=1)
    assert_near(tree.evaluate(new[:2500], outcome[:2500], groups=np.arange(2500) // 4), [1, 0.5])
    with pytest.warns(StudyWarning, match="so outnumber"):
        tree.evaluate(new, outcome)
    # Once the rules are in use, nobody shows what the other choice would bring.
    with pytest.warns(StudyWarning) as caught:
        tree.evaluate(new[:2500].assign(A=1 * tree.predict(new[:2500])), outcome[:2500])
    assert any("(web is True): The exposure 'A' has no row" in str(x.message) for x in caught)


def test_an_option_is_not_given_where_nobody_had_it():
    offers = ["none", "email", "coupon"]
    X = trial(6000, lambda X: 0, offers)[0]
    X["A"] = X["A"].mask((X["A"] == "coupon") & (X["age"] > 70), "none")
    y = X["Z"] + X["A"].map({"none": 0, "email": 1, "coupon": 2}) + np.sin(np.arange(6000))
    model = InterventionalMediation(treated="email", control="none", **ROLES)
    for budget in None, 0.9:
        with pytest.warns(PositivityWarning, match="For 'coupon'"):
            tree = tree_of(model, options=offers, budget=budget).fit(X, y)
        assert "Nobody is given 'coupon' where 'age' > 70" in tree.verdict_
        expected = np.where(X["age"] > 70, 0, 1)
        np.testing.assert_array_equal(tree.predict_proba(X)[:, 2], expected)
        assert tree.predict_proba(X)[:, 1:].sum(axis=1).mean() == pytest.approx(budget or 1)


@pytest.mark.parametrize("intermediate", [None, "L"])
def test_overlap_is_judged_for_the_means_that_the_gain_uses(intermediate):
    X, y = trial(4000, lambda X: 4 * X["A"] * X["web"])
    X = X.assign(Z=X["Z"] + 4 * X["A"] * X["web"], L=X.index % 2)
    model = InterventionalMediation(**ROLES | {"classifier": "auto"}, intermediate=intermediate)
    tree = tree_of(model, cost=1).fit(X, y)
    assert not tree.rules_["low_support"].any()
    assert "overlap" not in words(tree.summary())
    with pytest.warns(PositivityWarning, match="'exposure_only'"):
        tree_of(model, cost=-9, effect="indirect").fit(X, y)


def raise_by(exposure, covariates, delta):
    return np.clip(exposure + delta, 0, 2)


TWO_VISITS = {"exposure": ["A", "B"], "mediators": ["Z", None]}
OTHERS = {
    "tilts": (StochasticInterventionalMediation(IPSI(2), **ROLES), [0.1, 1, 10], [1, 0.1, 10]),
    "a policy": (
        StochasticInterventionalMediation(ModifiedTreatmentPolicy(raise_by, 1), **ROLES),
        [-1, 1],
        [None, -1, 1],
    ),
    "levels": (InterventionalMediation(treated=2, control=1, **ROLES), [0, 2], [1, 0, 2]),
    "visits": (
        LongitudinalMediation(
            [FixedExposure(2), None], [FixedExposure(1), None], **ROLES | TWO_VISITS
        ),
        [0, 2],
        [1, 0, 2],
    ),
    "two levels at once": (
        InterventionalMediation(treated=(2, 1), control=(1, 0), **ROLES | {"exposure": ["A", "B"]}),
        [(0, 1), (2, 1)],
        [(1, 0), (0, 1), (2, 1)],
    ),
    "joint": (
        StochasticInterventionalMediation(
            JointIntervention([("A", IPSI(2)), ("B", IPSI(2))]), **ROLES | {"exposure": ["A", "B"]}
        ),
        [(0.1, 1), (10, 1)],
        [(1, 1), (0.1, 1), (10, 1)],
    ),
}


@pytest.mark.parametrize("name", OTHERS)
def test_options_of_every_estimator_with_gaps_and_frozen(name):
    (model, options, classes), is_tilt = OTHERS[name], name in ("tilts", "joint")
    X, y = trial(3000, lambda X: 3 * X["A"] * np.where(X["web"], 1, -1), range(3 - is_tilt))
    X, y = X.assign(B=X.index % 2), y.mask(X.index % 17 == 0)
    model = clone(model).set_params(missing="adjust", regressor="auto")
    half = clone(model).fit(X[:1500], y[:1500])
    for estimator, rows in (model, slice(None)), (FrozenEstimator(half), slice(1500, None)):
        tree = tree_of(estimator, options=options).fit(X[rows], y[rows])
        assert tree.classes_.tolist() == classes
        expected = [classes[1 + web] for web in X["web"]]
        assert np.mean([a == b for a, b in zip(tree.predict(X), expected, strict=True)]) > 0.95
        assert tree.without_data().score(X[:1500], y[:1500]) > 0.5


def test_negative_costs_and_empty_budgets():
    X, y = trial(1500, lambda X: X["A"] * np.where(X["web"], 2, -1))
    assert tree_of(cost=-3, max_spend=0).fit(X, y).predict(X).all()
    for limit in {"budget": 0}, {"max_spend": 0}:
        tree = tree_of(cost=0.1, **limit).fit(X, y)
        assert tree.rules_["chance"].tolist() == [0]


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"options": []}, "options must be"),
        ({"options": "ab"}, "options must be"),
        ({"options": [1, 1.0]}, "distinct"),
        ({"options": [0]}, "only 0, which is no change"),
        ({"options": [1, 7]}, "options holds 7.*not a level"),
        ({"options": [1, 2], "cost": {1: 1}}, "none for the option 2"),
        ({"options": [1], "cost": {1: 1, 2: 1}}, "cost names 2, which is not among"),
        ({"options": [1], "cost": {1: 1, 0: 1}}, "not 0 for 0"),
        ({"options": [1], "cost": {1: None}}, "cost must be"),
        ({"cost": {1: 1}}, "no options"),
        ({"cost": "stamp"}, "one column of X, in new rows too; got 'stamp'"),
        ({"cost": "Z"}, "comes after it"),
        ({"cost": "gappy"}, "'gappy' is missing in 1 rows"),
        ({"max_spend": -1}, "max_spend must be"),
        ({"max_spend": 1}, "cost is 0"),
    ],
)
def test_refusals(parameters, message):
    X, y = trial(300, lambda X: 0, range(3))
    model = InterventionalMediation(**ROLES, covariates=["age"])
    with pytest.raises(ValueError, match=message):
        tree_of(model, **parameters).fit(X.assign(gappy=X["age"].mask(X.index == 5)), y)


def test_a_cost_that_was_paid_is_not_taken_for_a_price():
    X, y = trial(600, lambda X: X["A"])
    tree = tree_of(InterventionalMediation(**ROLES, covariates=["age"]), cost="paid")
    with pytest.warns(StudyWarning, match="seems to be what was paid"):
        tree.fit(X.assign(paid=0.5 * X["A"]), y)


def test_a_gain_curve_with_costs_and_outside_scores():
    X, y = trial(3000, lambda X: X["A"] * X["age"] / 25)
    X = X.assign(postage=3.0 * X["web"])
    model = ConditionalEffects(InterventionalMediation(**ROLES), "linear").fit(X, y)

    def curve(**settings):
        return model.gain_curve(greater_is_better=True, **settings)

    def truth(gains, scores):
        return np.cumsum(gains.to_numpy()[np.argsort(-scores.to_numpy())])[149::150] / 3000

    plain, gains = curve().to_frame(), X["age"] / 25
    np.testing.assert_allclose(
        curve(cost=2).to_frame()["estimate"], plain["estimate"] - 2 * plain["share"], atol=1e-9
    )
    net = gains - X["postage"]
    assert_near(curve(cost="postage").to_frame()[1:], truth(net, net))
    pd.testing.assert_frame_equal(
        curve(cost="postage").to_frame(), curve(cost=X["postage"]).to_frame()
    )
    assert_near(curve(scores=-X["age"]).to_frame()[1:], truth(gains, -X["age"]))
    assert curve(scores=X["age"]).p_value < 0.001 < 0.999 < curve(scores=-X["age"]).p_value
    level = curve(scores=np.ones(3000)).to_frame()
    np.testing.assert_allclose(level["estimate"], level["at_random"])
    with pytest.warns(StudyWarning, match="scores are not a function of the covariates"):
        curve(scores=y)
    with pytest.raises(ValueError, match="scores must hold one value for each"):
        curve(scores=[1, 2])


def test_the_fits_own_rows_are_recognised():
    X, y = trial(900, lambda X: X["A"])
    tree = tree_of().fit(X, y, 1 + X.index % 3, X.index // 3)
    assert tree.verdict_.endswith("intervenes on everybody.")
    with pytest.warns(StudyWarning, match="the gain is flattered"):
        tree.evaluate(X, y)
    frozen = tree_of(FrozenEstimator(tree.estimator_))
    with pytest.warns(StudyWarning, match="with sample_weight and groups, which this call lacks"):
        frozen.fit(X, y)
    frozen.fit(*trial(900, lambda X: X["A"], seed=1))


def test_numbered_categories_have_no_order_and_are_not_merged_in_silence():
    X, y = trial(2000, lambda X: X["A"] * np.where(X.index % 2, 3, -3))
    tree = tree_of(max_depth=1).fit(X.assign(code=pd.Categorical(X.index % 6)), y)
    assert "code is one of 1, 3, 5" in tree.rules_["rule"].tolist()
    for codes in ["1.1", "1.10", "beta"], [2**60, 2**60 + 1, 7]:
        with pytest.warns(StudyWarning, match="read as the same number"):
            tree.estimator.fit(X.assign(code=pd.Categorical(codes * 700)[:2000]), y)
