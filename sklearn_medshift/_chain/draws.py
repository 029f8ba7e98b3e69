"""A block's fitted law, as values to draw or to sum over."""

import numpy as np

from .._nuisance.models.laws import draw_levels, joint_levels
from .._study.variables import Variable
from .._typing import Array
from ..interventions._joint import Change
from ..interventions._tilts import tilt
from .factors import Factors, law_name, past_of
from .holds import Hold
from .models import BlockLaw
from .scenes import Scene, extent_of, matrix

_CANDIDATES = 48  # draws for each row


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
    width = len(factors.course.blocks[block].variables)
    return draw_levels(factors.course.sample, seed, n_draws, width)


def _spare_levels(factors: Factors, block: int) -> Array:
    """For a law's atoms, which need them only for several columns that are not listed."""
    variables = factors.course.blocks[block].variables
    return levels_of(
        factors, block, 1 if len(variables) == 1 or n_listed(variables) else _CANDIDATES, 0
    )


def draw(
    factors: Factors,
    key: tuple[int, int],
    change: Change | Hold | None,
    past: Scene,
    copies: int,
    *,
    lists: bool,
) -> tuple[Array, Array]:
    """A block's values (branches * copies, rows, columns) given its `past`, and their chances.

    If it `lists`, each copy branches into every level. Otherwise each gets one draw.
    """
    block, course = key[0], factors.course
    levels, spare = levels_of(factors, block, copies, 1 + key[1]), _spare_levels(factors, block)
    if isinstance(change, Hold):
        picked = (levels[..., 0] * len(change.atoms)).astype(int)
        return np.array(change.atoms)[picked], np.ones(picked.shape)

    def of_fold(fitted: BlockLaw, rows: Array) -> Array:
        keys = fitted.features.keys
        parents = np.tile(matrix(past, keys, rows), (copies // extent_of(past, keys)[1], 1))
        own = levels[:, rows].reshape(1, len(parents), -1)
        if not lists and (change is None or not change.tilts):
            values, chances = fitted.draw(parents, own), np.ones(own.shape[:2])
        else:
            values, chances = fitted.atoms(parents, np.tile(spare[:, rows], (copies, 1)))
            chances = tilted_law(values, chances, change)[0]
            if not lists:
                values, chances = picked_at(values, chances, own[..., 0]), np.ones(own.shape[:2])
        return _packed(values.reshape(-1, len(rows), own.shape[2]), chances.reshape(-1, len(rows)))

    return _unpacked(factors.out_of_fold(law_name(course, block), course.reaches(block), of_fold))


def natural_law(factors: Factors, block: int) -> tuple[Array, Array]:
    """Values (candidates, rows, columns) and their chances, given each row's observed past."""
    course = factors.course
    past, levels = past_of(course, block)[1], _spare_levels(factors, block)

    def of_fold(fitted: BlockLaw, rows: Array) -> Array:
        parents = matrix(past, fitted.features.keys, rows)
        return _packed(*fitted.atoms(parents, levels[:, rows]))

    return _unpacked(factors.out_of_fold(law_name(course, block), course.seen(block), of_fold))
