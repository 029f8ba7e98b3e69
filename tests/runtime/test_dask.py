"""On a cluster of two worker processes."""

import os
from pathlib import Path

import dask
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV

from benchmarks.cost.cluster import scheduler_traffic
from sklearn_medshift import MTPShift
from sklearn_medshift.datasets import make_mediation
from tests.helpers import assert_same_effects, fit, model_for
from tests.over_time.studies import fitted


@pytest.fixture(scope="module")
def client():
    workers = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with (
        LocalCluster(**workers, dashboard_address=None) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def on_cluster(client):
    return lambda: joblib.parallel_config(backend="dask", client=client)


class Watched(LinearRegression):
    """Logs its process, and how many jobs joblib would give a forest in its place."""

    def __init__(self, log=None):
        super().__init__()
        self.log = log

    def fit(self, X, y, sample_weight=None):
        with open(self.log, "a") as file:
            print(os.getpid(), joblib.effective_n_jobs(None), file=file)
        return super().fit(X, y, sample_weight)


@pytest.mark.parametrize("n_jobs", [-1, None])
def test_workers_fit_on_one_core_each_and_give_the_serial_numbers(
    client, on_cluster, tmp_path, n_jobs
):
    study = make_mediation("dose", 2500, random_state=0)
    X = study.data.assign(Z1=study.data["Z1"].mask(study.data.index % 9 == 0))
    model = model_for(
        study, MTPShift(0.5), missing="adjust", cv=2, outcome_learner=Watched(tmp_path / "serial")
    )
    serial = model.fit(X, study.target).effects_
    with on_cluster():
        model.set_params(outcome_learner=Watched(tmp_path / "log"), n_jobs=n_jobs).fit(
            X, study.target
        )
    processes, jobs = np.loadtxt(tmp_path / "log").T
    assert set(processes) <= set(client.run(os.getpid).values())
    assert jobs.tolist() == [1, 1]
    np.testing.assert_allclose(model.effects_, serial, atol=1e-12)


def test_a_search_spreads_its_fits_and_they_spread_nothing(on_cluster, tmp_path):
    study = make_mediation("no_intermediate", 300, random_state=0)
    model = model_for(study, regressor=Watched(tmp_path / "log"), n_jobs=-1, cv=2)
    with on_cluster():
        GridSearchCV(model, {"intervention__delta": [2, 3]}, cv=2, n_jobs=-1, refit=False).fit(
            study.data, study.target
        )
    processes, jobs = np.loadtxt(tmp_path / "log").T
    assert os.getpid() not in processes
    assert (jobs == 1).all()


def test_the_data_are_sent_for_each_stage_and_not_for_each_task(client, on_cluster):
    study = make_mediation("no_intermediate", 20_000, random_state=0)
    serial = model_for(study, n_repeats=2).fit(study.data, study.target)
    with on_cluster(), scheduler_traffic(client) as traffic:
        spread = model_for(study, n_repeats=2, n_jobs=-1).fit(study.data, study.target)
    n_tasks = 2 * 5 * 9
    assert traffic["to workers"] < n_tasks / 4 * (
        study.data.to_numpy().nbytes + study.target.nbytes
    )
    assert_same_effects(spread, serial, tolerance=1e-12)


class Dying(LinearRegression):
    """Once `flag` names a file, the first worker to predict over 20 times dies."""

    flag = None

    def predict(self, X):
        if self.flag and os.getpid() != self.home and not Path(self.flag).exists():
            type(self).calls = getattr(type(self), "calls", 0) + 1
            if type(self).calls > 20:
                Path(self.flag).touch()
                os._exit(1)
        return super().predict(X)


def test_evaluate_survives_the_loss_of_a_worker(client, tmp_path):
    model, new = (
        fit("many_intermediates", n=1000, outcome_learner=Dying(), cv=2),
        make_mediation("many_intermediates", 2000, 1),
    )
    frame = new.data.assign(y=new.target, weight=np.linspace(1, 3, 2000), town=np.arange(2000) % 70)
    frame.to_parquet(tmp_path / "rows.parquet", row_group_size=170)

    def table(frame):
        return model.evaluate(frame[list(new.data)], frame["y"], frame["weight"], frame["town"])

    expected, rows = table(frame), dd.read_parquet(tmp_path / "rows.parquet", split_row_groups=True)
    with client.as_current():
        pd.testing.assert_frame_equal(
            table(rows.repartition(npartitions=3)), expected, rtol=0, atol=1e-9
        )
        for learner in model.nuisance_models_["outcome"]:
            learner.flag, learner.home = str(tmp_path / "died"), os.getpid()
        pd.testing.assert_frame_equal(table(rows), expected, rtol=0, atol=1e-9)
    assert (tmp_path / "died").exists()
    client.wait_for_workers(2, timeout=60)


def test_several_visits_on_the_cluster(on_cluster):
    with on_cluster():
        spread = fitted(n_jobs=-1)
    assert_same_effects(spread, fitted())


def test_a_fit_on_partitions_survives_the_loss_of_a_worker(client, tmp_path):
    study = make_mediation("no_intermediate", 4000, 1)
    study.data.assign(y=study.target).to_parquet(tmp_path / "rows.parquet", row_group_size=200)
    rows = dd.read_parquet(tmp_path / "rows.parquet", split_row_groups=True)
    learner = Mortal(str(tmp_path / "died"), os.getpid())
    model = model_for(study, outcome_learner=learner, cv=2)
    with dask.config.set({"sklearn_medshift.training_rows": 1500}):
        expected = model.fit(rows.drop(columns="y"), rows["y"]).effects_
        with client.as_current():
            model.fit(rows.drop(columns="y"), rows["y"])
    assert (tmp_path / "died").exists()
    pd.testing.assert_frame_equal(model.effects_, expected, rtol=0, atol=1e-9)


class Mortal(Dying):
    def __init__(self, flag=None, home=None):
        super().__init__()
        self.flag, self.home = flag, home
