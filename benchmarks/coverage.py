"""Bias, spread and coverage with the defaults at n = 2,000, on every scenario and intervention."""

from dataclasses import replace
from functools import cache

import pandas as pd

from sklearn_medshift import (
    IPSI,
    ExponentialTilt,
    InterventionalMediation,
    MTPShift,
    StochasticInterventionalMediation,
)
from sklearn_medshift.datasets._scenarios import SCENARIOS
from sklearn_medshift.datasets._simulated import Truth, draw_study

from .harness import ROOT, against, calibration, options, report, simulate

N = 2000
TRUTHS = pd.read_csv(ROOT / "tests/reference/truths.csv", index_col=["scenario", "kind", "delta"])
CASES = list(TRUTHS.index)
TWO_LEVELS = ("no_intermediate", "many_intermediates")


def intervention(scenario, kind, delta):
    if kind == "shift":
        bounds = {"ordinal": (0, 3), "dose": (None, None)}.get(scenario, (0, None))
        return MTPShift(delta, *bounds)
    return {"ipsi": IPSI, "tilt": ExponentialTilt}[kind](delta)


@cache
def truth(scenario, kind=None, delta=None):
    if kind is None:
        return Truth(SCENARIOS[scenario]).interventional_effects()
    natural, _, middle, intervened, _ = TRUTHS.loc[scenario, kind, delta]
    return natural - middle, middle - intervened, natural - intervened


def effects_of(model, change, method="tmle"):
    """What a fit with this intervention and method would give, without refitting the nuisances."""
    analysis = model._analysis
    engine = replace(analysis.engine, estimation=replace(analysis.engine.estimation, method=method))
    estimand = replace(analysis.estimand, intervention=change)
    asked = analysis.of(estimand, engine.asking(estimand.request(analysis.schema)))
    return asked.estimates.effects().table()


def one_sample(scenario, seed):
    study, rows = draw_study(SCENARIOS[scenario], N, seed), []
    cases = [case for case in CASES if case[0] == scenario]
    settings = {**study.roles, "random_state": seed}
    model = StochasticInterventionalMediation(intervention(*cases[0]), **settings)
    model.fit(study.data, study.target)
    if scenario in TWO_LEVELS and seed % 2 == 0:
        effects = InterventionalMediation(**settings).fit(study.data, study.target).effects_
        rows += against(
            effects, truth(scenario), scenario=scenario, change="1 against 0", method="tmle"
        )
    for case in cases:
        for method in "tmle", "onestep":
            effects = effects_of(model, intervention(*case), method)
            change = f"{case[1]} {case[2]:g}"
            rows += against(effects, truth(*case), scenario=scenario, change=change, method=method)
    return rows


if __name__ == "__main__":
    settings = options(__doc__, samples=60, parts=SCENARIOS)
    rows = simulate("coverage", one_sample, [(scenario,) for scenario in settings.only], settings)
    fixed = rows["change"] == "1 against 0"
    for name, part in ("coverage", rows[~fixed]), ("levels", rows[fixed]):
        if len(part):
            pooled = part.groupby("method", sort=False)["covered"].mean()
            note = ", ".join(f"{100 * share:.1f}% ({method})" for method, share in pooled.items())
            table = calibration(part[part["method"] == "tmle"], ["scenario", "change"])
            report(
                name, table, settings, f"{part['seed'].nunique()} samples. Pooled coverage: {note}."
            )
