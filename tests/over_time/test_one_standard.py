"""The chain is as robust as the grid, is audited alike, and gives parameters the same meaning."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

from sklearn_medshift import (
    IPSI,
    ExponentialTilt,
    FixedExposure,
    InterventionalMediation,
    JointIntervention,
    LongitudinalMediation,
    MTPShift,
    StochasticInterventionalMediation,
)
from sklearn_medshift.learners import KnownPropensity
from tests.helpers import AUTO, LINEAR, assert_near
from tests.over_time.studies import findings

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_medshift.StudyWarning")
QUICK = LINEAR | {"cv": 2}
CONSTANT = {"outcome_learner": DummyRegressor(), "pseudo_outcome_learner": DummyRegressor()}
THREE = {"exposure": ["a1", "a2", "a3"], "mediators": ["z1", "z2", "z3"]}
SHIFT = MTPShift(0.3, None, None)


def always(**parameters):
    return LongitudinalMediation(FixedExposure(1), FixedExposure(0), **QUICK | parameters)


def warned(model, X, y):
    return {kind: text for (level, kind), text in findings(model, X, y).items() if level != "note"}


def trial(n, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"w": rng.normal(size=n), "b": rng.integers(2, size=n)})
    return X.assign(a=rng.integers(2, size=n)), rng


def course(n, expose, seed=0):
    """Three visits. Each unit of exposure adds 0.5 directly, and 0.5 through the mediators."""
    rng = np.random.default_rng(seed)
    X, a, y = pd.DataFrame({"w": rng.normal(size=n)}), np.zeros(n), rng.normal(size=n)
    for k in 1, 2, 3:
        X[f"a{k}"] = a = expose(rng, a, X["w"])
        X[f"z{k}"] = 0.5 * a + rng.normal(size=n)
        y = y + 0.5 * a + X[f"z{k}"]
    return X, y + X["w"]


def coin(rng, a, w):
    return 1.0 * (rng.random(len(w)) < expit(0.5 * w))


def lasting(rng, a, w):
    return np.maximum(a, rng.random(len(w)) < 0.3)


def dose(rng, a, w):
    return 0.5 * w + rng.normal(size=len(w))


@pytest.mark.parametrize("stabilize", [False, True])
def test_known_chances_are_used_as_they_are_given(stabilize):
    X, y = course(800, lambda rng, a, w: rng.integers(2, size=len(w)))
    known = {"exposure_learner": KnownPropensity(0.5), "stabilize": stabilize, "method": "ipw"}
    model = always(**THREE, **known).fit(X, y)
    followers = X[THREE["exposure"]].all(axis=1)
    expected = followers / followers.mean() if stabilize else 8 * followers
    np.testing.assert_allclose(model.nuisance_predictions_["weight_intervened"], expected)


@pytest.mark.parametrize("change", ["spread", "shape"])
@pytest.mark.parametrize("several", [False, True], ids=["visits", "exposures"])
def test_weights_follow_a_mediator_whose_mean_does_not_move(change, several):
    X, rng = trial(12_000)

    def mediator(a):
        noise, sign = rng.normal(size=len(X)), rng.choice([-1, 1], len(X))
        changed = 1.5 * noise if change == "spread" else 0.8 * sign + 0.6 * noise
        return np.where(a, changed, noise)

    def outcome(z):
        return 3.0 * (np.abs(z) < 0.5)

    X["z"], indirect = mediator(X["a"]), (outcome(mediator(1)) - outcome(mediator(0))).mean()
    learners = AUTO | {"outcome_learner": "linear", "pseudo_outcome_learner": "linear"}
    model = always(exposure=["b", "a"], mediators=[[], "z"], **learners)
    if several:
        levels = {"exposure": ["b", "a"], "treated": (1, 1), "control": (0, 0)}
        model = InterventionalMediation(**levels, mediators="z", **QUICK | learners)
    model.fit(X, X["a"] + outcome(X["z"]) + rng.normal(size=len(X)))
    assert_near(model.effects_, [1, indirect, 1 + indirect])
    assert model.effects_.loc["indirect", "ci_upper"] < 0


def test_weights_alone_give_the_effects_of_a_shifted_dose():
    X, y = course(6000, dose)
    model = LongitudinalMediation(SHIFT, **THREE, **QUICK, **CONSTANT, stabilize=False).fit(X, y)
    assert_near(model.effects_, [0.45, 0.45, 0.9])
    assert model.effects_.loc["total", "ci_lower"] > 0.5


def test_stabilising_balances_a_line_that_the_chances_missed():
    X, y = course(6000, coin)
    model = always(**THREE, **CONSTANT, exposure_learner=DummyClassifier())
    assert_near(model.fit(X, y).effects_, [1.5, 1.5, 3])
    assert model.set_params(stabilize=False).fit(X, y).effects_.loc["total", "ci_lower"] > 3.5


@pytest.mark.parametrize("question", ["shift", "window"])
def test_the_users_law_of_a_dose_decides_its_weights(question):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"w": rng.normal(size=6000)})
    X["a"] = dose(rng, 0, X["w"])
    y = X["a"] + 2 * X["w"] + rng.normal(size=len(X))
    learners = QUICK | CONSTANT | {"classifier": DummyClassifier(), "stabilize": False}
    learners |= {"exposure_learner": LinearRegression(), "mediators": []}
    model, truth = LongitudinalMediation(SHIFT, exposure=["a"], **learners), 0.3
    if question == "window":
        levels = {"treated": 0.5, "control": -0.5, "window": 0.2}
        model, truth = InterventionalMediation(exposure="a", **levels, **learners), 1
    assert_near(model.fit(X, y).effects_.loc[["total"]], [truth])


def test_a_mediator_that_reveals_the_exposure():
    X, rng = trial(2000)
    X["z"] = 6 * X["a"] + rng.normal(size=len(X))
    levels = {"exposure": ["b", "a"], "treated": (1, 1), "control": (0, 0), "mediators": "z"}
    for model in (
        always(exposure=["a"], mediators=["z"]),
        InterventionalMediation(**levels, **QUICK),
    ):
        assert "reveal the exposure" in warned(model, X, rng.normal(size=len(X)))["overlap"]


@pytest.mark.parametrize("derived", ["sum", "label"])
def test_a_confounder_that_earlier_exposures_decide(derived):
    X, y = course(1500, coin)
    so_far = X["a1"] + X["a2"]
    X["c"] = so_far + X["w"] if derived == "sum" else np.where(so_far, "former", "never")
    model = LongitudinalMediation(IPSI(2), **THREE, confounders=[[], [], "c"], **QUICK)
    found = warned(model, X, y)
    assert "'c' is decided by the exposures" in found["giveaway"]
    assert "At visit 3" in found["overlap"]
    assert not warned(model.set_params(mediators=[], covariates="w"), X, y)


def test_age_at_each_visit_leaves_the_weights_alone():
    X, y = course(1500, coin)
    plain = always(**THREE).fit(X, y).effects_
    aged = X.assign(**{f"age{k}": 50 + 10 * X["w"] + k for k in (2, 3)})
    model = always(**THREE, confounders=[[], "age2", "age3"]).fit(aged, y)
    assert_near(model.effects_, plain["estimate"], 0.5)
    np.testing.assert_allclose(model.effects_["std_error"], plain["std_error"], rtol=0.2)


def test_a_treatment_that_nobody_stops():
    X, y = course(2000, lasting)
    assert not warned(always(**THREE), X, y)
    plan = [FixedExposure(1), FixedExposure(0), FixedExposure(0)]
    assert "At visit 2" in warned(LongitudinalMediation(plan, **THREE, **QUICK), X, y)["no_support"]


def test_a_dose_that_is_often_kept_has_no_support_for_a_shift():
    X, y = course(1500, lambda rng, a, w: np.where(rng.random(len(w)) < 0.5, a, dose(rng, a, w)))
    X["a1"] = np.where(X["a1"] == 0, X["w"] / 3 + X["z3"], X["a1"])
    over_time = LongitudinalMediation([None, None, SHIFT], **THREE, **QUICK)
    once = StochasticInterventionalMediation(SHIFT, exposure="a3", mediators="z3", **QUICK)
    kept = X["a3"] != 0
    for model in over_time, once:
        assert "'a3'" in warned(model, X[kept], y[kept])["no_support"]


@pytest.mark.parametrize("seed", range(4))
def test_folds_whose_laws_have_different_bins(seed):
    X, y = course(800, lambda rng, a, w: coin(rng, a, w) * rng.gamma(2, size=len(w)), seed)
    model = LongitudinalMediation(ExponentialTilt(0.1), **THREE, **LINEAR).fit(X, y)
    assert model.effects_.loc["total", "ci_lower"] > 0


@pytest.mark.parametrize("seed", range(4))
def test_uncommon_events_are_no_failure_to_converge(seed):
    X, _ = course(1000, coin, seed)
    fails = np.random.default_rng(seed).random((1000, 3)) < 0.012
    time = np.where(fails.any(axis=1), fails.argmax(axis=1) + 1, 3)
    for k in 2, 3:
        X.loc[time < k, [f"a{k}", f"z{k}"]] = np.nan
    y = pd.DataFrame({"time": time, "event": fails.any(axis=1)})
    assert "unsolved" not in warned(always(**THREE, times=[0, 1, 2], horizon=3), X, y)


@pytest.mark.parametrize("several", [False, True], ids=["visits", "exposures"])
def test_confounding_that_lines_miss(several):
    X, rng = trial(8000)
    X["c"] = rng.normal(size=len(X))
    ill = 1.0 * (X["c"].abs() > 0.8)
    X["a"] = 1 * (rng.random(len(X)) < expit(1.5 * ill - 0.6))
    y = X["a"] + 2 * ill + rng.normal(size=len(X))
    model = always(exposure=["b", "a"], confounders=[[], "c"], mediators=[])
    if several:
        levels = {"exposure": ["b", "a"], "treated": (1, 1), "control": (0, 0)}
        model = InterventionalMediation(**levels, mediators=[], **QUICK)
    assert "unbalanced" in warned(model.set_params(stabilize=False), X, y)
    assert not warned(model.set_params(**AUTO, stabilize=True), X, y)


def test_confounding_that_only_the_outcome_model_follows():
    X, rng = trial(12_000)
    X["c"] = rng.uniform(-2, 2, len(X))
    rough = np.sign(np.sin(6 * X["c"]))
    X["a"] = 1 * (rng.random(len(X)) < expit(rough))
    y = X["a"] + 2 * rough + rng.normal(size=len(X))
    roles = {"exposure": ["b", "a"], "confounders": [[], "c"], "mediators": []}
    assert "slow_learning" in warned(always(**roles, **AUTO, exposure_learner="linear"), X, y)


def two_exposures(n=600, **parameters):
    X, rng = trial(n)
    X["b"], X["l"] = rng.normal(size=n), rng.binomial(1, 0.3 + 0.3 * X["a"])
    X["z"] = X["a"] + 0.3 * X["l"] + rng.normal(size=n)
    roles = {"exposure": ["a", "b"], "intermediate": "l", "mediators": "z"}
    change = JointIntervention([("a", IPSI(3)), ("b", SHIFT)])
    model = StochasticInterventionalMediation(change, **QUICK | roles | parameters)
    return model, X, X["a"] + X["z"] + rng.normal(size=n)


class Unusable(LogisticRegression):
    def fit(self, X, y, sample_weight=None):
        raise ArithmeticError("it was used")


@pytest.mark.parametrize(
    "nuisance",
    [
        "exposure",
        "exposure_given_mediators",
        "intermediate",
        "intermediate_given_mediators",
        "policy_ratio",
    ],
)
def test_each_learner_is_used_with_two_exposures(nuisance):
    model, X, y = two_exposures(**{f"{nuisance}_learner": Unusable()})
    with pytest.raises(RuntimeError, match=f"nuisance '{nuisance} .*it was used"):
        model.fit(X, y)


@pytest.mark.parametrize("outcome", ["whole", "missing", "censored"])
def test_a_second_exposure_keeps_the_columns_of_predictions(outcome):
    model, X, y = two_exposures(missing="adjust", horizon=1 if outcome == "censored" else None)
    if outcome == "missing":
        y = y.mask(X.index % 7 == 0)
    elif outcome == "censored":
        y = pd.DataFrame({"time": np.exp(y / 4), "event": X.index % 4 > 0})
    two = model.fit(X, y).nuisance_predictions_
    one = model.set_params(intervention=IPSI(3), exposure="a").fit(X, y).nuisance_predictions_
    assert set(one) <= set(two)
    assert np.corrcoef(one["outcome_mean"], two["outcome_mean"])[0, 1] > 0.9
    np.testing.assert_allclose(one["intermediate_density"], two["intermediate_density"], atol=0.1)


def test_stabilised_weights_average_one():
    model, X, y = two_exposures()
    for stabilize in True, False:
        table = model.set_params(stabilize=stabilize).fit(X, y).nuisance_predictions_
        assert np.allclose(table.filter(like="weight_").mean(), 1) == stabilize


def test_the_order_of_the_exposures_does_not_move_the_folds():
    model, X, y = two_exposures()
    first = model.fit(X, y).effects_["estimate"]
    assert_near(model.set_params(exposure=["b", "a"]).fit(X, y).effects_, first, 0.02)


@pytest.mark.parametrize("preset", ["linear", "auto"])
def test_the_order_of_rows_and_columns_changes_nothing(preset):
    model, X, y = two_exposures(400, classifier=preset, regressor=preset)

    def effects(order, columns):
        folds = [(np.flatnonzero(order % 2 != k), np.flatnonzero(order % 2 == k)) for k in (0, 1)]
        model.set_params(cv=folds, exposure=[name for name in columns if name in "ab"])
        return model.fit(X.iloc[order][columns], y.iloc[order]).effects_

    first = effects(np.arange(400), list(X))
    assert_near(
        effects(np.random.default_rng(0).permutation(400), list(X)), first["estimate"], 1e-4
    )
    assert_near(effects(np.arange(400), list(X)[::-1]), first["estimate"], 0.02)
