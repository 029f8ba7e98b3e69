"""Fits of every shape that a result must hold."""

import numpy as np
import pandas as pd

from sklearn_medshift import IPSI, InterventionalMediation, MTPShift
from sklearn_medshift.datasets import make_mediation
from tests.helpers import LINEAR, model_for

N = 600
ROWS = np.arange(N)


def dose(seed=0, **parameters):
    study = make_mediation("dose", N, seed)
    return model_for(study, MTPShift(0.3), **parameters), study.data, study.target, {}


def survey(seed=0, **parameters):
    study = make_mediation("no_intermediate", N, seed)
    model = InterventionalMediation(**study.roles | LINEAR | parameters)
    design = {"sample_weight": 1 + ROWS % 3, "groups": ROWS % 60, "strata": ROWS % 2}
    return model, study.data, (study.target > 1).astype(int), design


def incomplete(seed=0, **parameters):
    study = make_mediation("no_intermediate", N, seed)
    X = study.data.assign(Z1=study.data["Z1"].mask(ROWS % 9 == 0))
    X["W2"] = X["W2"].mask(ROWS % 7 == 0)
    model = model_for(study, IPSI(3), missing="adjust", **{"baseline": "null"} | parameters)
    return model, X, study.target.mask(ROWS % 11 == 0), {}


def censored(seed=0, **parameters):
    study, rng = make_mediation("no_intermediate", N, seed), np.random.default_rng(seed)
    time, leaves = rng.exponential(np.exp(-0.3 * study.target)), rng.exponential(4, N)
    y = pd.DataFrame({"time": np.minimum(time, leaves), "event": time < leaves})
    return model_for(study, IPSI(3), horizon=0.7, **parameters), study.data, y, {}


def plug_in(seed=0, **parameters):
    return dose(seed, method="plugin", **parameters)


SHAPES = [dose, survey, incomplete, censored, plug_in]


def fitted(shape, seed=0, **parameters):
    model, X, y, design = shape(seed, **parameters)
    return model.fit(X, y, **design)
