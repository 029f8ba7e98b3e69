"""How much prior variance optional terms deserve, given the terms that are always there."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import expit

from ..._typing import Array
from .solvers import gram

_MOST_STEPS = 60
_LEAST_CHANCE = 0.15
_BLOCK_CELLS = 500_000


def _sums_of_squares(terms: Array, weights: list[Array]) -> Array:
    """Of each term under each of `weights`, without a second array as large as the terms."""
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
        plain, observed = _sums_of_squares(terms, [precision, np.square(residuals).mean(axis=0)])
        self.information = np.maximum(plain - np.square(self.explained).sum(axis=0), 0)
        # The fit may come from more rows than these, and then has a slope here.
        slope = np.dot(fixed, residuals.T) - (penalty * coef).T
        slope = solve_triangular(root, slope, lower=True, check_finite=False)
        self.scores = np.dot(residuals, terms.T) - slope.T @ self.explained
        # A term that rests on rows with large residuals looks significant by chance.
        self.dispersion = np.maximum(observed / np.maximum(plain, 1e-300), 1)

    def select(self, slab: Array, handicap: Array | float = 0) -> Array:
        """Each term is absent, or has the prior variance `slab`. Take the likeliest in turn.

        The variance returned shrinks a term by its chance of being there, so that the fit does
        not jump as a term comes in; it is 0 for those left out. `handicap` is the logarithm of
        the number of terms that each was the best of.
        """
        scores, information = self.scores.copy(), self.information.copy()
        n_equations, n_terms = scores.shape
        variances = np.zeros(n_terms)
        explained = np.vstack([self.explained, np.empty((_MOST_STEPS, n_terms))])
        found = 0.0
        for known in range(len(self.explained), len(explained)):
            gain = slab * information / self.dispersion
            fit = np.square(scores).sum(axis=0) * slab / (self.dispersion**2 * (1 + gain))
            evidence = np.where(variances > 0, -np.inf, fit - n_equations * np.log1p(gain)) / 2
            evidence -= handicap
            best = int(evidence.argmax())
            chance = expit(evidence[best] + np.log((found + 1) / (n_terms - found + 1)))
            if chance < _LEAST_CHANCE:
                break
            found += chance
            chance = (chance - _LEAST_CHANCE) / (1 - _LEAST_CHANCE) + 1e-9
            variances[best] = chance * slab[best] / (1 + (1 - chance) * gain[best])
            root = np.sqrt(information[best] + 1 / variances[best])
            shared = np.dot(self.terms, self.precision * self.terms[best])
            explained[known] = (shared - explained[:known, best] @ explained[:known]) / root
            scores -= np.outer(scores[:, best] / root, explained[known])
            information = np.maximum(information - explained[known] ** 2, 0)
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
