"""Likelihoods, and their ridge solutions.

A default fit solves several hundred small problems, where the input checks of scikit-learn's
estimators cost more than the algebra; nor do they take offsets or a penalty for each term.
"""

import numpy as np
from scipy.optimize import minimize

from .._typing import Array

_MOST_NEWTON_TERMS = 600
_MOST_STEPS = 100
_CLOSE = 1e-2  # a gain in log likelihood so small that one last step is all but exact
_COSTLY_CELLS = 200_000
_LEAST_NOISE = 1e-6
_BLOCK_ROWS = 10_000  # keeps the weighted copy of a block in the processor's cache
_BLOCK_CELLS = 200_000


def gram(columns: Array, weights: Array) -> Array:
    """The cross-products of `columns`, which is (terms, rows), under weights of at least 0."""
    total, roots = np.zeros((len(columns), len(columns))), np.sqrt(weights)
    for start in range(0, len(weights), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        block = columns[:, rows] * roots[rows]
        total += np.dot(block, block.T)  # a matrix times its own transpose takes half the work
    return total


class Gaussian:
    """The Gaussian likelihood of a standardised target. `noise` is the residual variance.

    `within` is the sum of squares that merging equal rows took out of y.
    """

    n_equations, longest_step = 1, np.inf

    def __init__(self, y: Array, weights: Array, within: float, n_rows: float) -> None:
        self.y, self.weights, self.within, self.n_rows = y, weights, within, n_rows
        self.noise = 1.0

    @property
    def unit(self) -> float:
        """The variance of a score's error that counts as one."""
        return self.noise

    def take(self, rows: slice) -> "Gaussian":
        part = Gaussian(self.y[rows], self.weights[rows], 0, 0)
        part.noise = self.noise
        return part

    def update_noise(self, scores: Array, n_fitted: float) -> None:
        squared_error = self.weights @ np.square(self.y - scores[0]) + self.within
        self.noise = max(squared_error / max(self.n_rows - n_fitted, self.n_rows / 4), _LEAST_NOISE)

    def derivatives(self, scores: Array) -> tuple[Array, Array]:
        """Each row's score and information, both (equations, rows)."""
        precision = self.weights / self.noise
        return precision * (self.y - scores), precision[None]

    def solve(self, design: Array, penalty: Array, offset: Array | float, start: Array) -> Array:
        """The ridge solution, (equations, terms), for `design` of shape (terms, rows)."""
        system = gram(design, self.weights) + np.diag(self.noise * penalty)
        moments = np.dot(design, (self.weights * (self.y - offset)).ravel())
        return np.linalg.solve(system, moments)[None]


class Logistic:
    """The logistic likelihood. Two classes share one equation; more have one each."""

    longest_step = 2.0  # in a level's log odds, where one rare event makes Newton overshoot

    def __init__(self, codes: Array, weights: Array, n_classes: int) -> None:
        self.codes, self.weights, self.n_classes = codes, weights, n_classes
        self.n_equations = 1 if n_classes == 2 else n_classes
        self.unit = 1.0
        self.observed = codes == np.arange(n_classes)[-self.n_equations :, None]

    def take(self, rows: slice) -> "Logistic":
        return Logistic(self.codes[rows], self.weights[rows], self.n_classes)

    def update_noise(self, scores: Array, n_fitted: float) -> None:
        """Do nothing, since a probability has no noise variance to estimate."""

    def derivatives(self, scores: Array) -> tuple[Array, Array]:
        """Each row's score and information, both (equations, rows)."""
        chances = self._evaluate(scores)[1]
        variances = np.maximum(chances * (1 - chances), 1e-12)
        return self.weights * (self.observed - chances), self.weights * variances

    def _evaluate(self, scores: Array) -> tuple[float, Array]:
        """The log loss, and the chances (equations, rows)."""
        largest = np.maximum(scores[0], 0) if len(scores) == 1 else scores.max(axis=0)
        odds = scores - largest
        np.exp(odds, out=odds)
        total = odds[0] + np.exp(-largest) if len(scores) == 1 else odds.sum(axis=0)
        observed_score = np.einsum("kn,kn->n", scores, self.observed)
        odds /= total
        return float(np.dot(self.weights, np.log(total) + largest - observed_score)), odds

    def solve(self, design: Array, penalty: Array, offset: Array | float, start: Array) -> Array:
        """The ridge solution, (equations, terms), for `design` of shape (terms, rows).

        It uses Newton's method from `start`, halving any step that does not lower the penalised
        loss.
        """

        def evaluate(solution: Array) -> tuple[float, Array, Array]:
            loss, chances = self._evaluate(solution @ design + offset)
            gradient = (
                np.dot(design, ((chances - self.observed) * self.weights).T).T + penalty * solution
            )
            return loss + (penalty * solution**2).sum() / 2, gradient, chances

        if start.size > _MOST_NEWTON_TERMS and len(start) > 1:

            def flat(solution: Array) -> tuple[float, Array]:
                loss, gradient, _ = evaluate(solution.reshape(start.shape))
                return loss, gradient.ravel()

            return minimize(flat, start.ravel(), jac=True, method="L-BFGS-B").x.reshape(start.shape)

        solution, (loss, gradient, chances) = start, evaluate(start)
        system, gain = None, np.inf
        for _ in range(_MOST_STEPS):
            if system is None:
                system = self._hessian(design, chances) + np.diag(np.tile(penalty, len(start)))
            step = np.linalg.solve(system, gradient.ravel()).reshape(start.shape)
            before, gain = gain, (step * gradient).sum()
            if gain < _CLOSE:
                return solution - step
            # Where the Hessian is the main cost, it is kept for as long as it converges fast.
            if start.size * len(self.codes) < _COSTLY_CELLS or gain > before / 8:
                system = None
            while (trial := evaluate(solution - step))[0] > loss:
                step /= 2
            solution, (loss, gradient, chances) = solution - step, trial
        raise ArithmeticError("The logistic fit did not converge; check the features for extremes.")

    def _hessian(self, design: Array, chances: Array) -> Array:
        if len(chances) == 1:
            return gram(design, self.weights * chances[0] * (1 - chances[0]))
        (n_classes, n_rows), size = chances.shape, len(chances) * len(design)
        hessian, step = np.zeros((size, size)), max(_BLOCK_CELLS // size, 1)
        for rows in (slice(start, start + step) for start in range(0, n_rows, step)):
            by_class = chances[:, None, rows] * design[:, rows]
            hessian -= gram(by_class.reshape(size, -1), self.weights[rows])
        # Each row of the classes' covariance sums to zero, which gives the diagonal exactly.
        blocks, diagonal = hessian.reshape((n_classes, len(design)) * 2), np.arange(n_classes)
        blocks[diagonal, :, diagonal] = 0
        blocks[diagonal, :, diagonal] = -blocks.sum(axis=2)
        return hessian


Likelihood = Gaussian | Logistic
