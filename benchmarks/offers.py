"""What a PolicyTree gains under budgets, with several arms, and with sizes of a shift.

It sets EconML's DRPolicyTree beside it where that applies: pip install econml
"""

import numpy as np

from .harness import options, report, simulate
from .policies import NEW_ROWS, ROWS, peer_choices
from .scenarios.offers import ARMS, LAWS


def one_sample(name, seed):
    law = LAWS[name]
    (X, y), new = (
        law.sample(ROWS, [seed, list(LAWS).index(name)]),
        law.covariates(NEW_ROWS, np.random.default_rng(10**6)),
    )
    tree, gains, best = law.tree(X, random_state=seed).fit(X, y), law.gains(new), law.best(new)
    gain = (tree.predict_proba(new)[:, 1:] * gains.T).sum(axis=1).mean()
    true = [gain, gain - gains[law.options(X).index(tree.best_option_)].mean()]
    # A column is noise if no gain or cost changes when it is shuffled.
    shuffled = (new.assign(**{x: new[x].to_numpy()[::-1]}) for x in new)
    noise = [x for x, other in zip(new, shuffled, strict=True) if (law.gains(other) == gains).all()]
    varies = tree.gain_["std_error"] > 0
    covered = (tree.gain_["ci_lower"] <= true) & (true <= tree.gain_["ci_upper"])
    row = {
        "law": name,
        "of the best gain": gain / best,
        "coverage": covered[varies].mean(),
        "splits on noise": float(bool({*noise} & {*" ".join(tree.rules_["rule"]).split()})),
    }
    if len(gains) > 1 and not (law.is_dose or {"budget", "max_spend"} & {*law.settings}):
        arm = X["A"].map(ARMS.index).to_numpy()
        paid = np.vstack([np.zeros(ROWS), law.costs(X)])[arm, np.arange(ROWS)]
        chosen = peer_choices(X.assign(A=arm), y - paid, new, seed)
        row["EconML"] = np.pad(gains, [(1, 0), (0, 0)])[chosen, np.arange(NEW_ROWS)].mean() / best
    return [row]


def main():
    settings = options(__doc__, samples=60, parts=LAWS)
    rows = simulate("offers", one_sample, [(name,) for name in settings.only], settings)
    table = 100 * rows.drop(columns="seed").groupby("law", sort=False).mean()
    table = table.map(lambda x: "" if np.isnan(x) else f"{x:.0f}").reset_index()
    alike = rows[rows["law"].str.startswith("alike")]["splits on noise"]
    note = (
        f"{settings.samples} samples. Over all laws the coverage is {rows['coverage'].mean():.1%}, "
        f"and where all gain alike {alike.mean():.1%} of trees split."
    )
    report("offers", table, settings, note)


if __name__ == "__main__":
    main()
