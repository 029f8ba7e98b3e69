"""An intervention other than the one meant."""

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import ColumnTransformer
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.preprocessing import FunctionTransformer, MinMaxScaler, RobustScaler, StandardScaler

from sklearn_medshift import IPSI, ExponentialTilt, ModifiedTreatmentPolicy, MTPShift, StudyWarning
from tests.audit.studies import (
    AGE,
    DOSES,
    NOISE,
    N,
    X,
    Y,
    assert_quiet,
    assert_warns,
    audited,
    found,
)

A = DOSES["treated"]
COUNTS = DOSES.assign(treated=A.round())
GAPS = np.random.default_rng(3).random(N) < 0.15


def policy(function, delta=1):
    return ModifiedTreatmentPolicy(function, delta)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (MTPShift(100), "moves no row"),
        (MTPShift(-1, lower=A.nlargest(9).min()), "moves only"),
        (MTPShift(22), "would change the mean"),
        (policy(lambda a, W, d: np.where(W["age"] > 9, a + d, a)), "moves no row"),
        (policy(lambda a, W, d: np.where(W["age"] > 2.3, a + d, a)), "moves only"),
    ],
)
def test_few_rows_move(change, words):
    assert_warns(audited(DOSES, Y, change), "few_moved", "'treated'", words)


@pytest.mark.parametrize(
    "change",
    [
        MTPShift(0),
        MTPShift(2),
        policy(lambda a, W, d: a + d, 0),
        policy(lambda a, W, d: a + (W["age"] > 1)),
    ],
)
def test_ordinary_changes_are_quiet(change):
    assert_quiet(audited(DOSES, Y, change))


def test_what_a_shift_did_is_what_its_rule_does_to_the_rows():
    weights, moves = np.exp(NOISE / 3), A - 3 >= 15
    model = audited(DOSES, Y, MTPShift(-3, lower=15), weights=weights)
    expected = np.average([moves, A, A - 3 * moves], axis=1, weights=weights)
    np.testing.assert_allclose(model.exposure_change_, expected, rtol=1e-6)
    assert list(model.exposure_change_.index) == ["share_moved", "mean_before", "mean_after"]
    assert f"moves {100 * expected[0]:.3g}% of rows" in " ".join(str(model.summary()).split())


@pytest.mark.parametrize("labelled", [False, True])
def test_what_a_tilt_did_follows_from_the_odds(labelled):
    before = X["treated"].mean()
    after = 3 * before / (3 * before + 1 - before)
    frame = X.assign(treated=np.where(X["treated"], "drug", "placebo")) if labelled else X
    model = audited(frame, Y, IPSI(3, "drug" if labelled else 1), covariates=[], cv=False)
    np.testing.assert_allclose(model.exposure_change_, [after - before, before, after], atol=1e-6)


def test_a_gaussian_tilt_moves_the_mean_by_delta_times_the_variance():
    moved, before, after = audited(DOSES, Y, ExponentialTilt(0.05)).exposure_change_
    assert after - before == pytest.approx(0.05 * 25, rel=0.15)
    assert moved == pytest.approx(0.0995, rel=0.15)  # 2 Phi(delta sigma / 2) - 1


def test_a_curve_shows_where_the_bounds_fold_it_back():
    with pytest.warns(StudyWarning, match="Few rows move.*2 of the 4 deltas"):
        curve = audited(DOSES, Y, MTPShift(1)).effect_curve([0, 2, 25, 99])
    moved = curve.to_frame().query("effect == 'total'")["share_moved"]
    np.testing.assert_allclose(moved, [0, *((A + d <= A.max()).mean() for d in (2, 25, 99))])
    assert curve.support["low_support"].tolist() == [False, False, True, True]


def test_a_policys_curve_may_pass_through_no_change():
    curve = audited(DOSES, Y, policy(lambda a, W, d: a * d, 0.95)).effect_curve([0.95, 1])
    assert not curve.support["low_support"].any()


@pytest.mark.parametrize("change", [MTPShift(0.1), ExponentialTilt(0.1)])
@pytest.mark.parametrize(
    "scaler", [StandardScaler(), MinMaxScaler(), RobustScaler(), FunctionTransformer(np.arcsinh)]
)
def test_a_scaler_in_front(scaler, change):
    assert_warns(audited(DOSES, Y, change, [scaler]), "rescaled_exposure", "'treated'")


def test_scalers_that_do_no_harm():
    others = ColumnTransformer(
        [("scale", StandardScaler(), ["age"])],
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    assert_quiet(audited(DOSES, Y, MTPShift(1), [others]))
    assert_quiet(audited(X, Y, IPSI(2), [StandardScaler()]))
    on_purpose = audited(DOSES.assign(treated=(A - A.mean()) / A.std()), Y, MTPShift(0.2))
    assert_quiet(on_purpose)
    assert len(found(on_purpose, "rescaled_exposure", "note")) == 1


@pytest.mark.parametrize("column", ["treated", "marker"])
@pytest.mark.parametrize(
    "imputer", [SimpleImputer(), SimpleImputer(strategy="most_frequent"), KNNImputer()]
)
def test_an_imputer_in_front(imputer, column):
    holed = COUNTS.assign(**{column: COUNTS[column].mask(GAPS)})
    assert_warns(audited(holed, Y, ExponentialTilt(0.05), [imputer]), "imputed", repr(column))


@pytest.mark.parametrize("statistic", ["mean", "median"])
@pytest.mark.parametrize(
    ("frame", "column"), [(DOSES, "marker"), (COUNTS, "treated"), (DOSES, "score")]
)
def test_gaps_filled_beforehand(frame, column, statistic):
    frame = frame.assign(score=Y)
    holed = frame[column].mask(GAPS)
    frame[column] = holed.fillna(holed.agg(statistic))
    y = frame.pop("score")
    assert_warns(audited(frame, y, ExponentialTilt(0.05)), "imputed", repr(column), statistic)


def test_a_score_filled_by_a_model():
    score = X["marker"].round().clip(-2, 2).mask(GAPS, 0.3 * AGE)
    assert_warns(audited(X.assign(marker=score)), "imputed", "between the whole numbers")


@pytest.mark.parametrize(
    "dose",
    [
        np.resize([0, 5, 10, 15, 20], N),
        np.where(NOISE > -0.5, 5 * (A / 5).round(), A.round()),
        np.where(np.abs(NOISE) < 0.5, 0, (A - 20).round()),
        np.maximum(A - 24, 0),
        pd.Series(A / 3).round() + 0.5 * (NOISE > 1),
    ],
)
def test_designs_and_heaps_are_not_imputations(dose):
    assert found(audited(X.assign(treated=dose), Y, ExponentialTilt(0.01)), "imputed").empty


def test_an_imputed_covariate_is_ordinary():
    assert_quiet(audited(X.assign(age=X["age"].mask(GAPS)), Y, IPSI(2), [SimpleImputer()]))


@pytest.mark.parametrize("read", [lambda W: W["sex"], lambda W: W.sex, lambda W: W[["sex"]]])
def test_a_rule_that_reads_no_covariate_is_told_so(read):
    for change in policy(lambda a, W, d: a + read(W)), MTPShift(1, lower=read):
        with pytest.raises(ValueError, match=r"sex.*`covariates`"):
            audited(DOSES.assign(sex=1), Y, change, covariates=["age"])


@pytest.mark.parametrize("frame", [DOSES, COUNTS])
def test_two_values_of_a_dose_are_pointed_to_a_shift(frame):
    with pytest.raises(ValueError, match="MTPShift"):
        audited(frame)
