"""Bias, coverage and error with the defaults, on scenarios shaped like real studies."""

import warnings

import numpy as np
import pandas as pd

from sklearn_medshift import IPSI, MTPShift, StochasticInterventionalMediation

from .harness import ROOT, against, calibration, options, report, simulate
from .scenarios.field import FIELD_SCENARIOS
from .scenarios.variants import VARIANT_SCENARIOS

SCENARIOS = FIELD_SCENARIOS | VARIANT_SCENARIOS
TRUTHS = pd.read_csv(ROOT / "benchmarks/scenarios/field_truths.csv", index_col="scenario")


def truth(name):
    natural, middle, intervened = TRUTHS.loc[name, ["theta_1_0", "theta_2_delta", "theta_1_delta"]]
    return natural - middle, middle - intervened, natural - intervened


def fit(name, sample_seed, n=None, **parameters):
    scenario = SCENARIOS[name]
    X, y = scenario.sample(n or scenario.rows, sample_seed)
    kind, delta = scenario.change
    bounds = [None if np.isinf(bound) else bound for bound in (scenario.lower, scenario.upper)]
    model = StochasticInterventionalMediation(
        IPSI(delta) if kind == "ipsi" else MTPShift(delta, *bounds),
        exposure="A",
        mediators=list(X.filter(like="Z")),
        intermediate=list(X.filter(like="L")),
        **{"random_state": sample_seed} | parameters,
    )
    return model.fit(X, y)


def one_sample(name, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        effects = fit(name, seed).effects_
    return against(effects, truth(name), scenario=name, warned=bool(caught))


def summarise(rows):
    table = calibration(rows, ["scenario"]).drop(columns="pooled, %").set_index("scenario")
    squares = (rows["error"] ** 2).groupby([rows["scenario"], rows["effect"]], sort=False).mean()
    table["RMSE"] = np.sqrt(squares).map("{:.3g}".format).groupby("scenario").agg(" / ".join)
    table["warn, %"] = (100 * rows.groupby("scenario")["warned"].mean()).map("{:.0f}".format)
    return table.reset_index()


if __name__ == "__main__":
    settings = options(__doc__, samples=100, parts=["field", "variants"])
    for part in settings.only:
        scenarios = FIELD_SCENARIOS if part == "field" else VARIANT_SCENARIOS
        rows = simulate("field", one_sample, [(name,) for name in scenarios], settings)
        note = f"{settings.samples} samples. Pooled coverage: {100 * rows['covered'].mean():.1f}%."
        if part == "field":
            fits = rows.query("scenario == 'strong_confounding'").groupby("seed")
            honest = 100 * (fits["covered"].all() | fits["warned"].all()).mean()
            note += (
                f" On `strong_confounding`, {honest:.0f}% of fits cover all three effects or warn."
            )
        report(part, summarise(rows), settings, note)
