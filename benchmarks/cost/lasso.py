"""The highly adaptive lasso beside LightGBM and a forest: defaults, one thread, 2,000 rows by 8."""

import time

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy.special import expit
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from threadpoolctl import threadpool_limits

from sklearn_medshift.learners import HighlyAdaptiveLassoClassifier, HighlyAdaptiveLassoRegressor

from ..harness import options, report

N, SAMPLES = 2000, 3
SHAPES = {
    "steps": lambda X: 2.0 * (X[:, 0] > 0.3) - 2.0 * (X[:, 1] > 0) * (X[:, 2] > -0.4),
    "smooth": lambda X: np.sin(3 * X[:, 0]) + 2 * X[:, 1] * X[:, 2] + X[:, 3] ** 2 + X[:, 4],
}
LEARNERS = {
    "forest": (RandomForestRegressor, RandomForestClassifier, {}),
    "LightGBM": (LGBMRegressor, LGBMClassifier, {"n_jobs": 1, "verbose": -1}),
    "lasso": (HighlyAdaptiveLassoRegressor, HighlyAdaptiveLassoClassifier, {}),
}


def measure(shape, binary, seed):
    rng = np.random.default_rng(seed)
    X, fresh = rng.uniform(-1, 1, (2, N, 8))
    mean, truth = (expit(SHAPES[shape](x)) if binary else SHAPES[shape](x) for x in (X, fresh))
    y = rng.random(N) < mean if binary else mean + rng.normal(size=N)
    for name, (*kinds, parameters) in LEARNERS.items():
        start = time.process_time()
        model = kinds[binary](random_state=seed, **parameters).fit(X, y)
        seconds = time.process_time() - start
        predicted = model.predict_proba(fresh)[:, 1] if binary else model.predict(fresh)
        error = np.sqrt(np.mean((predicted - truth) ** 2))
        target = f"{shape}, {'binary' if binary else 'continuous'}"
        yield {"target": target, "learner": name, "error": error, "seconds": seconds}


if __name__ == "__main__":
    settings = options(__doc__)
    cases = [(s, b, seed) for s in SHAPES for b in (False, True) for seed in range(SAMPLES)]
    with threadpool_limits(1):
        rows = pd.DataFrame([row for case in cases for row in measure(*case)])
    means = rows.pivot_table(["error", "seconds"], "target", "learner")
    table = means["error"][list(LEARNERS)].map("{:.3f}".format).add_suffix(" error")
    for name in "LightGBM", "lasso":
        ratio = means["seconds"][name] / means["seconds"]["forest"]
        table[f"{name} time / forest's"] = ratio.map("{:.2f}".format)
    report("lasso", table.reset_index(), settings, f"Means of {SAMPLES} samples.")
