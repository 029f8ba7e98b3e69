"""Speed and memory, as ratios taken within one run. Run it on an otherwise idle machine."""

import json
import subprocess
import sys
import time
import warnings
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor

from sklearn_medshift._estimators import base

from ..harness import ROOT, options, report
from .timed import fitter

RELEASE = "87d24b1"  # version 0.2.0
ROUNDS = 3
Cost = namedtuple("Cost", "cpu wall peak")


def cost(work, folder=ROOT, **settings):
    arguments = ROOT / "benchmarks/cost/timed.py", folder, json.dumps(work), json.dumps(settings)
    return Cost(*json.loads(subprocess.check_output([sys.executable, *arguments])))


def seconds(function, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return float(np.median(times))


def timed(function, log):
    def call(*arguments, **keywords):
        start = time.process_time()
        result = function(*arguments, **keywords)
        log.append(time.process_time() - start)
        return result

    return call


def by_round(name, ratios, limit, taken):
    """The machine's speed drifts, so each ratio is taken within one round."""
    name += f" (rounds of {min(ratios):.2f} to {max(ratios):.2f})"
    return name, np.median(ratios), limit, np.median(taken)


def against_the_release():
    studies = {
        "`ordinal`, 2,000 rows": {"scenario": "ordinal", "n": 2000},
        "`no_intermediate`, 100,000 rows": {"scenario": "no_intermediate", "n": 100_000},
        "`dose`, 30,000 rows": {"scenario": "dose", "n": 30_000},
        "200 covariates, 1,000 rows": {"n": 1000, "covariates": 200},
        "20 intermediate confounders, 1,000 rows": {"n": 1000, "intermediate": 20},
    }
    with TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for name, work in studies.items():
            rounds = [[cost(work, each).cpu for each in (ROOT, folder)] for _ in range(ROUNDS)]
            now, before = np.transpose(rounds)
            yield by_round(f"{name} / version 0.2.0", now / before, 1.5, now)


def audit():
    sizes = {"200 covariates": (1000, 200), "100,000 rows": (100_000, 4), "both": (100_000, 200)}
    for name, (n, covariates) in sizes.items():
        inside = []
        with ExitStack() as patches:
            for part in "audit_study", "audit_fit":
                patches.enter_context(patch.object(base, part, timed(getattr(base, part), inside)))
            taken = seconds(fitter({"n": n, "covariates": covariates}, {}))
        yield (
            f"the audit / the rest of a fit, {name}",
            sum(inside) / (taken - sum(inside)),
            0.1,
            sum(inside),
        )


def mediators():
    fits = [fitter({"n": 1000, "mediators": count}, {}) for count in (5, 20)]
    works = [fits[0], *(fit().effects_by_mediator for fit in fits)]
    one, five, twenty = np.transpose([[seconds(work) for work in works] for _ in range(ROUNDS)])
    yield by_round("each of 5 mediators / one fit, 1,000 rows", five / one, 5, five)
    yield by_round("each of 20 mediators / each of 5", twenty / five, 5, twenty)


def censoring():
    for n, intermediate in (2000, 0), (2000, 2), (100_000, 0):
        work = {"n": n, "intermediate": intermediate, "censored": True}
        taken = seconds(fitter(work, {"horizon": 1}))
        name = f"censored / plain, {n:,} rows and {intermediate} intermediate confounders"
        yield name, taken / seconds(fitter(work, {})), 3, taken


def overhead():
    inside = []

    class Classifier(LGBMClassifier):
        fit = timed(LGBMClassifier.fit, inside)
        predict_proba = timed(LGBMClassifier.predict_proba, inside)

    class Regressor(LGBMRegressor):
        fit, predict = timed(LGBMRegressor.fit, inside), timed(LGBMRegressor.predict, inside)

    learners = {"classifier": Classifier(), "regressor": Regressor()}
    taken = seconds(fitter({"scenario": "no_intermediate", "n": 20_000}, learners))
    yield "fit / time inside LightGBM learners, 20,000 rows", taken / sum(inside), 1.15, taken


def size():
    sites = cost({"n": 200_000, "categories": 1900})
    yield "peak GB, 200,000 rows with 1,900 categories", sites.peak, 1.5, sites.cpu
    million = {"scenario": "ordinal", "n": 1_000_000}
    tenth, whole = cost(million | {"n": 100_000}), cost(million)
    yield "1,000,000 rows of `ordinal` / 100,000", whole.cpu / tenth.cpu, 11, whole.cpu
    yield "peak GB of that fit", whole.peak, 2, whole.cpu
    for change in "shift", "tilt":
        dose = cost({"scenario": "dose", "n": 1_000_000, "tilt": change == "tilt"})
        yield f"peak GB, a {change} on 1,000,000 rows of `dose`", dose.peak, 2, dose.cpu
    dose = cost({"n": 1_000_000, "levels": 0})
    yield (
        "peak GB, a shift on 1,000,000 rows with a continuous intermediate confounder",
        dose.peak,
        2,
        dose.cpu,
    )
    few, many = (cost({"n": 5000, "levels": count}, n_repeats=1).cpu for count in (10, 100))
    yield "an exposure of 100 levels / one of 10, 5,000 rows, one split", many / few, "", many


def cores():
    """Two fits at once show the machine's ceiling."""
    million = "1,000,000 rows of"
    studies = {
        f"{million} `ordinal`": {"scenario": "ordinal", "n": 1_000_000},
        f"{million} `no_intermediate`": {"scenario": "no_intermediate", "n": 1_000_000},
        "100,000 of those rows with LightGBM as the learners": {
            "scenario": "no_intermediate",
            "n": 100_000,
            "own": True,
        },
    }
    for name, work in studies.items():
        walls = []
        for _ in range(ROUNDS):
            serial, shared = (cost(work, n_jobs=n_jobs).wall for n_jobs in (1, 2))
            with ThreadPoolExecutor(2) as pool:
                apart = np.mean([each.wall for each in pool.map(cost, [work] * 2)])
            walls.append([serial, shared, apart])
        serial, shared, apart = np.transpose(walls)
        name = f"speed-up by the clock with `n_jobs=2`, {name}"
        yield by_round(name, serial / shared, "", shared)
        yield by_round("that of two separate fits at once", 2 * serial / apart, "", apart)


PARTS = {
    part.__name__: part
    for part in (against_the_release, audit, mediators, censoring, overhead, size, cores)
}

if __name__ == "__main__":
    settings = options(__doc__, parts=PARTS)
    warnings.simplefilter("ignore")
    rows = [
        (what, f"{value:.2f}", str(limit), f"{taken:.1f}")
        for name in settings.only
        for what, value, limit, taken in PARTS[name]()
    ]
    report("speed", pd.DataFrame(rows, columns=["measure", "result", "limit", "seconds"]), settings)
