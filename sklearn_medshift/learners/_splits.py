"""Shuffled folds that keep clusters whole and spread rare levels."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.model_selection import check_cv

from .._checks import check_count, is_integer
from .._typing import Array

_MOST_IMBALANCE = 0.25  # between the largest fold and the smallest, over the mean

Split = tuple[Array, Array]  # the positions of the training rows and of the held-out rows


def deal_folds(
    n_rows: int, n_folds: int, seed: Any, strata: Sequence[Array] = (), groups: Array | None = None
) -> list[Split]:
    """Deal clusters (or rows) to folds like cards, those with the rarest level first.

    scikit-learn's stratified splitters take one label, refuse levels rarer than the number
    of folds, and loop over clusters in Python. `strata` are arrays of codes 0, 1, ...
    """
    unit = np.arange(n_rows) if groups is None else np.unique(groups, return_inverse=True)[1]
    n_units = int(unit.max()) + 1
    shuffle, order = np.random.default_rng(seed).permutation(n_units), np.empty(n_units, int)
    order[shuffle] = np.arange(n_units)
    if strata:
        counts = [np.bincount(codes) for codes in strata]
        rarity = np.argsort(np.argsort(np.concatenate(counts), kind="stable"))
        rarity = rarity.astype(np.min_scalar_type(len(rarity)))  # small integers sort fastest
        starts, keys = np.cumsum([0, *map(len, counts)]), []
        for codes, start in zip(strata, starts, strict=False):
            rarest = rarity[start:][codes]
            if groups is not None:
                rarest, of_rows = np.full(n_units, len(rarity), rarity.dtype), rarest
                np.minimum.at(rarest, unit, of_rows)
            keys.append(rarest[order])
        order = order[np.lexsort([*keys, np.min(keys, axis=0)])]
    n_folds = min(n_folds, n_units)
    fold, sizes = np.empty(n_units, np.min_scalar_type(n_folds)), np.bincount(unit)
    fold[order] = np.arange(n_units) % n_folds
    if np.ptp(sizes) and np.ptp(np.bincount(fold, sizes)) > _MOST_IMBALANCE * n_rows / n_folds:
        fold = _balanced(order, sizes, n_folds, shuffle)
    fold = fold[unit]
    return [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(n_folds)]


def _balanced(order: Array, sizes: Array, n_folds: int, shuffle: Array) -> Array:
    """The fold of each cluster, chosen so that the folds hold about as many rows.

    Large clusters go first, each to the lightest fold; the rest are dealt to folds with room.
    """
    room = np.full(n_folds, sizes.sum() / n_folds)
    fold, large = np.empty(len(sizes), int), sizes > room[0] / 10
    # Sizes are jittered, or every repeat would have the same folds.
    by_size = np.argsort(-sizes * (1 + shuffle / len(sizes)), kind="stable")
    for cluster in by_size[large[by_size]]:
        fold[cluster] = room.argmax()
        room[fold[cluster]] -= sizes[cluster]
    turn = int(room.argmax())
    for cluster in order[~large[order]]:
        while room[turn] < min(sizes[cluster] / 2, room.max()):
            turn = (turn + 1) % n_folds
        fold[cluster] = turn
        room[turn] -= sizes[cluster]
        turn = (turn + 1) % n_folds
    return fold if len(np.unique(fold)) == n_folds else np.argsort(by_size) % n_folds


def seeded_splitter(splitter: Any, seed: int) -> Any:
    """A copy of a splitter that shuffles by `seed`, unless it has a seed of its own."""
    splitter = copy.deepcopy(splitter)
    if getattr(splitter, "random_state", 0) is None and getattr(splitter, "shuffle", True):
        splitter.random_state = seed
    return splitter


def splits_a_cluster(splits: Sequence[Split], groups: Array) -> bool:
    """Whether any split has rows of one cluster on both of its sides."""
    return any(np.isin(groups[test], groups[train]).any() for train, test in splits)


def validation_splits(
    cv: Any, y: Array, groups: Array | None, seed: int, *, stratify: bool = False
) -> list[Split]:
    """The splits that a learner's `cv` parameter stands for."""
    if cv is None or is_integer(cv):
        n_folds = 5 if cv is None else cv
        check_count("cv", n_folds, minimum=2)
        if len(y) < 2 or (groups is not None and (groups == groups[0]).all()):
            raise ValueError("Cross-validation cannot split 1 sample or 1 group; give it more.")
        return deal_folds(len(y), n_folds, seed, [y] if stratify else [], groups)
    splitter = seeded_splitter(check_cv(cv), seed)
    splits = list(splitter.split(np.empty((len(y), 1)), y, groups))
    if groups is not None and splits_a_cluster(splits, groups):
        raise ValueError(
            "cv puts rows of one group on both sides of a split. Pass an integer, or a "
            "splitter such as GroupKFold."
        )
    return splits
