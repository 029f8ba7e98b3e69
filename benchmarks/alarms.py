"""How often a default fit warns: on sound studies, and on studies that are built to be unsound."""

import warnings

import numpy as np
import pandas as pd

from sklearn_medshift import (
    IPSI,
    InterventionalMediation,
    MTPShift,
    StochasticInterventionalMediation,
)
from sklearn_medshift.datasets import make_mediation

from . import field
from .coverage import TRUTHS, intervention
from .harness import options, report, simulate

N = 1000
GENTLE = list(dict.fromkeys(TRUTHS.index.get_level_values("scenario")))


def gentle(scenario, seed):
    """The scenario's interventions take turns."""
    cases, study = (
        [case for case in TRUTHS.index if case[0] == scenario],
        make_mediation(scenario, N, seed),
    )
    change = intervention(*cases[seed % len(cases)])
    model = StochasticInterventionalMediation(change, **study.roles, random_state=seed)
    model.fit(study.data, study.target)


def trial(n, treated_share, binary, seed, clusters=None):
    rng = np.random.default_rng(seed)
    groups = np.arange(n) % (clusters or n)
    X = pd.DataFrame(rng.normal(size=(n, 4))).add_prefix("W")
    X["A"] = 1 * (rng.permutation(clusters or n) < treated_share * (clusters or n))[groups]
    X["Z"] = 0.5 * X["A"] + 0.3 * X["W0"] + rng.normal(size=n)
    y = 0.5 * X["A"] + 0.6 * X["Z"] + X["W1"] + rng.normal(size=n)
    if clusters:
        X["W3"], level = rng.normal(size=(2, clusters))[:, groups]
        y += 0.3 * level
    roles = {"exposure": "A", "mediators": "Z", "random_state": seed}
    # The two estimators take turns.
    model = InterventionalMediation(**roles)
    model = StochasticInterventionalMediation(IPSI(2), **roles) if seed % 2 else model
    model.fit(X, y > 1 if binary else y, groups=groups if clusters else None)


def separated(column, seed):
    study = make_mediation("no_intermediate", N, seed)
    noise = np.random.default_rng([seed, 1]).normal(size=N)
    model = InterventionalMediation(**study.roles, random_state=seed)
    if seed % 2:
        model = StochasticInterventionalMediation(MTPShift(1), **study.roles, random_state=seed)
    model.fit(study.data.assign(**{column: 4 * study.data["A"] + noise}), study.target)


def linear(scenario, seed):
    field.fit(scenario, seed, classifier="linear", regressor="linear")


STUDIES = {
    **{f"`{scenario}`": (gentle, scenario) for scenario in GENTLE},
    "trial of 200 rows": (trial, 200, 0.5, False),
    "trial with a fifth treated and a binary outcome": (trial, N, 0.2, True),
    "trial of 40 clusters": (lambda seed: trial(N, 0.5, False, seed, clusters=40),),
    "unsound: the exposure moves a covariate by 4 SD": (separated, "W4"),
    "unsound: the exposure moves a mediator by 4 SD": (separated, "Z3"),
    'unsound: `"linear"` on `confounded_dose`': (linear, "confounded_dose"),
}


def one_sample(name, seed):
    run, *arguments = STUDIES[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(*arguments, seed)
    return [{"study": name, "warned": bool(caught), "first": [str(w.message) for w in caught[:1]]}]


if __name__ == "__main__":
    settings = options(__doc__, samples=40)
    rows = simulate("alarms", one_sample, [(name,) for name in STUDIES], settings)
    share = 100 * rows.groupby("study", sort=False)["warned"].mean()
    table = share.map("{:.0f}".format).reset_index(name="fits that warn, %")
    report("alarms", table, settings, f"{settings.samples} samples.")
