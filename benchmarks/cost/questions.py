"""What further deltas cost, in fits: on a curve, on a surface, and in a cached search."""

import warnings
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from sklearn_medshift import (
    IPSI,
    JointIntervention,
    LongitudinalMediation,
    MTPShift,
    StochasticInterventionalMediation,
)
from sklearn_medshift.datasets import make_mediation

from ..harness import options, report, timed

ROWS, SEEDS = 5000, (1, 2, 3)


def visits(n, seed):
    rng = np.random.default_rng(seed)
    X, a, z = pd.DataFrame(rng.normal(size=(n, 3)), columns=["W1", "W2", "W3"]), 0, 0
    for t in 1, 2, 3:
        X[f"L{t}"] = 0.5 * X["W1"] + 0.4 * a + 0.3 * z + rng.normal(size=n)
        X[f"A{t}"] = a = 1 * (rng.random(n) < expit(0.4 * X[f"L{t}"] + 0.3 * X["W2"] + 0.5 * a))
        X[f"Z{t}"] = z = 0.6 * a + 0.3 * X[f"L{t}"] + 0.3 * z + rng.normal(size=n)
    y = z + a + 0.5 * X["A2"] * X["L1"] + 0.3 * X["Z1"] + X["W1"].abs() + rng.normal(size=n)
    letters = {"exposure": "A", "mediators": "Z", "confounders": "L"}
    roles = {role: [f"{letter}{t}" for t in (1, 2, 3)] for role, letter in letters.items()}
    model = LongitudinalMediation(IPSI(2), **roles, random_state=seed)
    return model, X, y, np.geomspace(0.25, 4, 21)


def surface(n, seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=["W1", "W2", "W3"])
    X["A"] = 1 * (rng.random(n) < expit(X["W1"] / 2))
    X["B"] = 0.4 * X["W2"] + 0.3 * X["A"] + rng.normal(size=n)
    X["Z"] = 0.5 * X["A"] + 0.4 * X["B"] + rng.normal(size=n)
    y = X["Z"] + X["A"] * (1 + X["B"] / 2) + np.sin(X["B"]) + X["W1"].abs() + rng.normal(size=n)
    change = JointIntervention([("A", IPSI(2)), ("B", MTPShift(0.3))])
    model = StochasticInterventionalMediation(
        change, exposure=["A", "B"], mediators="Z", random_state=seed
    )
    return model, X, y, {"A": np.geomspace(0.25, 4, 5), "B": np.linspace(-0.5, 0.5, 5)}


def at_one_time(scenario, change, deltas):
    def study(n, seed):
        made = make_mediation(scenario, n, seed)
        model = StochasticInterventionalMediation(change, **made.roles, random_state=seed)
        return model, made.data, made.target, deltas

    return study


STUDIES = {
    "visits": visits,
    "surface": surface,
    "tilt": at_one_time("no_intermediate", IPSI(2), np.geomspace(0.2, 5, 41)),
    "confounder": at_one_time("paper", IPSI(2), np.geomspace(0.2, 5, 41)),
    "shift": at_one_time("dose", MTPShift(0.5), np.linspace(-0.5, 0.5, 41)),
}
TITLES = {
    "visits": "21 odds ratios over three visits",
    "surface": "5 odds ratios by 5 shifts",
    "tilt": "41 odds ratios at one time",
    "confounder": "the same with an intermediate confounder",
    "shift": "41 shifts at one time",
}


def one_study(name, seed):
    model, X, y, deltas = STUDIES[name](ROWS, seed)
    fit = timed(model.fit, X, y)[1]
    curve, seconds = timed(model.effect_curve, deltas)
    row, table = {"curve": seconds / fit}, curve.to_frame()
    if name in ("visits", "shift"):
        with patch("sklearn_medshift._questions.curve.FEWEST_POINTS", np.inf):
            exact = model.effect_curve(deltas).to_frame()
        gaps = ((table["estimate"] - exact["estimate"]) / exact["std_error"]).abs().dropna()
        row |= {"mean gap": gaps.mean(), "largest gap": gaps.max()}
    if name not in ("visits", "surface"):
        with TemporaryDirectory() as folder:
            cached = clone(model).set_params(memory=folder)
            search = GridSearchCV(cached, {"intervention__delta": deltas[::5]})
            row["search"] = timed(search.fit, X, y)[1] / fit
    return row


if __name__ == "__main__":
    settings = options(__doc__, parts=STUDIES)
    warnings.simplefilter("ignore")
    one_study("tilt", 0)  # The first fit pays for imports.
    rows = {
        TITLES[name]: pd.DataFrame([one_study(name, seed) for seed in SEEDS]).mean()
        for name in settings.only
    }
    table = pd.DataFrame(rows).T.reindex(columns=["curve", "mean gap", "largest gap", "search"])
    table = table.map(lambda x: "" if np.isnan(x) else f"{x:.2g}").reset_index(names="deltas")
    report("second questions", table, settings)
