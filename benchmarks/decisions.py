"""The interval of the best delta on a flat curve, and each row's effects where they vary."""

import numpy as np
import pandas as pd
from scipy.special import expit

from sklearn_medshift import IPSI, ConditionalEffects, StochasticInterventionalMediation

from .harness import options, report, simulate

DELTA, GRID = 4, np.geomspace(0.1, 10, 9)
SETTINGS = {
    "exposure": "A",
    "mediators": "Z",
    "baseline": "null",
    "sign": "intervened_minus_natural",
}


def draw(rng, n, direct, path):
    """`direct(w)` is the exposure's effect on the outcome, and `path(w)` that on the mediator."""
    w = rng.normal(size=(n, 5))
    a = 1.0 * (rng.random(n) < expit(0.5 * w[:, 0]))
    z = path(w) * a + 0.3 * w[:, 0] + rng.normal(size=n)
    y = direct(w) * a + z + 0.5 * w[:, 0] + rng.normal(size=n)
    gain = expit(0.5 * w[:, 0] + np.log(DELTA)) - expit(0.5 * w[:, 0])
    truth = pd.DataFrame({"direct": gain * direct(w), "indirect": gain * path(w)})
    X = pd.DataFrame(w, columns=[f"W{j}" for j in range(1, 6)]).assign(A=a, Z=z)
    return X, y, truth.assign(total=truth.sum(axis=1))


def varying(rng, n):
    return draw(rng, n, lambda w: 0.3 + 0.8 * np.tanh(w[:, 1]), lambda w: 0.8 * (w[:, 2] > 0))


def flat(seed):
    """The two paths cancel, so the mean outcome is 0 at every delta."""
    X, y, _ = draw(np.random.default_rng(seed), 1000, lambda w: -0.5, lambda w: 0.5)
    model = StochasticInterventionalMediation(IPSI(DELTA), **SETTINGS, random_state=seed)
    curve, rows = model.fit(X, y).effect_curve(GRID), []
    for name in "total", "intervened":
        best = curve.best(name, greater_is_better=True)
        own = model.effect_curve([best["delta"]]).best(name, greater_is_better=True)
        covers = [bool(each["ci_lower"] <= 0 <= each["ci_upper"]) for each in (best, own)]
        rows.append(
            {
                "row": name,
                "best's interval covers, %": covers[0],
                "the chosen delta's own, %": covers[1],
            }
        )
    return rows


def conditional(n, seed):
    rng = np.random.default_rng(seed)
    (X, y, _), (new, _, truth) = varying(rng, n), varying(rng, 5000)
    model = StochasticInterventionalMediation(IPSI(DELTA), **SETTINGS, random_state=seed)
    errors = (ConditionalEffects(model).fit(X, y).predict(new) - truth).pow(2).mean()
    return [{"n": n, **(errors / truth.var()).to_dict()}]


if __name__ == "__main__":
    settings = options(__doc__, samples=500)
    rows = simulate("best", flat, [()], settings).drop(columns="seed")
    table = (100 * rows.groupby("row", sort=False).mean()).round(1).reset_index()
    report("best", table, settings, f"{settings.samples} samples.")
    settings.samples //= 25
    rows = simulate("conditional", conditional, [(2000,), (5000,), (20_000,)], settings)
    ratios = rows.drop(columns="seed").groupby("n").mean() ** 0.5
    report(
        "conditional",
        ratios.map("{:.2f}".format).reset_index(),
        settings,
        f"{settings.samples} samples.",
    )
