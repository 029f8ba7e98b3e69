"""A category with so few rows in each level that it cannot be adjusted for, as with persons."""

from collections.abc import Iterator

import numpy as np
from scipy.stats import rankdata

from ..._results.finding import Finding
from ..._typing import Array
from .inputs import Inputs

_FEWEST_LEVELS = 16
_EVIDENCE = 3.0  # standard errors
_HARMFUL = 2.0
_DISTINCT_SHARE = 0.1


def check(inputs: Inputs) -> Iterator[Finding]:
    """A level's effect is learned from its other rows, and what that leaves confounds.

    Beside the standard error, the bias grows as the root of the rows. It falls with the size of a
    level, and with the share of each variable that the levels explain.
    """
    columns, outcome = inputs.columns, inputs.columns.outcome
    # The presets' lines take a measurement's level out exactly, so only the exposure's is left.
    is_measured = len(outcome.distinct) > len(outcome.seen) * _DISTINCT_SHARE
    adds_up = is_measured and inputs.specification.learners.are_presets
    adds_up &= inputs.study.sample.schema.horizon is None
    before = [columns.exposure] if adds_up else columns.between
    for column in columns.covariates:
        if column.labels is None or len(column.labels) < _FEWEST_LEVELS:
            continue
        thinness = len(column.labels) / len(column.numbers)
        if (most := thinness * np.sqrt(len(column.numbers))) < _HARMFUL:
            continue
        codes = np.searchsorted(column.distinct, column.numbers)
        earlier = max(_explained(codes, each.numbers) for each in before)
        if most * np.sqrt(earlier * _explained(codes, outcome.numbers)) > _HARMFUL:
            yield Finding(
                "thin_levels",
                (column.name,),
                f"The covariate {column.name!r} has only {1 / thinness:.1f} rows in each level, "
                "and its levels differ both in the outcome and in what comes before it. So few "
                "rows cannot adjust for that, and the effects are biased. For persons seen before "
                "and after, or matched pairs, use one row for each, with the earlier readings as "
                "covariates; or adjust for what sets the levels apart.",
            )


def _explained(codes: Array, values: Array) -> float:
    """The intraclass correlation of the ranks; 0 where it could be chance."""
    seen = ~np.isnan(values)
    codes, ranks = codes[seen], rankdata(values[seen])
    ranks = (ranks - ranks.mean()) / (ranks.std() or 1)
    counts = np.bincount(codes)
    n_pairs = max(int(counts @ (counts - 1)), 1)
    correlation = (np.square(np.bincount(codes, ranks)).sum() - ranks @ ranks) / n_pairs
    return float(correlation) if correlation > _EVIDENCE * np.sqrt(2 / n_pairs) else 0.0
