"""Bands, the test of no effect and the structural model, on a scenario with no direct path."""

from functools import cache

import numpy as np

from sklearn_medshift import IPSI, StochasticInterventionalMediation
from sklearn_medshift.datasets._simulated import Truth, draw_study

from .harness import options, report, simulate
from .scenarios.others import NoDirectPath

SIZES, GRID = (1000,), np.geomspace(0.1, 10, 21)


@cache
def true_curve():
    """With a binary exposure every mean is linear in the chance of treatment, given W."""
    scenario = NoDirectPath()
    w = Truth(scenario)._covariates()
    gain = 0
    for a in np.zeros(len(w)), np.ones(len(w)):
        z = scenario.mediators(np.random.default_rng(1), None, a, w)
        gain = scenario.outcome(z, None, a, w) - gain

    def treated(delta):
        return scenario.exposure(np.random.default_rng(2), w, np.log(delta))

    total = np.array([np.mean(gain * (treated(1) - treated(delta))) for delta in GRID])
    return {"direct": 0 * total, "indirect": total, "total": total}


def one_sample(n, seed):
    study = draw_study(NoDirectPath(), n, seed)
    model = StochasticInterventionalMediation(IPSI(2), **study.roles, random_state=seed)
    curve = model.fit(study.data, study.target).effect_curve(GRID)
    table, coefficients, rows = curve.to_frame(), curve.msm(), []
    for effect, truth in true_curve().items():
        band, line = table[table["effect"] == effect], coefficients.loc[effect]
        projected = np.polyfit(np.log(GRID), truth, 1)[::-1]
        covered = (line["ci_lower"] <= projected) & (projected <= line["ci_upper"])
        inside = (band["band_lower"] - 1e-12 <= truth) & (truth <= band["band_upper"] + 1e-12)
        rows.append(
            {
                "n": n,
                "effect": effect,
                "band covers the whole curve, %": bool(inside.all()),
                "test rejects, %": bool(curve.test_no_effect(effect).p_value < 0.05),
                "intercept covered, %": bool(covered.iloc[0]),
                "slope covered, %": bool(covered.iloc[1]),
            }
        )
    return rows


if __name__ == "__main__":
    settings = options(__doc__, samples=100)
    rows = simulate("curve", one_sample, [(n,) for n in SIZES], settings).drop(columns="seed")
    table = (100 * rows.groupby(["n", "effect"]).mean()).map("{:.1f}".format).reset_index()
    report("curve", table, settings, f"{settings.samples} samples.")
