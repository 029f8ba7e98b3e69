"""Errors and warnings on studies so large that the presets train on part of their rows."""

import warnings

import numpy as np
import pandas as pd

from sklearn_medshift import StochasticInterventionalMediation
from sklearn_medshift.datasets import make_mediation

from . import field
from .coverage import TRUTHS, intervention
from .harness import against, options, report, simulate

N = 300_000
FIRST_SEED = 1000  # the audit's limits for large studies were set on lower ones
GENTLE = list(dict.fromkeys(TRUTHS.index.get_level_values("scenario")))
FIELD = ["cities", "cigarettes", "no_path", "confounded_dose", "thresholds", "strong_confounding"]


def fit(scenario, seed):
    """With the truth. A gentle scenario's interventions take turns."""
    if scenario in FIELD:
        return field.fit(scenario, seed, N), field.truth(scenario)
    cases, study = (
        [case for case in TRUTHS.index if case[0] == scenario],
        make_mediation(scenario, N, seed),
    )
    case = cases[seed % len(cases)]
    natural, middle, intervened = TRUTHS.loc[case, ["theta_1_0", "theta_2_delta", "theta_1_delta"]]
    model = StochasticInterventionalMediation(intervention(*case), **study.roles, random_state=seed)
    truth = natural - middle, middle - intervened, natural - intervened
    return model.fit(study.data, study.target), truth


def one_sample(scenario, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model, truth = fit(scenario, FIRST_SEED + seed)
    first = [str(each.message) for each in caught[:1]]
    return against(model.effects_, truth, scenario=scenario, warned=bool(caught), first=first)


if __name__ == "__main__":
    settings = options(__doc__, samples=10, parts=GENTLE + FIELD)
    rows = simulate("large", one_sample, [(scenario,) for scenario in settings.only], settings)
    grouped = rows.assign(square=(rows["error"] / rows["std_error"]) ** 2).groupby(
        "scenario", sort=False
    )
    columns = {
        "root mean square of error / SE": np.sqrt(grouped["square"].mean()).map("{:.2f}".format),
        "coverage, %": (100 * grouped["covered"].mean()).map("{:.0f}".format),
        "warn, %": (100 * grouped["warned"].mean()).map("{:.0f}".format),
    }
    note = f"{settings.samples} samples, the three effects pooled."
    report("large", pd.DataFrame(columns).reset_index(), settings, note)
