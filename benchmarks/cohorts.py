"""The total effect in cohorts with skipped and late visits, deaths and dropout."""

import warnings

import pandas as pd

from sklearn_medshift import LongitudinalMediation

from .harness import against, options, report, simulate
from .scenarios.cohorts import Cohort

FIRST_SEED = 1200


def one_study(first_seed, seed):
    law, rows = Cohort(first_seed + seed), []
    for missing in "continue", "adjust":
        model = LongitudinalMediation(
            **law.parameters(), missing=missing, n_repeats=1, random_state=seed
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            total = model.fit(*law.sample(first_seed + seed)).effects_.loc[["total"]]
        kinds = [getattr(each.message, "kind", "other") for each in caught]
        # Each is held to its own question. "adjust" asks what would be if nobody skipped a visit.
        truth = law.total(skips=missing == "continue")
        rows += against(total, [truth], missing=missing, trial=law.trial, kinds=kinds)
    return rows


def main():
    settings = options(__doc__, samples=300)
    rows = simulate("cohorts", one_study, [(FIRST_SEED,)], settings)
    table = [
        {
            "`missing`": f'`"{missing}"`',
            "studies": len(part),
            "coverage, %": f"{100 * part['covered'].mean():.1f}",
            "root mean square error": f"{(part['error'] ** 2).mean() ** 0.5:.4f}",
            "mean standard error": f"{part['std_error'].mean():.4f}",
            "warn, %": f"{100 * part['kinds'].map(bool).mean():.1f}",
        }
        for missing, part in rows.groupby("missing", sort=False)
    ]
    report("cohorts", pd.DataFrame(table), settings)


if __name__ == "__main__":
    main()
