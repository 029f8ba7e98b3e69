"""Each member's risk, and the convex weights of least risk, from held-out predictions."""

import numpy as np
from scipy.optimize import lsq_linear, minimize

from ..._typing import Array

_SMALLEST_PROBABILITY = 1e-12


def weigh_by_squared_error(predictions: Array, y: Array, share: Array) -> tuple[Array, Array]:
    errors = (predictions - y) * np.sqrt(share)
    risks = np.square(errors).sum(axis=1)
    # Asking the weights to sum to about one, then rescaling, solves the convex problem.
    system = np.vstack([errors.T / np.sqrt(np.median(risks) or 1), np.ones(len(errors))])
    target = np.r_[np.zeros(len(y)), 1]
    # Members often agree exactly, on which the nnls of SciPy 1.13 fails.
    best = lsq_linear(system, target, (0, np.inf), "bvls", tol=1e-13, max_iter=100 * len(errors))
    return risks, np.maximum(best.x, 0)


def weigh_by_log_loss(predictions: Array, y: Array, share: Array) -> tuple[Array, Array]:
    likelihood = np.maximum(predictions[:, np.arange(len(y)), y], _SMALLEST_PROBABILITY)

    # With the sum of the weights added, the minimum over weights >= 0 sums to one.
    def loss(mix: Array) -> tuple[float, Array]:
        mixed = mix @ likelihood
        return mix.sum() - share @ np.log(mixed), 1 - likelihood @ (share / mixed)

    start = np.full(len(likelihood), 1 / len(likelihood))
    bounds = [(1e-9, 1)] * len(start)
    options = {"ftol": 1e-13, "gtol": 1e-8}
    best = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return -np.log(likelihood) @ share, best.x
