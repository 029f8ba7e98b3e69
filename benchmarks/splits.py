"""How far the estimates on NHEFS move with the seed."""

import numpy as np
import pandas as pd

from sklearn_medshift import IPSI, StochasticInterventionalMediation
from sklearn_medshift.datasets import load_nhefs

from .harness import against, options, report, simulate


def one_seed(seed):
    nhefs = load_nhefs()
    model = StochasticInterventionalMediation(IPSI(2), **nhefs.roles, random_state=seed)
    return against(model.fit(nhefs.data, nhefs.target).effects_, np.zeros(3))


if __name__ == "__main__":
    settings = options(__doc__, samples=20)
    by_effect = simulate("splits", one_seed, [()], settings).groupby("effect")
    estimates, error = by_effect["error"], by_effect["std_error"].mean()
    spread = estimates.std() / error
    table = pd.DataFrame(
        {
            "spread over seeds / SE": spread.round(2),
            "widest gap between two seeds / SE": (estimates.agg(np.ptp) / error).round(2),
            "repeats for a spread of 0.1 SE": np.ceil((spread / 0.1) ** 2).astype(int),
        }
    )
    report("splits", table.reset_index(), settings, f"{settings.samples} seeds.")
