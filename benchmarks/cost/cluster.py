"""On a Dask cluster of two processes, a fit's traffic and `evaluate`."""

import time
import warnings
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from distributed.comm import tcp
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

from sklearn_medshift import IPSI, StochasticInterventionalMediation
from sklearn_medshift.datasets import make_mediation

from ..harness import options, report
from .timed import peak

PART_ROWS = 250_000


def model_of(study, **settings):
    return StochasticInterventionalMediation(IPSI(2), **study.roles, random_state=0, **settings)


def two_workers():
    """With a limit, Dask moves the clusters' sums to disk when they would pass it."""
    return LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit="1.5GB",
        host="127.0.0.1",
        dashboard_address=None,
    )


@contextmanager
def scheduler_traffic(client):
    """Bytes that a scheduler in this process writes: to the client, and to the workers."""
    traffic, write = {"to the client": 0, "to workers": 0}, tcp.TCP.write

    async def counted(comm, *arguments, **keywords):
        size, name = await write(comm, *arguments, **keywords), str(comm.name)
        if comm.peer_address != client.scheduler.address:
            peers = client.cluster.scheduler.workers
            to_worker = comm.peer_address in peers or "worker" in name.lower()
            traffic["to workers" if to_worker else "to the client"] += size
        return size

    with patch.object(tcp.TCP, "write", counted):
        yield traffic


def traffic():
    study = make_mediation("no_intermediate", 150_000, 0)
    size, trees = (
        study.data.to_numpy().nbytes + study.target.nbytes,
        {"n_estimators": 5, "max_depth": 8},
    )
    forests = {
        "classifier": RandomForestClassifier(**trees),
        "regressor": RandomForestRegressor(**trees),
    }
    with two_workers() as cluster, Client(cluster) as client:
        for name, learners in ("the defaults", {}), ("forests", forests):
            with joblib.parallel_config(backend="dask"), scheduler_traffic(client) as sent:
                model_of(study, n_jobs=-1, **learners).fit(study.data, study.target)
            yield (
                f"sent to workers / the data's {size / 1e6:.0f} MB, a fit with {name}",
                sent["to workers"] / size,
                "",
            )
            yield "its results / the data", sent["to the client"] / size, ""


def evaluate():
    study, taken = make_mediation("no_intermediate", 200_000, 0), {}
    model = model_of(study).fit(study.data, study.target)
    with TemporaryDirectory() as folder, two_workers() as cluster, Client(cluster) as client:
        paths = [Path(folder, f"{j}.parquet") for j in range(10_000_000 // PART_ROWS)]
        for j, path in enumerate(paths):
            part = make_mediation("no_intermediate", PART_ROWS, 1 + j)
            users = np.random.default_rng(j).integers(2_000_000, size=PART_ROWS)
            part.data.assign(y=part.target, user=users).to_parquet(path)
        for count, clustered in (2, False), (10, False), (40, False), (40, True):
            rows, start = dd.read_parquet(paths[:count]), time.perf_counter()
            model.evaluate(
                rows[list(study.data)], rows["y"], groups=rows["user"] if clustered else None
            )
            taken[count, clustered] = time.perf_counter() - start, max(client.run(peak).values())
    yield "`evaluate`, 10 million rows from Parquet: seconds", taken[40, False][0], ""
    yield (
        "those seconds / those of 2.5 million",
        taken[40, False][0] / taken[10, False][0],
        "about 4",
    )
    yield "peak GB of a worker", taken[40, False][1], 1.5
    yield "the same rows in 2 million clusters: seconds", taken[40, True][0], ""
    yield "peak GB of a worker", taken[40, True][1], 1.5


PARTS = {part.__name__: part for part in (traffic, evaluate)}

if __name__ == "__main__":
    settings = options(__doc__, parts=PARTS)
    warnings.simplefilter("ignore")
    rows = [
        (what, f"{value:.2f}", str(limit))
        for name in settings.only
        for what, value, limit in PARTS[name]()
    ]
    report("cluster", pd.DataFrame(rows, columns=["measure", "result", "limit"]), settings)
