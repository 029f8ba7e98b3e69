"""Laws for the benchmarks alone."""

import numpy as np
from scipy.special import expit

from sklearn_medshift.datasets._laws import LAWS, Law, NoIntermediate, choice, coin


class HeapedCount(Law):
    """A count of 0 to 40 heaped at zero and at fives, a skewed L, and thresholds in Y."""

    lower = 0.0

    def covariates(self, rng, n):
        return np.c_[rng.normal(size=(n, 2)), coin(rng, np.full(n, 0.3)), rng.exponential(size=n)]

    def exposure(self, rng, w, tilt):
        a = np.arange(41)
        shape = -(((a - 16) / 9) ** 2) / 2 + 1.2 * (a % 5 == 0) + 2.5 * (a == 0)
        return choice(rng, shape + (0.025 * w[:, 0] - 0.03 * w[:, 2] + tilt)[:, None] * a)

    def intermediate(self, rng, a, w):
        return np.exp(0.015 * a + 0.2 * w[:, 1] + 0.5 * rng.normal(size=len(a)))[:, None]

    def mediators(self, rng, l, a, w):
        count = np.floor(rng.exponential(1 + 0.03 * a + 0.2 * w[:, 3]))
        return np.c_[count, 0.03 * a + 0.5 * np.log(l[:, 0]) + rng.logistic(0, 0.6, len(a))]

    def outcome(self, z, l, a, w):
        path = 0.5 * np.sqrt(z[:, 0]) + 0.6 * z[:, 1] + 0.4 * np.log(l[:, 0])
        return 0.2 * np.sqrt(a) + path + 0.8 * (w[:, 0] > 0.5) + 0.5 * w[:, 1] * w[:, 2]


class RareTreatment(Law):
    """Twelve correlated covariates, 20% treated, two binary L (one only if treated), rare Y."""

    binary_outcome = True
    n_levels = 2

    def covariates(self, rng, n):
        return 0.8 * rng.normal(size=(n, 12)) + 0.6 * rng.normal(size=(n, 1))

    def exposure(self, rng, w, tilt):
        return coin(rng, expit(-1.7 + 0.5 * w[:, 0] + 0.6 * (w[:, 1] > 0) - 0.3 * w[:, 2] + tilt))

    def intermediate(self, rng, a, w):
        side_effect = a * coin(rng, expit(0.5 * w[:, 3] - 0.4))
        return np.c_[side_effect, coin(rng, expit(0.6 * a - 0.5 * side_effect + 0.4 * w[:, 0]))]

    def mediators(self, rng, l, a, w):
        adheres = coin(rng, expit(0.9 * a - 0.8 * l[:, 0] + 0.4 * w[:, 4]))
        marker = 0.5 * a + 0.3 * l[:, 1] + 0.3 * np.abs(w[:, 1]) + rng.standard_t(5, len(a))
        return np.c_[adheres, marker]

    def outcome(self, z, l, a, w):
        path = 0.7 * z[:, 0] + 0.9 * np.tanh(z[:, 1]) + 0.5 * l[:, 0] - 0.4 * l[:, 1]
        return expit(-2.6 + 0.5 * a + path + 0.6 * w[:, 0] + 0.4 * np.maximum(w[:, 1], 0))


class NoDirectPath(NoIntermediate):
    """The exposure reaches the outcome through the mediators alone."""

    def outcome(self, z, l, a, w):
        return super().outcome(z, l, 0 * a, w)


HARDER = {"heaped_count": HeapedCount(), "rare_treatment": RareTreatment()}
ALL_LAWS = LAWS | HARDER
