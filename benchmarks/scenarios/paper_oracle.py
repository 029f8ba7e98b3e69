"""Exact effects, efficiency bounds and oracle errors for the scenario `Paper` at an IPSI of 2.

The oracle knows every nuisance, so its error on a sample is the mean of the true influence
values, and its n * MSE is the bound exactly. Comparing with it on the same samples takes
most of the luck out of a simulation: over 400 samples its own ratio strays by 10 to 15%.
"""

from itertools import product

import numpy as np
from scipy.special import expit

from sklearn_medshift.datasets._scenarios import Paper
from tests.reference import cell_frequencies as cf


def cell_probabilities():
    """p[w, a, l, z, y], with the three binary covariates packed into w."""
    w1, w2, w3, a, l, z, y = np.array(list(product([0.0, 1.0], repeat=7))).T
    w = np.c_[w1, w2, w3]
    chances = (
        (w1, 0.6),
        (w2, 0.3),
        (w3, 0.2 + (w1 + w2) / 3),
        (a, expit(2 - 1 / (1 - w.sum(1) / 4))),
        (l, expit(w.sum(1) / 3 - a - np.log(2) + 0.2)),
        (z, expit(np.log(3) * (w1 + w2) + a - l)),
        (y, Paper().outcome(z[:, None], l[:, None], a, w)),
    )
    return np.prod([np.where(v == 1, p, 1 - p) for v, p in chances], axis=0).reshape(8, 2, 2, 2, 2)


_P, _Y, _CONTRASTS = cell_probabilities(), np.array([0.0, 1.0]), cf.stochastic(cf.tilt(np.log(2)))
_INFLUENCE = cf.influence(_P, _Y, _CONTRASTS)
TRUTH = _CONTRASTS(*cf.factors(_P, _Y))  # direct, indirect, total
BOUND = np.tensordot(_P, _INFLUENCE**2, 5)


def oracle_error(X, y):
    cell = 4 * X.W1 + 2 * X.W2 + X.W3, X.A, X.L1, X.Z1, y
    return _INFLUENCE[tuple(column.to_numpy(int) for column in cell)].mean(axis=0)


def mse_over_bound(errors, oracle_errors, n):
    """An unbiased estimate of n * MSE / bound from two (samples, 3) arrays of errors."""
    return 1 + n * (np.square(errors) - np.square(oracle_errors)).mean(axis=0) / BOUND
