"""Tables with one row for each row of X, or for each subgroup."""

import warnings

import numpy as np
import pandas as pd

from .._nuisance.crossfit import Repeat
from .._study.sample import Study
from .._typing import Array
from .results import EFFECTS, Results

_FEW_ROWS = 30


def _on_index(columns: dict[str, Array], study: Study, fill: float) -> pd.DataFrame:
    values = np.full((len(columns), len(study.kept)), fill)
    for whole, column in zip(values, columns.values(), strict=True):
        whole[study.kept] = column
    return pd.DataFrame(values.T, index=study.index, columns=list(columns))


def influence_table(results: Results, study: Study) -> pd.DataFrame:
    """Each value includes its row's weight, so a plain mean square over n is the variance."""
    influence = results.effect_values()[1] * results.sampling.share * len(study.kept)
    return _on_index(dict(zip(EFFECTS, influence, strict=True)), study, fill=0.0)


def predictions_table(results: Results, repeats: list[Repeat], study: Study) -> pd.DataFrame:
    sample, outcome = study.sample, results.outcome

    def average(field: str, *, exponential: bool = False) -> Array:
        values = np.array([getattr(repeat.tables.observed, field) for repeat in repeats])
        return (np.exp(values) if exponential else values).mean(axis=0)

    fold = np.empty(len(sample))
    for number, (_, rows) in enumerate(repeats[0].scoring.parts):
        fold[rows] = number
    columns = {"fold": fold, "outcome_mean": outcome.lower + outcome.span * average("outcome_mean")}
    roles = {"exposure": (sample.schema.exposure,), "intermediate": sample.schema.intermediate}
    for role, variables in roles.items():
        units = np.prod([variable.scale for variable in variables if not variable.is_discrete])
        for name in (role, f"{role}_given_mediators") if variables else ():
            columns[f"{name}_density"] = average(f"log_{name}", exponential=True) / units
    if not sample.seen.all():
        columns["seen_probability"] = average("seen_probability")
    columns |= {f"weight_{name}": mean.outcome_weight for name, mean in results.means.items()}
    return _on_index(columns, study, fill=np.nan)


def subgroup_table(results: Results, codes: Array, names: pd.Index, alpha: float) -> pd.DataFrame:
    counts = np.bincount(codes)
    if (small := counts < _FEW_ROWS).any():
        warnings.warn(
            f"{small.sum()} of the {len(names)} subgroups have fewer than {_FEW_ROWS} rows, such "
            f"as {names[small][0]!r}; their intervals are too narrow. Merge small subgroups.",
            UserWarning,
            stacklevel=3,
        )
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(counts)[:-1])
    table = pd.concat([results.effects_table(alpha, rows) for rows in members])
    return table.set_axis(pd.MultiIndex.from_product([names, EFFECTS], names=["level", "effect"]))
