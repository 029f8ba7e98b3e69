"""Gaps that were filled in, or that hide behind a code such as -999."""

from collections.abc import Iterator

import numpy as np

from ..._results.finding import Finding
from ..._study.raw.columns import Column
from ..._typing import Array
from .inputs import Inputs

_CODES = (-9999, -999, -99, 999, 9999, 99999)
_FEWEST_VALUES = 8  # with fewer, a distribution has no shape for a spike to stand out from


def check(inputs: Inputs) -> Iterator[Finding]:
    names = {str(column.name).rpartition("__")[2] for column in inputs.columns.covariates}
    for role, column in inputs.columns.by_role():
        numeric = column.labels is None
        if numeric and (code := missing_code(column.distinct)) is not None:
            yield Finding(
                "missing_code",
                (column.name,),
                f"The {role} {column.name!r} holds a value far from its others. If that is a code "
                "for missing, make it NaN.",
                private=f"The value is {code:g}.",
            )
        if role == "covariate":
            continue
        given = None if role == "outcome" else inputs.before_pipeline(column)
        if given is not None and given.isna().sum() > column.n_missing:
            sign = f"{given.isna().sum():,} of its values were missing before the pipeline"
        elif f"missingindicator_{str(column.name).rpartition('__')[2]}" in names:
            sign = "X has an indicator of its missing values"
        elif not (numeric and (sign := _trace(column))):
            continue
        cure = 'Leave the gaps as NaN, and pass missing="adjust"; or impute several times, with y '
        cure += "among the predictors, and report only what `pool` makes of the fits."
        yield Finding(
            "imputed",
            (column.name,),
            f"The {role} {column.name!r} seems to have been imputed: {sign}. Filled values are "
            f"taken as observed, which biases the effects and narrows the intervals. {cure}",
        )


def missing_code(distinct: Array) -> float | None:
    if len(distinct) < 3:
        return None
    for code, rest in (distinct[0], distinct[1:]), (distinct[-1], distinct[:-1]):
        if code in _CODES and np.abs(rest - code).min() > 2 * np.ptp(rest):
            return float(code)
    return None


def _trace(column: Column) -> str:
    """What an imputer left behind, in words; or nothing."""
    values = column.seen
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 3 or counts.max() < 3:
        return ""
    at = np.abs(distinct - values.mean()).argmin()
    if 0 < at < len(distinct) - 1 and counts[at] > 2:
        # A balanced design has a level at its mean too, but evenly between the others.
        before, after = np.diff(distinct[at - 1 : at + 2])
        stands_out = abs(before - after) > 1e-6 * (before + after) or _spikes(counts)[at]
        if abs(distinct[at] - values.mean()) < 1e-6 * values.std() and stands_out:
            return f"{counts[at]:,} rows equal its mean exactly"
    at = np.abs(distinct - np.median(values)).argmin()
    if len(distinct) >= _FEWEST_VALUES and distinct[at] != 0 and counts[at] > 0.01 * len(values):
        # Reports heap at several round numbers, and one of those may well be the median.
        balanced = abs(counts[:at].sum() - counts[at + 1 :].sum()) <= 2 * _neighbours(counts)[at]
        if np.flatnonzero(_spikes(counts)).tolist() == [at] and balanced:
            return f"{counts[at]:,} rows equal its median, and no other value stands out"
    return _between_levels(distinct, counts)


def _between_levels(distinct: Array, counts: Array) -> str:
    """A model's predictions fall among the whole numbers of a count or a score."""
    whole, share = distinct == distinct.round(), counts / counts.sum()
    if share[whole].sum() < 0.6 or (share[whole] > 0.02).sum() < 3:
        return ""
    odd = np.abs(12 * distinct - (12 * distinct).round()) > 0.05  # people report halves and thirds
    odd &= (distinct > distinct[whole][0]) & (distinct < distinct[whole][-1])
    if share[odd].sum() < max(0.02, 0.7 * share[~whole].sum()):
        return ""
    return f"{counts[~whole].sum():,} rows lie between the whole numbers that the rest have"


def _neighbours(counts: Array) -> Array:
    return np.maximum(np.r_[counts[1:], 0], np.r_[0, counts[:-1]])


def _spikes(counts: Array) -> Array:
    """Inner values that are far commoner than both their neighbours."""
    around = _neighbours(counts)
    spikes = counts > 1.5 * around + 4 * np.sqrt(around)
    spikes[[0, -1]] = False
    return spikes
