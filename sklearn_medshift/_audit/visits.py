"""Checks for columns that repeat or decide one another, across visits or among exposures."""

from collections.abc import Iterator
from itertools import combinations_with_replacement, compress
from typing import Any

import numpy as np

from .._checks import listing
from .._data.encoding import split_features
from .._data.longitudinal import LongitudinalData
from .._data.roles import CONFOUNDERS, INTERMEDIATE
from .._data.study import in_blocks
from .._results.finding import Finding
from .._typing import Array
from .._warnings import PositivityWarning
from ..interventions._joint import Change
from .columns import Inputs
from .giveaways import DETERMINED, Targets

# For `check_repeated_columns`.
_GLANCE_ROWS = 200  # on which columns must agree before they are compared in full

# For `check_repeated_columns` and `check_tied_exposures`.
_FEWEST_UNUSUAL = 10  # rows off a column's usual value

# For `check_tied_exposures`.
_EXACT = 1e-6  # of a column's variance, left by sums and products of others
_TAIL, _MOST_OUTSIDE = 0.002, 0.25  # shares of the rows: in each tail, and sent into the tails
_ROWS_PER_TERM = 10

# For `check_derived_confounders`.
_DECIDED, _MOST_COURSES = 1e-3, 256  # the share of a column's variance that is left; courses


def check_repeated_columns(inputs: Inputs) -> Iterator[Finding]:
    """Find one measurement that stands at two visits under two names."""
    if not inputs.study.schema.over_time:
        return
    columns = [(block, column) for block in inputs.columns.blocks for column in block.in_all_rows()]
    glance = np.array([column.numbers[inputs.rows[:_GLANCE_ROWS]] for _, column in columns])
    reported_roles = set()
    for j, (later, copy) in enumerate(columns):
        for i in np.flatnonzero(~(np.abs(glance[:j] - glance[j]) > 0).any(axis=1)):
            earlier, original = columns[i]
            # A confounder that repeats the past is only redundant.
            serious = later.role != CONFOUNDERS
            if earlier.visit == later.visit or later.role in reported_roles:
                continue
            if _are_copies(original.numbers, copy.numbers):
                reported_roles.add(later.role)
                yield Finding(
                    "repeated_column",
                    (original.name, copy.name),
                    f"At visit {later.visit}: the {later.role} {copy.name!r} equals the "
                    f"{earlier.role} {original.name!r} of visit {earlier.visit} in every row that "
                    "has both, so it adds nothing."
                    + " If it was copied by mistake, correct it. If it was measured once, list it "
                    "at that visit alone, and write [] at the others." * serious,
                    serious,
                )


def _are_copies(first: Array, second: Array) -> bool:
    """Whether two columns agree wherever both are seen, and vary too much for that to be chance."""
    both = ~np.isnan(first + second)
    if not both.any() or (first[both] != second[both]).any():
        return False
    commonest = np.unique(first[both], return_counts=True)[1].max()
    return bool(both.sum() - commonest >= _FEWEST_UNUSUAL)


def check_tied_exposures(inputs: Inputs) -> Iterator[Finding]:
    """Find exposures that move together so closely that the data never show them changed apart."""
    study, n_rows = inputs.study, len(inputs.columns.outcome.numbers)
    if len(study.schema.exposures) == 1 or len(study.sample) != n_rows:
        return
    data = (in_blocks(study) if study.schema.gaps else study).longitudinal
    for j in (j for j in data.exposures if len(data.blocks[j].variables) > 1):
        block, rows = data.blocks[j], np.zeros(len(data), bool)
        rows[inputs.rows] = True
        rows &= data.recorded(j, whole=True)
        if not rows.any():  # These are new rows, and none has the exposures.
            continue
        values, place = data.values[j][rows], block.place(data.n_visits)
        if tied := _function_of_others(
            values, [not variable.ordered for variable in block.variables]
        ):
            first, *others = (block.names[k] for k in tied)
            yield Finding(
                "tied_exposures",
                (first, *others),
                f"The exposure {first!r}{place} is a function of {listing(others)}, so the data "
                "never show one changed without the others. Leave it out of the roles.",
                category=PositivityWarning,
            )
        elif (intervention := inputs.estimand.at_visit(block.visit)) is not None:
            moved = Change(intervention, block.variables).move(
                values[None], data.history_at(j, rows)
            )[0]
            yield from _moved_apart(data, j, rows, moved)


def _function_of_others(values: Array, labelled: list[bool]) -> list[int]:
    """The position of a column that others decide, then their positions; or an empty list.

    One column may decide it by any rule, or several by sums and products. `values` has shape (rows,
    columns).
    """
    values = np.random.default_rng(0).permutation(values)
    standard = (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-300)
    targets, columns = Targets(values.T), range(values.shape[1])
    for k in reversed(columns):
        if (values[:, k] != np.median(values[:, k])).sum() < _FEWEST_UNUSUAL:
            continue
        others = [i for i in columns if i != k]
        for i in others:
            if targets.freedom(values[:, i], labelled[i], np.array([k]))[0] < DETERMINED:
                return [k, i]
        terms: list[Any] = [(), *((i,) for i in others), *combinations_with_replacement(others, 2)]
        terms = terms[: max(len(values) // _ROWS_PER_TERM, 1)]
        design = np.column_stack([standard[:, list(term)].prod(axis=1) for term in terms])
        residuals, slopes = least_squares(design, standard[:, k])
        if residuals.var() < _EXACT:
            used = {
                i
                for term, slope in zip(terms, slopes, strict=True)
                if abs(slope) > 0.01
                for i in term
            }
            return [k, *sorted(used)]
    return []


def _moved_apart(data: LongitudinalData, j: int, rows: Array, moved: Array) -> Iterator[Finding]:
    """Find an intervention that sends the exposures of block `j` to combinations seldom seen.

    Each continuous exposure is regressed on the past, with and without the other exposures, and its
    `moved` values are set against the range of the residuals.
    """
    values, block = data.values[j][rows], data.blocks[j]
    past = [data.blocks[i].features(data.values[i][rows]) for i in data.before(j)]
    past = [np.ones((len(values), 1)), *(x for x in past if x.shape[1] * _ROWS_PER_TERM < len(x))]

    def outside(k: int, others: list[int]) -> tuple[float, Array]:
        before, slopes = least_squares(np.hstack([values[:, others], *past]), values[:, k])
        after = moved[:, k] - np.hstack([moved[:, others], *past]) @ slopes
        lower, upper = np.quantile(before, [_TAIL, 1 - _TAIL])
        return float(((after < lower) | (after > upper)).mean()), slopes[: len(others)]

    for k in (k for k, variable in enumerate(block.variables) if not variable.is_discrete):
        others = [i for i in range(values.shape[1]) if i != k]
        share, slopes = outside(k, others)
        if share > _MOST_OUTSIDE > outside(k, [])[0]:
            parts = np.abs(slopes) * values[:, others].std(axis=0)
            names = [block.names[i] for i in [k, *np.array(others)[parts > parts.max() / 3]]]
            yield Finding(
                "tied_exposures",
                tuple(names),
                f"The exposures {listing(names)}{block.place(data.n_visits)} move together in the "
                f"data, and the intervention moves them apart: it sends {share:.0%} of rows to "
                "combinations that are hardly ever seen. Change them together, or by less.",
                category=PositivityWarning,
            )
            return


def check_derived_confounders(inputs: Inputs) -> Iterator[Finding]:
    """Find a confounder that earlier exposures decide, such as a cumulative dose.

    For the split it follows one path while later mediators answer to another, which no row does.
    """
    study = inputs.study
    if not study.schema.over_time or len(study.sample) != len(inputs.columns.outcome.numbers):
        return
    data, derived = study.longitudinal, list[Any]()
    for j in data.before(data.last_mediators):
        block, rows = data.blocks[j], inputs.rows[data.seen(j)[inputs.rows]]
        if j > data.exposures[0] and block.role in {CONFOUNDERS, INTERMEDIATE}:
            parts = split_features(block.encoders, data.values[j][rows])
            columns = (x.to_values(part) for x, part in zip(block.encoders, parts, strict=True))
            derived += compress(block.names, _decided_by_exposures(data, j, rows, [*columns]))
    if derived:
        yield Finding(
            "giveaway",
            tuple(derived),
            f"The confounder {listing(derived, most=4)} is decided by the exposures before it. The "
            "split needs mediators that answer to one course of exposure while it shows another, "
            "which no row does, so the direct and indirect effects are extrapolated. Leave it out "
            "of the roles, since the learners see the earlier exposures anyway.",
            category=PositivityWarning,
        )


def _decided_by_exposures(
    data: LongitudinalData, block: int, rows: Array, columns: list[Array]
) -> Array:
    """Whether each column (rows,) follows from its past, but not from that less the exposures."""
    past = {j: data.blocks[j].features(data.values[j][rows]) for j in data.before(block)}
    exposures = np.hstack([past.pop(j) for j in data.exposures if j < block])
    others = np.hstack([np.ones((len(rows), 1)), *past.values()])
    if len(rows) < max(2 * (others.shape[1] + exposures.shape[1]), _FEWEST_UNUSUAL):
        return np.zeros(len(columns), bool)
    # Few courses of exposure can decide a column by any rule, as they do "former user".
    courses, codes = np.unique(exposures, axis=0, return_inverse=True)
    if len(courses) <= min(len(rows) / _ROWS_PER_TERM, _MOST_COURSES):
        exposures = np.eye(len(courses))[codes.ravel()]
    targets = np.column_stack(columns)
    without, with_them = (
        least_squares(x / np.maximum(np.abs(x).max(axis=0), 1e-300), targets)[0].var(axis=0)
        for x in (others, np.hstack([others, exposures]))
    )
    varies = (targets != np.median(targets, axis=0)).sum(axis=0) >= _FEWEST_UNUSUAL
    return varies & (without > _EXACT * targets.var(axis=0)) & (with_them < _DECIDED * without)


def least_squares(design: Array, target: Array) -> tuple[Array, Array]:
    """The residuals and the slopes of a least-squares fit."""
    slopes = np.linalg.lstsq(design, target, rcond=None)[0]
    return target - design @ slopes, slopes
