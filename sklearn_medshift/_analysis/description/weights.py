"""The weights with which each mean corrects the outcome model."""

import pandas as pd

from ..effects import Estimates


def weights_table(estimates: Estimates) -> pd.DataFrame:
    rows = {
        name: {
            "max_weight": mean.report.largest,
            "share_capped": mean.report.share_capped,
            "effective_sample_size": mean.report.effective_size,
            "mean_weight": mean.report.mean,
            "converged": mean.converged,
        }
        for name, mean in estimates.means.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("mean")
