"""The law of a count from a regression of its mean alone.

One baseline distribution is tilted exponentially until it has each row's mean. That is exact for
Poisson, binomial and negative binomial counts, and takes one regression in place of one equation
for each value.
"""

import numpy as np
from scipy.special import softmax

from .._typing import Array, Learner
from ._features import Features
from ._fitting import predict_values

_TILTS = np.sinh(np.linspace(-3, 3, 121))  # for each standard deviation, at which means are listed
_SWEEPS, _MOST_ROWS = 12, 2000  # in fitting the baseline
_PRIOR_ROWS = 0.05  # at every value
_MARGIN = 0.1  # of the way from either end to the overall mean, within which no row's mean may lie


class TiltedCounts:
    """The chances of some ordered `points`, from a fitted `learner` of their mean.

    The points are standardised, and `codes` gives each training row's position among them.
    """

    def __init__(
        self, learner: Learner, points: Array, X: Array, codes: Array, weights: Array
    ) -> None:
        self.learner, self.points = learner, points
        marginal = np.bincount(codes, weights, len(points)) + _PRIOR_ROWS
        marginal /= marginal.sum()
        ends = points[[0, -1]]
        self.limits = ends + _MARGIN * (marginal @ points - ends)
        rows = slice(None, None, 1 + len(codes) // _MOST_ROWS)
        means, share = predict_values(learner, X[rows]), weights[rows] / weights[rows].sum()
        # The baseline is that under which the rows' laws average to the observed distribution.
        self.log_baseline = np.log(marginal)
        for _ in range(_SWEEPS):
            self.log_baseline += np.log(marginal / np.maximum(share @ self._chances(means), 1e-12))

    def _tilted(self, tilts: Array) -> Array:
        return softmax(self.log_baseline + tilts[:, None] * self.points, axis=1)

    def _chances(self, means: Array) -> Array:
        listed = self._tilted(_TILTS) @ self.points
        return self._tilted(np.interp(means.clip(*self.limits), listed, _TILTS))

    def predict_proba(self, X: Features) -> Array:
        """The chance of each point, of shape (rows, points)."""
        return self._chances(predict_values(self.learner, X))
