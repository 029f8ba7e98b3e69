"""A fit on Dask collections: its time and memory from Parquet, and its coverage."""

import time
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from scipy.special import expit

from sklearn_medshift import InterventionalMediation, StudyWarning

from .cost.timed import peak
from .harness import against, calibration, options, report, simulate

PART_ROWS, FORCED_ROWS = 250_000, 20_000
# The effects of the law in `draw`, in which W2 has a mean of 0 and W4 one of 0.3.
TRUTH = 0.5, 0.4 * (1 + 0.5 * 0.3), 0.96


def draw(n, seed):
    """The exposure and the outcome both bend and jump, so that the learners are never right."""
    rng = np.random.default_rng(seed)
    w1, w2, w3 = rng.normal(size=(3, n))
    w4, site = 1 * (rng.random(n) < 0.3), rng.integers(6, size=n)
    confounding = np.sin(1.5 * w1) + 0.6 * (w2 > 0.5) * w3.clip(-2, 2) + 0.15 * site - 0.4
    a = 1 * (rng.random(n) < expit(0.7 * confounding))
    z = 0.4 * a + 0.4 * np.abs(w3) + 0.3 * w1 + rng.normal(size=n)
    y = a * (0.5 + 0.3 * w2) + z * (1 + 0.5 * w4) + confounding + rng.normal(size=n)
    rows = pd.DataFrame({"W1": w1, "W2": w2, "W3": w3, "W4": w4, "A": a, "Z": z, "y": y})
    return rows.assign(site=pd.Categorical.from_codes(site, list("abcdef")))


def fit(rows, seed):
    model = InterventionalMediation(exposure="A", mediators="Z", random_state=seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", StudyWarning)
        model.fit(rows.drop(columns="y"), rows["y"])
    return model, [getattr(x.message, "kind", "") for x in caught if hasattr(x.message, "kind")]


def one_sample(seed):
    rows = dd.from_pandas(draw(1_000_000, [seed, 1]), npartitions=4)
    with dask.config.set({"sklearn_medshift.training_rows": FORCED_ROWS, "scheduler": "sync"}):
        model, kinds = fit(rows, seed)
    return against(model.effects_, TRUTH, rows="1,000,000", warned=" ".join(kinds))


def coverage(settings):
    rows = simulate("partitioned", one_sample, [()], settings)
    note = f"{settings.samples} samples, of which {(rows['warned'] != '').mean():.0%} warn."
    report("partitioned coverage", calibration(rows, ["rows"]), settings, note)


def scale(settings):
    """Each size gets new workers, and the sizes rise, since a process's peak never falls."""
    table, workers = [], {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "2GB"}
    with TemporaryDirectory() as folder:
        paths = [Path(folder, f"{j}.parquet") for j in range(50_000_000 // PART_ROWS)]
        for j, path in enumerate(paths):
            draw(PART_ROWS, [j, 2]).to_parquet(path)
        for count in len(paths) // 10, len(paths):
            cluster = LocalCluster(**workers, host="127.0.0.1", dashboard_address=None)
            with cluster, Client(cluster) as client:
                start = time.perf_counter()
                model, kinds = fit(dd.read_parquet(paths[:count]), 0)
                seconds, of_worker = time.perf_counter() - start, max(client.run(peak).values())
            effects = model.effects_
            errors = (effects["estimate"] - np.array(TRUTH)) / effects["std_error"]
            row = {
                "rows": f"{count * PART_ROWS:,}",
                "trained on": f"{len(model._analysis.study.sample):,}",
                "seconds": f"{seconds:.0f}",
                "peak GB of a worker": f"{of_worker:.2f}",
                "of the client": f"{peak():.2f}",
                "largest error, in SE": f"{errors.abs().max():.1f}",
                "warnings": " ".join(kinds) or "none",
            }
            table.append(row)
    report("partitioned scale", pd.DataFrame(table), settings)


def agreement(settings):
    rows = draw(600_000, 3)
    whole, spread = (fit(x, 0)[0].effects_ for x in (rows, dd.from_pandas(rows, npartitions=6)))
    table = pd.DataFrame(
        {
            "difference, in SE": (spread["estimate"] - whole["estimate"]) / whole["std_error"],
            "ratio of the SEs": spread["std_error"] / whole["std_error"],
        }
    )
    report("partitioned agreement", table.round(2).reset_index(names="effect"), settings)


PARTS = {part.__name__: part for part in (scale, coverage, agreement)}

if __name__ == "__main__":
    settings = options(__doc__, samples=60, parts=PARTS)
    for name in settings.only:
        PARTS[name](settings)
