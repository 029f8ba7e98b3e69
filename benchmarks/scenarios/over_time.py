"""Laws in which the exposure, confounders and mediators vary over time.

At each visit a confounder C comes first, then the exposure A, then the mediator Z. Each depends on
the past. Running this module rewrites time_truths.csv, by intervening on the equations.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from sklearn_medshift import IPSI, FixedExposure, MTPShift
from sklearn_medshift.datasets._scenarios import choice, coin

TRUTHS = Path(__file__).with_name("time_truths.csv")


class Course:
    rows, n_visits, survival, binary_outcome = 1500, 3, False, False
    # "always" is compared with never, and the rest with no change.
    interventions = (("ipsi", 2.5), ("always", 1.0))
    upper = np.inf

    def confounder(self, rng, w, c, a, z):
        return 0.4 * c + 0.3 * w[0] - 0.3 * a + 0.2 * z + 0.8 * rng.normal(size=len(c))

    def exposure(self, rng, w, c, a, tilt):
        return coin(rng, expit(0.5 * c + 0.4 * w[1] + 1.2 * a - 0.6 + tilt))

    def mediator(self, rng, w, c, a, z):
        return 0.4 * z + 0.5 * a + 0.3 * c + 0.2 * w[1] + rng.normal(size=len(c))

    def harm(self, w, c, a, z):
        """What a visit adds to the outcome's index."""
        return 0.3 * a + 0.4 * z + 0.4 * c + 0.1 * a * z

    def expose(self, rng, w, c, a, kind, delta):
        drawn = self.exposure(rng, w, c, a, np.log(delta) if kind == "ipsi" else 0.0)
        if kind == "shift":
            return np.where(drawn + delta <= self.upper, drawn + delta, drawn)
        return np.full(len(c), delta) if kind == "always" else drawn

    def run(self, n, seed, move=("none", 0), for_mediators=None):
        """The visits, and each one's hazard or the final mean.

        A second move gives the mediators a path of their own.
        """
        rng, other = np.random.default_rng([seed, 0]), np.random.default_rng([seed, 1])
        w = rng.normal(size=(2, n))
        c = a = b = z = index = np.zeros(n)
        columns, hazards = {"W1": w[0], "W2": w[1]}, []
        for t in range(1, self.n_visits + 1):
            c = self.confounder(rng, w, c, a, z)
            a = self.expose(rng, w, c, a, *move)
            b = a if for_mediators is None else self.expose(other, w, c, b, *for_mediators)
            z = self.mediator(rng, w, c, b, z)
            index = 0.6 * index + self.harm(w, c, a, z)
            columns |= {f"C{t}": c, f"A{t}": a, f"Z{t}": z}
            hazards.append(expit(0.6 * index + 0.3 * w[0] - 3))
        index = index + 0.5 * np.abs(w[0])
        mean = expit(index - 1) if self.binary_outcome else index
        return pd.DataFrame(columns), np.array(hazards) if self.survival else mean

    def mean(self, *moves, n=2_000_000):
        means = self.run(n, 0, *moves)[1]
        return (1 - np.prod(1 - means, axis=0)).mean() if self.survival else means.mean()

    def effects(self, kind, delta):
        """Changed minus unchanged."""
        move, reference = (kind, delta), ("always", 0.0) if kind == "always" else ("none", 0)
        direct, total = (
            self.mean(move, reference) - self.mean(reference, reference),
            self.mean(move) - self.mean(reference),
        )
        return {"direct": direct, "indirect": total - direct, "total": total}

    def sample(self, n, seed):
        """With survival, visit t is at time t - 1, and the horizon is n_visits."""
        (X, means), rng = self.run(n, seed + 1), np.random.default_rng([seed, 2])
        if not self.survival:
            return X, pd.Series(
                coin(rng, means) if self.binary_outcome else means + rng.normal(size=n), name="Y"
            )
        time, event, present = np.full(n, self.n_visits), np.zeros(n, int), np.ones(n, bool)
        for t in range(1, self.n_visits + 1):
            X.loc[~present, [f"C{t}", f"A{t}", f"Z{t}"]] = np.nan
            fails = present & (rng.random(n) < means[t - 1])
            leaves = present & (rng.random(n) < expit(0.5 * X[f"Z{t}"].to_numpy() - 3))
            time[fails | leaves], event[fails] = t, 1
            present &= ~(fails | leaves)
        return X, pd.DataFrame({"time": time, "event": event})

    def parameters(self, kind, delta):
        """Of the estimator that asks about this intervention."""
        visits = range(1, self.n_visits + 1)
        roles = {"confounders": "C", "exposure": "A", "mediators": "Z"}
        given = {role: [f"{letter}{t}" for t in visits] for role, letter in roles.items()}
        if self.survival:
            given |= {"times": list(range(self.n_visits)), "horizon": self.n_visits}
        if kind == "always":
            return {"intervention": FixedExposure(1), "reference": FixedExposure(0), **given}
        shift = MTPShift(delta, lower=None, upper=self.upper)
        return {"intervention": IPSI(delta) if kind == "ipsi" else shift, **given}


class WeeklyDose(Course):
    """Four weeks of a dose with four levels, raised by one step; a binary outcome."""

    n_visits, binary_outcome, interventions, upper = 4, True, (("shift", 1.0),), 3

    def exposure(self, rng, w, c, a, tilt):
        return choice(rng, (0.3 * c + 0.2 * w[1] + 0.25 * a - 0.4)[:, None] * np.arange(4))

    def mediator(self, rng, w, c, a, z):
        return super().mediator(rng, w, c, 0.5 * a - 0.7, z)

    def harm(self, w, c, a, z):
        return super().harm(w, c, 0.5 * a - 0.7, z)


class Pollution(Course):
    """Three years of a continuous exposure, each lowered by half its spread."""

    interventions = (("shift", -0.5),)

    def exposure(self, rng, w, c, a, tilt):
        return 0.4 * c + 0.3 * w[1] + 0.4 * a + rng.normal(size=len(c))


class Relapse(Course):
    """Five visits, an event that ends them, and dropping out that depends on the mediator."""

    rows, n_visits, survival, interventions = 2500, 5, True, (("ipsi", 0.3),)


class Year(Course):
    """Twelve visits."""

    rows, n_visits, interventions = 2500, 12, (("ipsi", 1.5),)


class Bends(Course):
    """Squares, thresholds and products in every equation, so that no line fits."""

    rows, interventions = 2000, (("ipsi", 0.4), ("always", 1.0))

    def confounder(self, rng, w, c, a, z):
        mean = 0.3 * c + 0.4 * np.tanh(z) * (1 - a) + 0.3 * w[0] * w[1] - 0.4 * a
        return mean + 0.8 * rng.normal(size=len(c))

    def exposure(self, rng, w, c, a, tilt):
        score = 0.9 * np.minimum(np.abs(c), 2) + 0.6 * (w[1] > 0.5) + 0.8 * a - 1.2
        return coin(rng, expit(score + tilt))

    def mediator(self, rng, w, c, a, z):
        mean = 0.3 * z + a * (0.5 + 0.3 * np.tanh(c)) + 0.3 * np.abs(c) - 0.4
        return mean + rng.normal(size=len(c))

    def harm(self, w, c, a, z):
        return 0.3 * a * (1 + c) + 0.4 * np.maximum(z, 0) + 0.25 * c**2 + 0.2 * np.sin(z) * w[1]


class SkewedDose(Bends):
    """The same bends, with a skewed dose that is raised, and a binary outcome."""

    binary_outcome, interventions = True, (("shift", 0.3),)

    def exposure(self, rng, w, c, a, tilt):
        return 0.5 * np.abs(c) + 0.3 * a + 0.25 * w[1] + rng.gamma(6, 0.3, len(c)) - 2

    def confounder(self, rng, w, c, a, z):
        return super().confounder(rng, w, c, np.tanh(a), z)


LAWS = {
    "adherence": Course(),
    "weekly_dose": WeeklyDose(),
    "pollution": Pollution(),
    "relapse": Relapse(),
    "year": Year(),
    "bends": Bends(),
    "skewed_dose": SkewedDose(),
}
CASES = [(name, *each) for name, law in LAWS.items() for each in law.interventions]


def truth(name, kind):
    return pd.read_csv(TRUTHS, index_col=[0, 1]).loc[name, kind].drop("delta")


if __name__ == "__main__":
    rows = [
        {"law": name, "kind": kind, "delta": delta, **LAWS[name].effects(kind, delta)}
        for name, kind, delta in CASES
    ]
    pd.DataFrame(rows).round(5).to_csv(TRUTHS, index=False)
