"""A block's fitted law, as values to draw or to sum over, and that law under an intervention."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._crossfit.counterfactuals import Hold
from .._crossfit.laws import UNSEEN_LEVEL, draw_levels, joint_levels, off_support
from .._crossfit.pieces import SMALLEST_PROBABILITY
from .._data.longitudinal import LongitudinalData
from .._data.variables import Variable
from .._typing import Array
from ..interventions._joint import Change
from ..interventions._tilts import tilt, tilt_ratio
from .factors import Factors, Job, law_name
from .models import (
    BlockLaw,
    FeatureArrays,
    FeatureLayout,
    extent_of,
    feature_matrix,
    fit_classes,
    observed_arrays,
    past_of,
)

_CANDIDATES = 48  # draws for each row
_TILTED_ATOMS = 4  # draws for each row


def n_listed(variables: tuple[Variable, ...]) -> int:
    """The number of joint levels, or 0 if they are not to be listed."""
    if len(variables) < 2:
        return sum(each.n_levels for each in variables)
    return joint_levels(variables) or 0


def tilted_law(values: Array, chances: Array, change: Change | None) -> tuple[Array, Array]:
    """The new probabilities, and the logarithm of what they were divided by."""
    if change is None or not change.tilts:
        return chances, np.zeros(chances.shape[1:])
    return tilt(chances, change.exponent(values))


def picked_at(values: Array, chances: Array, levels: Array) -> Array:
    """Those at the quantile `levels`, which are (picks, rows)."""
    chosen = (np.cumsum(chances, axis=0)[:-1, None] < levels).sum(axis=0)
    return values[chosen, np.arange(levels.shape[1])]


def _packed(values: Array, weights: Array) -> Array:
    """(atoms, columns + 1, rows), so that each fold gives one array."""
    return np.concatenate([np.swapaxes(values, 1, 2), weights[:, None]], axis=1)


def _unpacked(packed: Array) -> tuple[Array, Array]:
    return np.ascontiguousarray(np.swapaxes(packed[:, :-1], 1, 2)), packed[:, -1]


def levels_of(factors: Factors, block: int, n_draws: int, purpose: int) -> Array:
    """The same for every mean and delta, so that their differences have little noise."""
    seed = int(np.random.default_rng([factors.seed, block, purpose]).integers(2**31))
    width = len(factors.data.blocks[block].variables)
    return draw_levels(factors.data.sample, seed, n_draws, width)


def _spare_levels(factors: Factors, block: int) -> Array:
    """For a law's atoms, which need them only for several columns that are not listed."""
    variables = factors.data.blocks[block].variables
    return levels_of(
        factors, block, 1 if len(variables) == 1 or n_listed(variables) else _CANDIDATES, 0
    )


def draw(
    factors: Factors,
    key: tuple[int, int],
    change: Change | Hold | None,
    past: FeatureArrays,
    copies: int,
    *,
    lists: bool,
) -> tuple[Array, Array]:
    """A block's values (branches * copies, rows, columns) given its `past`, and their chances.

    If it `lists`, each copy branches into every level. Otherwise each gets one draw.
    """
    block, data = key[0], factors.data
    levels, spare = levels_of(factors, block, copies, 1 + key[1]), _spare_levels(factors, block)
    if isinstance(change, Hold):
        picked = (levels[..., 0] * len(change.atoms)).astype(int)
        return np.array(change.atoms)[picked], np.ones(picked.shape)

    def of_fold(fitted: BlockLaw, rows: Array) -> Array:
        keys = fitted.features.keys
        parents = np.tile(feature_matrix(past, keys, rows), (copies // extent_of(past, keys)[1], 1))
        own = levels[:, rows].reshape(1, len(parents), -1)
        if not lists and (change is None or not change.tilts):
            values, chances = fitted.draw(parents, own), np.ones(own.shape[:2])
        else:
            values, chances = fitted.atoms(parents, np.tile(spare[:, rows], (copies, 1)))
            chances = tilted_law(values, chances, change)[0]
            if not lists:
                values, chances = picked_at(values, chances, own[..., 0]), np.ones(own.shape[:2])
        return _packed(values.reshape(-1, len(rows), own.shape[2]), chances.reshape(-1, len(rows)))

    return _unpacked(factors.out_of_fold(law_name(data, block), data.reaches(block), of_fold))


def natural_law(factors: Factors, block: int) -> tuple[Array, Array]:
    """Values (candidates, rows, columns) and their chances, given each row's observed past."""
    data = factors.data
    past, levels = past_of(data, block)[1], _spare_levels(factors, block)

    def of_fold(fitted: BlockLaw, rows: Array) -> Array:
        parents = feature_matrix(past, fitted.features.keys, rows)
        return _packed(*fitted.atoms(parents, levels[:, rows]))

    return _unpacked(factors.out_of_fold(law_name(data, block), data.seen(block), of_fold))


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


def moved_values(
    data: LongitudinalData, block: int, change: Change, values: Array, rows: Array
) -> Array:
    """Of values (atoms, rows, columns), given the observed past."""
    moved = np.array(values)
    if change.moves and rows.any():
        moved[:, rows] = change.move(values[:, rows], data.history_at(block, rows))
    return moved


def _paired(
    data: LongitudinalData, block: int, change: Change
) -> tuple[FeatureLayout, FeatureArrays]:
    """The block and its past: first as observed, and then as moved."""
    keys, given = (*past_of(data, block)[0].keys, (block, 0)), data.values[block][None]
    both = np.vstack([given, moved_values(data, block, change, given, data.seen(block))])
    arrays = observed_arrays(data, keys) | {keys[-1]: data.blocks[block].features(both)[:, None]}
    return FeatureLayout.of(data, keys, block), arrays


def ratio_job(
    data: LongitudinalData, block: int, change: Change | Hold, n_repeats: int
) -> Job | None:
    """A rule's density ratio is the odds that a row is a moved one, unless levels are listed."""
    if n_listed(data.blocks[block].variables):
        return None
    if isinstance(change, Hold):
        near, seen = 1 * change.near(data.values[block])[None], data.seen(block)
        return fit_classes, [("policy_ratio", *past_of(data, block), seen, near, 2)] * n_repeats
    if not change.moves:
        return None
    codes = np.repeat([[0], [1]], len(data), axis=1)
    arguments = "policy_ratio", *_paired(data, block, change), data.seen(block), codes, 2
    return fit_classes, [arguments] * n_repeats


def _with_score(given: Array, values: Array, weights: Array, ratio: Array) -> tuple[Array, Array]:
    """Where the new law is made from the natural one, the observed value is a first atom."""
    return np.vstack([given[None], values]), np.vstack([ratio, (1 - ratio) * weights])


def _held(factors: Factors, block: int, hold: Hold, cap: float) -> Changed:
    data, given = factors.data, factors.data.values[block]
    if n_listed(data.blocks[block].variables):
        options, natural = natural_law(factors, block)
        chance = (natural * hold.near(options)).sum(axis=0)
    else:
        chance = factors.predicted(ratio_name(block, hold), data.seen(block))[1, 0, 0]
    ratio = hold.near(given) / np.maximum(chance, SMALLEST_PROBABILITY)
    values = np.repeat(np.array(hold.atoms)[:, None], len(data), axis=1)
    weights = np.full(values.shape[:2], 1 / len(values))
    if hold.constant is None:
        values, weights = _with_score(given, values, weights, np.minimum(ratio, cap))
    return Changed(values, weights, ratio, 1.0 * (chance < UNSEEN_LEVEL))


def changed(factors: Factors, block: int, change: Change | Hold, cap: float) -> Changed:
    if isinstance(change, Hold):
        return _held(factors, block, change, cap)
    data = factors.data
    given, seen = data.values[block], data.seen(block)
    values, ratio = given[None], np.ones(len(data))
    weights: Array = np.ones((1, len(data)))
    lost: Array = np.zeros(len(data))
    if (listed := n_listed(data.blocks[block].variables)) or change.tilts:
        options, natural = natural_law(factors, block)
        tilted, divisor = tilted_law(options, natural, change)
    if change.tilts:
        ratio = tilt_ratio(change.exponent(given), divisor)
        values, weights = options, tilted
        if not listed:
            values = picked_at(options, tilted, levels_of(factors, block, _TILTED_ATOMS, 0)[..., 0])
            weights = np.full(values.shape[:2], 1 / len(values))
        values, weights = _with_score(given, values, weights, np.minimum(ratio, cap))
    values = moved_values(data, block, change, values, seen)
    if listed:
        after = pushed(data, block, change, options, tilted)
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


def pushed(
    data: LongitudinalData, block: int, change: Change, options: Array, chances: Array
) -> Array:
    """The probability of each of the listed `options` after any rules have moved them."""
    if not change.moves:
        return chances
    after, tolerances = (
        np.zeros_like(chances),
        [x.tolerance for x in data.blocks[block].variables],
    )
    for target, chance in zip(
        moved_values(data, block, change, options, data.seen(block)), chances, strict=True
    ):
        after += chance * (np.abs(options - target) <= tolerances).all(axis=2)
    return after


def ratio_name(block: int, change: Change | Hold) -> Any:
    return "policy_ratio", block, change


def _learned_ratio(
    factors: Factors, block: int, change: Change, moved: Array
) -> tuple[Array, Array]:
    """At the observed values; and whether each row is sent where none like it is seen."""
    data, seen = factors.data, factors.data.seen(block)
    still, sent = factors.predicted(
        ratio_name(block, change), seen, _paired(data, block, change)[1]
    )[..., 0, :]
    lost = 1.0 * (still[1] < UNSEEN_LEVEL)
    for variable, before, after in zip(
        data.blocks[block].variables, data.values[block].T, moved.T, strict=True
    ):
        if not variable.is_discrete and seen.any():
            lost[seen] = np.maximum(lost[seen], off_support(variable, before[seen], after[seen]))
    return sent[0] / np.maximum(still[0], SMALLEST_PROBABILITY), lost
