"""Speed and memory, as ratios taken within one run. Run it on an otherwise idle machine."""

import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
from joblib.externals.loky import get_reusable_executor
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_predict
from threadpoolctl import threadpool_limits

from sklearn_medshift import IPSI, MTPShift, StochasticInterventionalMediation
from sklearn_medshift.datasets import make_mediation

from .harness import options, report

LINEAR = {"classifier": "linear", "regressor": "linear"}
CHANGES = {"ordinal": MTPShift(1), "dose": MTPShift(0.5)}
PAPERS_GRID = np.exp(np.linspace(-10, 10, 41))


def fitter(law, n, **parameters):
    study = make_mediation(law, n, 0)
    model = StochasticInterventionalMediation(
        CHANGES.get(law, IPSI(2)), **study.roles, random_state=0, **parameters
    )
    return lambda: model.fit(study.data, study.target)


def seconds(function, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def _time_and_peak(law, n, repeats, parameters):
    warnings.simplefilter("ignore")
    elapsed = seconds(fitter(law, n, **parameters), repeats)
    unit = 1 if sys.platform == "darwin" else 1024
    return elapsed, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def in_a_new_process(law, n, repeats=1, **parameters):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_time_and_peak, law, n, repeats, parameters).result()


def laws():
    base = seconds(fitter("ordinal", 2000), 3)
    for law in "dose", "many_intermediates":
        taken = seconds(fitter(law, 2000), 3)
        yield f"default fit on `{law}` / on `ordinal`, 2,000 rows", taken / base, 4, taken


def curve():
    fit = fitter("paper", 5000)
    model = fit()
    taken = seconds(lambda: model.effect_curve(PAPERS_GRID), 5)
    yield "41 deltas / one default fit, 5,000 rows of `paper`", taken / seconds(fit, 3), 0.3, taken

    study, fit = make_mediation("paper", 5000, 0), fitter("paper", 5000, **LINEAR)
    with threadpool_limits(1):
        floor = seconds(
            lambda: cross_val_predict(LogisticRegression(), study.data, study.target), 9
        )
    taken = seconds(lambda: fit().effect_curve(PAPERS_GRID), 5)
    yield '`"linear"` fit and curve / logistic `cross_val_predict`', taken / floor, 25, taken


def overhead():
    inside = []

    def timed(method):
        def call(*arguments, **keywords):
            start = time.perf_counter()
            result = method(*arguments, **keywords)
            inside.append(time.perf_counter() - start)
            return result

        return call

    class Classifier(LGBMClassifier):
        fit, predict_proba = timed(LGBMClassifier.fit), timed(LGBMClassifier.predict_proba)

    class Regressor(LGBMRegressor):
        fit, predict = timed(LGBMRegressor.fit), timed(LGBMRegressor.predict)

    taken = seconds(fitter("ordinal", 100_000, classifier=Classifier(), regressor=Regressor()))
    yield "fit / time inside LightGBM, 100,000 rows of `ordinal`", taken / sum(inside), 1.15, taken


def scaling():
    before, _ = in_a_new_process("ordinal", 10_000, 3, **LINEAR)
    for n in 100_000, 1_000_000:
        taken, peak = in_a_new_process("ordinal", n, **LINEAR)
        yield f'`"linear"` fit on {n:,} rows of `ordinal` / on a tenth', taken / before, 12, taken
        before = taken
    yield "peak GB of that fit on 1,000,000 rows", peak, 2, taken


def memory():
    taken, peak = in_a_new_process("dose", 100_000)
    yield "peak GB of a default fit on 100,000 rows of `dose`", peak, 2, taken


def cores():
    rounds = []
    for _ in range(3):
        rounds.append([seconds(fitter("ordinal", 25_000, n_jobs=n)) for n in (1, 2, 2)])
        get_reusable_executor().shutdown()
    serial, cold, warm = np.transpose(rounds)
    what = "speed-up of `n_jobs=2`, default fit on 25,000 rows of `ordinal`, starting the workers"
    for name, ratios in (what, serial / cold), ("the same, with them running", serial / warm):
        name += f" (rounds of {ratios.min():.2f} to {ratios.max():.2f})"
        yield name, np.median(ratios), "1.6 or more", np.median(serial)


PARTS = {part.__name__: part for part in (laws, curve, overhead, scaling, memory, cores)}

if __name__ == "__main__":
    settings = options(__doc__, parts=PARTS)
    warnings.simplefilter("ignore")
    rows = [
        (what, f"{value:.2f}", str(limit), f"{taken:.1f}")
        for name in settings.only
        for what, value, limit, taken in PARTS[name]()
    ]
    report("speed", pd.DataFrame(rows, columns=["measure", "result", "limit", "seconds"]), settings)
