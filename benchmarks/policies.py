"""How much of the best gain a PolicyTree finds, and whether its claims and the curve's test hold.

It sets EconML's DRPolicyTree beside it where that applies: pip install econml
"""

from unittest.mock import patch

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.frozen import FrozenEstimator

from sklearn_medshift import ConditionalEffects, PolicyTree
from sklearn_medshift._estimators.wrappers import Wrapper

from .harness import options, report, simulate, timed
from .scenarios.policies import LAWS, estimator, gains, sample

ROWS, NEW_ROWS = 5000, 100_000


def fitted_tree(name, n_rows, seed):
    """With the time that it adds, as a share of that of the fit."""
    (X, y), (_, cost, budget), seconds = sample(name, n_rows, seed), LAWS[name], []
    fit_inner = Wrapper._fit_inner

    def timed_inner(*arguments):
        found, taken = timed(fit_inner, *arguments)
        seconds.append(taken)
        return found

    tree = PolicyTree(
        estimator(name, random_state=seed), greater_is_better=True, cost=cost, budget=budget
    )
    with patch.object(Wrapper, "_fit_inner", timed_inner):
        return tree, timed(tree.fit, X, y)[1] / seconds[0] - 1


def peer_choices(X, y, new, seed):
    """The arms that EconML's tree gives new rows. The arms are coded 0, 1, ..."""
    from econml.policy import DRPolicyTree

    def numbers(X):
        return pd.get_dummies(X.drop(columns=["A", "Z"], errors="ignore"), dtype=float).to_numpy()

    boosting = {
        "n_estimators": 100,
        "num_leaves": 8,
        "learning_rate": 0.05,
        "n_jobs": 1,
        "verbose": -1,
    }
    models = {
        "model_regression": LGBMRegressor(**boosting),
        "model_propensity": LGBMClassifier(**boosting),
    }
    tree = DRPolicyTree(**models, max_depth=2, cv=5, random_state=seed)
    return tree.fit(y, X["A"], X=numbers(X)).predict(numbers(new))


def one_sample(name, seed):
    (tree, added), new = fitted_tree(name, ROWS, seed), sample(name, NEW_ROWS, 10**6)[0]
    each, chosen, budget = gains(name, new), tree.predict_proba(new)[:, 1], LAWS[name][2]
    best = np.sort(each.clip(0))[::-1][: round((budget or 1) * NEW_ROWS)].sum()
    true, table = [np.mean(each * chosen), np.mean(each * (chosen - 1))], tree.gain_
    row = {
        "law": name,
        "found": each @ chosen / best,
        "covered": np.mean((table["ci_lower"] <= true) & (true <= table["ci_upper"])),
        "claimed": bool(table["ci_lower"]["against_everybody"] > 0),
        "leaf": len(tree.rules_) == 1,
        "chosen": chosen.mean(),
        "added": added,
    }
    if budget is None and name != "nudge":
        X, y = sample(name, ROWS, seed)
        row["peer"] = each @ peer_choices(X, y - LAWS[name][1] * X["A"], new, seed) / best
    if name in {"alike", "slope"}:
        # A frozen estimator scores the rows of its own fit out of fold.
        by_row = ConditionalEffects(FrozenEstimator(tree.estimator_)).fit(*sample(name, ROWS, seed))
        row["rejected"] = float(by_row.gain_curve(greater_is_better=True).p_value < 0.05)
    return [row]


def main():
    settings = options(__doc__, samples=60, parts=LAWS)
    rows = simulate("policies", one_sample, [(name,) for name in settings.only], settings)
    names = {
        "found": "of the best gain",
        "peer": "EconML",
        "covered": "coverage",
        "claimed": "beats everybody",
        "leaf": "one leaf",
        "chosen": "chosen",
        "rejected": "curve rejects",
        "added": "time added",
    }
    table = 100 * rows.groupby("law", sort=False)[list(names)].mean().rename(columns=names)
    table = table.map(lambda x: "" if np.isnan(x) else f"{x:.0f}")
    added = fitted_tree("corner", 500_000, 0)[1]
    note = f"At 500,000 rows the tree adds {added:.0%} to the fit's time."
    report("policies", table.reset_index(), settings, note)


if __name__ == "__main__":
    main()
