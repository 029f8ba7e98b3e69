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
    study, repeats = analysis.study, analysis.repeats
    sample, outcome = study.sample, estimates.outcome

    def average(field: str, *, exponential: bool = False) -> Array:
        values = np.array([getattr(repeat.predictions.observed, field) for repeat in repeats])
        return (np.exp(values) if exponential else values).mean(axis=0)

    fold = analysis.specification.fold_of_rows()
    columns = {"fold": fold, "outcome_mean": outcome.lower + outcome.span * average("outcome_mean")}
    roles = {"exposure": (sample.schema.exposure,), "intermediate": sample.schema.intermediate}
    for role, variables in roles.items():
        units = np.prod([variable.scale for variable in variables if not variable.is_discrete])
        for name in (role, f"{role}_given_mediators") if variables else ():
            columns[f"{name}_density"] = average(f"log_{name}", exponential=True) / units
    if sample.schema.timeline is None and not sample.seen.all():
        columns["seen_probability"] = average("seen_probability")
    columns |= {f"weight_{name}": mean.outcome_weight for name, mean in estimates.means.items()}
    if follow_ups := [each for r in repeats if (each := r.predictions.observed.follow_up)]:
        columns["uncensored_probability"] = np.mean([x.uncensored for x in follow_ups], axis=0)
    if chances := [repeat.gaps.chances for repeat in repeats if repeat.gaps]:
        columns["complete_probability"] = np.mean(chances, axis=0)
    return _on_index(columns, study, fill=np.nan)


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
