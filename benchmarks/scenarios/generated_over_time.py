"""A new law over several visits from every seed, on the covariates of a public table.

Every equation has bends and reads more than the last visit. Some exposures last once they have
begun, the exposure changes the spread of some mediators, and some visits act only together.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

from sklearn_medshift import IPSI, FixedExposure, MTPShift
from sklearn_medshift.datasets._scenarios import choice, coin

from .generated import TABLES, population, standard, term

BENDS = [
    lambda x: x,
    lambda x: x,
    lambda x: 1.5 * np.tanh(x),
    lambda x: 1.5 * np.maximum(x, 0) - 0.6,
    lambda x: 1.5 * (x > 0.3) - 0.6,
    lambda x: 0.6 * np.minimum(x**2, 4) - 0.6,
]


class GeneratedOverTime:
    """At each visit a confounder C comes first, then the exposure A, then the mediators Z."""

    def __init__(self, seed):
        rng = np.random.default_rng([seed, 3])
        self.table = population(list(TABLES)[rng.integers(len(TABLES))])
        self.rows, self.n_visits = int(rng.choice([1000, 2500])), int(rng.choice([2, 3, 3, 4]))
        self.a_type = str(rng.choice(["binary", "binary", "lasting", "ordinal", "dose"]))
        self.z_types = rng.choice(
            ["continuous", "continuous", "binary", "count"], rng.integers(1, 3)
        )
        self.y_type = str(rng.choice(["continuous", "continuous", "binary", "event"]))
        self.move, self.reference = ("shift", 1.0), ("none", 0)
        if self.a_type == "dose":
            self.move = "shift", float(rng.choice([-0.4, 0.4]))
        elif self.a_type != "ordinal" and rng.random() < 0.5:
            self.move, self.reference = ("fixed", 1), ("fixed", 0)
        elif self.a_type != "ordinal":
            self.move = "ipsi", float(rng.choice([0.4, 2.5]))

        terms = np.column_stack([term(rng, self.table, "mixed") for _ in range(4)])
        shared = rng.normal(size=4)  # what makes the terms confound

        def rule(spread):
            return spread * standard(terms @ (shared + 0.7 * rng.normal(size=4)))

        self.of_c, self.of_a, self.of_z = rule(0.4), rule(rng.uniform(0.2, 0.5)), rule(0.4)
        self.of_y = rule(rng.uniform(0.4, 1.0))
        self.bends = [BENDS[j] for j in rng.integers(len(BENDS), size=4)]
        self.c_on_a, self.persistence = rng.uniform(0.2, 0.6), rng.uniform(0.6, 1.6)
        self.a_on_c, self.a_on_y = rng.uniform(-0.4, 0.4), rng.uniform(-0.2, 0.5)
        self.a_on_z, self.z_on_y = rng.uniform(0.15, 0.6, (2, len(self.z_types)))
        self.lagged, self.widening = rng.uniform(0, 0.5), rng.uniform(-0.3, 0.3)
        self.together, self.interaction = rng.uniform(-0.4, 0.4), rng.uniform(-0.3, 0.3)

    def dose(self, a):
        return {"dose": np.tanh(a / 2) + 0.5, "ordinal": a / 2}.get(self.a_type, a)

    def expose(self, rng, w, c, a, kind, delta):
        """The exposure on one path, whose last value was `a`."""
        index = self.of_a[w] + self.c_on_a * self.bends[0](c)
        tilt = np.log(delta) if kind == "ipsi" else 0.0
        if self.a_type == "dose":
            drawn = index + 0.3 * self.persistence * a + rng.normal(size=len(w))
        elif self.a_type == "ordinal":
            slope = 0.5 * index + 0.2 * self.persistence * (a - 1) - 0.1
            drawn = choice(rng, slope[:, None] * np.arange(3))
        elif self.a_type == "lasting":
            drawn = np.maximum(a, coin(rng, expit(index - 1 + tilt)))
        else:
            drawn = coin(rng, expit(index + self.persistence * (a - 0.4) + tilt))
        if kind == "shift":
            return drawn + delta if self.a_type == "dose" else np.minimum(drawn + delta, 2)
        return np.full(len(w), float(delta)) if kind == "fixed" else drawn

    def mediate(self, rng, w, c, z, now, before):
        """The mediators' latent values, and what is recorded of them, given two visits' doses."""
        index = self.of_z[w] + 0.3 * self.bends[1](c) + 0.3 * z
        index = index + self.a_on_z[:, None] * (now + self.lagged * before)
        latent = index + np.exp(self.widening * now) * rng.normal(size=index.shape)
        counts = np.floor(np.exp(0.5 * latent + 0.8))
        kinds = self.z_types[:, None]
        recorded = np.select([kinds == "binary", kinds == "count"], [latent > 0, counts], latent)
        return np.where(kinds == "count", 1.5 * np.log1p(counts) - 1.6, recorded), recorded

    def run(self, n, seed, move=("none", 0), for_mediators=None):
        """The visits, and each one's index of the outcome. Mediators may have their own path."""
        rng, other = np.random.default_rng([seed, 0]), np.random.default_rng([seed, 1])
        w = rng.integers(len(self.table), size=n)
        c = a = b = harm = np.zeros(n)
        z, columns, indices = np.zeros((len(self.z_types), n)), {}, []
        for t in range(1, self.n_visits + 1):
            before, mediators_before = self.dose(a), self.dose(b)
            c = 0.4 * c + self.of_c[w] + self.a_on_c * before + 0.2 * np.tanh(z[0])
            c = c + 0.8 * rng.normal(size=n)
            a = self.expose(rng, w, c, a, *move)
            b = a if for_mediators is None else self.expose(other, w, c, b, *for_mediators)
            z, recorded = self.mediate(rng, w, c, z, self.dose(b), mediators_before)
            slope = self.a_on_y + self.together * before + self.interaction * np.tanh(z[0])
            harm = 0.7 * harm + slope * self.dose(a) + 0.4 * self.bends[2](c)
            harm = harm + self.z_on_y @ self.bends[3](z) / np.sqrt(len(z))
            indices.append(harm + self.of_y[w])
            columns |= {f"C{t}": c, f"A{t}": a} | {f"Z{t}_{j}": x for j, x in enumerate(recorded)}
        return w, columns, np.array(indices)

    def expected(self, indices):
        """The outcome's mean, or the hazard at each visit."""
        if self.y_type == "event":
            return expit(0.6 * indices - 2.5)
        return indices[-1] if self.y_type == "continuous" else expit(0.7 * indices[-1] - 0.7)

    def truth(self, n=400_000):
        """Direct, indirect and total. The means share random numbers, so these are precise."""

        def mean(*moves):
            expected = self.expected(self.run(n, 0, *moves)[2])
            return (1 - np.prod(1 - expected, axis=0) if expected.ndim > 1 else expected).mean()

        direct = mean(self.move, self.reference) - mean(self.reference, self.reference)
        total = mean(self.move) - mean(self.reference)
        return direct, total - direct, total

    def sample(self, seed):
        """With events, visit t is at time t - 1, and people drop out by their first mediator."""
        (w, columns, indices), n = self.run(self.rows, seed + 1), self.rows
        X = self.table.iloc[w].add_prefix("W_").reset_index(drop=True).assign(**columns)
        rng, expected = np.random.default_rng([seed, 2]), self.expected(indices)
        if self.y_type != "event":
            y = coin(rng, expected) if self.y_type == "binary" else expected + rng.standard_t(6, n)
            return X, pd.Series(y, name="Y")
        time, event, present = np.full(n, self.n_visits), np.zeros(n, int), np.ones(n, bool)
        for t, hazard in enumerate(expected, 1):
            fails = present & (rng.random(n) < hazard)
            leaves = present & (rng.random(n) < expit(0.5 * np.tanh(columns[f"Z{t}_0"]) - 3))
            X.loc[~present, list(X.filter(regex=f"^[CAZ]{t}"))] = np.nan
            time[fails | leaves], event[fails] = t, 1
            present &= ~(fails | leaves)
        return X, pd.DataFrame({"time": time, "event": event})

    def parameters(self):
        """Of the estimator that asks about this law's intervention."""
        visits, (kind, delta) = range(1, self.n_visits + 1), self.move
        given = {
            "confounders": [f"C{t}" for t in visits],
            "exposure": [f"A{t}" for t in visits],
            "mediators": [[f"Z{t}_{j}" for j in range(len(self.z_types))] for t in visits],
        }
        if self.y_type == "event":
            given |= {"times": list(range(self.n_visits)), "horizon": self.n_visits}
        if kind == "fixed":
            return {"intervention": FixedExposure(1), "reference": FixedExposure(0), **given}
        shift = MTPShift(delta, lower=None, upper=None if self.a_type == "dose" else 2)
        return {"intervention": IPSI(delta) if kind == "ipsi" else shift, **given}
