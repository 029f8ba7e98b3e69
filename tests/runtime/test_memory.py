import threading

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from joblib.parallel import ParallelBackendBase
from sklearn.linear_model import Ridge

from sklearn_medshift import IPSI, LongitudinalMediation
from sklearn_medshift._crossfit import engine
from sklearn_medshift._data.study import Study
from sklearn_medshift._grid import tables
from sklearn_medshift._runtime import workers
from tests.helpers import LINEAR, assert_same_effects, fit

GB = 1e9


class Remote(ParallelBackendBase):
    def effective_n_jobs(self, n_jobs):
        return 100

    def submit(self, *arguments, **keywords):
        raise AssertionError("nothing is run")

    apply_async = submit


@pytest.mark.parametrize(
    ("n_jobs", "room", "expected"),
    [(4, 3, 1), (4, 6, 2), (4, 8.5, 3), (4, 20, 4), (4, float("inf"), 4), (None, 3, None)],
)
def test_workers_are_as_many_as_fit(monkeypatch, n_jobs, room, expected):
    monkeypatch.setattr(workers, "available_memory", lambda: room * GB)
    assert workers.jobs_that_fit(n_jobs, 3 * GB, 2 * GB) == expected


def test_joblibs_own_count_is_limited_too_but_not_another_machines(monkeypatch):
    monkeypatch.setattr(workers, "available_memory", lambda: 6 * GB)
    with parallel_config("threading", n_jobs=4):
        assert workers.jobs_that_fit(None, 3 * GB, 2 * GB) == 2
    with parallel_config(Remote()):
        assert workers.jobs_that_fit(-1, 3 * GB, 2 * GB) == -1


def test_a_fit_with_room_for_one_learner_runs_one_at_a_time(monkeypatch):
    used = set()

    class Watched(Ridge):
        def fit(self, X, y, sample_weight=None):
            used.add(threading.get_ident())
            return super().fit(X, y, sample_weight)

    serial = fit(regressor=Watched())
    monkeypatch.setattr(tables, "_FEATURE_COPIES", 100_000)  # some GB for each learner
    monkeypatch.setattr(engine, "require_memory", lambda *_: None)
    for room, threads in (1.5, 1), (1000, 2):
        used.clear()
        monkeypatch.setattr(workers, "available_memory", lambda room=room: room * GB)
        with parallel_config("threading"):
            model = fit(regressor=Watched(), n_jobs=2)
        assert model._analysis.engine.n_jobs == threads
        assert threads > 1 or used == {threading.get_ident()}
        assert model.n_jobs == 2
        assert_same_effects(serial, model, tolerance=0)


@pytest.mark.parametrize(("room", "cause"), [(0.001, "Reading 2,000 rows"), (0.05, "40 visits")])
def test_many_visits_are_refused_before_they_are_copied(monkeypatch, room, cause):
    X = pd.DataFrame(np.random.default_rng(0).integers(2, size=(2000, 80))).add_prefix("x")
    model = LongitudinalMediation(IPSI(2), exposure=[*X][::2], mediators=[*X][1::2], **LINEAR)
    monkeypatch.setattr(workers, "available_memory", lambda: room * GB)
    monkeypatch.delattr(Study, "of_exposure")
    with pytest.raises(ValueError, match=cause):
        model.fit(X, X.sum(axis=1))


def test_a_curve_that_cannot_be_held_is_refused(monkeypatch):
    model = fit()
    monkeypatch.setattr(workers, "available_memory", lambda: 0.01 * GB)
    assert len(model.effect_curve([0.5, 1, 2]).to_frame()) == 9
    with pytest.raises(ValueError, match=r"A curve of 5,000 points.*fewer deltas"):
        model.effect_curve(np.linspace(0.5, 2, 5000))
