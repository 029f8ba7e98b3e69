"""The terms of the presets' GLMs: bends, steps and products, and the prior variance of each.

A term is (column, shape, other column, other shape), with -1 for no other column.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import expit

from .._typing import Array
from ._scaling import Scaling, bend
from ._solvers import gram

_CLIP = 4.0  # standard deviations; keeps products from extrapolating wildly
# Centres and slopes of the S-shaped terms, in standard deviations.
_BENDS = np.array([[-1.5, 0, 1.5, -2.4, -1.6, -0.8, 0, 0.8, 1.6, 2.4], [1, 1, 1, *[2.4] * 7]])
_LINE, _SQUARE, _KINK, _RAW, _FIRST_BEND = range(5)
_FIRST_STEP = _FIRST_BEND + _BENDS.shape[1]
_CUTS = np.arange(-60, 61) / 20 + 1e-6  # of the steps, in standard deviations
_FEWEST_CROSSED, _MOST_CROSSED, _MOST_BENT, _MOST_SQUARED = 14, 20, 12, 50  # columns
_MOST_FOLLOWED = 4
_SLAB, _BEND_SLAB = 0.1, 0.4  # prior variances
_STEP_HANDICAP = np.log(4)
_BENT_SHAPES = (_KINK, *range(_FIRST_BEND, _FIRST_STEP))
_MOST_STEPS = 60
_LEAST_CHANCE = 0.15
_BLOCK_CELLS = 500_000

# The rows of `Scaling.transform`: as one array, or each in a shape of its own.
_Standard: TypeAlias = Array | dict[int, Array]


class Basis(Scaling):
    """Scaled columns, with the shapes and products that can be made of them."""

    def _shape(self, standard: _Standard, column: int, shape: int, out: Array) -> Array:
        """Write one shape of a column to `out`, since fresh arrays would be most of the cost."""
        values = standard[column if shape == _RAW else self.primary[column]]
        if shape >= _FIRST_STEP:
            return np.sign(values - _CUTS[shape - _FIRST_STEP], out=out)
        if shape >= _FIRST_BEND:
            centre, slope = _BENDS[:, shape - _FIRST_BEND]
            np.subtract(values, centre, out=out)
            out *= slope
            return bend(out, out)
        if self.binary[column]:
            return np.positive(values, out=out)
        values.clip(-_CLIP, _CLIP, out=out)
        if shape == _SQUARE:
            return np.square(out, out=out)
        return np.abs(out, out=out) if shape == _KINK else out

    def best_steps(
        self, standard: Array, columns: Array, residuals: Array, precision: Array
    ) -> Array:
        """For each column, the shape of the step that would add most to its line."""
        values, size = standard[self.primary[columns]], len(_CUTS) + 1
        cells = np.clip(np.ceil((values - _CUTS[0]) * 20), 0, size - 1).astype(int)
        cells = (cells + size * np.arange(len(columns))[:, None]).ravel()

        def below(weights: Array) -> Array:
            weights = np.broadcast_to(weights, values.shape).ravel()
            return np.bincount(cells, weights, size * len(columns)).reshape(-1, size).cumsum(axis=1)

        total = precision.sum()
        centred = values - (values @ precision / total)[:, None]
        mass, line = below(precision), below(precision * centred)
        information = mass * (1 - mass / total) - line**2 / (centred**2 @ precision + 1e-9)[:, None]
        gain = sum(below(residual) ** 2 for residual in residuals) / (np.abs(information) + 1)
        return _FIRST_STEP + gain[:, :-1].round(8).argmax(axis=1)

    def expand(self, standard: _Standard, terms: Array, out: Array) -> Array:
        """Write the values of `terms`, (terms, 4), to `out`, (terms, ...), and return it.

        A term is one shape of a column, or the product of two such shapes.
        """
        shaped: dict[tuple[int, int], Array] = {}

        def factor(column: int, shape: int) -> Array:
            if (column, shape) not in shaped:
                buffer = np.empty(standard[column].shape)
                shaped[column, shape] = self._shape(standard, column, shape, buffer)
            return shaped[column, shape]

        for row, (column, shape, other, other_shape) in zip(out, terms.tolist(), strict=True):
            if other < 0:
                self._shape(standard, column, shape, row)
            else:
                np.multiply(factor(column, shape), factor(other, other_shape), out=row)
        return out


@dataclass(frozen=True)
class Proposal:
    """Terms that a GLM may add to its design."""

    terms: list[tuple[int, int, int, int]]  # -1 for no second column
    stepped: Array  # the columns whose best step is proposed too

    def with_steps(self, shapes: Array) -> tuple[Array, Array, Array]:
        """The terms with steps of these `shapes` added, their prior variances and handicaps."""
        steps = [(column, shape, -1, 0) for column, shape in zip(self.stepped, shapes, strict=True)]
        terms = np.array(self.terms + steps, int)
        bends = _is_curve(terms) & (terms[:, 1] != _SQUARE)
        handicap = _STEP_HANDICAP * (np.arange(len(terms)) >= len(self.terms))
        return terms, np.where(bends, _BEND_SLAB, _SLAB), handicap


def first_terms(scaling: Scaling, order: Array, n_major: int) -> Proposal:
    """Propose products, squares, bends and steps of the columns that come first in `order`."""
    crossed = order[: int(np.clip(n_major, _FEWEST_CROSSED, _MOST_CROSSED))].tolist()
    curved = order[~scaling.binary[order]][:_MOST_SQUARED].tolist()
    bent = [column for column in curved if column in crossed][:_MOST_BENT]
    terms = [(a, _LINE, b, _LINE) for j, a in enumerate(crossed) for b in crossed[:j]]
    terms += [(a, _SQUARE, -1, 0) for a in curved]
    terms += [(a, shape, -1, 0) for a in bent for shape in _BENT_SHAPES]
    return Proposal(terms, np.array(bent, int))


def further_terms(scaling: Scaling, chosen: Array) -> Proposal:
    """Propose terms that build on the `chosen` products and steps.

    Two columns that interact may do so along a curve or at a step, and two steps may interact.
    """
    steps = [(a, shape) for a, shape, _, _ in chosen.tolist() if shape >= _FIRST_STEP][:6]
    terms = [(*a, *b) for j, a in enumerate(steps) for b in steps[:j]]
    for pair in chosen[chosen[:, 2] >= 0][:_MOST_FOLLOWED, [0, 2]].tolist():
        for a, b in pair, pair[::-1]:
            shapes = [] if scaling.binary[a] else [_SQUARE, *_BENT_SHAPES]
            shapes += [_RAW] * (a in scaling.logged) + [shape for c, shape in steps if c == a]
            terms += [(a, shape, b, _LINE) for shape in shapes]
    return Proposal(terms, np.array([column for column, _ in steps], int))


def with_all_bends(terms: Array, variances: Array, slab: Array, variance: float) -> Array:
    """The prior variances, raised so that a column with one bend has all of its bends.

    One bend is a poor likeness of a curve, and what it misses would confound.
    """
    curves, variances = _is_curve(terms), variances.copy()
    for column in np.unique(terms[curves & (variances > 0), 0]):
        bends = curves & (terms[:, 0] == column)
        variances[bends] = np.maximum(
            variances[bends], variance * (variances[bends] / slab[bends]).max()
        )
    return variances


def _is_curve(terms: Array) -> Array:
    return (terms[:, 2] < 0) & (terms[:, 1] < _FIRST_STEP)


def _sums_of_squares(terms: Array, weights: list[Array]) -> Array:
    """Each term's sum of squares under each of `weights`, of shape (weights, terms).

    It works in blocks, to avoid a second array as large as the terms.
    """
    blocks, stacked = np.array_split(terms, 1 + terms.size // _BLOCK_CELLS), np.array(weights)
    return np.hstack([np.dot(stacked, np.square(block).T) for block in blocks])


class Candidates:
    """A quadratic approximation of the likelihood in some terms, with the fixed ones profiled out.

    `fixed` and `terms` are (terms, rows), and `precision` is each row's information. `residuals`,
    (equations, rows), are the rows' scores at `coef`, the fit of the fixed terms.
    """

    def __init__(
        self,
        fixed: Array,
        penalty: Array,
        coef: Array,
        terms: Array,
        precision: Array,
        residuals: Array,
    ) -> None:
        self.terms, self.precision = terms, precision
        root = np.linalg.cholesky(gram(fixed, precision) + np.diag(penalty))
        shared = np.dot(fixed * precision, terms.T)
        self.explained = solve_triangular(root, shared, lower=True, check_finite=False)
        expected, observed = _sums_of_squares(terms, [precision, np.square(residuals).mean(axis=0)])
        self.information = np.maximum(expected - np.square(self.explained).sum(axis=0), 0)
        # The fit may come from more rows than these, and then has a slope here.
        slope = np.dot(fixed, residuals.T) - (penalty * coef).T
        slope = solve_triangular(root, slope, lower=True, check_finite=False)
        self.scores = np.dot(residuals, terms.T) - slope.T @ self.explained
        # A term that rests on rows with large residuals looks significant by chance.
        self.dispersion = np.maximum(observed / np.maximum(expected, 1e-300), 1)

    def select(self, slab: Array, handicap: Array | float = 0) -> Array:
        """Choose terms greedily, and return the prior variance of each, (terms,).

        Each term is either absent or has the prior variance `slab`. The variance returned shrinks a
        term by its chance of being there, so that the fit does not jump as a term comes in; it is 0
        for those left out. `handicap` is the logarithm of the number of terms that each was the
        best of.
        """
        scores, information = self.scores.copy(), self.information.copy()
        n_equations, n_terms = scores.shape
        variances = np.zeros(n_terms)
        explained = np.vstack([self.explained, np.empty((_MOST_STEPS, n_terms))])
        n_expected = 0.0
        for n_known in range(len(self.explained), len(explained)):
            gain = slab * information / self.dispersion
            fit = np.square(scores).sum(axis=0) * slab / (self.dispersion**2 * (1 + gain))
            evidence = np.where(variances > 0, -np.inf, fit - n_equations * np.log1p(gain)) / 2
            evidence -= handicap
            best = int(evidence.argmax())
            chance = expit(evidence[best] + np.log((n_expected + 1) / (n_terms - n_expected + 1)))
            if chance < _LEAST_CHANCE:
                break
            n_expected += chance
            chance = (chance - _LEAST_CHANCE) / (1 - _LEAST_CHANCE) + 1e-9
            variances[best] = chance * slab[best] / (1 + (1 - chance) * gain[best])
            root = np.sqrt(information[best] + 1 / variances[best])
            shared = np.dot(self.terms, self.precision * self.terms[best])
            explained[n_known] = (shared - explained[:n_known, best] @ explained[:n_known]) / root
            scores -= np.outer(scores[:, best] / root, explained[n_known])
            information = np.maximum(information - explained[n_known] ** 2, 0)
        return variances

    def common_variance(self, group: Array) -> tuple[float, float]:
        """The moment estimate of a variance that a group of terms share, and its z-score."""
        group = np.flatnonzero(group & (self.information > 1e-6))
        if not len(group):
            return 0.0, 0.0
        explained, information = self.explained[:, group], self.information[group]
        overlap = np.square(gram(self.terms[group], self.precision) - explained.T @ explained)
        overlap /= information
        squares, dispersion = np.square(self.scores[:, group]).mean(axis=0), self.dispersion[group]
        excess = (squares / information - dispersion).sum()
        error = np.sqrt(2 * (1 / information) @ overlap.sum(axis=1) / len(self.scores))
        return max(excess / overlap.sum(), 0), excess / error / dispersion.mean()
