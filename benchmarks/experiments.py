"""How often sound A/B tests warn, in a fit or on new rows, and whether their total covers."""

import warnings

import pandas as pd

from .harness import against, options, report, simulate
from .scenarios.experiments import Experiment

FIRST_SEED = 5000


def one_study(first_seed, seed):
    law, rows = Experiment(first_seed + seed), []
    model, truth = law.model(random_state=seed), law.total()
    (X, y, design), (new, outcome, new_design) = (
        law.sample(first_seed + seed),
        law.sample(first_seed + seed + 10**6, 3 * law.n_rows // 2),
    )
    calls = {
        "fit": lambda: model.fit(X, y, **design).effects_,
        "evaluate": lambda: model.evaluate(new, outcome, **new_design),
    }
    for name, call in calls.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            total = call().loc[["total"]]
        said = [str(each.message) for each in caught]
        rows += against(total, [truth], call=name, outcome=law.outcome, said=said)
    return rows


def main():
    settings = options(__doc__, samples=240)
    rows = simulate("experiments", one_study, [(FIRST_SEED,)], settings)
    table = [
        {
            "call": f"`{call}`",
            "studies": len(part),
            "coverage, %": f"{100 * part['covered'].mean():.1f}",
            "warn, %": f"{100 * part['said'].map(bool).mean():.1f}",
        }
        for call, part in rows.groupby("call", sort=False)
    ]
    report("experiments", pd.DataFrame(table), settings)


if __name__ == "__main__":
    main()
