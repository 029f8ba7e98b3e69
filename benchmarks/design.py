"""Coverage under sampling weights, clusters and missing outcomes, and what ignoring each does."""

import numpy as np
from scipy.special import expit

from sklearn_medshift import IPSI, StochasticInterventionalMediation
from sklearn_medshift.datasets import make_mediation

from .coverage import truth
from .harness import against, calibration, options, report, simulate

LAW, N, DELTA, CLUSTERS = "no_intermediate", 2000, 3.0, 40


def weights(X, y, rng):
    """The chance of being sampled depends on the exposure and the outcome together."""
    chance = 0.2 + 0.6 * expit((2 * X["A"] - 1) * (y - 1.3))
    rows = np.flatnonzero(rng.random(len(y)) < chance)[:N]
    data = {"X": X.iloc[rows], "y": y.iloc[rows]}
    return data | {"sample_weight": 1 / chance.iloc[rows]}, data


def clusters(X, y, rng):
    """A cluster shares a shift in the outcome, and another in the exposure's effect."""
    groups = np.arange(N) % CLUSTERS
    level, slope = rng.normal(0, 0.5, (2, CLUSTERS))[:, groups]
    data = {"X": X[:N], "y": y[:N] + level + slope * X["A"][:N]}
    return data | {"groups": groups}, data


def missing(X, y, rng):
    """30% of outcomes are missing, by exposure and mediator; ignoring that is dropping the rows."""
    X, y = X[:N], y[:N]
    lost = rng.random(N) < expit(-1.25 + 1.2 * X["A"] * X["Z1"])
    return {"X": X, "y": y.mask(lost)}, {"X": X[~lost], "y": y[~lost]}


DESIGNS = {"weights": weights, "clusters": clusters, "missing": missing}


def one_sample(design, seed):
    study, rows = make_mediation(LAW, 3 * N, seed), []
    model = StochasticInterventionalMediation(
        IPSI(DELTA), **study.roles, missing="adjust", random_state=seed
    )
    both = DESIGNS[design](study.data, study.target, np.random.default_rng([seed, 1]))
    for analysis, data in zip(["accounted for", "ignored"], both, strict=True):
        effects = model.fit(**data).effects_
        rows += against(effects, truth(LAW, "ipsi", DELTA), design=design, analysis=analysis)
    return rows


if __name__ == "__main__":
    settings = options(__doc__, samples=30, parts=DESIGNS)
    rows = simulate("design", one_sample, [(name,) for name in settings.only], settings)
    report(
        "design",
        calibration(rows, ["design", "analysis"]),
        settings,
        f"{settings.samples} samples.",
    )
