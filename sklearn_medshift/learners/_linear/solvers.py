"""Ridge solutions with a unit penalty and a free intercept.

A default fit solves several hundred small problems, where the input checks of scikit-learn's
estimators cost more than the algebra. Wide problems still go to scikit-learn.
"""

import numpy as np
from scipy.linalg import helmert
from sklearn.linear_model import LogisticRegression

from ..._typing import Array

_MOST_NEWTON_TERMS = 600
_MOST_STEPS = 100
_MANY_TERMS = 60
_BLOCK_ROWS = 10_000  # keeps the weighted copy of a block in the processor's cache


def gram(columns: Array, weights: Array) -> Array:
    """The weighted cross-products of `columns`, which is (terms, rows)."""
    total = np.zeros((len(columns), len(columns)))
    # A matrix times its own transpose takes half the work, which shows once there are many terms.
    halves = len(columns) >= _MANY_TERMS and weights.min() >= 0
    for start in range(0, len(weights), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        left = columns[:, rows] * (np.sqrt(weights[rows]) if halves else weights[rows])
        total += left @ (left if halves else columns[:, rows]).T
    return total


def centred_gram(columns: Array, weights: Array) -> Array:
    sums = columns @ weights
    return gram(columns, weights) - np.outer(sums, sums) / weights.sum()


def solve_linear(design: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """Coefficients (terms, 1) and the intercept (1,)."""
    mean = np.average(y, weights=weights)
    system = centred_gram(design.T, weights) + np.eye(design.shape[1])
    coef = np.linalg.solve(system, (weights * (y - mean)) @ design)
    return coef[:, None], np.array([mean - weights @ design @ coef / weights.sum()])


def solve_logistic(design: Array, codes: Array, weights: Array) -> tuple[Array, Array]:
    """Coefficients (terms, equations) and intercepts. Two classes share one equation."""
    n_classes = int(codes.max()) + 1
    # Orthonormal contrasts drop the direction that changes no probability, and keep the penalty.
    contrasts = np.array([[0.0, 1.0]]) if n_classes == 2 else helmert(n_classes)
    if len(contrasts) * design.shape[1] > _MOST_NEWTON_TERMS:
        model = LogisticRegression(max_iter=2000).fit(design, codes, sample_weight=weights)
        return model.coef_.T, model.intercept_
    columns = np.vstack([np.ones(len(codes)), design.T])
    solution = _newton(columns, contrasts, contrasts[:, codes], weights)
    solution = solution if n_classes == 2 else contrasts.T @ solution
    return solution[:, 1:].T, solution[:, 0]


def _newton(columns: Array, contrasts: Array, observed: Array, weights: Array) -> Array:
    """Minimise the penalised log loss, halving any step that does not lower it."""
    penalty = np.ones((len(contrasts), len(columns)))
    penalty[:, 0] = 1e-8

    def evaluate(solution: Array) -> tuple[float, Array]:
        scores = solution @ columns
        logits = contrasts.T @ scores
        largest = logits.max(axis=0)
        odds = np.exp(logits - largest)
        total = odds.sum(axis=0)
        loss = weights @ (np.log(total) + largest - (scores * observed).sum(axis=0))
        return loss + (penalty * solution**2).sum() / 2, odds / total

    solution = np.zeros(penalty.shape)
    loss, chances = evaluate(solution)
    for _ in range(_MOST_STEPS):
        expected = contrasts @ chances
        gradient = ((expected - observed) * weights) @ columns.T + penalty * solution
        hessian = np.empty(penalty.shape * 2)
        for a, b in zip(*np.triu_indices(len(contrasts)), strict=True):
            covariance = (contrasts[a] * contrasts[b]) @ chances - expected[a] * expected[b]
            hessian[a, :, b] = hessian[b, :, a] = gram(columns, weights * covariance)
        system = hessian.reshape(penalty.size, -1) + np.diag(penalty.ravel())
        step = np.linalg.solve(system, gradient.ravel()).reshape(penalty.shape)
        if (step * gradient).sum() < 1e-2:  # close enough for one last step to be all but exact
            return solution - step
        while (trial := evaluate(solution - step))[0] > loss:
            step /= 2
        solution, (loss, chances) = solution - step, trial
    raise ArithmeticError("The logistic fit did not converge; check the features for extremes.")
