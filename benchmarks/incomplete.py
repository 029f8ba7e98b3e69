"""Censored times and a mediator with gaps: coverage, the naive analyses, and a wrong model."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.dummy import DummyClassifier

from sklearn_medshift import IPSI, StochasticInterventionalMediation, StudyWarning

from .harness import against, calibration, options, report, simulate

N, DELTA, HORIZON = 2000, 4, 1.0
SETTINGS = {"exposure": "A", "intermediate": "L", "mediators": "Z", "baseline": "null"}


def exposure(rng, w, odds=1):
    return 1.0 * (rng.random(len(w)) < expit(0.5 * w[:, 0] - 0.3 * w[:, 2] + np.log(odds)))


def between(rng, a, w):
    confounder = 1.0 * (rng.random(len(a)) < expit(-0.5 + 0.8 * a + 0.4 * w[:, 1]))
    return confounder, 0.7 * a + 0.3 * confounder + 0.3 * w[:, 0] + rng.normal(size=len(a))


def score(z, confounder, a, w):
    return 0.4 * a + 0.6 * z + 0.3 * confounder + 0.4 * w[:, 0] - 0.2 * w[:, 1] ** 2 + 0.1 * a * z


def cumulative_hazard(*columns):
    """At the horizon. It grows as time to the power 1.3."""
    return 0.4 * np.exp(score(*columns))


@cache
def truth(design):
    """By intervening on the equations, with common random numbers."""
    rng = np.random.default_rng
    w = rng(0).normal(size=(2_000_000, 3))
    natural, changed, other = exposure(rng(1), w), exposure(rng(1), w, DELTA), exposure(rng(2), w)

    def mean(a, drives):
        columns = between(rng(3), drives, w)[1], between(rng(4), a, w)[0], a, w
        return np.mean(
            score(*columns) if design == "gaps" else 1 - np.exp(-cumulative_hazard(*columns))
        )

    direct = mean(natural, other) - mean(changed, other)
    total = mean(natural, natural) - mean(changed, changed)
    return direct, total - direct, total


def draw(rng, n):
    w = rng.normal(size=(n, 3))
    confounder, z = between(rng, a := exposure(rng, w), w)
    X = pd.DataFrame(np.c_[a, confounder, z, w], columns=["A", "L", "Z", "W1", "W2", "W3"])
    return X, (z, confounder, a, w)


def with_censoring(rng, n=N):
    """40% are censored before the horizon, more of them where the mediator is high."""
    X, columns = draw(rng, n)
    time = (rng.exponential(size=n) / cumulative_hazard(*columns)) ** (1 / 1.3)
    leaves = rng.exponential(size=n) / np.exp(-0.7 + 0.5 * X["Z"] + 0.3 * X["A"])
    return X, pd.DataFrame({"time": np.minimum(time, leaves), "event": 1 * (time <= leaves)})


def with_gaps(rng, n=N):
    """30% lack the mediator, more of them where the outcome is high."""
    X, columns = draw(rng, n)
    y = score(*columns) + rng.normal(size=n)
    return X.assign(Z=X["Z"].mask(rng.random(n) < expit(-1.4 + 0.7 * y))), y


def analyses(design, rng):
    """For each: X, y and the estimator's settings."""
    if design == "gaps":
        X, y = with_gaps(rng)
        adjust, complete = {"missing": "adjust"}, X["Z"].notna()
        return {
            "adjusted": (X, y, adjust),
            "constant chance of being complete": (
                X,
                y,
                adjust | {"missingness_learner": DummyClassifier()},
            ),
            "naive: complete rows": (X[complete], y[complete], {}),
        }
    X, y = with_censoring(rng)
    timed, happened = {"horizon": HORIZON}, (y["event"] == 1) & (y["time"] <= HORIZON)
    known = happened | (y["time"] >= HORIZON)
    return {
        "adjusted": (X, y, timed),
        "constant hazard of the event": (X, y, timed | {"outcome_learner": DummyClassifier()}),
        "constant hazard of censoring": (X, y, timed | {"censoring_learner": DummyClassifier()}),
        "naive: censored as survivors": (X, happened, {}),
        "naive: censored left out": (X[known], happened[known], {}),
    }


def one_sample(design, name, seed):
    X, y, settings = analyses(design, np.random.default_rng(seed))[name]
    settings = settings if name == "adjusted" else settings | {"n_repeats": 1}
    model = StochasticInterventionalMediation(
        IPSI(DELTA), **SETTINGS, **settings, random_state=seed
    )
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", StudyWarning)
        model.fit(X, y)
    return against(model.effects_, truth(design), data=design, analysis=name, warned=bool(raised))


if __name__ == "__main__":
    settings = options(__doc__, samples=200)
    cases = [
        (each, name)
        for each in ("censoring", "gaps")
        for name in analyses(each, np.random.default_rng(0))
    ]
    rows = simulate("incomplete", one_sample, [c for c in cases if c[1] == "adjusted"], settings)
    note = f"{settings.samples} samples; half as many, of one split each, for the other analyses."
    settings.samples //= 2
    others = simulate("incomplete", one_sample, [c for c in cases if c[1] != "adjusted"], settings)
    rows = pd.concat([rows, others]).sort_values("data", kind="stable")
    table = calibration(rows, ["data", "analysis"])
    warned = 100 * rows.groupby(["data", "analysis"], sort=False)["warned"].mean()
    table["warn, %"] = warned.map("{:.0f}".format).to_numpy()
    report("incomplete", table, settings, note)
