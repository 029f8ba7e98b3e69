"""Laws with budgets, several arms or sizes of a shift, in which each row's gains are known."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import softmax

from sklearn_medshift import (
    InterventionalMediation,
    MTPShift,
    PolicyTree,
    StochasticInterventionalMediation,
)

ARMS = ["none", "email", "coupon", "call"]


@dataclass(frozen=True)
class Law:
    """`effects` gives each arm's effect, or else the slope of the outcome on a dose."""

    effects: Callable
    settings: dict = field(default_factory=dict)
    is_dose: bool = False

    def covariates(self, n, rng):
        X = pd.DataFrame(rng.normal(size=(n, 3)), columns=["score", "W1", "W2"])
        return X.assign(
            age=rng.normal(50, 12, n).round(),
            web=rng.random(n) < 0.4,
            region=rng.choice(["north", "east", "south", "west"], n),
            country=rng.choice([f"c{j}" for j in range(20)], n),
            postage=rng.choice([0.1, 0.3, 0.6], n),
        )

    def sample(self, n, seed):
        """The exposure is confounded, and half of its effect runs through the mediator."""
        rng = np.random.default_rng(seed)
        X = self.covariates(n, rng)
        effects = self._effects(X)
        if self.is_dose:
            X["A"] = 0.4 * X["score"] + rng.normal(size=n)
            half = effects[0] * X["A"] / 2
        else:
            slopes = np.array([0, 0.4, -0.3, 0.2])[: 1 + len(effects)]
            chances = softmax(np.outer(slopes, X["score"]), axis=0)
            arm = (rng.random(n) > chances.cumsum(axis=0)[:-1]).sum(axis=0)
            X["A"] = np.array(ARMS)[arm]
            half = np.vstack([np.zeros(n), effects])[arm, np.arange(n)] / 2
        X["Z"] = half + 0.3 * X["W1"] + rng.normal(size=n)
        return X, half + X["Z"] + 0.5 * np.abs(X["score"]) + 0.4 * X["W2"] + rng.normal(size=n)

    def _effects(self, X):
        return np.array([np.broadcast_to(x, len(X)) for x in self.effects(X)], float)

    def options(self, X):
        return self.settings.get("options") or ARMS[1 : 1 + len(self._effects(X))]

    def tree(self, X, **parameters):
        parameters = {"exposure": "A", "mediators": "Z", **parameters}
        model = InterventionalMediation(treated="email", control="none", **parameters)
        if self.is_dose:
            model = StochasticInterventionalMediation(MTPShift(0.5, None, None), **parameters)
        settings = {"options": self.options(X)} | self.settings
        return PolicyTree(model, greater_is_better=True, **settings)

    def costs(self, X):
        cost = self.settings.get("cost", 0)
        given = [cost[x] if isinstance(cost, dict) else cost for x in self.options(X)]
        return np.array([X[x] if isinstance(x, str) else np.full(len(X), x) for x in given], float)

    def gains(self, X):
        """Of each option in each row, net of its cost."""
        effects = self._effects(X)
        return (np.outer(self.options(X), effects) if self.is_dose else effects) - self.costs(X)

    def best(self, X):
        """The mean gain of the best rule of any depth, from the dual of its linear program."""
        gains, costs = self.gains(X), self.costs(X)
        limits = np.array([self.settings.get("budget", 1), self.settings.get("max_spend", 1e3)])

        def bound(prices):
            people, money = np.abs(prices)
            return (gains - people - money * costs).max(0).clip(0).mean() + limits @ np.abs(prices)

        starts = [0, 0], [1, 0], [0.5, 1]
        return min(minimize(bound, start, method="Nelder-Mead").fun for start in starts)


def _north(X):
    return X["region"].isin(["north", "west"])


def _three_arms(X):
    return [np.where(X["web"], 1.2, 0), np.where(X["age"] > 55, 1.8, 0.3)]


_COSTS = {"email": 0.1, "coupon": 0.6}
LAWS = {
    "budget, two groups": Law(lambda X: [np.where(X["web"], 1.2, 0.4)], {"budget": 0.25}),
    "budget, three groups": Law(
        lambda X: [np.where(X["web"], np.where(_north(X), 2, 1), 0.2)], {"budget": 0.3}
    ),
    "budget, slope": Law(lambda X: [0.8 + 0.5 * X["score"]], {"budget": 0.3}),
    "money by column": Law(lambda X: [1.0], {"cost": "postage", "max_spend": 0.06}),
    "three arms": Law(_three_arms, {"cost": _COSTS}),
    "three arms, slopes": Law(lambda X: [0.3 + 0.5 * X["W1"], 0.04 * (X["age"] - 45)]),
    "four arms": Law(lambda X: [0.9 * _north(X) - 0.3, 1.2 * X["web"] - 0.4, 0.3]),
    "three arms, money": Law(_three_arms, {"cost": _COSTS, "max_spend": 0.15}),
    "three arms, both limits": Law(_three_arms, {"cost": _COSTS, "max_spend": 0.12, "budget": 0.4}),
    "sizes of a shift": Law(
        lambda X: [np.where(X["web"], 0.8, np.where(X["age"] > 50, -0.6, 0))],
        {"options": [-0.5, 0.25, 0.5], "cost": {-0.5: 0.05, 0.25: 0.05, 0.5: 0.1}},
        is_dose=True,
    ),
    "alike, budget": Law(lambda X: [0.5], {"budget": 0.3}),
    "alike, three arms": Law(lambda X: [0.5, 0.5]),
    "alike, three arms, money": Law(lambda X: [0.5, 1.2], {"cost": _COSTS, "max_spend": 0.3}),
}
