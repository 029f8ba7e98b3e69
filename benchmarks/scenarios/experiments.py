"""Sound A/B tests, with zeros, long tails, funnels and rare events. Each seed draws another law."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from sklearn_medshift import IPSI, InterventionalMediation, StochasticInterventionalMediation
from sklearn_medshift.learners import KnownPropensity

# For each outcome, the sets of mediators that come before it.
_FUNNEL = [["viewed"], ["viewed", "added"], ["clicks"], ["clicks", "minutes"]]
_PAYING = [["converted"], ["viewed", "added", "converted"], ["orders"], ["clicks", "converted"]]
MEDIATORS = {
    "revenue": _FUNNEL + 2 * _PAYING,
    "log_revenue": _FUNNEL + _PAYING,
    "converted": _FUNNEL,
    "orders": _FUNNEL + _PAYING[:2],
    "minutes": _FUNNEL[:3],
    "click_rate": [["viewed"], ["minutes"]],
    "subscribed": _FUNNEL,
}
_FORMS = {
    "raw": lambda x: x,
    "log": np.log1p,
    "root": np.sqrt,
    "a day": lambda x: x / 28,
}


class Experiment:
    """Users are randomised, may view, add and pay in turn, and did the same in the month before."""

    def __init__(self, seed):
        rng = np.random.default_rng([seed, 16])

        def pick(options):
            return options[rng.integers(len(options))]

        self.outcome = pick([*MEDIATORS, "revenue", "revenue", "converted"])
        self.mediators = pick(MEDIATORS[self.outcome])
        self.share = pick([0.5, 0.5, 0.5, 0.2, 0.1, 0.9])
        self.conversion = np.exp(rng.uniform(np.log(0.01), np.log(0.2)))
        # A test is sized so that its smaller arm expects some dozens of sales.
        least = 30 / self.conversion / min(self.share, 1 - self.share)
        self.n_rows = int(max(pick([2000, 5000, 5000, 10_000, 20_000]), least))
        self.tail, self.form = rng.uniform(0.5, 1.6), pick(list(_FORMS))
        self.has_price_list, self.churn = rng.random() < 0.25, rng.uniform(0.01, 0.1)
        self.lifts = rng.uniform(0, 0.3, 5) * (rng.random(5) < 0.7)
        self.is_known, self.is_nudge = rng.random() < 0.5, rng.random() < 0.2
        self.rows_a_user, self.n_countries = pick([1, 1, 1, 3]), pick([4, 12, 60])
        self.history = [x for x in ("converted", "clicks", "click_rate") if rng.random() < 0.5]
        self.history = list(dict.fromkeys(["revenue", self.outcome, *self.history]))

    def model(self, **parameters):
        parameters |= {"exposure": "arm", "mediators": self.mediators}
        if self.is_known:
            parameters["exposure_learner"] = KnownPropensity(self.share)
        if self.is_nudge:
            signed = {"baseline": "null", "sign": "intervened_minus_natural"}
            return StochasticInterventionalMediation(IPSI(2), **signed, **parameters)
        return InterventionalMediation(**parameters)

    def sample(self, seed, n_rows=None):
        """X, y and the keyword arguments of `fit`."""
        rng, n = np.random.default_rng([seed, 17]), n_rows or self.n_rows
        user = np.arange(n) // self.rows_a_user
        X, keenness = self._users(rng, n)
        before = self._month(rng, keenness, 0, X)
        for name in self.history:
            X[f"{name}_before"] = before[name]
        X["revenue_before"] = _FORMS[self.form](X["revenue_before"])
        arm = 1 * (rng.random(n) < self.share)[user]
        after = self._month(rng, keenness, arm, X, before["subscribed"])
        X = X.assign(arm=arm, **{name: after[name] for name in self.mediators})
        design = {"groups": user} if self.rows_a_user > 1 else {}
        return X, pd.Series(after[self.outcome], name=self.outcome), design

    def total(self, n_rows=1_000_000):
        """The true total effect, from the same users under both arms."""
        rng = np.random.default_rng(0)
        X, keenness = self._users(rng, n_rows)
        subscribed = self._month(rng, keenness, 0, X)["subscribed"]
        treated, control = (
            self._month(np.random.default_rng(1), keenness, arm, X, subscribed)[self.outcome].mean()
            for arm in (1, 0)
        )
        moved = 2 * self.share / (1 + self.share) - self.share if self.is_nudge else 1
        return moved * (treated - control)

    def _users(self, rng, n):
        user, ranks = np.arange(n) // self.rows_a_user, 1 + np.arange(self.n_countries)
        country = rng.choice(self.n_countries, n, p=ranks**-1.5 / (ranks**-1.5).sum())
        X = pd.DataFrame(
            {
                "country": pd.Categorical.from_codes(country, [f"c{k}" for k in ranks]),
                "mobile": rng.random(n) < 0.7,
                "tenure": rng.lognormal(4, 1.2, n).round() * (rng.random(n) > 0.2),
            }
        )
        X = X.iloc[user].reset_index(drop=True)
        keenness = (
            0.15 * (np.log1p(X["tenure"]) - 3) - 0.3 * X["mobile"] + 0.3 * np.cos(country[user])
        )
        return X, keenness.to_numpy() + 0.6 * rng.normal(size=n)[user]

    def _month(self, rng, keenness, arm, X, subscribed=None):
        n, lifts = len(X), np.multiply.outer(self.lifts, arm)

        def passes(chance, lift):
            return rng.random(n) < expit(logit(chance) + 0.6 * keenness + lift)

        def count(mean):
            """A geometric count, which two arms can share by their uniform draws."""
            return np.floor(np.log(rng.random(n)) / np.log(mean / (1 + mean))).astype(int)

        step = self.conversion ** (1 / 3)
        viewed = passes(step**0.6, lifts[0])
        added = viewed & passes(step**1.4, lifts[1])
        converted = added & passes(step, 0)
        orders = converted * (1 + count(0.3))
        basket = np.exp(3 + 0.2 * keenness + 0.5 * lifts[2] + self.tail * rng.normal(size=n))
        if self.has_price_list:
            basket = np.array([4.99, 9.99, 19.99, 49.99, 99.99])[
                np.digitize(basket, [8, 15, 40, 90])
            ]
        revenue = (orders * basket).round(2)
        clicks = viewed * count(3 * np.exp(0.5 * keenness + lifts[3]))
        minutes = viewed * np.exp(1 + 0.3 * keenness + lifts[4] + self.tail * rng.normal(size=n))
        if subscribed is None:
            subscribed = rng.random(n) < expit(keenness - 1)
        else:
            stays = rng.random(n) > self.churn * np.exp(-0.3 * viewed - lifts[4])
            subscribed = np.where(subscribed, stays, converted & (rng.random(n) < 0.1))
        return {
            "viewed": 1 * viewed,
            "added": 1 * added,
            "converted": 1 * converted,
            "orders": orders,
            "revenue": revenue,
            "log_revenue": np.log1p(revenue),
            "clicks": clicks,
            "click_rate": clicks / (clicks + 1 + count(20.0)),
            "minutes": minutes.round(1),
            "subscribed": 1 * subscribed,
        }
