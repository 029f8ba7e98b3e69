"""The cache never gives another learner's answer, and never fails a fit."""

import functools

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Lasso, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.tree import DecisionTreeRegressor
from xgboost import XGBRegressor

from sklearn_medshift import ExponentialTilt, MTPShift, StudyWarning
from sklearn_medshift._grid import crossfit
from sklearn_medshift._runtime import cache
from sklearn_medshift.datasets import make_mediation
from tests.helpers import AUTO, assert_same_effects, fit, model_for

STUDY = make_mediation("no_intermediate", 200, 0)
PENALTY = pd.Series([1.0])

pytestmark = pytest.mark.filterwarnings("error:memory is not used")


@pytest.fixture
def is_fitted_afresh(monkeypatch, tmp_path):
    """Fit with the cache, and say whether the nuisances were fitted."""
    calls, original = [], crossfit.fit_repeats
    monkeypatch.setattr(crossfit, "fit_repeats", lambda *given: calls.append(1) or original(*given))

    def run(X=STUDY.data, y=STUDY.target, design=None, study=STUDY, **parameters):
        calls.clear()
        run.model = model_for(study, **{"memory": tmp_path, "cv": 2} | parameters)
        run.model.fit(X, y, **design or {})
        return bool(calls)

    return run


@pytest.mark.parametrize(
    "learners",
    [
        AUTO,
        {"regressor": LGBMRegressor(n_estimators=3)},
        {"regressor": XGBRegressor(n_estimators=3)},
        {"regressor": GridSearchCV(Pipeline([("step", Ridge())]), {"step": [Ridge(2)]}, cv=2)},
        {"regressor": make_pipeline(FunctionTransformer(np.arcsinh), Ridge())},
    ],
)
def test_presets_and_installed_learners_hit(is_fitted_afresh, learners):
    assert is_fitted_afresh(**learners)
    first = is_fitted_afresh.model
    assert not is_fitted_afresh(**learners)
    assert_same_effects(first, is_fitted_afresh.model, tolerance=0)


@pytest.mark.parametrize(
    "change",
    [
        {"X": STUDY.data.assign(W1=STUDY.data["W1"].mask(STUDY.data.index == 7, 0.0))},
        {"y": STUDY.target.iloc[::-1].to_numpy()},
        {"design": {"sample_weight": np.linspace(1, 2, 200)}},
        {"design": {"groups": np.arange(200) // 2}},
        {"mediators": ["Z1", "Z2"]},
        {"exposure_learner": "linear"},
        {"regressor": Ridge(2)},
        {"cv": 4},
        {"random_state": 1},
    ],
)
def test_any_change_is_a_miss(is_fitted_afresh, change):
    assert is_fitted_afresh(regressor=Ridge())
    assert not is_fitted_afresh(regressor=Ridge(), method="onestep", baseline="null")
    assert is_fitted_afresh(**{"regressor": Ridge()} | change)


def test_another_version_is_a_miss(is_fitted_afresh, monkeypatch):
    is_fitted_afresh(regressor=Ridge())
    monkeypatch.setattr("sklearn.__version__", "another")
    assert is_fitted_afresh(regressor=Ridge())
    monkeypatch.setattr(cache, "software", lambda: "another")
    assert is_fitted_afresh(regressor=Ridge())


@pytest.mark.parametrize("kind", [LGBMRegressor, XGBRegressor, DecisionTreeRegressor])
def test_a_swapped_frozen_model_is_a_miss(is_fitted_afresh, kind):
    rng, settings = np.random.default_rng(0), {"verbose": -1} if kind is LGBMRegressor else {}
    for _ in range(2):
        learner = kind(max_depth=2, **settings).fit(rng.random((99, 8)), rng.random(99))
        assert is_fitted_afresh(outcome_learner=FrozenEstimator(learner))
        assert not is_fitted_afresh(outcome_learner=FrozenEstimator(learner))


class ReadsAGlobal(Ridge):
    def fit(self, X, y):
        self.alpha = PENALTY.add(0).iloc[0]
        return super().fit(X, y)


def shrunk(X):
    return X / PENALTY.iloc[0]


@functools.wraps(shrunk)
def decorated(X):
    return shrunk(X)


def behind(function):
    return make_pipeline(FunctionTransformer(function), Ridge())


@pytest.mark.parametrize(
    "learner",
    [
        ReadsAGlobal(),
        GridSearchCV(Pipeline([("step", Ridge())]), {"step": [ReadsAGlobal()]}, cv=2),
        behind(shrunk),
        behind(decorated),
        behind(lambda X: shrunk(X)),
        behind(functools.partial(shrunk)),
        behind(np.vectorize(shrunk)),
    ],
)
def test_ones_own_code_is_never_cached(learner, tmp_path):
    with pytest.warns(UserWarning, match="memory is not used.*not in an installed package"):
        cached = fit("no_intermediate", n=100, outcome_learner=learner, memory=tmp_path, cv=2)
    assert not list(tmp_path.rglob("output.pkl"))
    assert_same_effects(cached, fit("no_intermediate", n=100, outcome_learner=learner, cv=2))


def test_nor_is_a_memoised_function_or_a_learner_that_names_a_file():
    for learner in behind(functools.cache(shrunk)), LGBMRegressor(forced_splits=__file__):
        with pytest.raises(cache.NotCacheableError):
            cache.releases_in(learner)


@pytest.mark.parametrize(("n_jobs", "random_state"), [(None, 0), (2, None)])
def test_a_search_over_delta_fits_each_fold_once(tmp_path, n_jobs, random_state):
    model = model_for(STUDY, memory=tmp_path, random_state=random_state, cv=2)
    search = GridSearchCV(model, {"intervention__delta": [0.25, 1, 4]}, cv=3, n_jobs=n_jobs)
    search.fit(STUDY.data, STUDY.target)
    assert (
        len(list(tmp_path.rglob("output.pkl"))) == 3 + 1 + 3
    )  # the folds, the refit, the test rows


def test_a_searchs_candidate_is_a_whole_fit(tmp_path):
    seen = []

    def scorer(fitted, X, y):
        seen.append(dict(vars(fitted)))
        return fitted.score(X, y)

    model = model_for(STUDY, memory=tmp_path, n_repeats=2, covariates=None, cv=2)
    search = GridSearchCV(model, {"intervention__delta": [2]}, scoring=scorer, cv=2)
    with pytest.warns(StudyWarning, match="one thing in two forms"):
        search.fit(STUDY.data.assign(copy=2 * STUDY.data["A"]), STUDY.target)
    assert [each.keys() for each in seen] == [vars(search.best_estimator_).keys()] * 2
    assert len(seen[0]["effects_by_repeat_"]) == 2


@pytest.mark.parametrize("order", [1, -1])
def test_a_shift_and_a_tilt_share_one_entry(is_fitted_afresh, order):
    study = make_mediation("dose", 500, random_state=0)
    first, second = [MTPShift(0.5), ExponentialTilt(0.3)][::order]
    assert is_fitted_afresh(study.data, study.target, study=study, intervention=first)
    assert not is_fitted_afresh(study.data, study.target, study=study, intervention=second)
    assert_same_effects(is_fitted_afresh.model, fit("dose", second, cv=2))


@pytest.mark.filterwarnings("ignore:A damaged entry")
@pytest.mark.parametrize("damage", ["truncate", "flip"])
def test_a_damaged_entry_is_refitted(is_fitted_afresh, tmp_path, damage):
    is_fitted_afresh(memory=str(tmp_path))
    first, (entry,) = is_fitted_afresh.model, tmp_path.rglob("output.pkl")
    content = bytearray(entry.read_bytes())
    content[len(content) // 2] ^= 0xFF
    entry.write_bytes(content[:100] if damage == "truncate" else content)
    assert [is_fitted_afresh(), is_fitted_afresh()] == [True, False]
    assert_same_effects(first, is_fitted_afresh.model)


@pytest.mark.parametrize("damage", [b"\xff\xfe", b"# first line: x\n", b""])
def test_a_damaged_record_of_the_function_is_mended(
    is_fitted_afresh, tmp_path, damage, monkeypatch
):
    monkeypatch.setattr("joblib.memory._FUNCTION_HASHES", {})
    is_fitted_afresh()
    (record,) = tmp_path.rglob("func_code.py")
    record.write_bytes(damage)
    monkeypatch.setattr("joblib.memory._FUNCTION_HASHES", {})  # as in a new process
    assert [is_fitted_afresh(), is_fitted_afresh()] == [True, False]


def test_a_folder_that_cannot_be_written_costs_only_the_cache(tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(UserWarning, match="memory is not used"):
        assert_same_effects(fit(memory=tmp_path / "file/cache"), fit())


def test_a_cache_with_no_room_for_locks_is_still_read(is_fitted_afresh, tmp_path):
    (tmp_path / "sklearn_medshift_locks").touch()
    assert [is_fitted_afresh(), is_fitted_afresh()] == [True, False]


def test_a_learners_warning_comes_back_from_the_cache(is_fitted_afresh):
    for afresh in True, False:
        with pytest.warns(ConvergenceWarning, match="did not converge"):
            assert is_fitted_afresh(regressor=Lasso(1e-9, max_iter=1)) == afresh
