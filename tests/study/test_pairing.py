"""Rows stay paired, and columns keep their meaning, in whatever form they come."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import GammaRegressor, LinearRegression, PoissonRegressor
from xgboost import XGBRegressor

from sklearn_medshift import ModifiedTreatmentPolicy, MTPShift, StudyWarning
from tests.audit.studies import AGE, DOSES, NOISE, N, X, Y, assert_warns, audited
from tests.helpers import assert_near, assert_same_effects

RNG = np.random.default_rng(0)
REGION = RNG.choice([30, 10, 20, 40], N)


@pytest.fixture(params=["merge", "set_index"])
def shuffled(request):
    rows = dd.from_pandas(X.assign(y=Y, shop=np.arange(N) % 50), npartitions=4)
    if request.param == "set_index":
        return rows.set_index("shop")
    shops = dd.from_pandas(pd.DataFrame({"shop": range(50)}), npartitions=3)
    return rows.merge(shops, on="shop", broadcast=False)


def test_columns_of_a_shuffled_dask_frame(shuffled):
    model = audited()
    with warnings.catch_warnings():
        warnings.simplefilter("error", StudyWarning)
        found = model.evaluate(shuffled[list(X)], shuffled["y"])
    np.testing.assert_allclose(found, model.evaluate(X, Y), atol=1e-9)


def test_an_outcome_that_was_computed_apart_is_warned_of(shuffled):
    with pytest.warns(StudyWarning) as caught:
        audited().evaluate(shuffled[list(X)], shuffled["y"].compute().to_numpy())
    assert "row_order" in [each.message.kind for each in caught]


LIMIT = pd.Series(24 + 4 * (AGE > 0))


@pytest.mark.parametrize(
    "change",
    [
        ModifiedTreatmentPolicy(lambda a, W, delta: a + (LIMIT.loc[W.index] > 24)),
        ModifiedTreatmentPolicy(lambda a, W, d: (a + (LIMIT.loc[W.index] > 24)).sort_index()),
        MTPShift(1, upper=lambda W: LIMIT.loc[W.index]),
        MTPShift(1, upper=lambda W: LIMIT),
    ],
)
def test_a_policy_looks_rows_up_by_their_index(change):
    order = DOSES[1:].sort_values("age").index
    weights, holed = 1.0 * (order > 20), DOSES.assign(marker=X["marker"].mask(X.index % 9 == 0))
    settings = {"change": change, "cv": False, "missing": "adjust", "method": "onestep"}
    found = audited(holed.loc[order], Y[order], weights=weights, **settings)
    expected = audited(holed[21:], Y[21:], **settings)
    np.testing.assert_allclose(found.exposure_change_, expected.exposure_change_, rtol=1e-3)
    # The order of the rows decides which draws fill their gaps.
    assert_near(found.effects_, expected.effects_["estimate"], errors=1)


def test_a_series_that_could_be_matched_in_two_ways_is_refused():
    with pytest.raises(ValueError, match="by label or by position"):
        audited(DOSES[::-1], Y[::-1], MTPShift(1, upper=lambda W: LIMIT))


@pytest.mark.parametrize("dtype", [float, int])
def test_masked_arrays(dtype):
    mask = np.column_stack([np.zeros(N, bool), RNG.random((N, 3)) < 0.1])
    whole = np.ma.masked_array(
        np.where(mask, -77, X.assign(y=Y) * [1, 9, 9, 9]).astype(dtype), mask
    )
    plain = whole.astype(float).filled(np.nan)
    settings = {"exposure": 0, "mediators": 1, "missing": "adjust"}
    assert_same_effects(*(audited(each[:, :3], each[:, 3], **settings) for each in (whole, plain)))


@pytest.mark.parametrize("role", ["covariates", "intermediate", "mediators"])
def test_arrow_categories(role):
    arrow = pd.arrays.ArrowExtensionArray(pa.array(REGION).dictionary_encode())
    roles = {role: {"covariates": None, "intermediate": "region"}.get(role, ["marker", "region"])}
    y = Y + 2 * np.isin(REGION, [10, 40])
    fits = [audited(X.assign(region=each), y, **roles) for each in (arrow, pd.Categorical(REGION))]
    assert_same_effects(*fits)


def test_durations_are_never_read_as_numbers():
    days = pd.Series(
        list((REGION + np.arange(N) % 7).astype("m8[D]").astype("m8[ns]")), dtype=object
    )
    with pytest.raises(ValueError, match="'stay' holds dates or times"):
        audited(X.assign(stay=days))
    with pytest.raises(ValueError, match="horizon must be"):
        audited(X, pd.DataFrame({"time": REGION, "event": 1}), horizon=np.timedelta64(20, "ns"))


@pytest.mark.parametrize("unit", ["M8[ns]", "m8[ns]"])
def test_declared_categories_of_dates_are_adjusted_for(unit):
    y, dates = Y + 2 * np.isin(REGION, [10, 40]), pd.Categorical(REGION.astype(unit))
    fits = [audited(X.assign(wave=each), y) for each in (dates, pd.Categorical(REGION))]
    assert_same_effects(*fits)


@pytest.mark.parametrize("kind", [lambda frame: frame, pl.from_pandas, pa.table])
def test_columns_in_another_order(kind):
    model, backwards = audited(), kind(X.iloc[:, ::-1])
    np.testing.assert_array_equal(model.predict(backwards), model.predict(X))
    np.testing.assert_array_equal(model.evaluate(backwards, Y), model.evaluate(X, Y))


@pytest.mark.parametrize(
    "booster",
    [
        LGBMRegressor(n_estimators=9, verbose=-1),
        XGBRegressor(n_estimators=9, enable_categorical=True),
    ],
)
def test_a_frozen_booster_gets_the_names_codes_and_gaps_that_it_was_trained_on(booster):
    region = pd.Categorical(REGION, [40, 99, 10, 30, 20])
    frame = X.assign(
        region=region, age=X["age"].mask(NOISE > 1), treated=pd.Categorical(X["treated"], [1, 0])
    )
    frame, y = frame.rename(columns={"age": "age at entry"}), Y + (REGION == 10) + (NOISE > 1)
    model = audited(
        frame, y, outcome_learner=FrozenEstimator(booster.fit(frame, y)), missing="adjust"
    )
    np.testing.assert_allclose(
        model.nuisance_predictions_["outcome_mean"], booster.predict(frame), 1e-5
    )


@pytest.mark.parametrize("alias", [{"unbalance": True}, {"pos_subsample": 0.5}])
def test_lightgbms_other_names_for_class_weights(alias):
    learner = LGBMClassifier(n_estimators=3, **alias)
    assert_warns(audited(exposure_learner=learner), "class_weights", *alias)


@pytest.mark.parametrize("regressor", [PoissonRegressor(alpha=0), GammaRegressor(alpha=0)])
def test_each_mediator_with_a_regressor_of_positive_outcomes(regressor):
    frame, y = X.assign(idle=NOISE + X["treated"]), np.exp(0.2 * Y)
    model = audited(frame, y, mediators=["marker", "idle"], regressor=regressor)
    assert_near(model.effects_by_mediator()[:2], [model.indirect_effect_, 0])


def test_names_that_collide_lose_no_column():
    frame = X.assign(
        intercept=NOISE, age=X["age"].mask(REGION == 10), age_missing=RNG.normal(size=N)
    )
    plain = frame.rename(columns={"intercept": "one", "age_missing": "two"})
    settings = {"missing": "adjust", "learner_input": "frame", "regressor": LinearRegression()}
    found, expected = audited(frame, **settings), audited(plain, **settings)
    assert_same_effects(found, expected)
    slopes = found.effect_modifiers(["intercept", "age", "age_missing"])
    np.testing.assert_allclose(slopes, expected.effect_modifiers(["one", "age", "two"]))
    assert slopes.index.is_unique


def test_scikit_survivals_layout_for_competing_risks():
    status, time = RNG.integers(3, size=N), RNG.integers(1, 100, N)
    layout = np.rec.fromarrays([status, time], names="status,ftime")
    frame = pd.DataFrame({"time": time, "event": status})
    assert_same_effects(audited(X, layout, horizon=40), audited(X, frame, horizon=40))
    with pytest.raises(ValueError, match="Rename them"):
        audited(X, np.rec.fromarrays([time, status], names="ftime,status"), horizon=40)
