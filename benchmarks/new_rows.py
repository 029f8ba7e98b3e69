"""Coverage of `evaluate`, as the new rows come to outnumber those of the fit."""

import re
import warnings

import pandas as pd

from sklearn_medshift import StochasticInterventionalMediation
from sklearn_medshift.datasets import make_mediation

from . import coverage, field
from .harness import against, options, report, simulate

GENTLE = {
    "paper": ("ipsi", 2.0),
    "no_intermediate": ("ipsi", 3.0),
    "ordinal": ("shift", 1.0),
    "dose": ("shift", 0.5),
}
HARD = "cities", "strong_confounding", "questionnaire", "revenue"
RATIOS = {2000: (1, 2, 4, 16), 18_000: (3, 6, 24)}
FIRST_SEED = 1000  # the warning's limit was chosen on the first few


def fitted(name, n, seed):
    """The model, a function that draws new rows, and the truth. `evaluate` uses one repeat."""
    if name in HARD:
        return (
            field.fit(name, seed, n, n_repeats=1),
            field.SCENARIOS[name].sample,
            field.truth(name),
        )

    def draw(n, seed):
        study = make_mediation(name, n, seed)
        return study.data, study.target

    change, roles = coverage.intervention(name, *GENTLE[name]), make_mediation(name, 1).roles
    model = StochasticInterventionalMediation(change, **roles, n_repeats=1, random_state=seed)
    return model.fit(*draw(n, seed)), draw, coverage.truth(name, *GENTLE[name])


def one_sample(name, n, seed):
    seed += FIRST_SEED
    (model, draw, truth), rows = fitted(name, n, seed), []
    for ratio in RATIOS[n]:
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always")
            table = model.evaluate(*draw(ratio * n, 100_000 * ratio + seed))
        warned = any(re.search("outnumber|irregular", str(each.message)) for each in raised)
        rows += against(table, truth, scenario=name, n=n, ratio=ratio, warned=warned)
    return rows


if __name__ == "__main__":
    settings, parts = options(__doc__, samples=50), []
    note = f"{settings.samples} samples of each scenario; a fifth as many for the larger fit."
    for n in RATIOS:
        parts.append(
            simulate("new_rows", one_sample, [(name, n) for name in (*GENTLE, *HARD)], settings)
        )
        settings.samples //= 5
    rows, by = pd.concat(parts), ["n", "ratio"]
    rows["covered"] *= 100
    quiet = rows[~rows["warned"]]
    table = {
        "warns, %": 100 * rows.groupby(by)["warned"].mean(),
        "coverage, %": rows.groupby(by)["covered"].mean(),
        "where it does not warn": quiet.groupby(by)["covered"].mean(),
        "there, the worst scenario": quiet.groupby([*by, "scenario"])["covered"]
        .mean()
        .groupby(by)
        .min(),
    }
    table = pd.DataFrame(table).map("{:.1f}".format, na_action="ignore").fillna("")
    table = table.rename_axis(["rows in fit", "new rows / those"])
    report("new_rows", table.reset_index(), settings, note)
