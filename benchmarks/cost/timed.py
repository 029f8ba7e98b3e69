"""Time one fit in a process of its own: `python timed.py FOLDER WORK SETTINGS`.

The package is imported from FOLDER, so that another commit can be timed in the same run.
"""

import json
import re
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy.special import expit


def made(n, covariates=4, intermediate=0, categories=0, mediators=1, censored=False):
    rng = np.random.default_rng(0)
    w = rng.normal(size=(n, covariates))
    a = rng.binomial(1, expit(0.5 * w[:, 0]))
    between = 0.3 * a[:, None] + 0.3 * w[:, [1]] + rng.normal(size=(n, intermediate))
    shared = 0.3 * between[:, :2].sum(axis=1)
    z = 0.5 * a + 0.3 * w[:, 0] + shared + rng.normal(size=n)
    X = pd.DataFrame(w).add_prefix("W").join(pd.DataFrame(between).add_prefix("L")).assign(A=a, Z=z)
    y = a + z + w[:, 0] + shared + rng.normal(size=n)
    for j in range(1, mediators):
        X[f"Z{j}"] = 0.2 * a + 0.3 * z + rng.normal(size=n)
    if categories:
        X["site"] = pd.Categorical(rng.integers(categories, size=n))
        y += 0.5 * rng.normal(size=categories)[X["site"].cat.codes]
    if censored:
        time, leaves = rng.exponential(np.exp([-0.4 * y, -0.4 * z]))
        y = pd.DataFrame({"time": np.minimum(time, leaves), "event": time < leaves})
    roles = {"mediators": list(X.filter(like="Z")), "intermediate": list(X.filter(like="L"))}
    return X, y, {"exposure": "A", **roles}


def dosed(n, levels=0):
    """A dose and a continuous intermediate confounder; or that many levels and no confounder."""
    X, y, roles = made(n, intermediate=int(not levels))
    dose = 0.4 * X["W0"] + np.random.default_rng(1).normal(size=n)
    X["A"] = pd.qcut(dose, levels, labels=False) if levels else dose
    return X.assign(Z=X["Z"] + 0.3 * dose), y + dose, roles | {"categorical": ["A"] * bool(levels)}


def peak():
    """This process's, in GB. On Linux, getrusage would count its parent's too."""
    if (status := Path("/proc/self/status")).exists():
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def fitter(work, settings):
    from sklearn_medshift import IPSI, ExponentialTilt, MTPShift, StochasticInterventionalMediation
    from sklearn_medshift.datasets import make_mediation

    if "scenario" in work:
        study = make_mediation(work["scenario"], work["n"], 0)
        X, y, roles = study.data, study.target, study.roles
    elif "levels" in work:
        X, y, roles = dosed(**work)
    else:
        X, y, roles = made(**work)
    change = {"ordinal": MTPShift(1), "dose": MTPShift(0.5)}.get(work.get("scenario"), IPSI(2))
    if "levels" in work:
        change = ExponentialTilt(1 / work["levels"]) if work["levels"] else MTPShift(0.5)
    if work.get("tilt"):
        change = ExponentialTilt(0.5)
    if work.get("own"):
        settings = settings | {"classifier": LGBMClassifier(), "regressor": LGBMRegressor()}
    if work.get("censored") and "horizon" not in settings:
        y = y["event"] & (y["time"] <= 1)
    model = StochasticInterventionalMediation(change, **roles, random_state=0, **settings)
    return lambda: model.fit(X, y)


if __name__ == "__main__":
    sys.path[0] = sys.argv[1]
    work, settings = map(json.loads, sys.argv[2:])
    warnings.simplefilter("ignore")
    # Imports are not the fit. Those of new workers are.
    fitter({"n": 100}, {"n_repeats": 1})()
    fit = fitter(work, settings)
    cpu, wall = time.process_time(), time.perf_counter()
    fit()
    print(json.dumps([time.process_time() - cpu, time.perf_counter() - wall, peak()]))
