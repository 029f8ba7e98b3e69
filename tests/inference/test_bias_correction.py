"""The learners' bias is measured on quarters of the training rows, and taken out of answers."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold

from sklearn_medshift import (
    IPSI,
    InterventionalMediation,
    LongitudinalMediation,
    PolicyTree,
    Result,
    StochasticInterventionalMediation,
)
from sklearn_medshift._grid import tables
from sklearn_medshift._questions.bias import bias_factors
from sklearn_medshift._results.intervals import JointEstimate
from sklearn_medshift.learners import KnownPropensity
from tests.helpers import assert_near, assert_same_effects

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_medshift.StudyWarning")
TRUTH = np.array([1.0, 0.5, 1.5])


class Slow(RegressorMixin, BaseEstimator):
    """A line whose slope for its strongest column falls short by a share that goes as n^(-2/3)."""

    def fit(self, X, y, sample_weight=None):
        self.line_ = LinearRegression().fit(X, y, sample_weight)
        self.line_.coef_[np.abs(self.line_.coef_).argmax()] *= 1 - 25 * len(y) ** (-2 / 3)
        return self

    def predict(self, X):
        return self.line_.predict(X)


def study(n=3000, seed=0):
    rng = np.random.default_rng(seed)
    w = rng.normal(size=n)
    a = rng.binomial(1, expit(w))
    z = 0.5 * a + rng.normal(size=n)
    X = pd.DataFrame({"w": w, "sex": rng.integers(2, size=n), "A": a, "Z": z})
    y = a + z + 5 * w + rng.normal(size=n)
    return X.assign(idle=rng.normal(size=n)), y


# The exposure's model is shrunk to nothing, so the outcome model's error is a bias.
SLOW = {
    "classifier": LogisticRegression(C=1e-6),
    "regressor": LinearRegression(),
    "outcome_learner": Slow(),
    "n_repeats": 1,
    "random_state": 0,
    "bias_correction": True,
}


def two_levels(**parameters):
    return InterventionalMediation(exposure="A", mediators=["Z"], **SLOW | parameters)


def nudge(delta=3, **parameters):
    settings = SLOW | parameters
    return StochasticInterventionalMediation(IPSI(delta), exposure="A", mediators="Z", **settings)


def over_time(**parameters):
    # Stabilising would balance the covariate, and so remove the bias by itself.
    settings = SLOW | {"stabilize": False} | parameters
    return LongitudinalMediation(IPSI(3), exposure=["A"], mediators=[["Z"]], **settings)


def kinds(model):
    return model.diagnostics().findings["kind"].tolist()


@pytest.mark.parametrize("cv", [5, 3, KFold(4)])
def test_a_known_bias_is_taken_out(cv):
    X, y = study()
    plain = two_levels(bias_correction=False, cv=cv).fit(X, y).effects_
    model = two_levels(cv=cv).fit(X, y)
    before, after = (abs(x["estimate"]["total"] - 1.5) for x in (plain, model.effects_))
    assert before > 5 * plain["std_error"]["total"]
    assert after < before / 3
    assert_near(model.effects_, TRUTH, 2)
    assert "still_learning" in kinds(model)
    table = model.diagnostics().bias
    np.testing.assert_allclose(table.iloc[:, :2], plain.iloc[:, :2], rtol=1e-9)
    np.testing.assert_allclose(plain["estimate"] + table["correction"], model.effects_["estimate"])


@pytest.mark.parametrize("make", [two_levels, nudge, over_time])
@pytest.mark.parametrize("clustered", [False, True])
def test_the_formula_from_fits_on_the_quarters_themselves(make, clustered):
    X, y = study(1500)
    rng = np.random.default_rng(1)
    design = {"groups": rng.integers(200, size=len(y)), "sample_weight": rng.uniform(1, 2, len(y))}
    design = design if clustered else {}
    model = make(method="onestep", pseudo_outcome_learner=LinearRegression()).fit(X, y, **design)
    specification = model._analysis.specification
    whole, *quarters = (
        clone(model).set_params(cv=folds, bias_correction=False).fit(X, y, **design)
        for folds in specification.repeats
    )
    growth = np.mean([x.effects_["estimate"] for x in quarters], 0) - whole.effects_["estimate"]
    rows = sum(x.influence_ for x in quarters) / 2 - whole.influence_
    units = rows.groupby(design.get("groups", np.arange(len(y)))).sum().to_numpy() / len(y)
    sizes = growth / whole.effects_["std_error"], growth / np.linalg.norm(units, axis=0)
    noisiness = np.divide(*(size @ size for size in sizes))
    evidence = growth @ np.linalg.pinv(units.T @ units, 1e-9) @ growth
    bias = 2 / 3 * growth * max(0, 1 - 2 * (1 + noisiness**2) / evidence)
    assert abs(bias["total"]) > whole.effects_["std_error"]["total"]
    found, plain = model.effects_, whole.effects_
    np.testing.assert_allclose(found["estimate"], plain["estimate"] - bias, atol=1e-7)
    np.testing.assert_allclose(found["std_error"], np.hypot(plain["std_error"], bias), atol=1e-7)


@pytest.mark.parametrize("cv", [5, 4, 2])
def test_quarters_keep_clusters_whole_and_never_hold_a_scored_row(cv):
    X, y = study(1200)
    groups = np.random.default_rng(0).integers(80, size=len(y))
    specification = two_levels(cv=cv).fit(X, y, groups=groups)._analysis.specification
    for (train, test), *pair in zip(*specification.repeats, strict=True):
        assert not np.intersect1d(pair[0][0], pair[1][0]).size
        for quarter, scored in pair:
            np.testing.assert_array_equal(scored, test)
            assert np.isin(quarter, train).all()
            assert len(quarter) == pytest.approx(len(train) / 4, rel=0.35)
            assert np.isin(groups, groups[quarter]).sum() == len(quarter)
    assert len([*specification.splits()]) == (10 if cv == 5 else 3 * cv)


@pytest.mark.parametrize(
    ("parameters", "n", "expected"),
    [
        ({}, 300, True),
        ({}, 200, False),
        ({"bias_correction": True}, 200, True),
        ({"bias_correction": False}, 300, False),
        ({"bias_correction": True, "cv": False}, 300, False),
        ({"bias_correction": True, "method": "plugin"}, 300, False),
        ({"classifier": "linear", "regressor": "linear"}, 300, False),
        ({"outcome_learner": LinearRegression()}, 300, False),
        ({"exposure_learner": KnownPropensity(0.5)}, 300, True),
    ],
)
def test_when_it_is_on(parameters, n, expected):
    model = InterventionalMediation(exposure="A", mediators="Z", n_repeats=1, **parameters)
    model.fit(*study(n))
    assert (model.diagnostics().bias is not None) == expected
    assert ("learners' bias" in str(model.summary())) == expected
    assert "uncorrected_bias" not in kinds(model)


def test_models_that_go_astray_on_a_quarter_do_not_move_a_sound_study():
    """So few rows have any of the mediator that a quarter's slope for it is often wild."""
    moves = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X = pd.DataFrame(rng.normal(size=(400, 3))).add_prefix("w")
        X["A"] = rng.binomial(1, expit(0.7 * X["w0"]))
        z = np.maximum(0.5 * X["A"] + 0.3 * X["w1"] + rng.normal(size=400) - 1.5, 0)
        y = 0.4 * X["A"] + 0.5 * z + 0.5 * X["w0"] + rng.normal(size=400)
        model = InterventionalMediation(
            exposure="A", mediators="Z", missing="adjust", n_repeats=1, random_state=seed
        )
        model.fit(X.assign(Z=z.mask(rng.random(400) < 0.5)), y)
        moves.append(model.diagnostics().bias["in_std_errors"].abs().max())
    assert np.mean(moves) < 0.3


def test_few_clusters_are_corrected_only_on_request():
    model = InterventionalMediation(exposure="A", mediators="Z", n_repeats=1)
    for setting, n_clusters, expected in ("auto", 30, False), ("auto", 60, True), (True, 30, True):
        model.set_params(bias_correction=setting).fit(
            *study(600), groups=np.arange(600) % n_clusters
        )
        assert (model.diagnostics().bias is not None) == expected


@pytest.mark.parametrize("value", ["yes", 1, None])
def test_other_values_are_refused(value):
    with pytest.raises(ValueError, match='bias_correction must be True, False or "auto"'):
        two_levels(bias_correction=value).fit(*study(100))


@pytest.mark.parametrize(
    ("n_repeats", "n", "kept"), [("auto", 2500, 3), ("auto", 4000, 2), (3, 500, 3)]
)
def test_the_quarters_take_the_place_of_a_repeat_but_not_of_one_that_was_asked_for(
    n_repeats, n, kept
):
    model = two_levels(n_repeats=n_repeats).fit(*study(n))
    assert len(model.effects_by_repeat_) == kept
    assert len(model.nuisance_models_["outcome"]) == 5 * kept
    np.testing.assert_allclose(model.effects_by_repeat_.mean(), model.effects_["estimate"])


@pytest.mark.parametrize("fault", ["level", "events", "clusters", "memory"])
def test_it_is_skipped_with_a_note(fault, monkeypatch):
    (X, y), design = study(600), {}
    model = nudge(outcome_learner="linear", n_repeats=2).set_params(intervention=IPSI(3, level=1))
    if fault == "level":
        X.loc[:2, "A"] = 2
    elif fault == "events":
        y = 1.0 * (np.arange(600) < 3)
    elif fault == "clusters":
        design = {"groups": np.arange(600) % 10}
    else:
        monkeypatch.setattr(tables, "MOST_TABLE_CELLS", 4 * 600 * 2 * 3)
    findings = model.fit(X, y, **design).diagnostics().findings.set_index("kind")
    assert findings["severity"]["uncorrected_bias"] == "note"
    words = {"level": "level 2 of 'A'", "events": "two outcomes"}.get(fault, fault)
    assert words in findings["message"]["uncorrected_bias"]
    assert_same_effects(model, clone(model).set_params(bias_correction=False).fit(X, y, **design))


@given(st.integers(0, 10_000), st.floats(0.001, 10))
def test_means_stay_in_range_and_noise_is_left_alone(seed, size):
    rng = np.random.default_rng(seed)
    means, names = rng.beta(0.3, 0.3, 3), ["a", "b", "c"]
    contrasts = {"x": {"a": 1, "b": -1}, "y": {"b": 1, "c": -1}, "sum": {"a": 1, "c": -1}}
    growth = JointEstimate(names, size * rng.normal(size=3), 1e-5 * np.eye(3), np.inf)
    joint = JointEstimate(names, means, 0.01 * np.eye(3), np.inf)
    corrected = means - bias_factors(joint, growth, contrasts) * growth.values
    assert (corrected >= means / 2 - 1e-12).all()
    assert (1 - corrected >= (1 - means) / 2 - 1e-12).all()
    for terms in 1e3 * np.eye(3), np.zeros((3, 1)):
        noise = JointEstimate(names, growth.values, terms, np.inf)
        assert not bias_factors(joint, noise, contrasts).any()


@pytest.mark.parametrize("make", [nudge, over_time])
def test_each_delta_of_a_curve_agrees_with_a_fit_of_its_own(make):
    X, y = study(1000)
    model = make().fit(X, y)
    curve = model.effect_curve([0.5, 1, 3, 6]).to_frame()
    for delta in 0.5, 1, 6:
        own = clone(model).set_params(intervention__delta=delta).fit(X, y).effects_
        found = curve[curve["delta"] == delta].set_index("effect").loc[own.index, own.columns[:2]]
        np.testing.assert_allclose(found, own.iloc[:, :2], atol=1e-8)


def test_further_questions_are_corrected_and_agree_with_the_fit():
    X, y = study()
    model = two_levels().fit(X, y)
    effects = model.effects_
    by_sex = model.effects_by("sex")
    averaged = sum((X["sex"] == k).mean() * by_sex.loc[k, "estimate"] for k in (0, 1))
    np.testing.assert_allclose(averaged, effects["estimate"])
    np.testing.assert_allclose(model.effects_by(np.zeros(len(y))).loc[0.0], effects)
    assert_near(by_sex, np.tile(TRUTH, 2), 2)
    intercepts = model.effect_modifiers("sex").xs("intercept", level="term")
    np.testing.assert_allclose(intercepts["estimate"], by_sex.loc[0, "estimate"])
    np.testing.assert_allclose(model.effects_by_path().loc["overall"], effects.loc["total"])
    np.testing.assert_allclose(model.effects_by_level().iloc[:, :5], effects)
    np.testing.assert_allclose(model.four_way(0.0).loc["total"], effects.loc["total"])
    assert abs(model.controlled_direct_effect(0.0)["estimate"].item() - 1) < 0.25
    np.testing.assert_allclose(model.sensitivity().bounds["estimate"], effects["estimate"])


def test_a_rule_is_judged_by_corrected_gains():
    X, y = study()
    # The true gain is 1.5 for all, so at this cost nobody gains. The bias alone would hide that.
    trees = [
        PolicyTree(two_levels(bias_correction=on), cost=1.8, greater_is_better=True).fit(X, y)
        for on in (False, True)
    ]
    assert [tree.predict(X).mean() > 0.5 for tree in trees] == [True, False]


@pytest.mark.parametrize("make", [two_levels, over_time])
@pytest.mark.parametrize("gaps", [False, True])
def test_new_rows_are_corrected(make, gaps):
    (X, y), new = study(), study(6000, seed=1)
    for table in (X, new[0]) if gaps else ():
        table["Z"] = table["Z"].mask(table.index % 10 == 0)
    missing = {"missing": "adjust"} if gaps else {}
    model = make(method="onestep", stabilize=False, **missing).fit(X, y)
    light = pickle.loads(pickle.dumps(model.without_data()))
    found = light.evaluate(*new)
    plain = clone(model).set_params(bias_correction=False).fit(X, y)
    moved = found["estimate"] - plain.evaluate(*new)["estimate"]
    assert moved["total"] == pytest.approx(model.diagnostics().bias["correction"]["total"], rel=0.2)
    np.testing.assert_allclose(model.predict(X[:5]), plain.predict(X[:5]))
    # Rows of the fit go to the models that did not see them, as they did in the fit.
    if not gaps:
        np.testing.assert_allclose(light.evaluate(X, y), model.effects_, atol=1e-8)


def test_saved_and_pooled_results_keep_the_correction(tmp_path):
    X, y = study(1000)
    noise = np.random.default_rng(0).normal(0, 0.01, (2, len(y)))
    models = [two_levels().fit(X.assign(Z=X["Z"] + x), y) for x in noise]
    models[0].result().save(tmp_path / "a.json")
    loaded = Result.load(tmp_path / "a.json")
    np.testing.assert_allclose(loaded.effects_, models[0].effects_)
    mean = (models[0].effects_ + models[1].effects_).iloc[:, :2] / 2
    np.testing.assert_allclose(
        Result.pool([loaded, models[1].result()]).effects_.iloc[:, :2], mean, rtol=0.01
    )


def test_the_chain_with_gaps_and_a_cache(tmp_path):
    X, y = study()
    X["Z"] = X["Z"].mask(X.index % 10 == 0)
    X["B"] = np.random.default_rng(2).integers(2, size=len(y))
    levels = {"treated": [1, 0], "control": [0, 0]}
    model = two_levels(missing="adjust", memory=tmp_path, stabilize=False, **levels).set_params(
        exposure=["A", "B"]
    )
    plain = clone(model).set_params(bias_correction=False).fit(X, y)
    errors = [abs(x.total_effect_ - 1.5) for x in (plain, model.fit(X, y))]
    assert errors[1] < errors[0] / 2
    assert_same_effects(model, clone(model).fit(X, y))
    assert_near(model.evaluate(X, y), model.effects_["estimate"], 0.5)


def test_a_ripple_is_corrected_and_then_needs_no_warning():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(-1, 1, (8000, 2))).add_prefix("w")
    ripple = np.sin(12 * X["w0"]) * np.sin(12 * X["w1"])
    X["A"] = rng.binomial(1, expit(ripple))
    y = X["A"] + 2 * ripple + rng.normal(size=len(X))
    model = InterventionalMediation(exposure="A", mediators=[], random_state=0)
    assert_near(model.fit(X, y).effects_.loc[["total"]], [1], 2)
    assert kinds(model) == ["still_learning"]
    plain = model.set_params(bias_correction=False).fit(X, y).effects_.loc["total"]
    assert plain["estimate"] - 1 > 3 * plain["std_error"]
    assert "slow_learning" in kinds(model)
