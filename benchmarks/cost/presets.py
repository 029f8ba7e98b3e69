"""The three presets on the same samples: accuracy and time."""

import time

import numpy as np
import pandas as pd

from ..field import fit, truth
from ..harness import against, options, report, simulate

SCENARIOS = "strong_confounding", "thresholds", "confounded_dose"


def one_sample(scenario, seed):
    rows = []
    for preset in "linear", "auto", "thorough":
        start = time.process_time()
        model = fit(scenario, seed, classifier=preset, regressor=preset, n_repeats=1)
        seconds = time.process_time() - start
        loss = model.diagnostics().learners.loc["outcome", "loss"]
        rows += against(
            model.effects_,
            truth(scenario),
            scenario=scenario,
            preset=preset,
            seconds=seconds,
            loss=loss,
        )
    return rows


if __name__ == "__main__":
    settings = options(__doc__, samples=4, parts=SCENARIOS)
    rows = simulate("presets", one_sample, [(scenario,) for scenario in settings.only], settings)
    grouped = rows.groupby(["scenario", "preset"], sort=False)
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
        f"{settings.samples} samples of one split each, the three effects pooled.",
    )
