"""Quarters of each fold's training rows, on which the nuisances are fitted to measure their bias.

`_questions/bias.py` turns what they give into a correction.
"""

from collections.abc import Iterator

import numpy as np

from .._data.sample import sort_keys
from .._data.study import Study
from .._data.variables import Variable
from .._typing import Array
from ..learners._fitting import take
from ..learners._splits import Split, deal_folds
from .folds import balanced_by, check_training_rows

_PARTS = 4
_FEWEST_ROWS, _FEWEST_CLUSTERS = 10, 3  # in a quarter


def make_quarters(
    study: Study, folds: list[Split], seed: int, *, dealt: bool, two: bool
) -> list[list[Split]]:
    """One or `two` repeats of the `folds`, each trained on another quarter of every training set.

    If five folds were `dealt` at random, each is a quarter of the others' training rows. Two
    repeats can then share their models.
    """
    sample, tests = study.sample, [test for _, test in folds]
    chosen = [0, 2] if two else [0]
    if dealt and len(folds) == _PARTS + 1:
        return [
            [(tests[(k + 1 + j) % len(tests)], test) for k, test in enumerate(tests)]
            for j in chosen
        ]
    strata, keys, by_fold = balanced_by(study), sort_keys(sample), []
    for train, test in folds:
        # On the user's own folds, the order of the rows must change nothing.
        train = train[np.argsort(keys[train], kind="stable")]
        codes, clusters = [x[train] for x in strata], take(sample.clusters, train)
        parts = deal_folds(len(train), _PARTS, seed, codes, clusters)
        by_fold.append([(np.sort(train[parts[j % len(parts)][1]]), test) for j in chosen])
    return [list(splits) for splits in zip(*by_fold, strict=True)]


def shortfall(study: Study, folds: list[Split], quarters: list[list[Split]]) -> str:
    """Why some quarter cannot stand for its fold's training rows, or "" if they all can."""
    lack = _first_lack(study, folds, quarters)
    return lack and f"a quarter of the training rows {lack}"


def _first_lack(study: Study, folds: list[Split], quarters: list[list[Split]]) -> str:
    clusters, needs = study.sample.clusters, list(_needs(study))
    for splits in quarters:
        for (train, _), (part, _) in zip(folds, splits, strict=True):
            if len(part) < _FEWEST_ROWS:
                return f"has under {_FEWEST_ROWS} rows"
            if clusters is not None and len(np.unique(clusters[part])) < _FEWEST_CLUSTERS:
                return f"has under {_FEWEST_CLUSTERS} clusters"
            for lack, rows, fewest in needs:
                if rows[part].sum() < fewest and rows[train].any():
                    return lack
            try:
                check_training_rows(study, part)
            except ValueError:
                return "has too few complete rows"
    return ""


def _needs(study: Study) -> Iterator[tuple[str, Array, int]]:
    """The kinds of row that a quarter needs: words for a lack, a mask, and the fewest that do."""
    sample, schema = study.sample, study.schema
    known = sample.complete & sample.seen
    yield "has too few complete rows with an outcome", known, _FEWEST_ROWS // 2
    if schema.outcome.binary:
        for value in 0, 1:
            yield "lacks one of the two outcomes", known & (sample.outcome == value), 1
    if not schema.over_time:
        for variable, values in zip(schema.exposures, sample.values[0].T, strict=True):
            yield from _levels(variable, np.where(sample.complete, values, np.nan))
        return
    data = study.longitudinal
    for j, block in enumerate(data.blocks):
        yield f"has too few rows that reach {block.label}", data.seen(j), _FEWEST_ROWS // 2
        for k, variable in enumerate(block.variables if j in data.exposures else ()):
            yield from _levels(
                variable, np.where(data.recorded(j, k), data.values[j][:, k], np.nan)
            )


def _levels(variable: Variable, values: Array) -> Iterator[tuple[str, Array, int]]:
    for level in variable.values if variable.is_discrete else ():
        yield f"lacks the level {variable.label(level)} of {variable.name!r}", values == level, 1
