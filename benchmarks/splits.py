"""How far the default estimates move with the seed, on one sample."""

import numpy as np
import pandas as pd

from sklearn_medshift import IPSI, StochasticInterventionalMediation
from sklearn_medshift.datasets import load_nhefs

from . import field
from .harness import against, options, report, simulate


def one_seed(study, seed):
    if study == "NHEFS":
        nhefs = load_nhefs()
        model = StochasticInterventionalMediation(IPSI(2), **nhefs.roles, random_state=seed)
        model.fit(nhefs.data, nhefs.target)
    else:
        model = field.fit(study, 0, random_state=seed)
    return against(model.effects_, np.zeros(3), study=study)


if __name__ == "__main__":
    settings = options(__doc__, samples=20)
    rows = simulate("splits", one_seed, [("NHEFS",), ("small_trial",), ("cigarettes",)], settings)
    by_effect = rows.groupby(["study", "effect"], sort=False)
    estimates, errors = by_effect["error"], by_effect["std_error"]
    table = pd.DataFrame(
        {
            "spread over seeds / SE": estimates.std() / errors.mean(),
            "widest difference between two seeds / SE": estimates.agg(np.ptp) / errors.mean(),
            "largest SE / smallest": errors.max() / errors.min(),
        }
    )
    table = table.map("{:.2f}".format).groupby("study", sort=False).agg(" / ".join)
    report("splits", table.reset_index(), settings, f"{settings.samples} seeds.")
