"""Mediators in order, a screen of hundreds or thousands, and the cost of each."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

from sklearn_medshift import (
    IPSI,
    InterventionalMediation,
    MTPShift,
    StochasticInterventionalMediation,
    StudyWarning,
)

from .harness import against, calibration, options, report, simulate, timed
from .outcomes import PLAIN

N, N_TRUTH, ODDS, SHIFT = 2000, 2_000_000, 3, 0.5
LAWS = ["funnel, two levels", "stages, tripled odds", "stages, a shifted dose"]
# For each screen, its rows and mediators.
SCREENS = {
    "continuous": (1000, 200),
    "binary, skewed mediators": (1000, 200),
    "no true mediator": (1000, 200),
    "more mediators than rows": (500, 5000),
}
TRUE = np.arange(0, 50, 10)


def exposure(law, rng, w, changed):
    if law == LAWS[2]:
        return 0.4 * w[:, 0] + 0.3 * np.sin(w[:, 1]) + rng.normal(size=len(w)) + SHIFT * changed
    log_odds = 0.5 * w[:, 0] - 0.3 * w[:, 1] + np.log(ODDS) * changed
    return 1 * (rng.random(len(w)) < expit(log_odds))


def steps_and_outcome(law, rng, w, exposures):
    """Three steps and the outcome, each of which answers to its own of four `exposures`."""
    (a1, a2, a3, a), n = exposures, len(w)
    if law == LAWS[0]:
        z1 = rng.random(n) < expit(0.9 * a1 + 0.5 * w[:, 0])
        z2 = z1 & (rng.random(n) < expit(0.6 * a2 + 0.5 * w[:, 1]))
        z3 = z2 & (rng.random(n) < expit(0.5 + 0.4 * w[:, 2]))
        return 1 * z1, 1 * z2, 1 * z3, z3 * rng.gamma(3, np.exp(0.2 * w[:, 0] + 0.1 * a))
    z1 = 0.5 * a1 + np.sin(w[:, 0]) + rng.normal(size=n)
    z2 = 0.3 * a2 + 0.6 * z1 + 0.3 * w[:, 1] * w[:, 2] + rng.normal(size=n)
    z3 = np.exp(0.15 * a3 + 0.3 * np.tanh(z2) + 0.4 * rng.normal(size=n))
    y = 0.3 * z1 + z2 * (0.4 + 0.15 * a) + z3 + 0.4 * a + np.abs(w[:, 0]) + rng.normal(size=n)
    return z1, z2, z3, y


@cache
def truth(law):
    """By intervening on the equations, with common random numbers."""
    rng = np.random.default_rng
    w = rng(0).normal(size=(N_TRUTH, 5))
    old, new, other = 0, 1, 0
    if law != LAWS[0]:
        old, new, other = (exposure(law, rng(k), w, x) for k, x in ((1, 0), (1, 1), (2, 0)))

    def mean(k, a):
        return steps_and_outcome(law, rng(3), w, [other] * k + [a] * (4 - k))[3].mean()

    left = np.array([mean(k, new) - mean(k, old) for k in range(4)])
    return [*-np.diff(left), left[-1], left[0]]


def ordered_study(law, seed, n=N):
    rng = np.random.default_rng([seed, LAWS.index(law)])
    a = exposure(law, rng, w := rng.normal(size=(n, 5)), 0)
    *steps, y = steps_and_outcome(law, rng, w, [a] * 4)
    X = pd.DataFrame(w).add_prefix("W").assign(A=a, Z1=steps[0], Z2=steps[1], Z3=steps[2])
    roles = {"exposure": "A", "mediators": ["Z1", "Z2", "Z3"], "random_state": seed}
    if law == LAWS[0]:
        return InterventionalMediation(**roles), X, y
    change = IPSI(ODDS) if law == LAWS[1] else MTPShift(SHIFT)
    return StochasticInterventionalMediation(change, **roles, **PLAIN), X, y


def in_order(law, seed):
    model, X, y = ordered_study(law, seed)
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", StudyWarning)
        fit, (table, cost) = timed(model.fit, X, y)[1], timed(model.effects_in_order)
    kinds = [getattr(warning.message, "kind", "") for warning in raised]
    return against(table, truth(law), law=law, warned=kinds, cost=cost / fit)


def screened_study(name, seed):
    """Five true mediators, each between neighbours that have only one half of a path.

    Neighbours are correlated at 0.5, and all share a factor and bend with the covariates.
    """
    (n, count), rng = SCREENS[name], np.random.default_rng([seed, 7])
    w = rng.normal(size=(n, 5))
    bend = np.sin(2 * w[:, 0]) + 0.5 * np.abs(w[:, 1]) + 0.3 * w[:, 0] * w[:, 2]
    a = 1 * (rng.random(n) < expit(0.6 * bend - 0.2))
    moves, slopes = np.zeros((2, count))
    moves[TRUE] = moves[TRUE + 1] = moves[count // 2 : 3 * count // 4 : 1 + count // 1000] = 0.4
    slopes[TRUE + 2], slopes[TRUE + 5] = 0.3, -0.3
    slopes[TRUE] = 0.3 * (name != "no true mediator")
    noise = lfilter([0.75**0.5], [1, -0.5], rng.normal(size=(n, count)), axis=1)
    z = noise + 0.4 * rng.normal(size=(n, 1)) + np.outer(a, moves)
    z += np.outer(bend, rng.uniform(0, 0.6, count))
    z = np.exp(z / 2) * 1.5 if "skewed" in name else z
    y = 0.3 * a + (z - z.mean()) @ slopes + 0.5 * bend + rng.normal(size=n)
    X = pd.DataFrame(w).add_prefix("W").assign(A=a).join(pd.DataFrame(z).add_prefix("Z"))
    return X, y > 0.5 if "binary" in name else y, moves * slopes != 0


def screen(name, seed):
    """The first samples have the defaults, and are timed. The others have one repeat."""
    X, y, is_true = screened_study(name, seed)
    model = InterventionalMediation(exposure="A", mediators=list(X.columns[6:]), random_state=seed)
    fit = timed((model.set_params(n_repeats=1) if seed > 1 else model).fit, X, y)[1]
    table, cost = timed(model.screen_mediators)
    found = (table["q_value"] <= 0.05).to_numpy()
    return [
        {
            "law": name,
            "false": (found & ~is_true).sum() / max(found.sum(), 1),
            "power": found[is_true].mean() if is_true.any() else np.nan,
            "cost": np.nan if seed > 1 else cost / fit,
        }
    ]


def one_mediator(seed):
    """Whether the screen, and the indirect effect's own test, find one mediator in 200 rows."""
    rng = np.random.default_rng([seed, 8])
    X = pd.DataFrame({"W": rng.normal(size=200), "A": rng.integers(2, size=200)})
    X["Z"] = 0.45 * X["A"] + 0.3 * X["W"] + rng.normal(size=200)
    y = 0.25 * X["Z"] + 0.3 * X["A"] + 0.3 * X["W"] + rng.normal(size=200)
    model = InterventionalMediation(exposure="A", mediators="Z", n_repeats=1, random_state=seed)
    own = model.fit(X, y).effects_.loc["indirect", "p_value"]
    return [{"own": own, "screen": model.screen_mediators().loc["Z", "p_value"]}]


def cost_of_a_count(seed):
    """The CPU time of `effects_by_mediator` for each of ten counts, over that of the fit."""
    rng = np.random.default_rng([seed, 9])
    a = exposure(LAWS[0], rng, w := rng.normal(size=(N, 5)), 0)
    z = rng.poisson(np.exp(np.linspace(-0.5, 2, 10) + 0.3 * a[:, None] + 0.2 * w[:, [0]]))
    X = pd.DataFrame(w).add_prefix("W").assign(A=a).join(pd.DataFrame(z).add_prefix("Z"))
    roles = {"exposure": "A", "mediators": list(X.columns[6:]), "random_state": seed}
    model = StochasticInterventionalMediation(IPSI(2), **roles)
    fit = timed(model.fit, X, a + 0.2 * z[:, :3].sum(axis=1) + w[:, 0] + rng.normal(size=N))[1]
    return timed(model.effects_by_mediator)[1] / 10 / fit


if __name__ == "__main__":
    settings = options(__doc__, samples=100, parts=["order", "screen"])
    if "order" in settings.only:
        rows = simulate("in_order", in_order, [(law,) for law in LAWS], settings)
        by_law, table = rows.groupby("law", sort=False), calibration(rows, ["law"])
        table["warned, %"] = [f"{100 * x.map(bool).mean():.0f}" for _, x in by_law["warned"]]
        table["cost, in fits"] = by_law["cost"].median().map("{:.1f}".format).to_numpy()
        cost = np.median([cost_of_a_count(seed) for seed in range(3)])
        note = f"`effects_by_mediator` costs {cost:.1f} fits for each of ten counts."
        report("in-order", table, settings, note)
    if "screen" in settings.only:
        found = simulate("one_mediator", one_mediator, [()], settings).lt(0.05).mean()
        settings.samples = min(settings.samples, 50)
        by_law = simulate("screen", screen, [(x,) for x in SCREENS], settings).groupby("law")
        means = by_law.mean().loc[list(SCREENS)]
        table = {
            "rows by mediators": [f"{n:,} by {count:,}" for n, count in SCREENS.values()],
            "false discoveries, %": (100 * means["false"]).map("{:.1f}".format),
            "true mediators found, %": (100 * means["power"]).map("{:.0f}".format),
            "cost, in fits": means["cost"].map("{:.2f}".format),
        }
        note = (
            f"With one mediator in 200 rows, the screen finds it in {found['screen']:.0%} of "
            f"samples, and the indirect effect's own test in {found['own']:.0%}."
        )
        report("screen", pd.DataFrame(table).replace("nan", "").reset_index(), settings, note)
