"""Laws shaped like the studies that people bring: each is hard in one way, at its own size."""

import numpy as np
from scipy.special import expit

from sklearn_medshift.datasets._scenarios import Scenario, coin
from sklearn_medshift.datasets._simulated import draw_study


def none(a):
    return np.empty((len(a), 0))


class Field(Scenario):
    rows, change, upper = 1000, ("ipsi", 3.0), np.inf

    @property
    def n_levels(self):
        return 2 if self.change[0] == "ipsi" else 0

    def sample(self, n, seed):
        study = draw_study(self, n, seed)
        return study.data, study.target

    def covariates(self, rng, n):
        return rng.normal(size=(n, 4))

    def exposure(self, rng, w, tilt):
        return coin(rng, expit(0.5 * w[:, 0] - 0.4 * w[:, 1] + tilt))

    def intermediate(self, rng, a, w):
        return none(a)

    def mediators(self, rng, l, a, w):
        return (0.5 * a + 0.4 * w[:, 0] + rng.normal(size=len(a)))[:, None]

    def outcome(self, z, l, a, w):
        return 0.5 * a + 0.6 * z[:, 0] + w[:, 0] + 0.5 * w[:, 2]


class StrongMediator(Field):
    """The exposure moves the mediator by two standard deviations, as a drug moves its biomarker."""

    def mediators(self, rng, l, a, w):
        return (2 * a + 0.4 * w[:, 0] + rng.normal(size=len(a)))[:, None]

    def outcome(self, z, l, a, w):
        return 0.3 * a + 0.6 * z[:, 0] + 0.5 * np.tanh(z[:, 0] - 1) + w[:, 0] + 0.5 * w[:, 2]


class StrongDose(Field):
    """A dose whose correlation with the mediator, given the covariates, is 0.7."""

    change = "shift", 0.5

    def exposure(self, rng, w, tilt):
        return 0.5 * w[:, 0] + tilt + rng.normal(size=len(w))

    def mediators(self, rng, l, a, w):
        return (a + 0.4 * w[:, 1] + rng.normal(size=len(a)))[:, None]


class RepeatedMeasure(Field):
    """The intermediate confounder is an earlier reading of the mediator; they correlate at 0.8."""

    def intermediate(self, rng, a, w):
        return (0.4 * a + 0.4 * w[:, 0] + rng.normal(size=len(a)))[:, None]

    def mediators(self, rng, l, a, w):
        return (0.3 * a + 0.8 * l[:, 0] + 0.6 * rng.normal(size=len(a)))[:, None]

    def outcome(self, z, l, a, w):
        return 0.4 * a + 0.3 * l[:, 0] + 0.6 * z[:, 0] + w[:, 0]


class SmallTrial(Field):
    """The size of the paper's application: 290 rows, 25 covariates, binary L and outcome."""

    rows, binary_outcome = 290, True

    def covariates(self, rng, n):
        return np.c_[rng.normal(size=(n, 7)), rng.random((n, 18)) < np.linspace(0.1, 0.5, 18)]

    def exposure(self, rng, w, tilt):
        return coin(rng, expit(-0.8 + 0.5 * w[:, 0] + 0.6 * w[:, 20] + tilt))

    def intermediate(self, rng, a, w):
        return coin(rng, expit(-0.3 + 0.8 * a - 0.4 * w[:, 1]))[:, None]

    def mediators(self, rng, l, a, w):
        return rng.normal(size=(len(a), 2)) + 0.6 * w[:, 2:4] - (0.4 * a + 0.4 * l[:, 0])[:, None]

    def outcome(self, z, l, a, w):
        return expit(
            0.6 - 0.6 * a - 0.8 * l[:, 0] + z @ [0.5, 0.3] + 0.5 * w[:, 0] + 0.5 * w[:, 20]
        )


class Wide(Field):
    """200 correlated covariates, of which a few matter."""

    def covariates(self, rng, n):
        w = rng.standard_normal((n, 200), dtype=np.float32)
        for j in range(1, 200):
            w[:, j] = 0.5 * w[:, j - 1] + 0.866 * w[:, j]
        return w

    def index(self, w):
        return w @ (0.5 / np.arange(1, 201) ** 2)

    def exposure(self, rng, w, tilt):
        return coin(rng, expit(1.6 * self.index(w) + tilt))

    def mediators(self, rng, l, a, w):
        return (0.5 * a + self.index(w) + rng.normal(size=len(a)))[:, None]

    def outcome(self, z, l, a, w):
        return 0.5 * a + 0.5 * z[:, 0] * (1 + a) + self.index(w)


class ManyMediators(Field):
    """Fifty mediators, of which five carry the effect."""

    def mediators(self, rng, l, a, w):
        moved = np.r_[np.full(10, 0.3), np.zeros(40)]
        return a[:, None] * moved + 0.3 * w[:, [0]] + rng.normal(size=(len(a), 50))

    def outcome(self, z, l, a, w):
        return 0.4 * a + 0.3 * z[:, 5:15].sum(axis=1) + w[:, 0]


class Revenue(Field):
    """Most rows spend nothing, and the rest a log-normal amount. The mediator is a count."""

    rows = 3000

    def mediators(self, rng, l, a, w):
        return rng.poisson(np.exp(0.7 + 0.3 * a + 0.2 * w[:, 0]))[:, None].astype(float)

    def chance(self, z, a, w):
        return expit(-2.3 + 0.3 * a + 0.7 * np.log1p(z[:, 0]) + 0.4 * w[:, 0])

    def outcome(self, z, l, a, w):
        return self.chance(z, a, w) * np.exp(3 + 0.3 * w[:, 2] + 0.2 * np.log1p(z[:, 0]))

    def sample(self, n, seed):
        X, y = super().sample(n, seed)
        rng, z, a, w = (
            np.random.default_rng([seed, 1]),
            X[["Z1"]].values,
            X.A.values,
            X.filter(like="W").values,
        )
        chance = self.chance(z, a, w)
        y[:] = (
            coin(rng, chance) * self.outcome(z, None, a, w) / chance * rng.lognormal(-0.72, 1.2, n)
        )
        return X, y


class RareOutcome(Field):
    """About 45 events in 2,000 rows."""

    rows, binary_outcome = 2000, True

    def outcome(self, z, l, a, w):
        return expit(-4.7 + 0.6 * a + 0.6 * z[:, 0] + 0.5 * w[:, 0])


class NoPath(Field):
    """The exposure does not move the mediator, nor the mediator the outcome."""

    def mediators(self, rng, l, a, w):
        return (0.4 * w[:, 0] + rng.normal(size=len(a)))[:, None]

    def outcome(self, z, l, a, w):
        return 0.5 * a + w[:, 0] + 0.5 * w[:, 2]


class StrongConfounding(Field):
    """Covariates nearly decide the exposure, and enter transformed (Kang and Schafer, 2007)."""

    def exposure(self, rng, w, tilt):
        return coin(rng, expit(w @ [-1, 0.5, -0.25, -0.1] + tilt))

    def mediators(self, rng, l, a, w):
        return (0.6 * a + 0.4 * w[:, 0] + rng.normal(size=len(a)))[:, None]

    def outcome(self, z, l, a, w):
        return a + z[:, 0] + w @ [2.74, 1.37, 1.37, 1.37]

    def sample(self, n, seed):
        X, y = super().sample(n, seed)
        w1, w2, w3, w4 = X.filter(like="W").values.T.copy()
        seen = (
            np.exp(w1 / 2),
            w2 / (1 + np.exp(w1)) + 10,
            (w1 * w3 / 25 + 0.6) ** 3,
            (w2 + w4 + 20) ** 2,
        )
        return X.assign(**{f"W{j + 1}": v for j, v in enumerate(seen)}), y


class ConfoundedDose(Field):
    """The covariates explain two thirds of a dose's variance."""

    change = "shift", 0.5

    def exposure(self, rng, w, tilt):
        return w[:, 0] + np.sin(2 * w[:, 1]) + 0.7 * w[:, 2] + tilt + rng.normal(size=len(w))

    def mediators(self, rng, l, a, w):
        return (0.3 * a + 0.4 * w[:, 1] + rng.normal(size=len(a)))[:, None]

    def outcome(self, z, l, a, w):
        return 0.5 * a + 0.6 * z[:, 0] + w[:, 0] + np.sin(2 * w[:, 1])


class TinyTrial(Field):
    """A randomised experiment of 120 rows."""

    rows = 120

    def exposure(self, rng, w, tilt):
        return coin(rng, expit(np.full(len(w), tilt)))


class Cities(Field):
    """A text covariate with 200 levels confounds the exposure and the outcome."""

    rows = 3000
    wealth = np.random.default_rng(0).normal(size=200)

    def covariates(self, rng, n):
        return np.c_[rng.normal(size=(n, 3)), rng.integers(200, size=n)]

    def exposure(self, rng, w, tilt):
        return coin(rng, expit(0.4 * w[:, 0] + 0.7 * self.wealth[w[:, 3].astype(int)] + tilt))

    def outcome(self, z, l, a, w):
        return super().outcome(z, l, a, w) + 0.6 * self.wealth[w[:, 3].astype(int)]

    def sample(self, n, seed):
        X, y = super().sample(n, seed)
        return X.assign(W4=[f"city {code:.0f}" for code in X.W4]), y


class Cigarettes(Field):
    """Five rows in six are at zero, and most of the rest report a multiple of five."""

    rows, lower, change = 1400, 0, ("shift", -5.0)

    def exposure(self, rng, w, tilt):
        count = np.ceil(rng.gamma(2.5, 5 * np.exp(0.15 * w[:, 1])))
        rounded = np.where(rng.random(len(w)) < 0.75, 5 * np.ceil(count / 5), count)
        return coin(rng, expit(-1.8 + 0.7 * w[:, 0])) * rounded

    def mediators(self, rng, l, a, w):
        return (0.04 * a + 0.4 * w[:, 0] + rng.normal(size=len(a)))[:, None]

    def outcome(self, z, l, a, w):
        return 0.2 * np.sqrt(a) + 0.6 * z[:, 0] + w[:, 0] + 0.5 * w[:, 2]


class Questionnaire(Field):
    """The exposure is a score from 1 to 7 in steps of 0.2, on 400 rows with a binary outcome."""

    rows, binary_outcome, lower, upper, change = 400, True, 0.9, 7.1, ("shift", 0.8)

    def exposure(self, rng, w, tilt):
        return np.round(5 * np.clip(3.6 + 0.3 * w[:, 0] + 1.3 * rng.normal(size=len(w)), 1, 7)) / 5

    def mediators(self, rng, l, a, w):
        return (0.25 * a + 0.3 * w[:, 1] + rng.normal(size=len(a)))[:, None]

    def outcome(self, z, l, a, w):
        return expit(-2 + 0.25 * a + 0.7 * z[:, 0] + 0.3 * w[:, 0])


FIELD_SCENARIOS = {
    "cities": Cities(),
    "cigarettes": Cigarettes(),
    "questionnaire": Questionnaire(),
    "strong_mediator": StrongMediator(),
    "strong_dose": StrongDose(),
    "repeated_measure": RepeatedMeasure(),
    "small_trial": SmallTrial(),
    "wide": Wide(),
    "many_mediators": ManyMediators(),
    "revenue": Revenue(),
    "rare_outcome": RareOutcome(),
    "no_path": NoPath(),
    "strong_confounding": StrongConfounding(),
    "confounded_dose": ConfoundedDose(),
    "tiny_trial": TinyTrial(),
}
