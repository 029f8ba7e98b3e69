"""The treated, a target population, and a hidden confounder of the exposure; and DoubleML."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sklearn_medshift import (
    IPSI,
    FixedExposure,
    InterventionalMediation,
    LongitudinalMediation,
    StochasticInterventionalMediation,
    StudyWarning,
)

from .harness import against, calibration, options, report, simulate
from .outcomes import PLAIN, split

N, N_TARGET, N_TRUTH, ODDS = 1500, 1000, 2_000_000, 3
LAWS = ["smooth", "a quarter never treated", "steps, and an event"]
ROLES = {"exposure": "A", "mediators": "Z"}


def covariates(rng, n, in_target=False):
    w = rng.normal(size=(n, 6))
    w[:, 0] = rng.beta(1, 1.5, n) * 3 - 1.5 if in_target else rng.uniform(-2, 2, n)
    w[:, 1] = 0.8 * w[:, 1] + 0.5 if in_target else w[:, 1]
    w[:, 2] = rng.random(n) < (0.7 if in_target else 0.4)
    return w


def chance(law, w):
    if law == LAWS[2]:
        return expit(-1 + 1.2 * (w[:, 0] > 0) + 0.8 * (w[:, 1] > 0.5) * w[:, 2] - 0.4 * w[:, 3])
    smooth = expit(-0.5 + 0.4 * w[:, 0] + 0.5 * w[:, 1] - 0.4 * w[:, 2])
    return smooth * (w[:, 0] > -1) if law == LAWS[1] else smooth


def mediator(rng, a, w):
    return a * (0.6 + 0.2 * w[:, 1]) + 0.4 * np.sin(w[:, 0]) + rng.normal(size=len(w))


def outcome(law, rng, z, a, w):
    if law == LAWS[2]:
        score = -1 + a * (0.3 + 0.8 * w[:, 2]) + 0.6 * z + (w[:, 0] > 0) - 0.5 * np.abs(w[:, 3])
        return 1.0 * (rng.random(len(w)) < expit(score))
    mean = a * (0.5 + 0.5 * w[:, 0] + 0.5 * w[:, 2]) + z * (0.6 + 0.2 * a) + w[:, 0]
    return mean + 0.4 * w[:, 1] ** 2 + rng.normal(size=len(w))


@cache
def truth(law, whom):
    """By intervening on the equations, with common random numbers."""
    rng = np.random.default_rng
    w = covariates(rng(0), N_TRUTH, whom == "target")
    g = chance(law, w)
    weights = {"treated": g, "control": 1 - g}.get(whom)
    old, new, other = 0, 1, 0
    if whom == "target":
        draws = rng(1).random((2, N_TRUTH))
        old, new, other = draws[0] < g, draws[0] < ODDS * g / (ODDS * g + 1 - g), draws[1] < g

    def mean(a, drives):
        return np.average(outcome(law, rng(3), mediator(rng(2), drives, w), a, w), weights=weights)

    return split([mean(old, old), mean(old, other), mean(new, other), mean(new, new)])


def draw(law, rng, n=N):
    w = covariates(rng, n)
    z = mediator(rng, a := 1 * (rng.random(n) < chance(law, w)), w)
    return pd.DataFrame(w).add_prefix("W").assign(A=a, Z=z), outcome(law, rng, z, a, w)


def populations(law, whom, seed):
    """The treated or the controls at two levels, or a target under tripled odds."""
    X, y = draw(law, rng := np.random.default_rng([seed, LAWS.index(law)]))
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", StudyWarning)
        if whom == "target":
            target = pd.DataFrame(covariates(rng, N_TARGET, True)).add_prefix("W")
            model = StochasticInterventionalMediation(
                IPSI(ODDS), **ROLES, **PLAIN, random_state=seed
            )
            table = model.fit(X, y).effects_in(target)
        else:
            model = InterventionalMediation(**ROLES, population=whom, random_state=seed)
            table = model.fit(X, y).effects_
    kinds = [getattr(warning.message, "kind", "") for warning in raised]
    return against(table, truth(law, whom), law=law, population=whom, warned=kinds)


def confounded(study, seed):
    """A binary U moves the chance of exposure from 0.5 to 0.3 or 0.7, and adds ±0.5 to the outcome.

    The mediators are not moved, so that every strength can be written down. The bound is then
    nearly attained, which is the hardest case for its interval.
    """
    rng, n_visits = np.random.default_rng([seed, 9]), 1 + (study == "two visits")
    u, X = rng.choice([-1, 1], N), pd.DataFrame({"W": rng.normal(size=N)})
    for k in range(n_visits):
        X[f"A{k}"], X[f"Z{k}"] = rng.binomial(1, 0.5 + 0.2 * u), rng.normal(size=N)
    y = 0.5 * X.filter(regex="A|Z").sum(axis=1) + np.sin(X["W"]) + 0.5 * u + rng.normal(size=N)
    model = InterventionalMediation(exposure="A0", mediators="Z0", random_state=seed)
    left, cf_d = 1 - 0.4**2, 1 - 0.3 * 0.7 / 0.25  # U's variance given the exposure; its strength
    if n_visits == 2:
        roles = {"exposure": ["A0", "A1"], "mediators": ["Z0", "Z1"], "random_state": seed}
        model = LongitudinalMediation(FixedExposure(1), FixedExposure(0), **roles)
        alike = 0.7**2 + 0.3**2
        left = 1 - alike * (0.4 / alike) ** 2
        cf_d = 1 - (2 / alike) / np.mean([0.7**-2, 0.3**-2])
    bounds = model.fit(X, y).sensitivity(left / (4 + left), cf_d, of="exposure").bounds[:3]
    true = 0.5 * n_visits * np.array([1, 0, 1])
    tables = {"ignored": model.effects_, "bounded": bounds}
    return [
        {"study": study, "kind": kind, "effect": name, "covered": bool(covered)}
        for kind, x in tables.items()
        for name, covered in ((x["ci_lower"] <= true) & (true <= x["ci_upper"])).items()
    ]


def beside_doubleml(law, seed):
    """The effect on the treated with no mediator: with the same learners, and with defaults."""
    import doubleml

    X, y = draw(law, np.random.default_rng([seed, 5]))
    X, folds = X.drop(columns="Z"), list(KFold(5, shuffle=True, random_state=seed).split(X))
    data = doubleml.DoubleMLData(X.assign(y=y), "y", "A")

    def theirs(regressor, classifier):
        model = doubleml.DoubleMLIRM(data, regressor, classifier, score="ATTE")
        model.set_sample_splitting(folds).fit().sensitivity_analysis(0.03, 0.03, level=0.975)
        return model.coef[0], model.se[0], model.sensitivity_params["theta"]["upper"][0]

    def ours(**settings):
        model = InterventionalMediation(
            exposure="A", mediators=[], population="treated", **settings
        )
        upper = model.fit(X, y).sensitivity(of="exposure").bounds.loc["overall", "bound_upper"]
        return *model.effects_.loc["total", ["estimate", "std_error"]], upper

    # DoubleML fits each arm apart, which one regression does if it has the exposure's products.
    by_arm = make_pipeline(
        FunctionTransformer(lambda X: np.c_[X, X[:, :1] * X]), LinearRegression()
    )
    same = {"classifier": LogisticRegression(), "regressor": by_arm, "outcome_learner": by_arm}
    first = ours(**same, cv=folds, method="onestep", stabilize=False)
    second = theirs(LinearRegression(), LogisticRegression())
    boosted = {
        "n_estimators": 100,
        "learning_rate": 0.05,
        "num_leaves": 8,
        "verbose": -1,
        "n_jobs": 1,
    }
    flexible = theirs(LGBMRegressor(**boosted), LGBMClassifier(**boosted))
    return [
        {
            "law": law,
            "gap": (first[0] - second[0]) / second[1],
            "std_error": first[1] / second[1],
            "bias_bound": (first[2] - first[0]) / (second[2] - second[0]),
            "theirs": flexible[0] - truth(law, "treated")[2],
            "ours": ours(random_state=seed)[0] - truth(law, "treated")[2],
        }
    ]


if __name__ == "__main__":
    settings = options(__doc__, samples=120, parts=["coverage", "doubleml"])
    if "coverage" in settings.only:
        cases = [(law, whom) for whom in ("treated", "target") for law in LAWS]
        rows = simulate("populations", populations, [*cases, (LAWS[0], "control")], settings)
        hidden = simulate("confounded", confounded, [("one time",), ("two visits",)], settings)
        covered = hidden[hidden["effect"] == "total"].groupby(["kind", "study"])["covered"].mean()
        warned = rows.query("effect == 'total'")["warned"].map(bool).mean()
        note = (
            f"{warned:.1%} of these studies warn. With a hidden confounder of the exposure, the "
            f"total effect's plain interval holds the truth in {covered['ignored'].mean():.0%} of "
            f"samples. That around its bounds, at the true strength, does so in "
            f"{covered['bounded', 'one time']:.1%} at one time and in "
            f"{covered['bounded', 'two visits']:.1%} over two visits."
        )
        report("populations", calibration(rows, ["population", "law"]), settings, note)
    if "doubleml" in settings.only:
        settings.samples = min(settings.samples, 50)
        by_law = simulate("doubleml", beside_doubleml, [(x,) for x in LAWS], settings).groupby(
            "law", sort=False
        )
        rms = by_law[["gap", "ours", "theirs"]].agg(lambda x: np.sqrt(np.mean(x**2)))
        table = {
            "gap between the estimates, in SE": rms["gap"],
            "SE, here over theirs": by_law["std_error"].median(),
            "bound on the bias, here over theirs": by_law["bias_bound"].median(),
            "RMSE of the defaults, over that of theirs with LightGBM": rms["ours"] / rms["theirs"],
        }
        report("doubleml", pd.DataFrame(table).map("{:.2f}".format).reset_index(), settings)
