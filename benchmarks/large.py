"""Errors and warnings on studies so large that the presets train on part of their rows."""

import warnings

import numpy as np
import pandas as pd

from sklearn_medshift import StochasticInterventionalMediation
from sklearn_medshift.datasets import make_mediation
from sklearn_medshift.datasets._scenarios import SCENARIOS
from sklearn_medshift.datasets._simulated import Truth

from . import field
from .coverage import TRUTHS, intervention
from .harness import against, options, report, simulate, with_uncorrected

N, TRUTH_ROWS = 300_000, 20_000_000
_TRUTHS = {}
FIRST_SEED = 1000  # the audit's limits for large studies were set on lower ones
GENTLE = list(dict.fromkeys(TRUTHS.index.get_level_values("scenario")))
FIELD = ["cities", "cigarettes", "no_path", "confounded_dose", "thresholds", "strong_confounding"]


def fit(scenario, seed):
    """A gentle scenario's interventions take turns."""
    if scenario in FIELD:
        return field.fit(scenario, seed, N)
    cases, study = [x for x in TRUTHS.index if x[0] == scenario], make_mediation(scenario, N, seed)
    change = intervention(*cases[seed % len(cases)])
    model = StochasticInterventionalMediation(change, **study.roles, random_state=seed)
    return model.fit(study.data, study.target)


def truth(scenario, change):
    """The true effects. The stored ones are too rough for standard errors as small as these."""
    if (key := (scenario, repr(change))) not in _TRUTHS:
        law = (field.SCENARIOS | SCENARIOS)[scenario]
        _TRUTHS[key] = Truth(law, TRUTH_ROWS).effects(change)
    return _TRUTHS[key]


def one_sample(scenario, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = fit(scenario, FIRST_SEED + seed)
    kinds = [getattr(each.message, "kind", "other") for each in caught]
    true = truth(scenario, model.intervention)
    rows = against(model.effects_, true, scenario=scenario, warned=bool(caught), kinds=kinds)
    return with_uncorrected(rows, model, true)


if __name__ == "__main__":
    settings = options(__doc__, samples=24, parts=GENTLE + FIELD)
    rows = simulate("large", one_sample, [(scenario,) for scenario in settings.only], settings)
    rows = rows.assign(
        square=(rows["error"] / rows["std_error"]) ** 2,
        width=rows["std_error"] / rows["uncorrected_std_error"],
    )
    table = [
        {
            "scenario": name,
            "root mean square of error / SE": f"{np.sqrt(part['square'].mean()):.2f}",
            "width over the uncorrected": f"{part['width'].mean():.2f}",
            "warn, %": f"{100 * part['warned'].mean():.0f}",
        }
        for name, part in rows.groupby("scenario", sort=False)
    ]
    note = (
        f"{settings.samples} samples of each, the three effects pooled. Over all of them, coverage "
        f"is {100 * rows['covered'].mean():.1f}%."
    )
    report("large", pd.DataFrame(table), settings, note)
