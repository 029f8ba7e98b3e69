"""The three presets on the same samples: accuracy and time."""

import time

import numpy as np
import pandas as pd

from sklearn_medshift import StochasticInterventionalMediation
from sklearn_medshift.datasets import make_mediation

from .coverage import intervention, truth
from .harness import against, options, report, simulate

N = 1000
CASES = {"paper": ("ipsi", 2.0), "no_intermediate": ("ipsi", 3.0), "dose": ("shift", 0.5)}


def one_sample(law, seed):
    study, rows, case = make_mediation(law, N, seed), [], (law, *CASES[law])
    for preset in "linear", "auto", "thorough":
        model = StochasticInterventionalMediation(
            intervention(*case),
            **study.roles,
            classifier=preset,
            regressor=preset,
            random_state=seed,
        )
        start = time.process_time()
        model.fit(study.data, study.target)
        seconds = time.process_time() - start
        loss = model.diagnostics().learners.loc["outcome", "loss"]
        rows += against(
            model.effects_, truth(*case), law=law, preset=preset, seconds=seconds, loss=loss
        )
    return rows


if __name__ == "__main__":
    settings = options(__doc__, samples=5, parts=CASES)
    rows = simulate("presets", one_sample, [(law,) for law in settings.only], settings)
    grouped = rows.groupby(["law", "preset"], sort=False)
    table = pd.DataFrame(
        {
            "root mean squared error": grouped["error"].agg(
                lambda e: f"{np.sqrt(np.mean(e**2)):.4f}"
            ),
            "mean SE": grouped["std_error"].mean().map("{:.4f}".format),
            "outcome model's loss": grouped["loss"].mean().map("{:.3f}".format),
            "seconds a fit": grouped["seconds"].median().map("{:.1f}".format),
        }
    )
    report(
        "presets",
        table.reset_index(),
        settings,
        f"{settings.samples} samples, the three effects pooled.",
    )
