"""Coverage of each mediator, the ratios, the modifiers and the bounds, with the defaults."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from sklearn_medshift import IPSI, StochasticInterventionalMediation

from .harness import options, report, simulate

N, DELTA, HIDDEN = 1000, 3, 0.4
MEDIATORS = ["Z1", "Z2", "Z3"]


def covariates(rng, n):
    return rng.normal(size=(n, 2))


def exposure(rng, w, odds=1):
    return 1.0 * (rng.random(len(w)) < expit(0.5 * w[:, 0] + np.log(odds)))


def mediators(rng, a, w):
    """Each depends on the one before; the exposure moves the first more where W2 is high."""
    z = rng.normal(size=(len(a), 3))
    z[:, 0] += (0.6 + 0.2 * w[:, 1]) * a + 0.3 * w[:, 0]
    z[:, 1] += 0.4 * z[:, 0] + 0.2 * a
    z[:, 2] += 0.3 * z[:, 1] - 0.5 * a
    return z


def chance(z, a, w):
    return expit(-1 + 0.4 * a + z @ [0.6, 0.4, 0.3] + 0.2 * z[:, 0] * z[:, 1] + 0.4 * w[:, 0])


@cache
def truths():
    """By intervening on the equations, with common random numbers."""
    rng = np.random.default_rng
    w = covariates(rng(0), 1_000_000)
    natural, changed, other = exposure(rng(1), w), exposure(rng(1), w, DELTA), exposure(rng(2), w)
    followed = mediators(rng(3), changed, w)
    pairs = (natural, natural), (changed, other), (changed, changed)
    rows = np.array([chance(mediators(rng(3), drives, w), a, w) for a, drives in pairs])
    contrasts, each = np.array([[1, -1, 0], [0, 1, -1], [1, 0, -1]]), []
    for j in range(len(MEDIATORS)):
        held, free = (
            np.where(np.arange(3) == j, mediators(rng(4), a, w), followed) for a in (other, changed)
        )
        each.append(np.mean(chance(held, changed, w) - chance(free, changed, w)))
    means = rows.mean(axis=1)
    return {
        "each mediator": [*each, means[1] - means[2] - sum(each)],
        "risk ratios": np.exp(contrasts @ np.log(means)),
        "odds ratios": np.exp(contrasts @ logit(means)),
        "modifiers": np.polyfit(w[:, 1], (contrasts @ rows).T, 1)[0],
    }


def fit(X, y, names, seed):
    settings = {"exposure": "A", "mediators": names, "random_state": seed}
    return StochasticInterventionalMediation(IPSI(DELTA), **settings).fit(X, y)


def several(rng, seed):
    w = covariates(rng, N)
    z = mediators(rng, a := exposure(rng, w), w)
    X = pd.DataFrame(np.c_[a, w, z], columns=["A", "W1", "W2", *MEDIATORS])
    model = fit(X, rng.random(N) < chance(z, a, w), MEDIATORS, seed)
    tables = {
        "each mediator": model.effects_by_mediator().drop("indirect"),
        "risk ratios": model.effects_table("ratio"),
        "odds ratios": model.effects_table("odds_ratio"),
        "modifiers": model.effect_modifiers("W2").xs("W2", level="term"),
    }
    return [(name, table, truths()[name]) for name, table in tables.items()]


def confounded(rng, seed):
    """U adds to a Gaussian mediator and outcome, so its strengths and the effects are known."""
    a, (u, w, *noise) = rng.integers(2, size=N), rng.normal(size=(4, N))
    z = 0.5 * a + HIDDEN * u + noise[0]
    model = fit(
        pd.DataFrame({"A": a, "W": w, "Z": z}), 0.5 * (a + z) + w + HIDDEN * u + noise[1], "Z", seed
    )
    unexplained = HIDDEN**2 / (1 + HIDDEN**2)
    cf_d = 1 - _divergence(0.5 / np.sqrt(1 + HIDDEN**2)) / _divergence(0.5)
    bounds = model.sensitivity(unexplained / (1 + unexplained), cf_d).bounds
    truth = np.array([0.5, 0.25, 0.75]) * (0.5 - DELTA / (1 + DELTA))
    return [
        ("a hidden confounder, ignored", model.effects_, truth),
        ("the same, within its bounds", bounds, truth),
    ]


def _divergence(gap):
    """Proportional to the mean square of the weights, for two Gaussians so far apart."""
    return np.expm1(gap**2)


def one_sample(part, seed):
    return [
        {"question": name, "row": row, "covered": bool(lower <= value <= upper)}
        for name, table, truth in globals()[part](np.random.default_rng(seed), seed)
        for row, lower, upper, value in zip(
            table.index, table["ci_lower"], table["ci_upper"], truth, strict=True
        )
    ]


if __name__ == "__main__":
    settings = options(__doc__, samples=100)
    rows = simulate("questions", one_sample, [("several",), ("confounded",)], settings)
    shares = 100 * rows.groupby(["question", "row"], sort=False)["covered"].mean()
    cells = shares.map("{:.0f}".format).reset_index(level="row").groupby("question", sort=False)
    table = cells.agg(" / ".join).set_axis(["rows", "coverage, %"], axis=1).reset_index()
    report("questions", table, settings, f"{settings.samples} samples.")
