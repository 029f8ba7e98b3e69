"""Other scenarios of the field scenarios' kinds, against tuning to those alone."""

import numpy as np
from scipy.special import expit

from sklearn_medshift.datasets._scenarios import coin

from .field import Field


class Hospitals(Field):
    """300 hospitals of very uneven size confound the exposure, the mediator and the outcome."""

    rows = 4000
    habit, quality = np.random.default_rng(1).normal(size=(2, 300))
    sizes = 1 / np.arange(4, 304)

    def covariates(self, rng, n):
        return np.c_[rng.normal(size=(n, 3)), rng.choice(300, n, p=self.sizes / self.sizes.sum())]

    def traits(self, w):
        return self.habit[w[:, 3].astype(int)], self.quality[w[:, 3].astype(int)]

    def exposure(self, rng, w, tilt):
        return coin(rng, expit(-0.4 + 0.4 * w[:, 0] + 0.6 * self.traits(w)[0] + tilt))

    def mediators(self, rng, l, a, w):
        return super().mediators(rng, l, a, w) + 0.3 * self.traits(w)[0][:, None]

    def outcome(self, z, l, a, w):
        habit, quality = self.traits(w)
        return super().outcome(z, l, a, w) + 0.4 * habit + 0.4 * quality

    def sample(self, n, seed):
        X, y = super().sample(n, seed)
        return X.assign(W4=[f"hospital {code:.0f}" for code in X.W4]), y


class HospitalDeaths(Hospitals):
    """The same with a binary outcome."""

    binary_outcome = True

    def outcome(self, z, l, a, w):
        return expit(super().outcome(z, l, a, w) - 1)


class HospitalDoses(Hospitals):
    """The same with a dose."""

    change = "shift", 0.5

    def exposure(self, rng, w, tilt):
        return 0.4 * w[:, 0] + 0.6 * self.traits(w)[0] + tilt + rng.normal(size=len(w))


class Scattered(Field):
    """Six confounders among 300 columns; one acts through its square."""

    rows, where = 1200, (17, 88, 140, 201, 263)

    def covariates(self, rng, n):
        return rng.standard_normal((n, 300), dtype=np.float32)

    def index(self, w):
        return w[:, self.where] @ [0.5, -0.4, 0.35, 0.3, -0.25] + 0.3 * (w[:, 55] ** 2 - 1)

    def exposure(self, rng, w, tilt):
        return coin(rng, expit(self.index(w) + tilt))

    def outcome(self, z, l, a, w):
        return 0.5 * a + 0.6 * z[:, 0] + self.index(w)


class Diffuse(Scattered):
    """Eighty columns, each of which confounds a little."""

    rows = 1500

    def covariates(self, rng, n):
        return rng.standard_normal((n, 80), dtype=np.float32)

    def index(self, w):
        return w @ np.random.default_rng(2).normal(0, 0.09, 80)


class Laboratory(Field):
    """Log-normal measurements, the mediator too, that act through their logarithms."""

    def exposure(self, rng, w, tilt):
        return coin(rng, expit(w @ [0.7, -0.5, 0.4, 0] + tilt))

    def outcome(self, z, l, a, w):
        return 0.5 * a + 0.6 * z[:, 0] + w @ [1.5, -1, 0.8, 0.5]

    def sample(self, n, seed):
        X, y = super().sample(n, seed)
        powers = {"W1": 1.5, "W2": 1, "W3": 0.6, "W4": 2, "Z1": 0.8}
        return X.assign(**{name: 20 * np.exp(k * X[name]) for name, k in powers.items()}), y


class Drinks(Field):
    """Drinks a week: a third are at zero, and the rest heap at sevens. Both are confounded."""

    rows, lower, change = 900, 0, ("shift", -2.0)

    def exposure(self, rng, w, tilt):
        count = rng.poisson(rng.gamma(2, 4 * np.exp(0.35 * w[:, 0] - 0.2 * w[:, 1])))
        weekly = np.where((count > 5) & (rng.random(len(w)) < 0.5), 7 * np.round(count / 7), count)
        return coin(rng, expit(0.8 + 0.6 * w[:, 0])) * weekly

    def mediators(self, rng, l, a, w):
        return (0.4 * np.log1p(a) + 0.4 * w[:, 0] + rng.normal(size=len(a)))[:, None]

    def outcome(self, z, l, a, w):
        return 0.04 * a + 0.6 * z[:, 0] + w[:, 0] + 0.5 * w[:, 1] + 0.3 * w[:, 0] ** 2


class Thresholds(Field):
    """A guideline's cut-offs drive the exposure and the outcome."""

    rows = 2000

    def index(self, w):
        return 1.0 * (w[:, 0] > 0.6) + 0.8 * ((w[:, 1] > 0) & (w[:, 2] < 0.3)) - 0.5

    def exposure(self, rng, w, tilt):
        return coin(rng, expit(self.index(w) + tilt))

    def outcome(self, z, l, a, w):
        return 0.5 * a + 0.6 * z[:, 0] + self.index(w) + 0.5 * w[:, 3]


class TinyCohort(Field):
    """120 rows with a confounded exposure, a binary intermediate confounder and outcome."""

    rows, binary_outcome = 120, True

    def intermediate(self, rng, a, w):
        return coin(rng, expit(0.8 * a - 0.4 + 0.4 * w[:, 1]))[:, None]

    def outcome(self, z, l, a, w):
        return expit(-0.6 + 0.6 * a + 0.5 * l[:, 0] + 0.7 * z[:, 0] + 0.6 * w[:, 0])


VARIANT_SCENARIOS = {
    "hospitals": Hospitals(),
    "hospital_deaths": HospitalDeaths(),
    "hospital_doses": HospitalDoses(),
    "scattered": Scattered(),
    "diffuse": Diffuse(),
    "laboratory": Laboratory(),
    "drinks": Drinks(),
    "thresholds": Thresholds(),
    "tiny_cohort": TinyCohort(),
}
