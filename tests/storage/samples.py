"""The fits behind the stored files of policies and windows. Every release can run this.

`python tests/storage/samples.py FOLDER` writes those that the folder lacks.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor

import sklearn_medshift as ms

SETTINGS = {"classifier": "linear", "regressor": "linear", "cv": 2, "n_repeats": 1}
SETTINGS |= {"covariates": ["w", "site"], "mediators": "z", "random_state": 0}


def imputed(seed, n=400):
    """One study, in which each seed draws afresh a third of a covariate, a dose and a mediator."""
    rng, draws = np.random.default_rng(0), np.random.default_rng(seed + 1)
    X = pd.DataFrame(rng.normal(size=(n, 5)), columns=["w", "a", "z", "a2", "z2"])
    X["arm"], X["site"] = rng.integers(2, size=n), rng.choice(["east", "north", "south"], n)
    y = (X["w"] + X["a"] + X["z"] + X["arm"] + rng.normal(size=n)).rename("y")
    for name in "w", "a", "z":
        X[name] = X[name].mask(rng.random(n) < 1 / 3, draws.normal(size=n))
    return X, y


def policy(rule, delta=None):
    return ms.ModifiedTreatmentPolicy(lambda a, W, delta: rule(a, W), delta)


def at_one_time(intervention, exposure="a"):
    return ms.StochasticInterventionalMediation(intervention, exposure=exposure, **SETTINGS)


def over_time(intervention, **parameters):
    visits = {"exposure": ["a", "a2"], "mediators": ["z", "z2"]}
    return ms.LongitudinalMediation(intervention, **SETTINGS | visits | parameters)


def two_levels(**parameters):
    return ms.InterventionalMediation(**SETTINGS | {"exposure": "arm"} | parameters)


def shifted(step):
    return policy(lambda a, W: a + step * (W["w"] > 0), 1.0)


def held(data, window):
    return two_levels().fit(*data).controlled_direct_effect(0, window=window)


# Each takes the data and a setting, and asks another question if that is not 0.4.
QUESTIONS = {
    "policy": lambda data, step: at_one_time(shifted(step)).fit(*data),
    "policy_over_time": lambda data, step: over_time(shifted(step)).fit(*data),
    "joint": lambda data, step: at_one_time(
        ms.JointIntervention([("a", shifted(step)), ("arm", ms.IPSI(2.0))]), ["a", "arm"]
    ).fit(*data),
    "held": lambda data, width: held(data, width if width > 0 else 3),
    "held_by_default": lambda data, width: held(data, None if width > 0 else 3),
}
OTHERS = {
    "thresholds": lambda data: two_levels().fit(*data).effects_by_threshold([0, 1]),
    "policy_paths": lambda data: at_one_time(shifted(0.4)).fit(*data).effects_by_path(),
    "boosted": lambda data: two_levels(
        regressor=LGBMRegressor(n_estimators=5, reg_lambda=1, min_split_gain=0), treated=1.0
    ).fit(data[0], data[1] + 20),
}

if __name__ == "__main__":
    fits = {name: ask(imputed(0), 0.4) for name, ask in QUESTIONS.items()}
    for name, fit in (fits | {name: ask(imputed(0)) for name, ask in OTHERS.items()}).items():
        if not (path := Path(sys.argv[1], f"{name}.json")).exists():
            fit.result().save(path)
