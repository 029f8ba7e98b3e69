"""Missing support is named by column, with held values beyond the data and rows that decide."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_medshift import (
    IPSI,
    FixedExposure,
    InterventionalMediation,
    JointIntervention,
    LongitudinalMediation,
    ModifiedTreatmentPolicy,
    MTPShift,
    PolicyTree,
    StochasticInterventionalMediation,
)
from sklearn_medshift._questions.holes import find_holes
from tests.helpers import LINEAR

N = 2400
SETTINGS = {"exposure": "drug", "mediators": "marker", "cv": 2, **LINEAR}


def said(call, *arguments, kind="no_support", **options):
    """The warnings of one kind that a call raises."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments, **options)
    return [str(x.message) for x in caught if getattr(x.message, "kind", None) == kind]


def study(hole=lambda X: X["age"] > 80, seed=0, n=N):
    """Nobody in the hole has the drug. Everywhere else, it raises the outcome by 1.5."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"age": rng.integers(20, 91, n), "risk": rng.normal(size=n)})
    X["site"] = rng.choice(["east", "north", "south", "west"], n)
    X["drug"] = rng.binomial(1, expit(0.5 * X["risk"])) * ~hole(X)
    X["marker"] = 0.5 * X["drug"] + rng.normal(size=n)
    return X, X["drug"] + X["marker"] + X["risk"] + rng.normal(size=n)


def nowhere(X):
    return X["age"] < 0


def levels(**options):
    return InterventionalMediation(**SETTINGS | options)


def nudged(change, **options):
    return StochasticInterventionalMediation(change, **SETTINGS | options)


def over_time(change, reference=None, **options):
    roles = {"exposure": ["drug"], "mediators": ["marker"]}
    return LongitudinalMediation(change, reference, **SETTINGS | roles | options)


HOLES = {
    "Where 'age' > 80, none": lambda X: X["age"] > 80,
    "Where 'age' > 49 and 'age' <= 54, none": lambda X: X["age"].between(50, 54),
    "Where 'site' is 'west', none": lambda X: X["site"] == "west",
    "'age' > 70": lambda X: (X["age"] > 70) & (X["site"] == "west"),
}


@pytest.mark.parametrize("words", HOLES)
@pytest.mark.parametrize("model", [levels(), over_time(FixedExposure(1), FixedExposure(0))])
def test_a_hole_is_named_once(model, words):
    X, y = study(HOLES[words])
    (message,) = said(model.fit, X, y)
    assert words in message
    assert f"of the {HOLES[words](X).sum():,} rows has 'drug' = 1" in message
    assert f"{HOLES[words](X).mean():.0%} of rows" in message
    assert "delta" not in message


def test_only_a_change_that_sends_rows_there_is_warned_of():
    X, y = study()

    def treat(a, W, age):
        return np.where(W["age"] > age, 1, a)

    def treat_the_young(a, W, age):
        return np.where(W["age"] < age, 1, a)

    for change in IPSI(2), FixedExposure(0), ModifiedTreatmentPolicy(treat_the_young, 60):
        assert not said(nudged(change).fit, X, y)
    for change in FixedExposure(1), ModifiedTreatmentPolicy(treat, 60):
        (message,) = said(nudged(change).fit, X, y)
        assert "'age' > 80" in message
        assert "smaller delta" not in message


def test_strays_weights_clusters_and_gaps():
    X, y = study()
    X.loc[X.index[X["age"] == 85][:2], "drug"] = 1
    X["age"] = X["age"].mask(X.index % 10 == 0)
    weights = np.where(X["age"] > 80, 3.0, 1.0)
    (message,) = said(levels(missing="adjust").fit, X, y, weights, X.index % 60)
    assert "'age' > 80, only" in message
    assert f"{np.average(X['age'] > 80, weights=weights):.0%} of rows" in message


def test_a_shift_of_levels_and_two_exposures():
    X, y = study()
    X["advice"] = np.random.default_rng(1).integers(2, size=N)
    doses = X.assign(drug=X["advice"] + X["drug"]).drop(columns="advice")
    (message,) = said(nudged(MTPShift(1)).fit, doses, y)
    assert "'age' > 80" in message
    assert "'drug' = 2" in message
    both = {"exposure": ["advice", "drug"]}
    (message,) = said(levels(**both, treated=(1, 1), control=(0, 0)).fit, X, y)
    assert "'advice' = 1 and 'drug' = 1" in message
    (message,) = said(nudged(JointIntervention([("drug", FixedExposure(1))]), **both).fit, X, y)
    assert message.startswith("Where 'age' > 80")


def test_a_hole_at_a_later_visit_names_a_later_column():
    X, y = study(nowhere)
    rng = np.random.default_rng(1)
    X["toxicity"] = rng.integers(10, size=N)
    X["refill"] = rng.integers(2, size=N) * (X["toxicity"] < 8)
    roles = {"exposure": ["drug", "refill"], "confounders": [[], "toxicity"]}
    model = over_time(FixedExposure(1), FixedExposure(0), **roles, mediators=["marker", []])
    (message,) = said(model.fit, X, y)
    assert message.startswith("At visit 2: Where 'toxicity' > 7")


def test_holes_of_windows_and_of_held_mediators():
    X, y = study(nowhere)
    low = -np.abs(X["marker"]) - 0.5
    X["marker"] = X["marker"].mask(X["site"] == "west", low)
    model = levels().fit(X, y)
    (message,) = said(model.controlled_direct_effect, 0.5, window=0.5)
    assert "'site' is 'west'" in message
    assert "'marker' at or near" in message
    windows = levels(exposure="marker", mediators=[], treated=1, control=-1, window=0.7)
    (message,) = said(windows.fit, X, y)
    assert "'marker' from 0.3 to 1.7" in message


def test_a_further_question_does_not_repeat_the_hole():
    model = levels()
    assert said(model.fit, *study())
    assert not said(model.effects_by_path)
    assert not said(model.four_way, 0)


@pytest.mark.parametrize("seed", range(5))
def test_what_is_no_hole(seed):
    rng, everyone = np.random.default_rng(seed), np.ones(N, bool)
    risk, clusters = rng.normal(size=N), rng.integers(24, size=N)
    columns = {
        "risk": pd.Series(risk),
        "size": pd.Series(rng.normal(size=24)[clusters]),
        "street": pd.Series(pd.Categorical(rng.integers(200, size=N))),
    }
    assert not find_holes(columns, everyone, rng.random(N) < expit(2 * risk), None)
    assert not find_holes(columns, everyone, clusters % 2 == 0, clusters)


def test_a_value_beyond_the_data_however_wide_the_window():
    X, y = study(nowhere)
    model = levels().fit(X, y)
    (message,) = said(model.controlled_direct_effect, 7, window=7)
    assert "'marker' close to 7" in message
    assert not said(model.controlled_direct_effect, 1.5, window=7)
    windows = levels(exposure="risk", treated=6, control=-3, window=4.4)
    assert "'risk' close to 6" in said(windows.fit, X, y)[0]


@pytest.mark.parametrize("model", [levels(), over_time(FixedExposure(1), FixedExposure(0))])
def test_a_row_that_decides_everything_is_named_once(model):
    X, y = study(nowhere)
    assert len(said(model.fit, X, y.mask(X.index == 5, 1000), kind="one_row")) == 1


def test_one_row_that_decides_the_indirect_effect():
    model, (X, _) = levels(), study(nowhere)
    y = 1 * (np.random.default_rng(1).random(N) < expit(0.3 * X["marker"] - 1.5))
    assert not said(model.fit, X, y, kind="one_row")
    row = X["drug"].idxmax()
    X.loc[row, "marker"], y[row] = -12, 1
    (message,) = said(model.fit, X.rename(index="p{}".format), y.to_numpy(), kind="one_row")
    assert f"row 'p{row}'" in message
    assert f"'p{row}'" not in str(model.result().summary())


def test_advice_fits_the_intervention():
    X, y = study(nowhere)
    X["drug"] = 1 * (X["risk"] + 0.1 * X["marker"] > 0.8)
    for model in nudged(FixedExposure(1)), over_time(FixedExposure(1)), levels():
        advice = said(model.fit, X, y, kind="overlap") + said(model.fit, X, y)
        if isinstance(model, InterventionalMediation):
            advice += said(model.effects_by_path, kind="overlap")
        assert advice
        assert not any(x in text for text in advice for x in ("smaller", "delta", "bounds", "step"))
    X["drug"] = 1 * (X.index >= 12)
    (message,) = said(nudged(FixedExposure(1)).fit, X, y, kind="few_moved")
    assert "already have 'drug' = 1" in message


QUESTIONS = {
    "effects_by_mediator": (),
    "effects_by_path": (),
    "effects_by_level": (),
    "controlled_direct_effect": (0,),
    "four_way": (0,),
    "overall_effect": (),
}


@pytest.fixture(scope="module")
def sound_and_far_off():
    X, y = study(nowhere)
    rng = np.random.default_rng(1)
    extra = X["drug"] * rng.integers(2, size=N)
    X["drug"], X["marker"], y = X["drug"] + extra, X["marker"] + 0.5 * extra, y + 1.5 * extra
    X["other"], X["visits"] = 0.5 * X["drug"] + rng.normal(size=N), rng.integers(2, size=N)
    y = y + X["drug"] + 2 * X["other"]
    roles = {"mediators": ["marker", "other"], "intermediate": "visits", "treated": 1, "control": 0}
    models = levels(**roles), levels(**roles, outcome_learner=DummyRegressor())
    assert [len(said(model.fit, X, y, kind="large_correction")) for model in models] == [0, 1]
    return models


@pytest.mark.parametrize("question", QUESTIONS)
def test_every_question_warns_of_its_own_large_correction(sound_and_far_off, question):
    sound, far_off = (getattr(model, question) for model in sound_and_far_off)
    assert not said(sound, *QUESTIONS[question], kind="large_correction")
    assert said(far_off, *QUESTIONS[question], kind="large_correction")


def test_a_correction_is_not_repeated_and_is_saved(sound_and_far_off):
    assert said(sound_and_far_off[1].result().overall_effect, kind="large_correction")
    model = levels(outcome_learner=DummyRegressor())
    assert said(model.fit, *study(nowhere), kind="large_correction")
    for question in model.overall_effect, model.effects_by_level, model.effects_by_mediator:
        assert not said(question, kind="large_correction")


def test_a_curve_warns_of_a_large_correction_away_from_the_fit():
    X, y = study(nowhere)
    model = nudged(IPSI(1), outcome_learner=DummyRegressor(), baseline="null")
    assert not said(model.fit, X, y, kind="large_correction")
    (message,) = said(model.effect_curve, [1, 2, 4], kind="large_correction")
    assert "At 2 of the 3 deltas" in message
    assert not said(nudged(IPSI(1)).fit(X, y).effect_curve, [1, 2, 4], kind="large_correction")


@pytest.mark.parametrize("words", HOLES)
def test_a_rule_sends_nobody_into_a_hole(words):
    X, y = study(HOLES[words])
    tree = PolicyTree(levels(), greater_is_better=True)
    assert said(tree.fit, X, y)
    new = study(HOLES[words], seed=1)[0]
    np.testing.assert_array_equal(tree.predict(new), ~HOLES[words](new))
    assert "Nobody is chosen where" in tree.verdict_
    (left,) = tree.rules_[tree.rules_["low_support"]].itertuples()
    assert not left.intervene
    assert np.isnan(left.estimate)
    gain = tree.gain_.loc["against_nobody"]
    assert abs(gain["estimate"] - 1.5 * (1 - left.share)) < 3 * gain["std_error"]


@pytest.mark.filterwarnings("ignore::sklearn_medshift.StudyWarning")
def test_rules_on_the_chain_in_a_pipeline_frozen_and_with_a_budget():
    X, y = study()
    scaler = make_column_transformer(
        (StandardScaler(), ["age"]), remainder="passthrough", verbose_feature_names_out=False
    )
    scaled = make_pipeline(scaler, levels())
    models = [
        over_time(FixedExposure(1), FixedExposure(0)),
        scaled.set_output(transform="pandas"),
        FrozenEstimator(levels().fit(X[::2], y[::2])),
    ]
    for model in models:
        tree = PolicyTree(model, greater_is_better=True).fit(X, y)
        np.testing.assert_array_equal(tree.predict(X), X["age"] <= 80)
    tree = PolicyTree(levels(), greater_is_better=True, budget=0.9)
    np.testing.assert_array_equal(tree.fit(X, y).predict(X), X["age"] <= 80)
    # A nudge needs no such rows, and neither does giving up the drug.
    for model, sign in (nudged(IPSI(2)), 1), (over_time(FixedExposure(0), FixedExposure(1)), -1):
        tree = clone(tree).set_params(estimator=model, budget=None)
        assert "Nobody is chosen" not in tree.fit(X, sign * y).verdict_
