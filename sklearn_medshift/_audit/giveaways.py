"""Checks for columns that give another away: one thing in two roles, or a leak of the outcome."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import solve
from scipy.stats import rankdata
from sklearn.utils import get_tags

from .._checks import listing
from .._data.columns import Column
from .._data.design import is_constant_within
from .._data.roles import MEDIATORS
from .._results.finding import Finding
from .._typing import Array
from ..learners._members import members
from .columns import Inputs

# For `check_giveaways`. The first two are limits on `Targets.freedom`, and for Gaussian columns
# they are squared correlations of about 0.9985 and 0.99.
DETERMINED, _NEARLY_DETERMINED = 0.05, 0.1
_LEAST_EVIDENCE = 11  # crossings of the target's range that unrelated columns would show
_VALLEY_WINDOW = 10  # distinct values
_EXACT = 1e-6  # of a column's variance, left by a sum of others
_MANY_MEDIATORS, _MEDIATORS_AT_ONCE = 1000, 100
_MOST_SUMMED = 500  # covariates

# For `_is_hurdle`: the rows that it looks at, and how often a band crosses its own range.
_MOST_ROWS, _MOST_CROSSINGS = 3000, 2
_MOST_COUNTS, _LOOSE = 50, 0.3  # distinct values of a count; a rank correlation

# For `_is_earlier_reading`.
_FEWEST_CHANGES, _UNEVEN = 5, 3.0  # rows; standard errors

# For `check_leaks`.
_FEWEST_GROUPS = 4  # distinct values of a column that may hold means of the outcome
_LEAST_CONCORDANCE = 0.5  # the rank correlation of a column's values with their groups' means
_MOST_NONZERO, _BY_CHANCE = 0.8, 1e-6  # share of the outcomes in some groups; probability
_PROBED_VALUES = 200  # distinct values that are looked at to see whether a column is rounded
_LEAK_CURE = (
    "That leaks y into the covariates and can invent an effect. Pass the columns as they were: "
    "the estimator encodes categories itself. A step that needs y belongs inside a learner."
)


class Targets:
    """Columns, each of which can be asked how nearly it is a function of some source.

    Sort the rows by the source. If the target is a function of it, of any shape, neighbours have
    like targets. The measure is one less Chatterjee's rank correlation (2021), put to 0 for a
    monotone function at any n. `values` has shape (targets, rows), with NaN where missing, and the
    rows must be in random order.
    """

    def __init__(self, values: Array) -> None:
        ranks = rankdata(values, axis=1, nan_policy="omit").astype(np.float32)
        ordered, counts = np.sort(ranks, axis=1), (~np.isnan(ranks)).sum(axis=1)
        signs = 2 * np.arange(ranks.shape[1]) - (counts[:, None] - 1)
        self.ranks = np.ascontiguousarray(ranks.T)
        self.range = np.nan_to_num(ordered[np.arange(len(ranks)), counts - 1] - ordered[:, 0])
        self.mean_jump = 2 * np.nansum(signs * ordered, 1) / np.maximum(counts * (counts - 1), 1)

    def freedom(self, source: Array, labelled: bool, which: Array | slice = slice(None)) -> Array:
        """How free each target is of the source: 0 if it is decided, and about 1 if unrelated.

        `source` has shape (rows,), and is `labelled` if its values have no order. `which` picks the
        targets.
        """
        seen = ~np.isnan(source)
        if seen.all():
            return self._freedom(source, labelled, which)
        # Where a column is missing can give a target away too, as the date of a death does.
        by_gaps = self._freedom(1.0 * seen, True, which)
        if seen.sum() < _LEAST_EVIDENCE:
            return by_gaps
        return np.minimum(by_gaps, self.freedom_where_seen(source, labelled, which))

    def freedom_where_seen(self, source: Array, labelled: bool, which: Array | slice) -> Array:
        """The freedom of the targets in just the rows that have the source."""
        seen = ~np.isnan(source)
        return Targets(self.ranks[seen][:, which].T).freedom(source[seen], labelled)

    def _freedom(self, source: Array, labelled: bool, which: Array | slice) -> Array:
        """The freedom of the targets from a source that has no gaps."""
        order = np.argsort(source, kind="stable")
        jumps = np.abs(np.diff(self.ranks[:, which][order], axis=0))
        if labelled:  # Neighbouring labels need not be alike.
            jumps = jumps[np.diff(source[order]) == 0]
        spans, missing = self.range[which], np.isnan(jumps)
        expected = self.mean_jump[which] * (len(jumps) - missing.sum(axis=0))
        least = 0 * spans if labelled else spans
        jumps[missing] = 0
        evident = (expected >= _LEAST_EVIDENCE * spans) & (spans > 0)
        excess = np.maximum(jumps.sum(axis=0, dtype=float) - least, 0)
        return np.where(evident, excess / np.where(evident, expected - least, 1), 1)


def check_giveaways(inputs: Inputs) -> Iterator[Finding]:
    """Find a column that is another role's column in a different form."""
    named = inputs.columns.by_role()
    places = [j for j, (role, _) in enumerate(named) if role == MEDIATORS]
    if len(places) <= _MANY_MEDIATORS:
        yield from _giveaways_among(named, inputs)
        return
    # Mediators are not compared with each other, so very many can be taken a few at a time.
    before, after = named[: places[0]], named[places[-1] + 1 :]
    for start in places[::_MEDIATORS_AT_ONCE]:
        some = named[start : min(start + _MEDIATORS_AT_ONCE, places[-1] + 1)]
        yield from _giveaways_among([*before, *some, *after], inputs)


def _giveaways_among(named: list[tuple[str, Column]], inputs: Inputs) -> Iterator[Finding]:
    roles, columns = zip(*named, strict=True)
    values = np.array([column.numbers[inputs.rows] for column in columns])
    freedom = _pairwise_freedom(values, np.array(roles), columns, inputs.study.schema.goes_on)
    n_covariates = len(inputs.columns.covariates)
    if (clusters := inputs.columns.clusters) is not None:
        # Between two traits of clusters, the rows of a cluster are one observation.
        traits = np.flatnonzero(
            [is_constant_within(column.numbers, clusters) for column in columns]
        )
        if len(traits) > 1:
            first = np.sort(np.unique(clusters[inputs.rows], return_index=True)[1])
            freedom[np.ix_(traits, traits)] = _pairwise_freedom(
                values[np.ix_(traits, first)],
                np.array(roles)[traits],
                tuple(columns[j] for j in traits),
            )
    for later, earlier in np.argwhere(np.tril(freedom < _NEARLY_DETERMINED)):
        if _parts_at_a_valley(values[later], values[earlier]):
            freedom[later, earlier] = 1
    freedom = np.minimum(freedom, freedom.T)
    for later, earlier in np.argwhere(np.tril(freedom < _NEARLY_DETERMINED)):
        first, second = columns[earlier], columns[later]
        is_step = earlier > n_covariates and later == len(columns) - 1
        if (is_step and _is_hurdle(first, second)) or (
            earlier < n_covariates and _closes_rows(first, second, columns[n_covariates:-1])
        ):
            freedom[later, earlier] = 1
        elif earlier < n_covariates < later and _is_earlier_reading(first, second, inputs):
            freedom[later, earlier] = max(freedom[later, earlier], DETERMINED)
    for later in range(n_covariates, len(columns)):
        exact = freedom[later, :later] < DETERMINED
        close = np.flatnonzero(
            exact if exact.any() else freedom[later, :later] < _NEARLY_DETERMINED
        )
        for role in dict.fromkeys(roles[j] for j in close):
            names = [columns[j].name for j in close if roles[j] == role]
            yield _same_column(role, names, roles[later], columns[later], bool(exact.any()))
        if exact[:n_covariates].any():
            values[later] = np.nan
    yield from _exact_sums(values, roles, columns, n_covariates)


def _pairwise_freedom(
    values: Array, roles: Array, columns: tuple[Column, ...], goes_on: bool = False
) -> Array:
    """The freedom of each column from each other, of shape (sources, targets).

    It is 1 within a role, where a column may well repeat another. If a row `goes_on` after a gap,
    a covariate may well say who came, as the fit's own markers do.
    """
    targets, freedom = Targets(values), np.ones((len(values), len(values)))
    n_covariates = int((roles == "covariate").sum())
    for j, column in enumerate(columns):
        which = slice(n_covariates if j < n_covariates else 0, None)
        freedom[j, which] = targets.freedom(values[j], not column.ordered, which)
        has_gaps = 0 < np.isnan(values[j]).mean() < 1
        if goes_on and has_gaps and 0 < n_covariates <= j < len(columns) - 1:
            before = slice(n_covariates)
            freedom[j, before] = targets.freedom_where_seen(values[j], not column.ordered, before)
    return np.where(roles[:, None] == roles, 1, freedom)


def _parts_at_a_valley(source: Array, target: Array) -> bool:
    """Whether the target changes where the source is thin, as when it moves the source far.

    A cut, in contrast, passes through the thick of the data.
    """
    both = ~np.isnan(source + target)
    values, first = np.unique(source[both], return_index=True)
    changes = np.flatnonzero(np.diff(target[both][first]))
    if len(np.unique(target[both])) > _VALLEY_WINDOW or not len(changes):
        return False
    at = changes[len(changes) // 2] + 1
    if min(at, len(values) - at) < 2 * _VALLEY_WINDOW:
        return False
    widths = values[_VALLEY_WINDOW:] - values[:-_VALLEY_WINDOW]
    sides = np.median(widths[: at - _VALLEY_WINDOW]), np.median(widths[at:])
    return bool(widths[at - _VALLEY_WINDOW // 2] > 5 * max(sides))


def _commonest(values: Array) -> float:
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts.argmax()]


def _concordance(pair: Array) -> float:
    """The size of the rank correlation of a pair (2, rows), which is 0 if either is constant."""
    ranks = rankdata(pair, axis=1)
    return float(abs(np.corrcoef(ranks)[0, 1])) if np.ptp(ranks, axis=1).all() else 0.0


def _is_hurdle(step: Column, outcome: Column) -> bool:
    """Whether a step says only who has any outcome at all, as a conversion does for revenue.

    The rows that share their zeros make the two look alike, so they are judged on the others.
    """
    pair = np.array([step.numbers, outcome.numbers])
    pair = np.random.default_rng(0).permutation(pair[:, ~np.isnan(pair).any(axis=0)], axis=1)
    at_heap = pair[1] == (heap := 0 if 0 in pair[1] else _commonest(pair[1]))
    rest = pair[:, ~(at_heap & (pair[0] == _commonest(pair[0, at_heap])))][:, :_MOST_ROWS]
    if len(np.unique(rest[1, rest[1] != heap])) < 2:
        return False
    # Any other amount that follows the outcome this closely may be that in other units.
    is_count = len(step.distinct) <= _MOST_COUNTS and (step.distinct == step.distinct.round()).all()
    if not (is_count or step.ranked) and _concordance(rest) > _LOOSE:
        return False
    # Prices such as 9.99 let the revenue tell the number of orders, but not by cutting it in bands.
    ranks = rankdata(rest[0])[np.argsort(rest[1], kind="stable")]
    if 0 < np.abs(np.diff(ranks)).sum() <= _MOST_CROSSINGS * np.ptp(ranks):
        return False
    return bool(Targets(rest[1:]).freedom(rest[0], not step.ordered)[0] >= _NEARLY_DETERMINED)


def _closes_rows(covariate: Column, later: Column, between: tuple[Column, ...]) -> bool:
    """Whether a covariate marks rows in which nothing more happens, as being dead does.

    The exposure and all that is `between` it and the outcome are constant there, which no cut of
    one column would bring about. In the other rows the `later` column must be free to vary.
    """
    if len(covariate.distinct) != 2 or len(between) < 2:
        return False

    def varies(column: Column, level: float) -> bool:
        values = column.numbers[(covariate.numbers == level) & ~np.isnan(column.numbers)]
        return bool(len(values) and np.ptp(values))

    return any(
        varies(later, other) and not any(varies(column, level) for column in between)
        for level, other in (covariate.distinct, covariate.distinct[::-1])
    )


def _is_earlier_reading(covariate: Column, later: Column, inputs: Inputs) -> bool:
    """Whether a covariate seems to be a state that seldom changes, such as a subscription.

    It then equals the later column in most rows but not in all. Unlike a copy of that column, it
    shows no effect of the exposure.
    """
    before, after, exposure = covariate.numbers, later.numbers, inputs.columns.exposure.numbers
    seen = ~np.isnan(before + after + exposure)
    if not seen.any():
        return False
    pair = np.array([before[seen], after[seen]])
    # Amounts may vary while the same people go on paying. Some stop, which no copy could show.
    some_stop = ((pair[0] != 0) & (pair[1] == 0)).sum() >= _FEWEST_CHANGES
    if not (_seldom_changes(*pair) or (some_stop and _seldom_changes(*(pair != 0)))):
        return False
    ranks = rankdata([before[seen], exposure[seen]], axis=1)
    products = np.prod(ranks - ranks.mean(axis=1, keepdims=True), axis=0)
    if (clusters := inputs.study.clusters) is not None and len(clusters) == len(seen):
        products = np.bincount(clusters[seen], products)
    return bool(abs(products.sum()) < _UNEVEN * np.linalg.norm(products))


def _seldom_changes(before: Array, after: Array) -> bool:
    """Whether two readings differ in some rows, but agree in most that have an unusual value."""
    changed = before != after
    return bool(_FEWEST_CHANGES <= changed.sum() < (~changed & (after != _commonest(after))).sum())


def _same_column(
    role: str, names: list[object], other_role: str, other: Column, exact: bool
) -> Finding:
    """The finding that some columns of one role determine `other`, exactly or nearly."""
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


def _exact_sums(
    values: Array, roles: tuple[str, ...], columns: tuple[Column, ...], n_covariates: int
) -> Iterator[Finding]:
    """Find a later column that is an exact linear function of the covariates.

    Examples are a change score beside its two readings, and an exposure beside its own indicators.
    """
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
    unexplained = np.square(targets - slopes @ summands).sum(axis=1)
    for j, slope, share, target in zip(later, slopes, unexplained, targets, strict=True):
        if share < _EXACT and (target != np.median(target)).sum() > 10:
            names = [columns[k].name for k in parts[np.abs(slope) > 0.01]]
            yield Finding(
                "giveaway",
                (*names, columns[j].name),
                f"The {roles[j]} {columns[j].name!r} is an exact sum of the covariates "
                f"{listing(names)}, so with them held fixed it cannot change and the effects are "
                "wrong. List `covariates` without those that come after the exposure or repeat it.",
            )


def check_leaks(inputs: Inputs) -> Iterator[Finding]:
    """Find columns that an earlier step made from the outcome, as a target encoder does."""
    outcome, clusters = inputs.columns.outcome.numbers, inputs.study.clusters
    names = [
        column.name
        for column in (*inputs.columns.covariates, *inputs.columns.of_role(MEDIATORS))
        if column.labels is None
        and not column.n_missing
        and _FEWEST_GROUPS <= len(column.distinct) < 0.9 * len(outcome)
        and (
            _holds_means(column.numbers, column.distinct, outcome, clusters)
            or _marks_nonzero_groups(column, outcome)
        )
    ]
    steps = inputs.upstream.steps if inputs.upstream else []
    learners = [part for step in steps for part in members(step) if _learns_from_y(part)]
    if learners:
        kinds = listing(dict.fromkeys(type(part).__name__ for part in learners))
        suspects = f" It seems to have made {listing(names)}." if names else ""
        text = (
            f"The pipeline's step {kinds} learns from the outcome y in front of the estimator, as "
            f"target encoding does.{suspects} {_LEAK_CURE}"
        )
        yield Finding("outcome_leak", tuple(names), text)
    elif names:
        text = f"{listing(names)} seems to hold means of the outcome y, as target encoding gives."
        yield Finding("outcome_leak", tuple(names), f"{text} {_LEAK_CURE}")


def _learns_from_y(step: Any) -> bool:
    if not hasattr(step, "transform") or not hasattr(step, "__sklearn_tags__"):
        return False
    return bool(get_tags(step).target_tags.required)


def _holds_means(values: Array, distinct: Array, outcome: Array, clusters: Array | None) -> bool:
    """Whether a column's values seem to be the outcome's means in the groups that share them."""
    if (distinct[:_PROBED_VALUES] == distinct[:_PROBED_VALUES].round(2)).all():
        return False
    seen = ~np.isnan(outcome)
    codes, y = np.searchsorted(distinct, values[seen]), outcome[seen]
    counts = np.bincount(codes, minlength=len(distinct))
    has_rows = counts > 0
    means = np.bincount(codes, y, len(distinct))[has_rows] / counts[has_rows]
    counts, group_values, centre = counts[has_rows], distinct[has_rows], y.mean()
    noise = np.square(y - means[np.cumsum(has_rows)[codes] - 1]).sum() / max(len(y) - len(means), 1)
    # Made from these very rows, the values lie closer to their groups' means than chance allows.
    terms = np.column_stack(
        [np.ones(len(group_values)), group_values, (group_values - values.mean()) / counts]
    )
    root = np.sqrt(counts)
    slopes = np.linalg.lstsq(terms * root[:, None], means * root, rcond=None)[0]
    misfit = counts @ np.square(means - terms @ slopes) / max(len(means) - 3, 1)
    if misfit < noise * min(0.2, 1e-6 ** (2 / max(len(means) - 3, 1))):
        # Small groups of a mostly zero outcome lie close to any line, but do not follow the values.
        beside_heap = np.delete([group_values, means], counts.argmax(), axis=1)
        if _concordance(beside_heap) > _LEAST_CONCORDANCE:
            return True
    # Made from other folds, they are many, unrounded, in the outcome's range and share its mean.
    unrounded = (distinct[:_PROBED_VALUES] != distinct[:_PROBED_VALUES].round(6)).mean() > 0.25
    inside = y.min() <= distinct[0] and distinct[-1] <= y.max() and values.std() < y.std()
    distance = abs(values.mean() - centre) / y.std()
    return bool(
        len(distinct) >= 25
        and max((counts == 1).sum(), counts.max()) < 0.25 * len(y)  # There are groups, and no heap.
        and counts.std() > 0.1 * counts.mean()
        and unrounded
        and inside
        and np.isin(distinct, y).mean() < 0.25  # An earlier reading takes the outcome's own values.
        and 1e-9 < distance < 0.5 / np.sqrt(len(y))
        and not (clusters is not None and is_constant_within(values, clusters))
    )


def _marks_nonzero_groups(column: Column, outcome: Array) -> bool:
    """Whether a column is 0 in just those small groups of rows whose outcomes are all 0.

    That is the trace of any mean of a mostly zero outcome, however it is transformed or shrunk.
    """
    seen = ~np.isnan(outcome)
    values, has_any = column.numbers[seen], outcome[seen] != 0
    if not (values == 0).any() or has_any[values == 0].any() or not has_any.any():
        return False
    distinct, codes = np.unique(values[values != 0], return_inverse=True)
    counts, n_nonzero = np.bincount(codes), np.bincount(codes, has_any[values != 0])
    share = n_nonzero.sum() / counts.sum()
    if share > _MOST_NONZERO or not n_nonzero.all():
        return False
    if np.allclose(n_nonzero / counts, distinct):
        return True
    return bool(np.log1p(-((1 - share) ** counts)).sum() < np.log(_BY_CHANCE))
