"""Rows that go on after a gap: against a plain recursion, a filled table and known truths."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.base import clone
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LogisticRegression

from benchmarks.scenarios.cohorts import Cohort
from sklearn_medshift import (
    IPSI,
    FixedExposure,
    InterventionalMediation,
    JointIntervention,
    LongitudinalMediation,
    ModifiedTreatmentPolicy,
    MTPShift,
    Result,
    StudyWarning,
)
from sklearn_medshift.learners import KnownPropensity
from tests.helpers import LINEAR, SATURATED, assert_matches, assert_near, survey_design, words

VISITS = {"exposure": ["A1", "A2"], "mediators": ["Z1", "Z2"], "missing": "continue"}
EXACT = SATURATED | VISITS | {"max_weight": None}
QUICK = LINEAR | VISITS | {"cv": 2}
ALWAYS = FixedExposure(1), FixedExposure(0)


def clinic(n, seed=0, level=None):
    """Binary columns. Who skips the second visit depends on Z1, which is not always measured."""
    rng = np.random.default_rng(seed)

    def coin(log_odds):
        return 1.0 * (rng.random(n) < expit(log_odds))

    w = coin(0)
    a1 = coin(w - 0.5) if level is None else level + 0 * coin(0)
    z1, tested = coin(a1 + w - 1), coin(1 + a1)
    comes = coin(1.5 - z1)
    a2 = coin(z1 * tested + a1 - 1) if level is None else level + 0 * coin(0)
    a2 = np.where(comes, a2, a1)
    z2 = coin(a2 + z1 - 1)
    X = pd.DataFrame({"W": w, "A1": a1, "Z1": z1, "A2": a2, "Z2": z2})
    X.loc[tested == 0, "Z1"] = X.loc[comes == 0, ["A2", "Z2"]] = np.nan
    return X, pd.Series(coin(a1 + a2 + z1 + z2 - 2), name="Y")


def doses(n, seed=0, shift=0.0):
    """Two continuous exposures at each visit, of which either may be missing."""
    rng = np.random.default_rng(seed)
    X, y, last = {"age": rng.normal(size=n)}, rng.normal(size=n), 0
    for k in 1, 2:
        for name in "dose", "diet":
            has = rng.random(n) < expit(1.5 - 0.5 * last)
            value = 5 + 0.3 * X["age"] + 0.4 * last + rng.normal(size=n)
            value = value + shift * has * (name == "dose")
            X[f"{name}_{k}"], y = np.where(has, value, np.nan), y + 0.5 * value
        marker = 0.3 * (value - 5) + rng.normal(size=n)
        last, y = np.where(has, marker, last), y + marker
        X[f"marker_{k}"] = np.where(has, marker, np.nan)
    return pd.DataFrame(X), y


SHIFT = JointIntervention([(f"dose_{k}", MTPShift(0.4)) for k in (1, 2)])
DOSES = {
    "exposure": [["dose_1", "diet_1"], ["dose_2", "diet_2"]],
    "mediators": ["marker_1", "marker_2"],
}


def by_hand(X, y, weights, chance_of_one):
    """The mean outcome, by cell means from the last column back. A gap is one more level."""
    rows = X.fillna(-1).assign(value=y, weight=weights)

    def mean_given(keys, values):
        sums = rows.assign(total=values * rows["weight"]).groupby(keys)[["total", "weight"]]
        totals = sums.transform("sum")
        return totals["total"] / totals["weight"]

    for name, past in ("A2", ["W", "A1", "Z1"]), ("A1", ["W"]):
        rows["recorded"] = rows[name] >= 0
        keys, fitted = [*past, "recorded"], mean_given([*past, name], rows["value"])
        share = mean_given(keys, rows[name] == 1)
        one, zero = (mean_given(keys, fitted * (rows[name] == x)) for x in (1, 0))
        changed = chance_of_one(share) * one / share + (1 - chance_of_one(share)) * zero / (
            1 - share
        )
        rows["value"] = changed.where(rows["recorded"], fitted)
    return np.average(rows["value"], weights=weights)


@pytest.mark.parametrize("method", ["tmle", "onestep"])
def test_the_means_are_those_of_a_plain_recursion(method):
    (X, y), weights = clinic(8000), survey_design(8000)["sample_weight"]
    odds = LongitudinalMediation(IPSI(3), FixedExposure(0), **EXACT, method=method)
    means = odds.fit(X, y, sample_weight=weights).means_["estimate"]
    assert means["intervened"] == pytest.approx(
        by_hand(X, y, weights, lambda p: 3 * p / (1 + 2 * p))
    )
    assert means["reference"] == pytest.approx(by_hand(X, y, weights, lambda p: 0 * p))


@pytest.mark.parametrize("fixed", [False, True])
def test_it_equals_a_table_whose_markers_were_made_by_hand(fixed):
    X, y = clinic(12_000, 1)
    filled = X.fillna(0).assign(absent=X["A2"].isna(), untested=X["Z1"].isna())

    def at(level):
        where_present = ModifiedTreatmentPolicy(lambda a, past, delta: level * ~past["absent"])
        return [FixedExposure(level), where_present]

    ours, theirs = (ALWAYS, (at(1), at(0))) if fixed else ((IPSI(3),),) * 2
    markers = {"confounders": [[], "absent"], "intermediate": ["untested", []], "missing": "raise"}
    accepted = {"accepted_findings": ["no_support"]}
    expected = LongitudinalMediation(*theirs, **EXACT | markers | accepted).fit(filled, y).effects_
    assert_matches(LongitudinalMediation(*ours, **EXACT).fit(X, y).effects_, expected)


@pytest.mark.filterwarnings("ignore::sklearn_medshift.StudyWarning")
@pytest.mark.filterwarnings("ignore::sklearn_medshift.PositivityWarning")
@pytest.mark.parametrize("wrong", ["regressions", "weights"])
def test_either_the_weights_or_the_regressions_may_be_wrong(wrong):
    X, y = clinic(12_000, 2)
    spoilt = {"exposure_learner": DummyClassifier()}
    if wrong == "regressions":
        spoilt = {"outcome_learner": DummyRegressor(), "pseudo_outcome_learner": DummyRegressor()}
    right, model = (
        LongitudinalMediation(*ALWAYS, **EXACT, **learners, stabilize=False).fit(X, y)
        for learners in ({}, spoilt)
    )
    np.testing.assert_allclose(model.effects_["estimate"], right.effects_["estimate"], atol=2e-3)
    truth = clinic(400_000, 3, level=1)[1].mean() - clinic(400_000, 3, level=0)[1].mean()
    assert_near(model.effects_.loc[["total"]], [truth])


def test_a_shift_moves_only_the_doses_that_were_recorded():
    model = LongitudinalMediation(SHIFT, **QUICK | DOSES).fit(*doses(3000))
    truth = doses(300_000, 1, shift=0.4)[1].mean() - doses(300_000, 1)[1].mean()
    assert_near(model.effects_, [truth, 0, truth])
    assert model.exposure_change_.loc["dose_2", "share_moved"] > 0.99


def test_a_policy_sees_the_gaps_in_its_past_and_no_row_without_its_exposure():
    X, y = clinic(1500)
    seen = []

    def repeat(a, past, delta):
        seen.append(past)
        return past["Z1"].fillna(0)

    LongitudinalMediation([None, ModifiedTreatmentPolicy(repeat)], **QUICK).fit(X, y)
    assert all(X.loc[past.index, "A2"].notna().all() for past in seen)
    assert all(past["Z1"].isna().equals(X.loc[past.index, "Z1"].isna()) for past in seen)


def test_being_tested_is_no_path_through_the_mediator():
    rng = np.random.default_rng(0)
    drug, frailty = rng.integers(2, size=6000), rng.normal(size=6000)
    tested = rng.random(6000) < expit(2 * drug + 1.5 * frailty - 1)
    X = pd.DataFrame({"drug": drug, "marker": np.where(tested, rng.normal(size=6000), np.nan)})
    model = LongitudinalMediation(
        *ALWAYS, **QUICK | {"exposure": ["drug"], "mediators": ["marker"]}
    )
    assert_near(model.fit(X, frailty + rng.normal(size=6000)).effects_, [0, 0, 0])


def test_with_dropout_alone_it_is_the_same_as_adjusting():
    X, y = clinic(6000, 4)
    X, y = X.assign(Z1=X["Z1"].fillna(0)), y.mask(X["A2"].isna())
    fits = [
        LongitudinalMediation(IPSI(2), **QUICK | {"missing": missing}).fit(X, y)
        for missing in ("continue", "adjust")
    ]
    pd.testing.assert_frame_equal(fits[0].effects_, fits[1].effects_)


def test_those_who_die_or_leave_before_a_late_visit_do_not_bias_the_risk():
    rng, n = np.random.default_rng(0), 12_000
    dies, leaves = rng.exponential(1 / 0.25, n), rng.exponential(1 / 0.25, n)
    time, X = np.minimum(dies, leaves), pd.DataFrame({"drug": rng.integers(2, size=n)})
    for k in 1, 2:
        X[f"marker_{k}"] = np.where(time > k + rng.uniform(0, 0.4, n), rng.normal(size=n), np.nan)
    roles = {"exposure": ["drug", [], []], "mediators": [[], "marker_1", "marker_2"]}
    model = LongitudinalMediation(IPSI(2), **QUICK | roles, times=[0, 1, 2], horizon=3)
    report = model.fit(X, pd.DataFrame({"time": time, "event": dies < leaves})).diagnostics()
    observed, natural = report.natural_course["estimate"]
    assert natural == pytest.approx(observed, abs=0.006)
    assert observed == pytest.approx(1 - np.exp(-0.75), abs=0.015)
    np.testing.assert_allclose(
        report.visits["observed_risk"], 1 - np.exp([0, -0.25, -0.5]), atol=0.015
    )


@pytest.mark.parametrize(
    ("late", "skips", "leaves"),
    [((0, 0.9), 0, 0.25), ((0, 0.6), 0.1, 0.25), ((0.4, 0.6), 0.2, 0.25), ((0, 0), 0.3, 1)],
)
def test_waiting_for_a_visit_is_told_from_skipping_it(late, skips, leaves):
    """Those who skip are sicker, and are censored at the rate `leaves`."""
    rng, n = np.random.default_rng(0), 20_000
    skipped, is_late = rng.random(n) < skips, late[1] > 0
    dies = 1 + rng.exponential(1 / np.where(skipped, 0.5, 0.2))
    censored = 1 + rng.exponential(1 / np.where(skipped | is_late, leaves, 0.03))
    time = np.minimum(dies, censored)
    came = ~skipped & (time > 1 + rng.uniform(*late, n))
    X = pd.DataFrame({"drug": rng.integers(2, size=n), "marker": rng.normal(size=n)})
    roles = {"exposure": ["drug", []], "mediators": [[], "marker"], "times": [0, 1], "horizon": 2.5}
    model = LongitudinalMediation(IPSI(2), **QUICK | roles).fit(
        X.assign(marker=X["marker"].where(came)),
        pd.DataFrame({"time": time, "event": dies < censored}),
    )
    assert model.means_.loc["intervened", "estimate"] == pytest.approx(
        (dies < 2.5).mean(), abs=0.012
    )
    assert (model.diagnostics().visits.loc[2, "dropped_out"] > 100) == is_late
    assert "come late to visit 2" in words(model.summary()) or not is_late


@pytest.mark.filterwarnings("error")
def test_a_column_that_says_who_came_and_a_lone_gap_are_no_faults():
    X, y = clinic(2000)
    X = X.assign(came=X["A2"].notna(), Z1=X["Z1"].fillna(0).mask(X.index == 7))
    model = LongitudinalMediation(IPSI(2), **QUICK, confounders=[[], "came"]).fit(X, y)
    assert not model.diagnostics().warnings
    few = X.drop(columns="came")[:80], y[:80].mask(y.index[:80] == 3)
    accepted = ["overlap", "unbalanced", "no_support"]
    model = LongitudinalMediation(IPSI(2), **QUICK | {"cv": 5}, accepted_findings=accepted)
    messages = " ".join(model.fit(*few).diagnostics().findings["message"])
    assert "record of Z1" not in messages
    assert "missingness" not in messages


@pytest.fixture(scope="module")
def cohort():
    law = Cohort(1)
    X, y = law.sample(0)
    X["grade_1"] = pd.cut(X["marker_0"], 3, labels=[*"abc"]).mask(X["marker_1"].isna())
    settings = law.parameters() | LINEAR | {"cv": 2, "confounders": [[], "grade_1", []]}
    design = survey_design(len(X))
    return LongitudinalMediation(**settings, missing="continue").fit(X, y, **design), X, y, design


def test_nobody_whose_outcome_is_known_is_lost(cohort):
    model, X, y, _ = cohort
    visits = model.diagnostics().visits
    assert visits["had_event"].tolist() == [((y["time"] <= k) & y["event"]).sum() for k in range(3)]
    assert (visits[["rows", "had_event", "dropped_out"]].sum(axis=1) == len(X)).all()
    assert 0 < visits.loc[2, "with_gaps"] <= (X["drug_1"].isna() & (y["time"] > 1)).sum()
    assert "have a gap before it" not in words(model.summary())


def test_the_summary_says_what_the_effects_mean(cohort):
    text = words(cohort[0].summary())
    assert "only the total is safe" in cohort[0].summary().answer
    assert "intervening at the visits that are attended" in text
    assert "of the mediators' values are missing" in text


def test_it_works_with_the_other_features(cohort, tmp_path):
    model, X, y, design = cohort
    model.result().save(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(Result.load(tmp_path / "fit.json").effects_, model.effects_)
    light = pickle.loads(pickle.dumps(model.without_data()))
    onestep = clone(model).set_params(method="onestep", stabilize=False).fit(X, y, **design)
    estimates = light.evaluate(X, y, **design)["estimate"]
    assert_near(onestep.effects_, estimates, errors=0.5)
    assert light.predict(X).shape == (len(X),)
    assert model.effects_by("female").notna().all(axis=None)
    curve = model.effect_curve([1, model.intervention.delta]).to_frame()
    assert curve.query("effect == 'total'")["estimate"].tolist() == [0, model.total_effect_]


def test_the_order_of_the_rows_and_the_units_change_nothing():
    X, y = doses(600)
    model = LongitudinalMediation(SHIFT, **QUICK | DOSES | {"cv": False})
    other = (100 * X + 7).assign(dose_1=X["dose_1"], dose_2=X["dose_2"])[::-1]
    first, second = clone(model).fit(X, y).effects_, clone(model).fit(other, y[::-1]).effects_
    assert_near(first, second["estimate"], errors=0.05)


def test_a_new_row_with_a_gap_that_no_marker_shows_is_named():
    X, y = clinic(2000)
    model = LongitudinalMediation(IPSI(2), **QUICK).fit(X, y)
    with pytest.warns(StudyWarning, match="A1.*unforeseen_gaps"):
        model.evaluate(X.assign(A1=X["A1"].mask(X.index < 200)), y)


def test_refusals_name_the_cause():
    X, y = clinic(300)
    with pytest.raises(ValueError, match="LongitudinalMediation"):
        InterventionalMediation(exposure="A1", mediators="Z1", missing="continue").fit(X, y)
    with pytest.raises(ValueError, match='missing="continue"'):
        LongitudinalMediation(IPSI(2), **QUICK | {"missing": "raise"}).fit(X, y)
    with pytest.raises(ValueError, match=r"y is missing .* in every row"):
        LongitudinalMediation(IPSI(2), **QUICK).fit(X, y * np.nan)
    with pytest.raises(ValueError, match="'Z2' is recorded in only 1 rows at visit 2"):
        LongitudinalMediation(IPSI(2), **QUICK).fit(X.assign(Z2=[1.0] + [np.nan] * 299), y)


def test_each_visit_has_its_own_learner():
    X, y = clinic(3000)
    X["A1"] = np.random.default_rng(5).integers(2, size=3000)
    learners = [KnownPropensity(0.5), LogisticRegression(C=7)]
    model = LongitudinalMediation(IPSI(2), **QUICK, exposure_learner=learners).fit(X, y)
    assert (model.nuisance_predictions_["A1_density"] == 0.5).all()
    assert {learner.C for learner in model.nuisance_models_["exposure A2"]} == {7}
    assert model.nuisance_predictions_["A2_density"].isna().equals(X["A2"].isna())
    alike = [
        LongitudinalMediation(IPSI(2), **QUICK, **{f"{name}_learner": given}).fit(X, y).effects_
        for name, learner in (("exposure", learners[1]), ("pseudo_outcome", "linear"))
        for given in (learner, [learner, learner])
    ]
    pd.testing.assert_frame_equal(*alike[:2])
    pd.testing.assert_frame_equal(*alike[2:])


def test_a_visit_s_learner_is_checked_and_audited_at_that_visit():
    X, y = clinic(3000)

    def fit(*learners):
        return LongitudinalMediation(IPSI(2), **QUICK, exposure_learner=[*learners]).fit(X, y)

    with pytest.raises(ValueError, match="exposure_learner has 1 entries and exposure has 2"):
        fit("linear")
    with pytest.raises(TypeError, match="At visit 2: exposure_learner is a regressor"):
        fit(None, DummyRegressor())
    with pytest.warns(StudyWarning) as caught:
        fit(None, LogisticRegression(class_weight="balanced"))
    assert "exposure_learner at visit 2 reweighs" in str(caught[0].message)
    with pytest.warns(StudyWarning) as caught:
        fit(KnownPropensity(0.5), None)
    assert any("At visit 1: The covariate 'W' differs" in str(x.message) for x in caught)
