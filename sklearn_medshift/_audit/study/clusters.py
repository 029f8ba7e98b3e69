"""Clusters that hide a covariate from the learners, or that unbalance the folds."""

from collections.abc import Iterator

import numpy as np

from ..._checks import listing
from ..._results.finding import Finding
from ..._study.clusters import decides, is_constant_within, nested_covariates
from ..._study.folds import RESTARTING_LABELS
from ..._typing import Array
from ...learners._splits import splits_a_cluster
from ..rows.clusters import FEWEST_CLUSTERS
from .inputs import Inputs


def check(inputs: Inputs) -> Iterator[Finding]:
    yield from _lopsided_folds(inputs)
    if (clusters := inputs.study.clusters) is not None:
        yield from _nested(inputs, clusters)
        yield from _restarting(clusters)


def _nested(inputs: Inputs, clusters: Array) -> Iterator[Finding]:
    nested, levels = nested_covariates(inputs.columns.covariates, clusters)
    if not nested:
        return
    names, exposure = tuple(column.name for column in nested), inputs.columns.exposure
    subject = f"The covariate {listing(names, most=4)} is nested in the clusters"
    if decides(levels, exposure.numbers):
        text = (
            f"{subject} and decides the exposure {exposure.name!r}, so it cannot be adjusted for. "
            "If the clusters were randomised, list `covariates` without it; if not, adjust for "
            "the traits of clusters that decided their exposure."
        )
        yield Finding("nested_covariate", (*names, exposure.name), text)
    elif is_constant_within(exposure.numbers, clusters):
        text = (
            f"Each level of {listing(names, most=4)} holds few clusters, and whole clusters share "
            "an exposure, so it is only partly adjusted for. That is sound if the clusters were "
            "randomised."
        )
        yield Finding("nested_covariate", names, text, serious=False)
    elif splits_a_cluster(inputs.specification.folds[0], clusters):
        text = f"{subject}. To adjust for it, folds split the clusters; errors stay cluster-robust."
        yield Finding("nested_covariate", names, text, serious=False)
    else:
        text = (
            f"{subject}, and cv keeps them whole, so no learner sees the levels that it must "
            "predict and the covariate is not adjusted for. Pass an integer as cv."
        )
        yield Finding("nested_covariate", names, text)


def _restarting(clusters: Array) -> Iterator[Finding]:
    """Runs of rows whose labels count up from the first again and again."""
    runs = clusters[np.r_[True, np.diff(clusters) != 0]]
    restarts = np.diff(runs) < 0
    counting = restarts.sum() >= 2 and (runs[1:][restarts] == 0).all()
    if counting and len(runs) <= len(clusters) / 2 and clusters.max() + 1 >= FEWEST_CLUSTERS:
        text = (
            f"The labels of groups start afresh {restarts.sum()} times, and rows with the same "
            f"label are taken as one cluster. {RESTARTING_LABELS}"
        )
        yield Finding("restarting_labels", (), text, serious=False)


def _lopsided_folds(inputs: Inputs) -> Iterator[Finding]:
    folds, n_rows = inputs.specification.folds[0], len(inputs.study.sample)
    train, test = min(folds, key=lambda fold: len(fold[0]))
    if len(folds) > 1 and len(train) < 0.6 * n_rows * (1 - 1 / len(folds)):
        yield Finding(
            "lopsided_folds",
            (),
            f"One fold of {len(test):,} rows is predicted by learners fitted on only "
            f"{len(train):,}, so the intervals may not hold. Even out the folds of cv; or, if one "
            "cluster is that large, analyse it apart from the others.",
        )
