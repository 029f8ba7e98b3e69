import os
from pathlib import Path

import numpy as np
import pytest
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from threadpoolctl import threadpool_info

from sklearn_medshift import IPSI, MTPShift, StudyWarning
from sklearn_medshift._runtime import cache
from sklearn_medshift._runtime.fingerprint import fingerprint
from sklearn_medshift.datasets import make_mediation
from tests.helpers import RECORDING, Recording, assert_same_effects, fit, model_for

STUDY = make_mediation("no_intermediate", 200, 0)


class Logging(LinearRegression):
    """Appends its process and thread count to a file, so that workers can be counted."""

    def __init__(self, path=None):
        super().__init__()
        self.path = path

    def fit(self, X, y):
        threads = max(p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas")
        with Path(self.path).open("a") as log:
            log.write(f"{os.getpid()} {threads}\n")
        return super().fit(X, y)


def read(log):
    return np.loadtxt(log, int, ndmin=2)


def test_n_jobs_does_not_change_the_numbers():
    settings = {"classifier": "auto", "regressor": "auto", "cv": 2}
    serial, parallel = (fit("dose", MTPShift(0.5), n_jobs=n, **settings) for n in (None, 2))
    assert_same_effects(serial, parallel, tolerance=1e-12)


@pytest.mark.parametrize(("n_jobs", "random_state"), [(None, 0), (None, None), (2, None)])
def test_a_cached_search_over_five_deltas_fits_as_often_as_over_one(tmp_path, n_jobs, random_state):
    counts = []
    for deltas in [2], [0.25, 0.5, 1, 2, 4]:
        log, memory = tmp_path / f"log{len(deltas)}", tmp_path / f"cache{len(deltas)}"
        model = model_for(STUDY, regressor=Logging(log), memory=memory, random_state=random_state)
        search = GridSearchCV(model, {"intervention__delta": deltas}, cv=3, n_jobs=n_jobs)
        search.fit(STUDY.data, STUDY.target)
        counts.append(len(read(log)))
    assert counts == [(3 + 1) * 5 * 3] * 2


def fits_made(memory, X=STUDY.data, y=STUDY.target, design=None, **parameters):
    Recording.reset()
    model_for(STUDY, **RECORDING | {"memory": memory} | parameters).fit(X, y, **design or {})
    return len(Recording.fits)


@pytest.mark.parametrize(
    "change",
    [
        {"X": STUDY.data.assign(W1=STUDY.data["W1"].mask(STUDY.data.index == 7, 0.0))},
        {"y": STUDY.target.iloc[::-1].to_numpy()},
        {"design": {"sample_weight": np.linspace(1, 2, 200)}},
        {"design": {"groups": np.arange(200) // 2}},
        {"mediators": ["Z1", "Z2"]},
        {"exposure_learner": "linear"},
        {"cv": 4},
        {"random_state": 1},
    ],
)
def test_any_change_is_a_miss(tmp_path, change):
    assert fits_made(tmp_path) == 25
    assert fits_made(tmp_path, method="onestep", baseline="null") == 0
    assert fits_made(tmp_path, **change) >= 20


def test_another_version_is_a_miss(tmp_path, monkeypatch):
    fits_made(tmp_path)
    monkeypatch.setattr(cache, "software", lambda: "another")
    assert fits_made(tmp_path) == 25


def test_learners_with_lambdas_are_told_apart(tmp_path):
    def power(exponent):
        return make_pipeline(FunctionTransformer(lambda X: X**exponent), LinearRegression())

    assert [fits_made(tmp_path, outcome_learner=power(k)) for k in (1, 1, 3)] == [20, 0, 20]


@pytest.mark.filterwarnings("ignore:A damaged entry")
@pytest.mark.parametrize("damage", ["truncate", "flip"])
def test_a_damaged_entry_is_refitted(tmp_path, damage):
    first = model_for(STUDY, memory=str(tmp_path), **RECORDING).fit(STUDY.data, STUDY.target)
    (entry,) = tmp_path.rglob("output.pkl")
    content = bytearray(entry.read_bytes())
    content[len(content) // 2] ^= 0xFF
    entry.write_bytes(content[:100] if damage == "truncate" else content)
    assert [fits_made(tmp_path), fits_made(tmp_path)] == [25, 0]
    assert_same_effects(first, model_for(STUDY, **RECORDING).fit(STUDY.data, STUDY.target))


def test_a_local_class_that_keeps_a_log_hits_and_its_code_counts(tmp_path):
    log, count = [], 0

    def make(scale):
        class Local(LinearRegression):
            def fit(self, X, y):
                nonlocal count
                count += 1
                log.append(len(y))
                return super().fit(X, scale * y)

        return Local()

    first, counts = make(1.0), []
    for learner, seed in (first, 0), (first, 0), (make(1.0), 0), (make(0.5), 0), (first, 1):
        fits_made(tmp_path, outcome_learner=learner, random_state=seed)
        counts.append((count, len(log)))
    assert counts == [(5, 5), (5, 5), (5, 5), (10, 10), (15, 15)]


def test_a_learner_that_cannot_be_stored_is_fitted_with_a_warning(tmp_path):
    class Unstorable(LinearRegression):
        def fit(self, X, y):
            self.made_here_ = lambda: None
            return super().fit(X, y)

    with pytest.warns(UserWarning, match="memory is not used"):
        assert fits_made(tmp_path, outcome_learner=Unstorable()) == 20


def test_class_constants_and_frozen_fits_count_but_class_counters_do_not():
    def make(shrinkage):
        class Local(LinearRegression):
            factor, n_fits = shrinkage, 0

            def fit(self, X, y):
                type(self).n_fits += 1
                return super().fit(X, self.factor * y)

        return Local

    used = make(1)
    used().fit([[0], [1]], np.array([0, 1]))
    assert fingerprint(used()) == fingerprint(make(1)()) != fingerprint(make(2)())
    frozen = [FrozenEstimator(LinearRegression().fit([[0], [1]], [0, k])) for k in (1, 2)]
    assert fingerprint(frozen[0]) != fingerprint(frozen[1])


@pytest.mark.parametrize(("law", "change"), [("no_intermediate", IPSI(2)), ("dose", MTPShift(0.5))])
def test_what_a_cached_search_puts_off_changes_no_number(tmp_path, law, change):
    study = make_mediation(law, 400, random_state=0)
    model = model_for(study, change, classifier="auto", regressor="auto", n_repeats=2, cv=2)
    results = []
    for scoring in None, lambda fitted, X, y: fitted.effects_.loc["total", "std_error"]:
        for memory in None, tmp_path:
            grid = {"intervention__delta": [0.3, 0.6], "memory": [memory]}
            search = GridSearchCV(
                model, grid, scoring=scoring, cv=2, refit=False, error_score="raise"
            )
            results.append(
                search.fit(study.data, study.target).cv_results_["mean_test_score"].tolist()
            )
    assert results[0] == results[1] != results[2] == results[3]


def test_a_cached_search_fits_one_repeat_of_each_fold_and_still_audits(tmp_path):
    model = model_for(
        STUDY, regressor=Logging(tmp_path / "log"), memory=tmp_path, n_repeats=3, covariates=None
    )
    search = GridSearchCV(model, {"intervention__delta": [0.5, 2]}, cv=2, refit=False)
    with pytest.warns(StudyWarning, match="one thing in two forms"):
        search.fit(STUDY.data.assign(copy=2 * STUDY.data["A"]), STUDY.target)
    assert len(read(tmp_path / "log")) == 2 * 5 * 3
