"""The slope of an outcome on each of many mediators, given the others, for a screen.

Both are residuals, times the root of each row's weight.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr
from scipy.sparse import csr_array
from sklearn.linear_model import orthogonal_mp
from sklearn.utils.extmath import randomized_svd

from .._runtime.progress import in_steps
from .._typing import Array

_ROWS_PER_MEDIATOR = 2  # With fewer, each slope is given only the mediators that matter to it.
_MOST_NEIGHBOURS, _MOST_CHOSEN = 20, 100
_AT_ONCE = 2_000_000  # cells of the mediators, or of their correlations
_DETERMINED = 1e-8  # the share of a mediator's variance that the others leave
_LEAST_LEFT = 0.1  # of a residual's variance, by its leverage


def in_parts(count: int, height: int) -> Iterator[slice]:
    """Slices of `count` columns of this `height`, each of which is small enough to work on."""
    step = max(_AT_ONCE // height, 1)
    return (slice(start, start + step) for start in range(0, count, step))


def slopes_on(
    outcome: Array,
    mediators: Array,
    weights: Array,
    clusters: Array | None,
    errors_of: Callable[[Array], Array],
) -> Array:
    """Each mediator's slope and its error (2, mediators); NaN for one that the others determine.

    `errors_of` takes influence values to standard errors. The `mediators` are overwritten.
    """
    (n_rows, count), sizes = mediators.shape, np.linalg.norm(mediators, axis=0)
    mediators /= np.where(sizes > _DETERMINED, sizes, np.inf)
    rows, found = np.arange(n_rows), np.full((2, count), np.nan)
    units = rows if clusters is None else np.unique(clusters, return_inverse=True)[1]
    directions = np.sqrt(weights / np.bincount(units, weights)[units])
    means, sums = (csr_array((x, (rows, units))) for x in (directions, np.ones(n_rows)))
    regress = _given_all if count <= max(n_rows / _ROWS_PER_MEDIATOR, 2) else _given_some
    for fit in regress(outcome, mediators):
        parts = fit.own / np.square(fit.own).sum(axis=1, keepdims=True)
        # A residual is short by its row's leverage, and a cluster's mean residual by the cluster's.
        left, left_of_mean = (
            np.maximum(1 - np.square(x).sum(axis=1), _LEAST_LEFT)
            for x in (fit.span, means.T @ fit.span)
        )
        between = means.T @ fit.residuals
        residuals = (fit.residuals - means @ between) / left**0.5
        # The mean is inflated as by a jackknife of the clusters, and a lone row as in HC2.
        residuals += means @ (between * (means.T**2 @ left) ** 0.5 / left_of_mean)
        # The mediator's own leverage counts twice, as in HC3.
        own = np.maximum(1 - (parts * fit.own) @ sums, _LEAST_LEFT)[:, units]
        sandwich = errors_of(n_rows / weights * parts * residuals / own**0.5)
        # That error vanishes if the few rows with a rare mediator happen to share their outcome.
        pooled = np.sqrt(
            np.square(parts) @ weights * (fit.residuals @ fit.residuals) / (weights @ left)
        )
        found[:, fit.positions] = fit.slopes, np.maximum(sandwich, pooled)
    return found / np.maximum(sizes, 1e-300)


@dataclass(frozen=True)
class _Regressions:
    """For some mediators, each one's regression of the outcome on it and on its controls."""

    positions: Array  # (mediators,)
    own: Array  # (mediators, rows) what the controls leave of it
    residuals: Array  # (rows,) what it and the controls leave of the outcome
    span: Array  # (rows, columns) an orthonormal basis of it and the controls
    slopes: Array


def _given_all(outcome: Array, mediators: Array) -> Iterator[_Regressions]:
    """One regression on all the mediators, which have unit length."""
    left, singular, right = np.linalg.svd(mediators, full_matrices=False)
    kept = singular**2 > _DETERMINED
    left, inverse = left[:, kept], right[kept].T / singular[kept] @ left[:, kept].T
    free = np.flatnonzero(np.square(right[~kept]).sum(axis=0) < _DETERMINED)
    own = inverse[free] / np.square(inverse[free]).sum(axis=1, keepdims=True)
    yield _Regressions(free, own, outcome - left @ (outcome @ left), left, inverse[free] @ outcome)


def _given_some(outcome: Array, mediators: Array) -> Iterator[_Regressions]:
    """A regression for each mediator, on those others whose omission could bias its slope.

    They are the factors that many share, those that predict the outcome, and those that predict it.
    """
    n_rows, count = mediators.shape
    factors = _common_factors(mediators)
    loadings, on_factors = factors.T @ mediators, outcome @ factors
    outcome, mediators = outcome - factors @ on_factors, _without(factors, mediators)
    sizes = np.maximum(np.linalg.norm(mediators, axis=0), 1e-300)
    chosen = _predictors_of(outcome, mediators / sizes)
    # Many small slopes add up along the factors. What removing those took from each is given back.
    of_chosen = np.linalg.lstsq(mediators[:, chosen], outcome, rcond=None)[0]
    diffuse = np.linalg.pinv(loadings) @ (on_factors - loadings[:, chosen] @ of_chosen)
    beside = _without(qr(mediators[:, chosen], mode="economic")[0], mediators).astype(np.float32)
    beside /= np.maximum(np.linalg.norm(beside, axis=0), 1e-3 * sizes + 1e-30)
    beside[:, chosen] = (mediators / sizes)[:, chosen]
    by_chance = np.sqrt(2 * np.log(count) / n_rows)
    for part in in_steps([*in_parts(count, count)]):
        for j, closeness in enumerate(np.abs(beside[:, part].T @ beside), part.start):
            closeness[[j, *chosen]] = 0
            near = np.flatnonzero(closeness > by_chance)
            near = near[np.argsort(-closeness[near])[: min(_MOST_NEIGHBOURS, n_rows // 20)]]
            span = _span_of(mediators[:, [*(k for k in chosen if k != j), *near]])
            own = mediators[:, j] - span @ (mediators[:, j] @ span)
            if (size := own @ own) > _DETERMINED:
                slope = own @ outcome / size
                residuals = outcome - span @ (outcome @ span) - slope * own
                span = np.column_stack([factors, span, own / size**0.5])
                yield _Regressions(np.array([j]), own[None], residuals, span, slope + diffuse[[j]])


def _span_of(columns: Array) -> Array:
    """An orthonormal basis of some columns, of which none is longer than one."""
    variances, directions = np.linalg.eigh(columns.T @ columns)
    kept = variances > _DETERMINED
    return columns @ (directions[:, kept] / np.sqrt(variances[kept]))


def _without(basis: Array, columns: Array) -> Array:
    return np.asfortranarray(columns - basis @ (basis.T @ columns))


def _common_factors(mediators: Array) -> Array:
    """The principal components (rows, factors) that are clearly larger than those of noise."""
    n_rows, count = mediators.shape
    most = n_rows // 10
    left, singular, _ = randomized_svd(mediators, max(min(most, _MOST_CHOSEN), 1), random_state=0)
    return left[:, singular**2 > 2 * (1 + np.sqrt(count / n_rows)) ** 2]


def _predictors_of(outcome: Array, mediators: Array) -> list[int]:
    """The mediators that forward selection takes, as far as more than chance backs them."""
    n_rows, count = mediators.shape
    most = max(min(_MOST_CHOSEN, n_rows // 10, count), 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # It may well stop early, at a duplicate.
        path = orthogonal_mp(mediators, outcome, n_nonzero_coefs=most, return_path=True)
    path = np.column_stack([np.zeros(count), path])
    used = path.any(axis=1)
    errors = np.square(outcome[:, None] - mediators[:, used] @ path[used]).sum(axis=0)
    scores = n_rows * np.log(errors + 1e-300) + 2 * np.log(count) * np.arange(len(errors))
    return np.flatnonzero(path[:, scores.argmin()]).tolist()
