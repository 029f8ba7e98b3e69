"""The folds of cross-fitting."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._checks import is_integer, listing
from .._typing import Array
from ..learners._splits import Split, deal_folds, seeded_splitter, splits_a_cluster
from .sample import Sample, Study

RESTARTING_LABELS = (
    "If the labels start afresh in each stratum, as a survey's do, pass `strata` too."
)


def make_folds(cv: Any, study: Study, n_repeats: int, seed: int) -> list[list[Split]]:
    """One partition of the sample's rows for each repeat."""
    seeds = np.random.default_rng(seed).integers(2**31 - 1, size=n_repeats).tolist()
    sample = study.sample
    if study.clusters is not None and study.clusters.max() == 0:
        raise ValueError(
            f"groups has 1 cluster, which gives no standard error. {RESTARTING_LABELS}"
        )
    if cv is False:
        return [[(np.arange(len(sample)),) * 2] for _ in seeds]
    if cv is None or is_integer(cv):
        n_folds = 5 if cv is None else cv
        _check_count(n_folds, sample)
        strata = strata_of(sample)
        if sample.clusters is None and study.clusters is not None:
            strata.append(study.clusters)  # so that every training set has rows of each
        repeats = [
            deal_folds(len(sample), n_folds, seed, strata, sample.clusters) for seed in seeds
        ]
    else:
        repeats = [_given_folds(cv, study, seed) for seed in seeds]
        if len(seeds) > 1 and _same_tests(*repeats[:2]):
            raise ValueError(
                "n_repeats above 1 needs new folds each time, but cv gives the same. Pass an "
                "integer, or a shuffling splitter with no random_state."
            )
    for folds in repeats:
        for train, _ in folds:
            _check_training_rows(sample, train)
    return repeats


def _check_training_rows(sample: Sample, train: Array) -> None:
    if np.isnan(sample.outcome[train]).all():
        raise ValueError("y is missing in all training rows of a fold. More outcomes are needed.")
    if sample.schema.gaps:
        train = train[sample.complete[train]]
        if not sample.seen[train].any():
            names = listing(each.name for each in sample.schema.gaps.values())
            raise ValueError(
                f"No training row of a fold has y and all of {names}. More complete rows are "
                "needed; or impute the gaps several times, and combine the fits with pool."
            )
    if np.ptp(train if sample.clusters is None else sample.clusters[train]) == 0:
        for variable in sample.schema.exposure, *sample.schema.intermediate:
            if not variable.is_discrete:
                raise ValueError(
                    f"A fold of cv leaves one row or cluster to learn the density of "
                    f"{variable.name!r} from. More rows or clusters are needed."
                )


def _check_count(n_folds: int, sample: Sample) -> None:
    if n_folds < 2:
        raise ValueError(f"cv must be at least 2, or False for no cross-fitting; got {n_folds}.")
    if len(sample) < n_folds:
        raise ValueError(f"X has {len(sample)} rows, fewer than cv={n_folds} folds. Lower cv.")
    if sample.clusters is not None and (n_clusters := sample.clusters.max() + 1) < n_folds:
        raise ValueError(
            f"groups has {n_clusters} clusters, fewer than cv={n_folds} folds. "
            f"{RESTARTING_LABELS} If there really are so few, no interval can allow for them: "
            "make the cluster a covariate instead, and conclude only about these clusters."
        )


def strata_of(sample: Sample) -> list[Array]:
    schema = sample.schema
    outcome = np.where(sample.seen, sample.outcome if schema.outcome.binary else 0, 2).astype(int)
    modelled = zip(schema.intermediate, sample.intermediate.T, strict=True)
    pairs = [*modelled, (schema.exposure, sample.exposure)]
    levels = [each.codes(values) for each, values in pairs if each.is_discrete]
    for codes in levels if schema.gaps else ():
        codes[codes < 0] = codes.max() + 1
    return [outcome, *([1 * sample.complete] if schema.gaps else []), *levels]


def _given_folds(cv: Any, study: Study, seed: int) -> list[Split]:
    sample = study.sample
    if hasattr(cv, "split") and not isinstance(cv, str):
        # A PredefinedSplit numbers the rows of X, those of zero weight too.
        if hasattr(cv, "test_fold"):
            return _given_folds(list(cv.split()), study, seed)
        grouped = "Group" in type(cv).__name__ or not type(cv).__module__.startswith("sklearn")
        groups = study.clusters if grouped else None
        folds = list(
            seeded_splitter(cv, seed).split(sample.covariates, strata_of(sample)[-1], groups)
        )
    elif isinstance(cv, Iterable) and not isinstance(cv, str):
        position = np.cumsum(study.kept) - 1
        try:
            folds = [tuple(position[r][study.kept[r]] for r in (a, b)) for a, b in cv]
        except (IndexError, TypeError, ValueError) as error:
            raise ValueError(
                f"cv must list (train, test) positions of rows of X: {error}"
            ) from error
        folds = [(train, test) for train, test in folds if len(test)]
    else:
        raise TypeError(
            f"cv must be an integer, a splitter, a list of splits or False; got {cv!r}."
        )
    _check_partition(folds, sample)
    return folds


def _check_partition(folds: list[Split], sample: Sample) -> None:
    rows = np.arange(len(sample))
    tested = np.sort(np.concatenate([rows[:0], *(test for _, test in folds)]))
    if not np.array_equal(tested, rows):
        raise ValueError(
            "The test sets of cv must partition the rows, holding each exactly once. Use an "
            "integer or KFold, and n_repeats for repeated splits."
        )
    if splits_a_cluster(folds, rows) or not all(len(train) for train, _ in folds):
        raise ValueError(
            "cv has a training set that is empty or shares rows with its test set. Pass cv=False "
            "to fit and predict on all rows."
        )
    if sample.clusters is not None and splits_a_cluster(folds, sample.clusters):
        raise ValueError("cv splits clusters of groups across folds. Use an integer or GroupKFold.")


def _same_tests(first: list[Split], second: list[Split]) -> bool:
    return all(np.array_equal(a[1], b[1]) for a, b in zip(first, second, strict=False))
