"""The estimator of several visits does what the others do."""

import pickle

import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sklearn_medshift import IPSI, ConditionalEffects, EffectCurve, MTPShift, Result, pool
from sklearn_medshift._chain import factors
from sklearn_medshift.learners import KnownPropensity
from sklearn_medshift.metrics import effect_scorer, nuisance_scorer
from tests.helpers import assert_same_effects, survey_design, words
from tests.over_time.studies import fitted, study

pytestmark = pytest.mark.filterwarnings("error::sklearn_medshift.StudyWarning")


@pytest.fixture(scope="module", params=["adherence", "pollution", "relapse"])
def case(request):
    model, X, y = study(request.param, 800, n_repeats=2)
    return model.fit(X, y, **survey_design(len(X))), X, y, request.param


def test_reports_and_plots(case):
    model, X = case[:2]
    assert "Visit 3" in words(model.summary().plot())
    report = model.diagnostics().plot().plot_balance().plot_visits().plot_overlap(exposure="A2")
    assert report.axes_[0].get_xlabel() == "A2"
    assert report.visits["rows"].tolist() == X.filter(like="A").notna().sum().tolist()
    assert (report.visits[["rows", "had_event", "dropped_out"]].sum(axis=1) == len(X)).all()
    assert set(report.learners.index) <= set(model.nuisance_models_)
    assert model.nuisance_features_["exposure A2"][:6] == ["W1", "W2", "C1", "A1", "Z1", "C2"]
    assert model.influence_.index.equals(X.index)
    assert model.overall_effect().loc["gap", "estimate"] == 0


def test_a_curve_passes_through_a_refit(case, tmp_path):
    model, X, y, _ = case
    curve = model.effect_curve([0.4, model.intervention._no_change])
    assert not curve.to_frame()[3:][["estimate", "share_moved"]].round(9).any(axis=None)
    again = clone(model).set_params(intervention__delta=0.4).fit(X, y, **survey_design(len(X)))
    np.testing.assert_allclose(curve.plot().to_frame()[:3][again.effects_.columns], again.effects_)
    curve.save(tmp_path / "curve.json")
    assert str(EffectCurve.load(tmp_path / "curve.json")) == str(curve)


def test_results_and_copies(case, tmp_path):
    model, X, _, name = case
    model.result().save(tmp_path / "result.json")
    assert str(Result.load(tmp_path / "result.json").summary()) == str(model.summary())
    light, new = pickle.loads(pickle.dumps(model.without_data())), study(name, 800, 1)[1:]
    pd.testing.assert_frame_equal(light.evaluate(*new), model.evaluate(*new))
    np.testing.assert_array_equal(light.predict(X), model.predict(X[["W1", "W2"]]))
    assert X["Z1"].to_numpy()[:1].tobytes() not in pickle.dumps(light)
    mean = model.means_.loc["intervened"]
    assert abs(model.predict(X).mean() - mean["estimate"]) < 3 * mean["std_error"]
    assert np.isfinite(nuisance_scorer(light, *new))


def test_new_rows_in_parts_and_the_fits_own():
    model, X, y = study("relapse", 800, method="onestep", stabilize=False)
    whole = model.fit(X, y).evaluate(X, y)
    # The second path is drawn afresh, and the total has none.
    np.testing.assert_allclose(whole.loc["total"], model.effects_.loc["total"], rtol=1e-6)
    rows = dd.from_pandas(X.join(y), npartitions=3)
    np.testing.assert_allclose(model.evaluate(rows[list(X)], rows[list(y)]), whole, rtol=1e-6)


def test_subgroups_average_to_the_whole():
    model, X, y = study(method="onestep")
    by_group = model.fit(X, y).effects_by(X["W1"] > 0)["estimate"].unstack()
    shares = (X["W1"] > 0).value_counts(normalize=True)
    assert (shares @ by_group)["total"] == pytest.approx(model.total_effect_)
    assert len(model.effect_modifiers("W1")) == 6
    assert len(ConditionalEffects(model, "linear").fit(X, y).predict(X)) == len(X)


def test_ratios_and_pooling():
    fits = [fitted("weekly_dose", seed=seed) for seed in (0, 1)]
    ratios = fits[0].effects_table("ratio")["estimate"]
    assert ratios["direct"] * ratios["indirect"] == pytest.approx(ratios["total"])
    pooled = pool(fits)["estimate"]
    np.testing.assert_allclose(pooled, np.mean([x.effects_["estimate"] for x in fits], axis=0))
    other = fitted("weekly_dose", seed=1, intervention=[None, *[MTPShift(1)] * 3])
    with pytest.raises(ValueError, match="intervention"):
        pool([fits[0], other])


def test_a_search_in_a_pipeline_fits_the_nuisances_once(tmp_path, monkeypatch):
    model, X, y = study(memory=str(tmp_path))
    grid = {"longitudinalmediation__intervention__delta": [0.3, 3]}
    scorer = effect_scorer("total", greater_is_better=True)
    search = GridSearchCV(make_pipeline(FunctionTransformer(), model), grid, cv=2)
    assert [*search.fit(X, y).best_params_.values()] == [3]
    uncached = clone(model).set_params(intervention=IPSI(3), memory=None).fit(X, y)
    monkeypatch.setattr(factors, "fit_block_law", None)
    cached = clone(model).set_params(intervention=IPSI(3)).fit(X, y)
    assert_same_effects(cached, uncached)
    assert scorer(cached, *study(seed=1)[1:]) > 0


def test_jobs_and_progress_change_no_number(capsys):
    with joblib.parallel_config("threading"):
        assert_same_effects(fitted(), fitted(n_jobs=2, verbose=1))
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize("method", ["onestep", "plugin", "ipw"])
def test_methods_agree(method):
    ours, theirs = fitted(n=2000, method=method).effects_, fitted(n=2000).effects_
    assert ((ours - theirs)["estimate"].abs() < 2 * theirs["std_error"]).all()


def test_labels_frames_and_known_chances():
    model, X, y = study(classifier=LogisticRegression(), regressor=LinearRegression())
    expected = model.fit(X, y).effects_["estimate"]
    labels = {name: X[name].map({0: "off", 1: "on"}) for name in X.filter(like="A")}
    model.set_params(intervention=IPSI(2.5, level="on"), learner_input="array")
    np.testing.assert_allclose(
        model.fit(X.assign(**labels), y).effects_["estimate"], expected, atol=5e-3
    )
    model.set_params(intervention=IPSI(2.5), learner_input="frame").fit(X, y)
    assert model.nuisance_models_["outcome"][0].feature_names_in_.tolist() == list(X)
    with pytest.warns(UserWarning, match="At visit 1: KnownPropensity expects"):
        model.set_params(
            exposure_learner=KnownPropensity(0.8),
            accepted_findings=["overlap", "poor_learner", "unbalanced"],
        ).fit(X, y)
