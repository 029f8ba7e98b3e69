"""Ordinary designs that are easily misread: each must cover, or be warned of by name.

Treated against control. Each has a sound twin where one can be made, which must stay quiet.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from sklearn_medshift import InterventionalMediation, MTPShift, StochasticInterventionalMediation
from sklearn_medshift.learners import KnownPropensity

from .harness import options, report, simulate

ROLES = {"exposure": "treated", "mediators": "marker"}
TRUTH = (1, 0.5, 1.5)


def plain(rng, n=1000, confounding=0.5):
    age = rng.normal(size=n)
    treated = rng.binomial(1, expit(confounding * age))
    marker = 0.5 * treated + 0.3 * age + rng.normal(size=n)
    X = pd.DataFrame({"age": age, "treated": treated, "marker": marker})
    return X, pd.Series(treated + marker + age + rng.normal(size=n), name="score")


def two_waves(rng, n=2000, skipped=0.0):
    """Some leave before the mediator, and more after it. Others may skip the mediator alone."""
    X, y = plain(rng, n)
    early = rng.random(n) < expit(-1 - 1.2 * X["treated"] + 0.4 * X["age"])
    late = early | (rng.random(n) < expit(1.2 * X["marker"] - 1.5))
    skips = ~late & (rng.random(n) < 2 * skipped * expit(y - 1))
    return X.assign(marker=X["marker"].mask(early | skips)), y.mask(late), {"missing": "adjust"}


def three_waves(rng, n=2000):
    X, y = plain(rng, n)
    X["distress"] = 0.5 * X["treated"] + rng.normal(size=n)
    first = rng.random(n) < 0.15
    second = first | (rng.random(n) < expit(X["distress"] - 1.5))
    X = X.assign(distress=X["distress"].mask(first), marker=X["marker"].mask(second))
    return X, y.mask(second), {"missing": "adjust", "intermediate": "distress"}


def idle_covariates(rng, n=500):
    X, y = plain(rng, n, confounding=0)
    idle = pd.DataFrame(rng.normal(size=(n, 40))).add_prefix("item_")
    return idle.join(X), y, {}


def repeated_persons(rng, visits, n=2000, frailty=1.0, binary=False):
    person, treated = np.arange(n) // visits, np.arange(n) % 2
    own = frailty * rng.normal(size=n)[person]
    marker = 0.5 * treated + own + rng.normal(size=n)
    X = pd.DataFrame({"treated": treated, "marker": marker, "person": pd.Categorical(person)})
    y = treated + marker + 2 * own + rng.normal(size=n)
    return X, y > 0.7 if binary else y, {"groups": person}


def randomised(rng, moved):
    X, y = plain(rng, confounding=0)
    X["clicks"] = rng.poisson(np.exp(1 + 0.5 * (X["marker"] if moved else X["age"])))
    return X, y, {"exposure_learner": KnownPropensity(0.5)}


def survival(rng, entry=False, stops=False):
    X, y = plain(rng)
    time, leaves = 400 * rng.exponential(np.exp(-0.3 * y)), rng.uniform(100, 900, len(y))
    y = pd.DataFrame({"time": np.minimum(time, leaves), "event": time < leaves})
    X["marker"] = (60 * np.exp(0.5 * X["marker"])).round()  # days
    if stops:
        X["marker"] = np.minimum(X["marker"], y["time"].round())
    if entry:
        y["entry"] = rng.uniform(0, 0.5, len(y)) * y["time"]
    return X, y, {"horizon": 200}


def revenue(rng, whale):
    X, y = plain(rng)
    y = np.exp(y / 2)
    return X, y.mask((y.index == 7) & whale, y.sum() / 8), {}


def dose(rng, slip):
    X, y = plain(rng)
    X["treated"] = (20 * np.exp(0.1 * X["age"] + 0.2 * rng.normal(size=len(y)))).round(1)
    X.loc[5, "treated"] *= 10 if slip else 1
    return X, y + 0.1 * X["treated"].clip(upper=50), {"intervention": MTPShift(1)}


# Each is a design, and its true effects or else the kind of warning that it must get, or neither.
DESIGNS = {
    "dropout in two waves": (two_waves, TRUTH),
    "the same, and some skip the mediator": (partial(two_waves, skipped=0.2), TRUTH),
    "forty idle covariates": (idle_covariates, TRUTH),
    "persons seen 50 times": (partial(repeated_persons, visits=50), TRUTH),
    "persons seen 10 times": (partial(repeated_persons, visits=10), TRUTH),
    "persons seen before and after": (partial(repeated_persons, visits=2), TRUTH),
    "a trial with known chances": (partial(randomised, moved=False), TRUTH),
    "days of a mediator, then a time to an event": (survival, None),
    "log-normal revenue": (partial(revenue, whale=False), None),
    "a log-normal dose": (partial(dose, slip=False), None),
    "dropout in three waves": (three_waves, "linked_gaps"),
    "before and after, with a binary outcome": (
        partial(repeated_persons, visits=2, binary=True),
        "thin_levels",
    ),
    "a covariate that randomisation moved": (partial(randomised, moved=True), "moved_covariate"),
    "late entry": (partial(survival, entry=True), "late_entry"),
    "days on treatment": (partial(survival, stops=True), "cut_short"),
    "one row with a ninth of revenue": (partial(revenue, whale=True), "one_row"),
    "a dose typed ten times too large": (partial(dose, slip=True), "outlier"),
}


def fit(name, seed, **parameters):
    """The model, and the kinds of warning that it raised."""
    X, y, settings = DESIGNS[name][0](np.random.default_rng(seed))
    groups, stochastic = settings.pop("groups", None), "intervention" in settings
    kind = StochasticInterventionalMediation if stochastic else InterventionalMediation
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = kind(**ROLES | settings | parameters, random_state=seed).fit(X, y, groups=groups)
    return model, [getattr(each.message, "kind", "other") for each in caught]


def one_sample(name, seed):
    (model, kinds), expected = fit(name, seed), DESIGNS[name][1]
    covered = np.nan
    if isinstance(expected, tuple):
        covered = np.mean(
            [
                x.ci_lower <= true <= x.ci_upper
                for x, true in zip(model.effects_.itertuples(), expected, strict=True)
            ]
        )
    warned = expected in kinds if isinstance(expected, str) else bool(kinds)
    return [{"design": name, "covered": covered, "warned": warned, "kinds": kinds}]


if __name__ == "__main__":
    settings = options(__doc__, samples=150)
    estimable = [(name,) for name, (_, expected) in DESIGNS.items() if isinstance(expected, tuple)]
    rows = simulate("ordinary_designs", one_sample, estimable, settings)
    note = f"{settings.samples} samples where there is a coverage, and a fifth as many elsewhere."
    settings.samples //= 5
    others = [(name,) for name in DESIGNS if (name,) not in estimable]
    rows = pd.concat([rows, simulate("ordinary_designs", one_sample, others, settings)])
    shares = 100 * rows.groupby("design", sort=False)[["covered", "warned"]].mean()
    expected = [DESIGNS[name][1] for name in shares.index]
    table = pd.DataFrame(
        {
            "design": shares.index,
            "coverage, %": shares["covered"].map("{:.1f}".format).replace("nan", ""),
            "must warn of": [
                f"`{each}`" if isinstance(each, str) else "nothing" for each in expected
            ],
            "warns, %": shares["warned"].map("{:.0f}".format),
        }
    )
    report("ordinary_designs", table, settings, note)
