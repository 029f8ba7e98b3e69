"""Share out a budget of people and of money among groups, and find the prices that keep it."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

from .._typing import Array


@dataclass(frozen=True)
class Allocation:
    """Which groups get which options."""

    chances: Array  # (groups, options)
    gain: float
    prices: Array  # (2,) what one more person, and one more unit of money, would gain


@dataclass(frozen=True)
class Budget:
    """The largest share of people and the largest mean cost. Either may be infinite."""

    people: float
    money: float

    def allocate(self, gains: Array, uses: Array) -> Allocation:
        """The chances that gain most within the budget.

        `gains` (groups, options) are each group's parts of the mean gain, and `uses` (2, groups,
        options) its parts of the share of people and of the mean cost. Under one limit, this takes
        groups in order of gain for what they use, and the last in part.
        """
        limits, (n_groups, n_options) = np.array([self.people, self.money]), gains.shape
        chances = np.eye(n_options)[gains.argmax(axis=1)] * (gains > 0)
        if ((uses * chances).sum(axis=(1, 2)) <= limits + 1e-12 * np.abs(limits)).all():
            return Allocation(chances, float((chances * gains).sum()), np.zeros(2))
        # The solver's tolerances are absolute, so everything is put on a scale of one.
        limited, flat = np.isfinite(limits), uses.reshape(2, -1)
        scale, scales = np.abs(gains).max(), np.abs(flat).max(axis=1).clip(1e-300)[limited]
        one_each = np.kron(np.eye(n_groups), np.ones(n_options))
        solved = linprog(
            -gains.ravel() / scale,
            np.vstack([flat[limited] / scales[:, None], one_each]),
            np.r_[limits[limited] / scales, np.ones(n_groups)],
            method="highs-ds",
        )
        prices = np.zeros(2)
        prices[limited] = -solved.ineqlin.marginals[: limited.sum()] * scale / scales
        chances = solved.x.reshape(gains.shape).round(10).clip(0, 1) + 0.0
        return Allocation(chances, float((chances * gains).sum()), prices.clip(0))
