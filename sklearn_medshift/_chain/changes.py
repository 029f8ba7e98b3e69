"""A block's fitted law as draws or as atoms, and that law under an intervention."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from .._crossfit.choice import Learners
from .._crossfit.counterfactuals import Hold
from .._crossfit.laws import UNSEEN_LEVEL, draw_levels, joint_levels, off_support, off_ties
from .._crossfit.pieces import SMALLEST_PROBABILITY
from .._data.encoding import Encoder
from .._data.longitudinal import LongitudinalData
from .._data.roles import EXPOSURE
from .._data.variables import Block, Variable
from .._typing import Array
from ..interventions._joint import Change
from ..interventions._tilts import tilt, tilt_ratio
from .block_laws import BlockLaw
from .factors import Factors, Job, law_name
from .models import (
    FeatureArrays,
    FeatureLayout,
    OnFeatures,
    TrainingSet,
    extent_of,
    feature_matrix,
    fit_classes,
    observed_arrays,
    past_of,
)

_CANDIDATES = 48  # atoms for each row, of a joint law whose levels cannot be listed
_TILTED_ATOMS = 4  # atoms for each row, of a tilted law whose levels cannot be listed
_QUANTILES = 400  # from which the chance of a window is read


@dataclass(frozen=True)
class ChangedLaw:
    """The atoms of a block's law under an intervention, given each row's observed past.

    The weighted sum of any function at these values has that function's mean under the intervention
    as its expectation. For a tilt it holds the exposure's score, and so some weights are negative.
    """

    values: Array  # (atoms, rows, columns)
    weights: Array  # (atoms, rows), summing to one
    ratio: Array  # (rows,) R, the density of the observed values under it over the natural one
    unsupported: Array  # (rows,) the chance of being sent where data are absent


def changed_law(factors: Factors, block: int, change: Change | Hold, cap: float) -> ChangedLaw:
    """A block's law under an intervention, with its density ratio. `cap` bounds any score."""
    if isinstance(change, Hold):
        return _held(factors, block, change, cap)
    data = factors.data
    observed, seen = data.values[block], data.seen(block)
    values, ratio = observed[None], np.ones(len(data))
    weights: Array = np.ones((1, len(data)))
    unsupported: Array = np.zeros(len(data))
    if (listed := n_listed(data.blocks[block].variables)) or change.tilts:
        atoms, natural = natural_law(factors, block)
        tilted, divisor = tilted_law(atoms, natural, change)
    if change.tilts:
        ratio = tilt_ratio(change.exponent(observed), divisor)
        values, weights = atoms, tilted
        if not listed:
            values = _picked_at(
                atoms, tilted, _quantile_levels(factors, block, _TILTED_ATOMS, 0)[..., 0]
            )
            weights = np.full(values.shape[:2], 1 / len(values))
        values, weights = _with_score(observed, values, weights, np.minimum(ratio, cap))
    values = moved_values(data, block, change, values, seen)
    if listed:
        after = _pushed_chances(data, block, change, atoms, tilted)
        is_observed = (atoms == observed).all(axis=2)
        ratio = (after * is_observed).sum(axis=0) / np.maximum(
            (natural * is_observed).sum(axis=0), SMALLEST_PROBABILITY
        )
        unsupported = (np.maximum(after - natural, 0) * (natural < UNSEEN_LEVEL)).sum(axis=0)
        if change.tilts:  # the observed value is one of those listed
            values, weights = values[1:], weights[1:] + weights[0] * is_observed
    elif change.moves:
        odds, unsupported = _learned_ratio(factors, block, change, values[0])
        ratio = ratio * odds
    return ChangedLaw(values, weights, ratio, unsupported)


def natural_law(factors: Factors, block: int, *, to_draw: bool = False) -> tuple[Array, Array]:
    """A block's atoms (atoms, rows, columns) and chances (atoms, rows), given the observed past.

    They hold in the rows that have the block or, `to_draw` it, in all that have its past.
    """
    data, known = factors.data, {} if factors.natural_laws is None else factors.natural_laws
    key = block, to_draw and not np.array_equal(data.seen(block), data.reaches(block))
    if key not in known:
        known[key] = _natural_law(
            factors, block, data.reaches(block) if key[1] else data.seen(block)
        )
    return cast(tuple[Array, Array], known[key])


def _natural_law(factors: Factors, block: int, usable: Array) -> tuple[Array, Array]:
    data = factors.data
    past, levels = past_of(data, block)[1], _spare_levels(factors, block)
    name = law_name(data, block)

    def atoms(fitted: BlockLaw, rows: Array) -> Array:
        parents = feature_matrix(past, fitted.features.keys, rows)
        return _packed(*fitted.atoms(parents, levels[:, rows]))

    # The folds' bins may differ in number, so the shorter lists get atoms that have no chance.
    most = max(len(atoms(fitted, np.zeros(1, int))) for fitted in factors.models[name])

    def of_fold(fitted: BlockLaw, rows: Array) -> Array:
        packed = atoms(fitted, rows)
        padding = np.repeat(packed[-1:], most - len(packed), axis=0)
        padding[:, -1] = 0
        return np.vstack([packed, padding])

    return _unpacked(factors.out_of_fold(name, usable, of_fold))


def draw(
    factors: Factors,
    key: tuple[int, int],
    change: Change | Hold | None,
    past: FeatureArrays | None,
    copies: int,
    *,
    lists: bool,
) -> tuple[Array, Array]:
    """A block's values (branches * copies, rows, columns) given its `past`, and their chances.

    The past is None if it is the observed one. If it `lists`, each copy branches into every level.
    Otherwise each gets one draw.
    """
    block, data = key[0], factors.data
    levels = _quantile_levels(factors, block, copies, 1 + key[1])
    spare = _spare_levels(factors, block)
    if isinstance(change, Hold):
        picked = (levels[..., 0] * len(change.atoms)).astype(int)
        return np.array(change.atoms)[picked], np.ones(picked.shape)
    if past is None and (lists or (change is not None and change.tilts)):
        values, chances = natural_law(factors, block, to_draw=True)
        chances = tilted_law(values, chances, change)[0]
        if lists:
            return values.repeat(copies, axis=0), chances.repeat(copies, axis=0)
        return _picked_at(values, chances, levels[..., 0]), np.ones(levels.shape[:2])
    past = past_of(data, block)[1] if past is None else past

    def of_fold(fitted: BlockLaw, rows: Array) -> Array:
        keys = fitted.features.keys
        parents = np.tile(feature_matrix(past, keys, rows), (copies // extent_of(past, keys)[1], 1))
        fold_levels = levels[:, rows].reshape(1, len(parents), -1)
        if not lists and (change is None or not change.tilts):
            values, chances = fitted.draw(parents, fold_levels), np.ones(fold_levels.shape[:2])
        else:
            values, chances = fitted.atoms(parents, np.tile(spare[:, rows], (copies, 1)))
            chances = tilted_law(values, chances, change)[0]
            if not lists:
                values = _picked_at(values, chances, fold_levels[..., 0])
                chances = np.ones(fold_levels.shape[:2])
        return _packed(
            values.reshape(-1, len(rows), fold_levels.shape[2]), chances.reshape(-1, len(rows))
        )

    return _unpacked(factors.out_of_fold(law_name(data, block), data.reaches(block), of_fold))


def n_listed(variables: tuple[Variable, ...]) -> int:
    """The number of joint levels, or 0 if they are not to be listed."""
    if len(variables) < 2:
        return sum(variable.n_levels for variable in variables)
    return joint_levels(variables) or 0


def tilted_law(values: Array, chances: Array, change: Change | None) -> tuple[Array, Array]:
    """The atoms' chances (atoms, rows) after any tilt, and the log of its normaliser (rows,)."""
    if change is None or not change.tilts:
        return chances, np.zeros(chances.shape[1:])
    return tilt(chances, change.exponent(values))


def moved_values(
    data: LongitudinalData, block: int, change: Change, values: Array, rows: Array
) -> Array:
    """A block's `values` (atoms, rows, columns) after any rule has moved them in the `rows`."""
    moved, rows = np.array(values), rows & movable(data, block, change)
    if change.moves and rows.any():
        after = change.move(values[:, rows], data.history_at(block, rows))
        moved[:, rows] = np.where(data.unrecorded(block)[rows], values[:, rows], after)
    return moved


def movable(data: LongitudinalData, block: int, change: Change) -> Array:
    """Whether a rule can act on each row. An exposure that was not recorded is left alone.

    A rule that reads several columns together needs them all.
    """
    n_recorded = (~data.unrecorded(block)).sum(axis=1)
    return n_recorded >= (1 if change.shared_rule is None else len(change.domains))


def ratio_name(block: int, change: Change | Hold) -> Any:
    """The name, among the factors, of the classifier that `ratio_job` fits."""
    return "policy_ratio", block, change


def ratio_job(
    repeats: list[Factors], block: int, change: Change | Hold, learners: Learners
) -> Job | None:
    """The job that fits the classifier behind a density ratio, or None if none is needed.

    A rule's ratio is the odds that a row is a moved one. A hold's comes from the chance of being
    near its value. Tilts, and blocks whose levels are listed, get theirs from the fitted law. Where
    the user chose only the exposure's learner, its law decides the other ratios too.
    """
    data, seen = repeats[0].data, repeats[0].data.seen(block)
    learners = learners.at_visit(data.blocks[block].visit)
    variables, chosen = data.blocks[block].variables, learners.overrides.get("policy_ratio")
    by_law = chosen is None and learners.kind(law_name(data, block)[0]) != "preset"
    if n_listed(variables) or not (isinstance(change, Hold) or change.moves):
        return None
    if isinstance(change, Hold):
        near = 1 * change.near(data.values[block])[None]
        arguments = "policy_ratio", *past_of(data, block), seen, near, 2
        return None if by_law and len(variables) == 1 else (fit_classes, [arguments] * len(repeats))
    codes, adds_residuals = np.repeat([[0], [1]], len(data), axis=1), not hasattr(chosen, "fit")
    seen = seen & movable(data, block, change)
    return partial(_fit_pairs, by_law, learners), [
        (*_paired(factors, block, change, with_residuals=adds_residuals), seen, codes, 2)
        for factors in repeats
    ]


def _fit_pairs(
    by_law: bool, learners: Learners, training: TrainingSet, pilot: Any, *arguments: Any
) -> OnFeatures:
    """Fit a rule's classifier. If the ratio goes `by_law`, a preset reads the law's residuals."""
    if by_law and not learners.is_preset("policy_ratio"):
        learners = replace(learners, classifier="auto")
    return fit_classes(replace(training, learners=learners), pilot, "policy_ratio", *arguments)


def _held(factors: Factors, block: int, hold: Hold, cap: float) -> ChangedLaw:
    """The law of a block that is held at a value, or kept to a window."""
    data, observed = factors.data, factors.data.values[block]
    if n_listed(data.blocks[block].variables):
        atoms, natural = natural_law(factors, block)
        chance = (natural * hold.near(atoms)).sum(axis=0)
    elif ratio_name(block, hold) in factors.models:
        chance = factors.predicted(ratio_name(block, hold), data.seen(block))[1, 0, 0]
    else:
        chance = _share_near(factors, block, hold)
    ratio = hold.near(observed) / np.maximum(chance, SMALLEST_PROBABILITY)
    values = np.repeat(np.array(hold.atoms)[:, None], len(data), axis=1)
    weights = np.full(values.shape[:2], 1 / len(values))
    if hold.constant is None:
        values, weights = _with_score(observed, values, weights, np.minimum(ratio, cap))
    return ChangedLaw(values, weights, ratio, 1.0 * (chance < UNSEEN_LEVEL))


def _share_near(factors: Factors, block: int, hold: Hold) -> Array:
    """The chance (rows,) that a column is near a value: the share of its quantiles that are."""
    past = past_of(factors.data, block)[1]

    def of_fold(fitted: BlockLaw, rows: Array) -> Array:
        parents, near = feature_matrix(past, fitted.features.keys, rows), np.zeros(len(rows))
        for levels in np.split((np.arange(_QUANTILES) + 0.5) / _QUANTILES, 10):
            values = fitted.draw(parents, np.tile(levels[:, None, None], (1, len(rows), 1)))
            near += hold.near(values).sum(axis=0)
        return np.maximum(near, 0.5) / _QUANTILES

    return factors.out_of_fold(law_name(factors.data, block), factors.data.seen(block), of_fold)


def _with_score(
    observed: Array, values: Array, weights: Array, ratio: Array
) -> tuple[Array, Array]:
    """Atoms and weights with the exposure's score added, by the observed value as a first atom.

    The score is needed where the new law is made from the natural one, which is itself estimated.
    """
    return np.vstack([observed[None], values]), np.vstack([ratio, (1 - ratio) * weights])


def _pushed_chances(
    data: LongitudinalData, block: int, change: Change, atoms: Array, chances: Array
) -> Array:
    """The chance of each of the listed `atoms` after any rules have moved them."""
    if not change.moves:
        return chances
    after = np.zeros_like(chances)
    tolerances = [variable.tolerance for variable in data.blocks[block].variables]
    for target, chance in zip(
        moved_values(data, block, change, atoms, data.seen(block)), chances, strict=True
    ):
        after += chance * (np.abs(atoms - target) <= tolerances).all(axis=2)
    return after


def _learned_ratio(
    factors: Factors, block: int, change: Change, moved: Array
) -> tuple[Array, Array]:
    """A rule's density ratio at the observed values, and whether it sends a row off support."""
    data, name = factors.data, ratio_name(block, change)
    rows = data.seen(block) & movable(data, block, change)
    with_residuals = (block, 1) in factors.models[name][0].features.keys
    arrays = _paired(factors, block, change, with_residuals=with_residuals)[1]
    chance_observed, chance_moved = factors.predicted(name, rows, arrays)[..., 0, :]
    unsupported = 1.0 * (chance_observed[1] < UNSEEN_LEVEL)
    for k, variable in enumerate(data.blocks[block].variables):
        if not variable.is_discrete and (seen := data.recorded(block, k)).any():
            move = variable, data.values[block][seen, k], moved[seen, k]
            ties = [off_ties(*move, data.values[j][seen]) for j in data.before(block)]
            unsupported[seen] = np.max([unsupported[seen], off_support(*move), *ties], axis=0)
    odds = chance_moved[0] / np.maximum(chance_observed[0], SMALLEST_PROBABILITY)
    return np.where(rows, odds, 1), unsupported * rows


def _paired(
    factors: Factors, block: int, change: Change, *, with_residuals: bool
) -> tuple[FeatureLayout, FeatureArrays]:
    """The features of a block and its past, with two atoms: as observed, and as moved.

    The odds of the two turn on how far the exposure lies from what its past predicts. The block's
    law has learned that far better than a classifier of near twins can, so its residuals may be
    added, as a second version of the block. They are out of fold, since a law lies closer to its
    own rows than to others, which would make every move seem larger.
    """
    data, seen = factors.data, factors.data.seen(block)
    keys, observed = (*past_of(data, block)[0].keys, (block, 0)), data.values[block][None]
    both = np.vstack([observed, moved_values(data, block, change, observed, seen)])
    arrays = observed_arrays(data, keys) | {keys[-1]: data.blocks[block].features(both)[:, None]}
    features, name = FeatureLayout.of(data, keys, block), law_name(data, block)
    variables = factors.models[name][0].model.variables
    encoders = tuple(Encoder(f"{x.name}_residual") for x in variables if not x.is_discrete)
    if not (with_residuals and encoders):
        return features, arrays

    def of_fold(law: BlockLaw, rows: Array) -> Array:
        parents = feature_matrix(arrays, law.features.keys, rows)
        return np.array([law.residuals(parents, values[rows]) for values in both])

    arrays[block, 1] = factors.out_of_fold(name, seen, of_fold).swapaxes(1, 2)[:, None]
    blocks = *features.blocks, Block(EXPOSURE, features.visit, encoders)
    return replace(features, keys=(*keys, (block, 1)), blocks=blocks), arrays


def _picked_at(values: Array, chances: Array, levels: Array) -> Array:
    """The atoms that lie at the quantile `levels`, which have shape (picks, rows)."""
    chosen = (np.cumsum(chances, axis=0)[:-1, None] < levels).sum(axis=0)
    return values[chosen, np.arange(levels.shape[1])]


def _packed(values: Array, weights: Array) -> Array:
    """Values and weights as one array (atoms, columns + 1, rows), as `out_of_fold` needs."""
    return np.concatenate([np.swapaxes(values, 1, 2), weights[:, None]], axis=1)


def _unpacked(packed: Array) -> tuple[Array, Array]:
    """The values (atoms, rows, columns) and weights (atoms, rows) that `_packed` joined."""
    return np.ascontiguousarray(np.swapaxes(packed[:, :-1], 1, 2)), packed[:, -1]


def _quantile_levels(factors: Factors, block: int, n_draws: int, purpose: int) -> Array:
    """Random levels in (0, 1), of shape (draws, rows, columns), at which a block is drawn.

    They are the same for every mean and delta, so that differences have little noise.
    """
    seed = int(np.random.default_rng([factors.seed, block, purpose]).integers(2**31))
    width = len(factors.data.blocks[block].variables)
    return draw_levels(factors.data.sample, seed, n_draws, width)


def _spare_levels(factors: Factors, block: int) -> Array:
    """The quantile levels for a law's atoms. Only several unlisted columns need more than one."""
    variables = factors.data.blocks[block].variables
    return _quantile_levels(
        factors, block, 1 if len(variables) == 1 or n_listed(variables) else _CANDIDATES, 0
    )
