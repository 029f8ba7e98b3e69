import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from lightgbm import LGBMRegressor
from sklearn.exceptions import InconsistentVersionWarning
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from threadpoolctl import threadpool_info, threadpool_limits
from xgboost import XGBRegressor

from sklearn_medshift._crossfit.choice import gather_learners
from sklearn_medshift.datasets import make_mediation
from tests.helpers import fit, model_for


def prepared(learner, in_parallel):
    model = model_for(make_mediation(), regressor=learner)
    return gather_learners(model, None, in_parallel=in_parallel).regressor


@pytest.mark.parametrize(
    ("learner", "name"),
    [
        (LGBMRegressor(num_threads=8), "num_threads"),
        (LGBMRegressor(nthread=8), "nthread"),
        (XGBRegressor(nthread=8), "nthread"),
    ],
)
def test_other_names_for_threads_are_limited(learner, name):
    assert [prepared(learner, x).get_params()[name] for x in (True, False)] == [1, 8]
    assert learner.get_params()[name] == 8


def test_a_grids_candidates_and_values_are_limited():
    grid = {"model": [LGBMRegressor(), XGBRegressor(n_jobs=4)], "model__n_jobs": [2, 4]}
    search = prepared(GridSearchCV(Pipeline([("model", Ridge())]), grid), True)
    assert [each.n_jobs for each in search.param_grid["model"]] == [1, 1]
    assert search.param_grid["model__n_jobs"] == [1]
    assert grid["model__n_jobs"] == [2, 4]


def test_two_fits_in_two_threads_leave_the_process_as_it_was():
    entered, first_done = [threading.Event(), threading.Event()], threading.Event()

    class Waiting(Ridge):
        """The first fit in is the first out, which is the order that goes wrong."""

        def fit(self, X, y):
            entered[self.max_iter - 1].set()
            assert (entered[1] if self.max_iter == 1 else first_done).wait(60)
            warnings.warn(f"from {self.max_iter}", UserWarning, stacklevel=1)
            return super().fit(X, y)

    def threads():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    with threadpool_limits(2), warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        before = threads(), list(warnings.filters), warnings.showwarning
        with ThreadPoolExecutor(2) as pool:
            first = pool.submit(fit, "no_intermediate", outcome_learner=Waiting(max_iter=1))
            assert entered[0].wait(60)
            second = pool.submit(fit, "no_intermediate", outcome_learner=Waiting(max_iter=2))
            first.result()
            warnings.warn("meanwhile", UserWarning, stacklevel=1)
            first_done.set()
        assert (threads(), warnings.filters, warnings.showwarning) == before
        warnings.warn("afterwards", UserWarning, stacklevel=1)
    assert [str(each.message)[:6] for each in shown] == ["from 1", "meanwh", "from 2", "afterw"]
    assert [len(each.result().summary().warnings) for each in (first, second)] == [1, 1]


class Remarks(Ridge):
    def fit(self, X, y):
        versions = {"current_sklearn_version": "2", "original_sklearn_version": "1"}
        warnings.warn(InconsistentVersionWarning(estimator_name="PCA", **versions), stacklevel=1)
        return super().fit(X, y)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_a_warning_with_arguments_of_its_own_comes_back_whole(n_jobs):
    with pytest.warns(InconsistentVersionWarning, match="PCA") as caught:
        fit("no_intermediate", outcome_learner=Remarks(), n_jobs=n_jobs)
    assert [each.message.estimator_name for each in caught] == ["PCA"]


def test_a_filter_by_module_still_matches():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", module=Remarks.__module__)
        assert len(fit("no_intermediate", outcome_learner=Remarks()).summary().warnings) == 1
