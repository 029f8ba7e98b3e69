"""Tables of the rows of X, and of the weights that the means give them."""

import numpy as np
import pandas as pd

from ..._study.sample import Study
from ..._typing import Array
from ..analysis import Analysis
from ..effects import Estimates


def _on_index(columns: dict[str, Array], study: Study, fill: float) -> pd.DataFrame:
    """A column is of all the sample's rows, or of its complete ones."""
    values, kept = np.empty((len(columns), len(study.kept))), np.flatnonzero(study.kept)
    for whole, column in zip(values, columns.values(), strict=True):
        if len(column) == len(whole):
            whole[:] = column
        else:
            whole[:] = fill
            whole[kept if len(column) == len(kept) else kept[study.sample.complete]] = column
    return pd.DataFrame(values.T, index=study.index, columns=list(columns), copy=False)


def influence_table(estimates: Estimates, study: Study) -> pd.DataFrame:
    """Each value includes its row's weight, so a plain mean square over n is the variance."""
    influence = estimates.effect_values()[1] * estimates.sampling.share * len(study.kept)
    return _on_index(dict(zip(estimates.names, influence, strict=True)), study, fill=0.0)


def predictions_table(analysis: Analysis, estimates: Estimates) -> pd.DataFrame:
    columns = {"fold": analysis.specification.fold_of_rows(), **analysis.predictions(estimates)}
    return _on_index(columns, analysis.study, fill=np.nan)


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
