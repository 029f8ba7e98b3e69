"""A block's law under an intervention: values to average over, and its density ratio."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._nuisance.exposure import UNSEEN_LEVEL, off_support
from .._study.course import Course
from .._tables import SMALLEST_PROBABILITY
from .._typing import Array
from ..interventions._joint import Change
from ..interventions._tilts import tilt_ratio
from .draws import levels_of, n_listed, natural_law, picked_at, tilted_law
from .factors import Factors, Job, past_of
from .holds import Hold
from .models import fit_classes
from .scenes import FeatureLayout, Scene, observed

_TILTED_ATOMS = 4  # draws for each row


@dataclass(frozen=True)
class Changed:
    """A block under an intervention, given each row's observed past.

    The weighted sum of any function at these values has that function's mean under the
    intervention as its expectation. For a tilt it holds the exposure's score, and so some weights
    are negative.
    """

    values: Array  # (atoms, rows, columns)
    weights: Array  # (atoms, rows), summing to one
    ratio: Array  # (rows,) R, the density of the observed values under it over the natural one
    unsupported: Array  # (rows,) the chance of being sent where data are absent


def moved_values(course: Course, block: int, change: Change, values: Array, rows: Array) -> Array:
    """Of values (atoms, rows, columns), given the observed past."""
    moved = np.array(values)
    if change.moves and rows.any():
        moved[:, rows] = change.move(values[:, rows], course.history_at(block, rows))
    return moved


def _paired(course: Course, block: int, change: Change) -> tuple[FeatureLayout, Scene]:
    """The block and its past: first as observed, and then as moved."""
    keys, given = (*past_of(course, block)[0].keys, (block, 0)), course.values[block][None]
    both = np.vstack([given, moved_values(course, block, change, given, course.seen(block))])
    scene = observed(course, keys) | {keys[-1]: course.blocks[block].features(both)[:, None]}
    return FeatureLayout.of(course, keys, block), scene


def ratio_job(course: Course, block: int, change: Change | Hold, n_repeats: int) -> Job | None:
    """A rule's density ratio is the odds that a row is a moved one, unless levels are listed."""
    if n_listed(course.blocks[block].variables):
        return None
    if isinstance(change, Hold):
        near, seen = 1 * change.near(course.values[block])[None], course.seen(block)
        return fit_classes, [("policy_ratio", *past_of(course, block), seen, near, 2)] * n_repeats
    if not change.moves:
        return None
    codes = np.repeat([[0], [1]], len(course), axis=1)
    arguments = "policy_ratio", *_paired(course, block, change), course.seen(block), codes, 2
    return fit_classes, [arguments] * n_repeats


def _with_score(given: Array, values: Array, weights: Array, ratio: Array) -> tuple[Array, Array]:
    """Where the new law is made from the natural one, the observed value is a first atom."""
    return np.vstack([given[None], values]), np.vstack([ratio, (1 - ratio) * weights])


def _held(factors: Factors, block: int, hold: Hold, cap: float) -> Changed:
    course, given = factors.course, factors.course.values[block]
    if n_listed(course.blocks[block].variables):
        options, natural = natural_law(factors, block)
        chance = (natural * hold.near(options)).sum(axis=0)
    else:
        chance = factors.predicted(ratio_name(block, hold), course.seen(block))[1, 0, 0]
    ratio = hold.near(given) / np.maximum(chance, SMALLEST_PROBABILITY)
    values = np.repeat(np.array(hold.atoms)[:, None], len(course), axis=1)
    weights = np.full(values.shape[:2], 1 / len(values))
    if hold.constant is None:
        values, weights = _with_score(given, values, weights, np.minimum(ratio, cap))
    return Changed(values, weights, ratio, 1.0 * (chance < UNSEEN_LEVEL))


def changed(factors: Factors, block: int, change: Change | Hold, cap: float) -> Changed:
    if isinstance(change, Hold):
        return _held(factors, block, change, cap)
    course = factors.course
    given, seen = course.values[block], course.seen(block)
    values, ratio = given[None], np.ones(len(course))
    weights: Array = np.ones((1, len(course)))
    lost: Array = np.zeros(len(course))
    if (listed := n_listed(course.blocks[block].variables)) or change.tilts:
        options, natural = natural_law(factors, block)
        tilted, divisor = tilted_law(options, natural, change)
    if change.tilts:
        ratio = tilt_ratio(change.exponent(given), divisor)
        values, weights = options, tilted
        if not listed:
            values = picked_at(options, tilted, levels_of(factors, block, _TILTED_ATOMS, 0)[..., 0])
            weights = np.full(values.shape[:2], 1 / len(values))
        values, weights = _with_score(given, values, weights, np.minimum(ratio, cap))
    values = moved_values(course, block, change, values, seen)
    if listed:
        after = pushed(course, block, change, options, tilted)
        is_own = (options == given).all(axis=2)
        ratio = (after * is_own).sum(axis=0) / np.maximum(
            (natural * is_own).sum(axis=0), SMALLEST_PROBABILITY
        )
        lost = (np.maximum(after - natural, 0) * (natural < UNSEEN_LEVEL)).sum(axis=0)
        if change.tilts:  # the observed value is one of those listed
            values, weights = values[1:], weights[1:] + weights[0] * is_own
    elif change.moves:
        odds, lost = _learned_ratio(factors, block, change, values[0])
        ratio = ratio * odds
    return Changed(values, weights, ratio, lost)


def pushed(course: Course, block: int, change: Change, options: Array, chances: Array) -> Array:
    """The probability of each of the listed `options` after any rules have moved them."""
    if not change.moves:
        return chances
    after, tolerances = (
        np.zeros_like(chances),
        [x.tolerance for x in course.blocks[block].variables],
    )
    for target, chance in zip(
        moved_values(course, block, change, options, course.seen(block)), chances, strict=True
    ):
        after += chance * (np.abs(options - target) <= tolerances).all(axis=2)
    return after


def ratio_name(block: int, change: Change | Hold) -> Any:
    return "policy_ratio", block, change


def _learned_ratio(
    factors: Factors, block: int, change: Change, moved: Array
) -> tuple[Array, Array]:
    """At the observed values; and whether each row is sent where none like it is seen."""
    course, seen = factors.course, factors.course.seen(block)
    still, sent = factors.predicted(
        ratio_name(block, change), seen, _paired(course, block, change)[1]
    )[..., 0, :]
    lost = 1.0 * (still[1] < UNSEEN_LEVEL)
    for variable, before, after in zip(
        course.blocks[block].variables, course.values[block].T, moved.T, strict=True
    ):
        if not variable.is_discrete and seen.any():
            lost[seen] = np.maximum(lost[seen], off_support(variable, before[seen], after[seen]))
    return sent[0] / np.maximum(still[0], SMALLEST_PROBABILITY), lost
