"""Against exact answers, known truths and the estimators of one time."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.scenarios.over_time import truth
from sklearn_medshift import (
    IPSI,
    ExponentialTilt,
    FixedExposure,
    InterventionalMediation,
    LongitudinalMediation,
    ModifiedTreatmentPolicy,
    MTPShift,
    StochasticInterventionalMediation,
)
from tests.helpers import SATURATED, assert_matches, assert_near, survey_design
from tests.over_time.studies import fitted, study
from tests.reference import cell_frequencies as cf
from tests.reference import cell_paths as cp

TWO = {"exposure": ["A1", "A2"], "mediators": ["Z1", "Z2"], "confounders": [[], "C2"]}
EXACT = SATURATED | TWO | {"max_weight": None}
FLIP = ModifiedTreatmentPolicy(lambda a, history, delta: 1 - a)
QUESTIONS = {
    "odds": ((IPSI(2), None), (cf.tilt(np.log(2)), cp.natural)),
    "always": ((FixedExposure(1), FixedExposure(0)), (cp.level(1), cp.level(0))),
    "policy": ((FLIP, ExponentialTilt(-0.4)), (cf.policy([1, 0]), cf.tilt(-0.4))),
    "against never": ((MTPShift(1), FixedExposure(0)), (cf.policy([1, 1]), cp.level(0))),
}


@pytest.mark.parametrize("method", ["tmle", "onestep"])
@pytest.mark.parametrize("question", QUESTIONS)
def test_two_visits(question, method):
    rows, (ours, theirs) = cp.visits(20_000, 0), QUESTIONS[question]
    model = LongitudinalMediation(*ours, **EXACT, intermediate=["L1", []], method=method)
    model.fit(rows.drop(columns="Y"), rows["Y"])
    assert_matches(model.effects_, cp.over_time(rows, *theirs))


@pytest.mark.parametrize("question", ["odds", "always"])
def test_events_and_dropout_in_a_survey(question):
    rows, (ours, theirs) = cp.visits(20_000, 1, survival=True), QUESTIONS[question]
    design = survey_design(len(rows))
    model = LongitudinalMediation(*ours, **EXACT, times=[0, 1], horizon=2)
    model.fit(*cp.as_survival(rows), **design)
    assert_matches(model.effects_, cp.over_time(rows, *theirs, **design))


def test_a_competing_event_is_an_outcome_of_zero():
    rows = cp.visits(20_000, 2, survival=True)
    X, y = cp.as_survival(rows)
    competing = rows["D1"] == 1
    model = LongitudinalMediation(IPSI(2), **EXACT, times=[0, 1], horizon=2)
    model.fit(X, y.assign(event=y["event"].mask(competing, 2)))
    assert model.means_.loc["natural", "estimate"] == pytest.approx(y["event"].mean())


def test_dropout_before_a_plain_outcome():
    rows = cp.visits(20_000, 3, survival=True).query("Y1 == 0").drop(columns="Y1")
    model = LongitudinalMediation(IPSI(2), **EXACT, missing="adjust")
    model.fit(rows.drop(columns=["D1", "Y"]), rows["Y"])
    assert_matches(model.effects_, cp.over_time(rows, cf.tilt(np.log(2))))


def test_one_visit_agrees_with_the_estimators_of_one_time():
    X, y = cf.sample(5000, 0)
    X, one = X.drop(columns="L"), SATURATED | {"exposure": ["A"], "mediators": ["Z"]}
    signs = {"baseline": "null", "sign": "intervened_minus_natural"}
    pairs = [
        (StochasticInterventionalMediation(IPSI(3), **SATURATED, **signs), [IPSI(3)]),
        (InterventionalMediation(**SATURATED), [FixedExposure(1), FixedExposure(0)]),
    ]
    for released, question in pairs:
        model = LongitudinalMediation(*question, **one).fit(X, y)
        assert_matches(model.effects_, released.fit(X, y).effects_)


def test_a_visit_left_alone_is_a_confounder_of_the_next():
    rows = cp.visits(20_000, 4)
    X, y = rows.drop(columns="Y"), rows["Y"]
    last = LongitudinalMediation([None, IPSI(3)], **EXACT, intermediate=["L1", []]).fit(X, y)
    one = SATURATED | {"exposure": ["A2"], "mediators": ["Z2"], "covariates": None}
    alone = LongitudinalMediation(IPSI(3), **one).fit(X, y)
    assert_matches(last.effects_.loc[["total"]], alone.effects_.loc[["total"]])


def test_a_policy_reads_the_history():
    rows = cp.visits(20_000, 5)
    X, y = rows.drop(columns="Y"), rows["Y"]
    rule = ModifiedTreatmentPolicy(lambda a, history, delta: history["Z1"])
    model = LongitudinalMediation([None, rule], **EXACT, intermediate=["L1", []]).fit(X, y)
    past = ["W", "A1", "L1", "Z1", "C2"]
    means = rows[rows["A2"] == rows["Z1"]].groupby(past)["Y"].mean()
    expected = means.reindex(pd.MultiIndex.from_frame(rows[past])).mean()
    assert model.means_.loc["intervened", "estimate"] == pytest.approx(expected)
    with pytest.raises(ValueError, match=r"At visit 1: .*'Z1'"):
        model.set_params(intervention=rule).fit(X, y)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "kind"), [("weekly_dose", "shift"), ("pollution", "shift"), ("relapse", "ipsi")]
)
def test_known_truths(name, kind):
    assert_near(fitted(name, 2500).effects_, truth(name, kind))


def test_no_change_has_no_effect_and_no_mediators_no_indirect_one():
    assert (fitted(intervention=IPSI(1)).effects_["estimate"] == 0).all()
    model = fitted(mediators=[], covariates=["W1", "W2"])
    assert model.indirect_effect_ == 0 != model.direct_effect_


def test_units_and_the_order_of_columns_change_nothing():
    model, X, y = study()
    expected = model.fit(X, y).effects_["estimate"]
    other = X.assign(Z2=1000 * X["Z2"] + 5)[[*X.columns[:2], *X.columns[:1:-1]]]
    found = model.fit(other, 10 * y - 3, sample_weight=np.full(len(X), 7.0)).effects_["estimate"]
    np.testing.assert_allclose(found, 10 * expected, rtol=1e-4)
