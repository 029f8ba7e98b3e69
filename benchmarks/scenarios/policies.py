"""Laws in which each row's gain is known, and so is the best rule."""

import numpy as np
import pandas as pd
from scipy.special import expit

from sklearn_medshift import IPSI, InterventionalMediation, StochasticInterventionalMediation

_ODDS = 5
# By law: the effect of the exposure given the covariates, the cost, and the budget.
LAWS = {
    "threshold": (lambda X: np.where(X["age"] > 52, 0.6, -0.4), 0, None),
    "slope": (lambda X: 0.5 + 0.04 * (X["age"] - 50), 0.3, None),
    "corner": (
        lambda X: np.where(X["region"].isin(["north", "west"]) & (X["score"] > -0.5), 0.8, -0.4),
        0,
        None,
    ),
    "budget": (lambda X: 0.8 + 0.5 * X["score"], 0, 0.3),
    "nudge": (lambda X: np.where(X["score"] > 0.3, 1.0, -0.6), 0, None),
    "alike": (lambda X: np.full(len(X), 0.4), 0, None),
}


def chance(X):
    return expit(0.5 * X["score"] - 0.02 * (X["age"] - 50) - 0.3).to_numpy()


def sample(name, n, seed):
    """Half of the effect runs through the mediator."""
    rng = np.random.default_rng([seed, 1])
    X = pd.DataFrame(rng.normal(size=(n, 4)), columns=["score", "W1", "W2", "W3"])
    X = X.assign(
        age=rng.normal(50, 12, n).round(), region=rng.choice(["north", "east", "south", "west"], n)
    )
    X["A"] = 1 * (rng.random(n) < chance(X))
    half = X["A"] * LAWS[name][0](X) / 2
    X["Z"] = half + 0.3 * X["W1"] + rng.normal(size=n)
    return X, (
        half + X["Z"] + 0.5 * np.abs(X["score"]) + 0.4 * X["W2"] + rng.normal(size=n)
    ).rename("Y")


def estimator(name, **parameters):
    parameters = {"exposure": "A", "mediators": "Z", **parameters}
    if name == "nudge":
        return StochasticInterventionalMediation(IPSI(_ODDS), **parameters)
    return InterventionalMediation(**parameters)


def gains(name, X):
    """Of intervening on each row, net of the cost."""
    (effect, cost, _), g = LAWS[name], chance(X)
    moved = _ODDS * g / (_ODDS * g + 1 - g) - g if name == "nudge" else 1
    return np.asarray(effect(X)) * moved - cost
