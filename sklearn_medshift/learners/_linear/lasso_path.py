"""Walk down a lasso path with scikit-learn's coordinate descent."""

import numpy as np
from scipy import sparse
from scipy.special import expit, logit
from sklearn.linear_model import lasso_path

from ..._typing import Array

_MOST_ROUNDS = 20
_MOST_ENTERING = 60  # basis functions admitted to the working set in one round
_SLACK = 1.05  # by which a function left out may exceed the penalty


class LassoWalk:
    """The solution for one target as the penalty falls, each step starting from the last.

    A round solves the weighted least-squares lasso on the functions that are in use or want to
    be. That is exact for squared error, and a proximal Newton step for log loss.
    """

    def __init__(self, basis: sparse.csc_matrix, y: Array, weights: Array, logistic: bool) -> None:
        self.basis, self.y, self.logistic = basis.astype(np.float64), y, logistic
        self.share = weights / weights.sum()
        mean = self.share @ y
        self.intercept = float(logit(np.clip(mean, 1e-9, 1 - 1e-9)) if logistic else mean)
        self.coef = np.zeros(basis.shape[1])
        self.scores = np.full(len(y), self.intercept)

    def means(self, scores: Array) -> Array:
        return expit(scores) if self.logistic else scores

    def pull(self) -> Array:
        """How strongly each function would lower the loss; the largest starts the path."""
        return np.abs(self.basis.T @ (self.share * (self.y - self.means(self.scores))))

    def descend_to(self, penalty: float) -> None:
        for round_ in range(_MOST_ROUNDS):
            pull = np.where(self.coef == 0, self.pull(), 0)
            if round_ and pull.max(initial=0) <= _SLACK * penalty:
                return
            entering = np.argsort(-pull, kind="stable")[:_MOST_ENTERING]
            working = np.union1d(np.flatnonzero(self.coef), entering[pull[entering] > penalty])
            if len(working):
                self._solve(working, penalty)

    def _solve(self, working: Array, penalty: float) -> None:
        means = self.means(self.scores)
        curvature = np.maximum(means * (1 - means), 1e-2) if self.logistic else 1.0
        target, weights = self.scores + (self.y - means) / curvature, self.share * curvature
        columns = self.basis[:, working].toarray()
        centres, centre = weights @ columns / weights.sum(), weights @ target / weights.sum()
        root = np.sqrt(weights * len(target))
        design, response = (columns - centres) * root[:, None], (target - centre) * root
        coef = lasso_path(
            np.asfortranarray(design),
            response,
            alphas=[penalty],
            precompute=np.ascontiguousarray(design.T @ design),
            Xy=design.T @ response,
            coef_init=self.coef[working],
            check_input=False,
            max_iter=20_000,
            tol=1e-4,
        )[1][:, 0]
        self.coef[working] = coef
        self.intercept = float(centre - centres @ coef)
        self.scores = self.intercept + columns @ coef
