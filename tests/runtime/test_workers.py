import os
import threading
import warnings

import pytest
from joblib import parallel_config
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.linear_model import Ridge
from xgboost import XGBRegressor

from sklearn_medshift import MTPShift
from sklearn_medshift._crossfit import folds
from sklearn_medshift._crossfit.choice import Learners
from sklearn_medshift._runtime.notices import recording_warnings
from sklearn_medshift._runtime.workers import Runner, Task
from tests.helpers import assert_same_effects, fit

RUNNERS = {
    "serial": Runner(1),
    "threads": Runner(2, "threads"),
    "processes": Runner(2),
}


def tasks_of(*calls):
    return [Task(f"task {j}", function, tuple(rest)) for j, (function, *rest) in enumerate(calls)]


def processes_used(run):
    return set(run(tasks_of([os.getpid], [os.getpid])))


def test_only_known_learners_run_in_threads_and_only_by_default(monkeypatch):
    presets, own = (
        fit(**learners)._analysis.specification for learners in ({}, {"regressor": Ridge()})
    )
    assert os.getpid() not in processes_used(presets.runner(2))
    monkeypatch.setattr(folds, "_ROWS_FOR_THREADS", 0)
    assert processes_used(presets.runner(2)) == {os.getpid()}
    assert os.getpid() not in processes_used(own.runner(2))
    with parallel_config("loky"):
        assert os.getpid() not in processes_used(presets.runner(2))
    with parallel_config("threading"):
        assert processes_used(own.runner(2)) == {os.getpid()}


@pytest.mark.filterwarnings("ignore::sklearn_medshift.StudyWarning")
def test_boosters_in_threads_are_quiet_and_give_the_same_numbers(monkeypatch, capfd):
    monkeypatch.setattr(folds, "_ROWS_FOR_THREADS", 0)
    learners = {
        "classifier": LGBMClassifier(n_estimators=5, subsample=0.5, subsample_freq=1),
        "regressor": XGBRegressor(n_estimators=5, subsample=0.5),
    }
    serial, shared = (fit("ordinal", MTPShift(1), n_jobs=n_jobs, **learners) for n_jobs in (1, 2))
    assert processes_used(shared._analysis.specification.runner(2)) == {os.getpid()}
    assert_same_effects(serial, shared, tolerance=0)
    assert capfd.readouterr() == ("", "")


def test_a_booster_with_the_users_own_code_is_not_known():
    class Mine(LGBMRegressor):
        pass

    for regressor in Mine(), LGBMRegressor(objective=lambda y, scores: (scores - y, y * 0 + 1)):
        assert not Learners("auto", regressor, {}).suit_threads


@pytest.mark.parametrize("kind", RUNNERS)
def test_a_failure_is_raised_by_its_own_name(kind):
    tasks = tasks_of([abs, 1], [int, "x"], [abs, 2])
    with pytest.raises(RuntimeError, match=r"failed on task 1\. ValueError"):
        RUNNERS[kind](tasks)


def test_threads_bring_warnings_home_and_leave_the_filters_as_they_were():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BytesWarning)
            first_in.set()
            assert second_in.wait(60)
        first_out.set()

    def second():
        """It puts back the first one's filter, which nobody would then take away."""
        assert first_in.wait(60)
        with warnings.catch_warnings():
            second_in.set()
            assert first_out.wait(60)
        warnings.warn("from a thread", UserWarning, stacklevel=1)

    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        before = list(warnings.filters), warnings.showwarning
        with recording_warnings():
            Runner(2, "threads")(tasks_of([first], [second]))
        assert (warnings.filters, warnings.showwarning) == before
    assert [str(each.message) for each in shown] == ["from a thread (first seen on task 1)"]


@pytest.mark.parametrize("kind", RUNNERS)
def test_results_come_in_order(kind):
    assert RUNNERS[kind](tasks_of(*([pow, j, 2] for j in range(9)))) == [j**2 for j in range(9)]


def test_n_jobs_does_not_change_the_numbers():
    settings = {"classifier": "auto", "regressor": "auto", "cv": 2}
    serial, parallel = (fit("dose", MTPShift(0.5), n_jobs=n, **settings) for n in (None, 2))
    assert_same_effects(serial, parallel, tolerance=1e-12)
