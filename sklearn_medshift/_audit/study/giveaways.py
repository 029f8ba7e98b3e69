"""A column that is another role's column in a different form."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve

from ..._checks import listing
from ..._results.finding import Finding
from ..._study.clusters import is_constant_within
from ..._study.raw.columns import Column
from ..._typing import Array
from ..dependence import DETERMINED, NEARLY_DETERMINED, Targets, parts_at_a_valley
from .inputs import Inputs

_EXACT = 1e-6  # of a column's variance, left by a sum of others
_MOST_SUMMED = 500


def check(inputs: Inputs) -> Iterator[Finding]:
    roles, columns = zip(*inputs.columns.by_role(), strict=True)
    values = np.array([column.numbers[inputs.rows] for column in columns])
    freedom = _freedom(values, np.array(roles), columns)
    if (clusters := inputs.columns.clusters) is not None:
        # Between two traits of clusters, the rows of a cluster are one observation.
        traits = np.flatnonzero([is_constant_within(c.numbers, clusters) for c in columns])
        if len(traits) > 1:
            first = np.sort(np.unique(clusters[inputs.rows], return_index=True)[1])
            freedom[np.ix_(traits, traits)] = _freedom(
                values[np.ix_(traits, first)],
                np.array(roles)[traits],
                tuple(columns[j] for j in traits),
            )
    for later, earlier in np.argwhere(np.tril(freedom < NEARLY_DETERMINED)):
        if parts_at_a_valley(values[later], values[earlier]):
            freedom[later, earlier] = 1
    freedom = np.minimum(freedom, freedom.T)
    n_covariates = len(inputs.columns.covariates)
    for later in range(n_covariates, len(columns)):
        exact = freedom[later, :later] < DETERMINED
        close = np.flatnonzero(exact if exact.any() else freedom[later, :later] < NEARLY_DETERMINED)
        for role in dict.fromkeys(roles[j] for j in close):
            names = [columns[j].name for j in close if roles[j] == role]
            yield _same_column(role, names, roles[later], columns[later], bool(exact.any()))
        if exact[:n_covariates].any():
            values[later] = np.nan
    yield from _sums(values, roles, columns, n_covariates)


def _freedom(values: Array, roles: Array, columns: tuple[Column, ...]) -> Array:
    """Shape (sources, targets); 1 within a role, where a column may well repeat another."""
    targets, freedom = Targets(values), np.ones((len(values), len(values)))
    n_covariates = int((roles == "covariate").sum())
    for j, column in enumerate(columns):
        which = slice(n_covariates if j < n_covariates else 0, None)
        freedom[j, which] = targets.freedom(values[j], not column.ordered, which)
    return np.where(roles[:, None] == roles, 1, freedom)


def _same_column(
    role: str, names: list[object], other_role: str, other: Column, exact: bool
) -> Finding:
    pair = f"The {role} {listing(names)} and the {other_role} {other.name!r}"
    if not exact:
        text = f"{pair} nearly determine each other. Check that they are different measurements."
        return Finding("giveaway", (*names, other.name), text, serious=False)
    cure = "Leave one of them out of the roles."
    if role == "covariate":
        cure = f"Drop {listing(names)} from X, or list `covariates` without it."
    text = (
        f"{pair} are one thing in two forms: one of them determines the other, as a relabelling, "
        f"transform or cut does. With one held fixed the other cannot change, so the effects are "
        f"wrong. {cure}"
    )
    return Finding("giveaway", (*names, other.name), text)


def _sums(
    values: Array, roles: tuple[str, ...], columns: tuple[Column, ...], n_covariates: int
) -> Iterator[Finding]:
    """A change score beside its two readings, or an exposure beside its own indicators."""
    seen = ~np.isnan(values)
    usable = (seen.mean(axis=1) > 0.8) & np.array([column.ordered for column in columns])
    parts = np.flatnonzero(usable[:n_covariates])[:_MOST_SUMMED]
    later = n_covariates + np.flatnonzero(seen[n_covariates:].mean(axis=1) > 0.5)
    data = values[np.r_[parts, later]]
    data = data[:, ~np.isnan(data).any(axis=0)]
    if len(parts) < 2 or data.shape[1] < len(parts) + 30:
        return
    data = data - data.mean(axis=1, keepdims=True)
    data /= np.maximum(np.linalg.norm(data, axis=1, keepdims=True), 1e-300)
    summands, targets = data[: len(parts)], data[len(parts) :]
    system = summands @ summands.T + 1e-10 * np.eye(len(parts))
    slopes = solve(system, summands @ targets.T, assume_a="pos").T
    left = np.square(targets - slopes @ summands).sum(axis=1)
    for j, slope, share, target in zip(later, slopes, left, targets, strict=True):
        if share < _EXACT and (target != np.median(target)).sum() > 10:
            names = [columns[k].name for k in parts[np.abs(slope) > 0.01]]
            yield Finding(
                "giveaway",
                (*names, columns[j].name),
                f"The {roles[j]} {columns[j].name!r} is an exact sum of the covariates "
                f"{listing(names)}, so with them held fixed it cannot change and the effects are "
                "wrong. List `covariates` without those that come after the exposure or repeat it.",
            )
